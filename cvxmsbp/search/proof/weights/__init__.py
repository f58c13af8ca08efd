"""The proof that branches on the weights.

The outcomes depend on the variables only through a few coordinates z, such as a portfolio's
weights. A *cell* is a small polytope in z. Over a cell the utility lies under convex functions, and
at any mixture of the cell's corners a convex function is at most the same mixture of its values
there. Those values are a *cut*.

- `polytope` finds the coordinates, writes the convex part in them, and gives the first cell.
- `majorant` makes the cuts.
- `tree` bounds a cell by a small linear program over its cuts, and splits it.

A cut's error falls with the square of the cell's size. So the work grows steeply with the number of
coordinates that are free at the optimum, and only about linearly with the number of outcomes.
"""
