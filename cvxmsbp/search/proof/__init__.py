"""Proofs of global optimality, by branch and bound.

- `outcomes` branches on the outcomes. It suits a few outcomes and any number of variables.
- `weights` branches on the variables that set the outcomes. It suits a few of those, and any number
  of outcomes.
- `tree` is the best-first search that both use, and `linear` their linear programs.
- `prove` chooses between them, and is the way in.
"""
