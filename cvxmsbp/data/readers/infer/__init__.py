"""What a table's numbers are, judged by the numbers themselves."""
