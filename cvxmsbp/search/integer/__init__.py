"""Integer variables, by branch and bound on the relaxation.

- `relaxation` solves the problem within a *node*, a range for each integer variable.
- `rounding` guesses whole values, where diving finds none.
- `tree` splits the nodes. It is the way in.
"""
