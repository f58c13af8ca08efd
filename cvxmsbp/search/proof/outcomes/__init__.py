"""The proof that branches on the outcomes.

Let phi(y) be the least cost of the convex part at the outcomes y. It is convex, and the problem is
to minimise ``phi(y) - utility(y)`` over only as many numbers as there are outcomes.

- `cuts` bounds phi from below by planes, and derives a box that holds every better answer.
- `relaxation` bounds the rank-dependent sums too, in a small linear program for one *region*, a
  part of the box.
- `tree` splits the regions until none can hold a better answer.
"""
