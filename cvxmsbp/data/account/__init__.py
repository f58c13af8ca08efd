"""A client's account: the statement of what is held, and the prices at which it trades."""
