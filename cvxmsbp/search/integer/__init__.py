"""Integer variables, by branch and bound with primal heuristics.

- `tree` runs the search. It is the way in.
- `relaxation` solves the problem within a *node*, a range for each integer variable.
- `incumbent` keeps the best whole point, and counts the nodes against their limit.
- `switches` shrinks, rounds and swaps booleans that switch other variables off.
- `steps` looks for a better point among the neighbours of the incumbent.
- `linear` gives mixed-integer linear programs to HiGHS.
"""
