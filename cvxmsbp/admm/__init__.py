"""One run of ADMM on arrays: the y-step, the loop, the finish, and the paper's schedule."""
