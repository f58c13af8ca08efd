"""How a cone's term ``A'JA`` enters the linear system, where J is a Jacobian from `cones`.

J is a diagonal plus two outer products. An outer product ``w v v'`` is one more long row,
``sqrt|w| v'A``, with a slot of its own, so a cone of any size keeps the system sparse. The diagonal
is a penalty on each of the cone's rows, as in `system`. Two common shapes have a cheaper form:

- A large cone with dense rows, such as a limit on risk. Its A'A is multiplied out once.
- An exponential cone, such as ``t <= log(1 + r'w)``, with one long row of three. The outer
  products are rotated so that only the first holds that row. At the apex the first is that row.

Such rows have no term of their own in the system, and are marked `system.IN_CONE_TERM`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Hessian
from cvxmsbp.convex.engines.cholesky.cones import Cones
from cvxmsbp.convex.engines.cholesky.factor import Pattern, entry_at
from cvxmsbp.convex.program import Program

# A cone's rows are dense if A'A has at most this many times their entries.
_MOST_GROWTH = 8


class ConeSlots(NamedTuple):
    """The cones' terms in the slots of one layout."""

    own: Indices
    """The slot of each cone's first outer product, and then that of each one's second."""
    longest: Indices
    """The longest row of each exponential cone, and -1 for any other."""
    gram_start: Indices
    """Where each cone's A'A begins among the triplets that follow."""
    gram_rows: Indices
    gram_columns: Indices
    gram_values: Floats


class ConeTerms:
    """The shapes of a program's cones.

    Attributes
    ----------
    cones : Cones
    cliques : list of index arrays
        The variables of each cone that is multiplied out.
    in_cone_term : ndarray
        Which rows have no term of their own.
    pairs : ndarray
        A row for each entry of an outer product: the product's number, and a variable.
    """

    def __init__(self, program: Program) -> None:
        self.cones = Cones.of(program)
        start = self.cones.start
        sizes = np.diff(start)
        self.count = sizes.size
        self.in_cone_term = np.zeros(program.offset.size, dtype=bool)
        self._longest = np.full(self.count, -1)
        triples = start[:-1][self.cones.is_exponential]
        lengths = program.row_lengths[triples[:, None] + np.arange(3)]
        self._longest[self.cones.is_exponential] = longest = triples + lengths.argmax(axis=1)
        self.in_cone_term[longest] = True

        rows = program.rows
        bounds = rows.indptr[start]
        owners = np.arange(self.count).repeat(np.diff(bounds))
        columns = rows.indices[bounds[0] :].astype(np.intp)
        in_first = np.ones(columns.size, dtype=bool)
        in_second = ~self.in_cone_term[program.owners[bounds[0] :]]
        self.cliques: list[Indices] = []
        grams = []
        counts = np.zeros(self.count + 1, np.intp)
        for k in np.flatnonzero(sizes > 3):
            span = slice(bounds[k] - bounds[0], bounds[k + 1] - bounds[0])
            clique, once = np.unique(columns[span], return_index=True)
            in_first[span] = in_second[span] = False
            in_first[span][once] = in_second[span][once] = True
            if 0 < clique.size**2 <= _MOST_GROWTH * columns[span].size:
                dense = rows[start[k] : start[k + 1]][:, clique].toarray()
                i, j = np.tril_indices(clique.size)
                grams.append(Hessian(clique[i], clique[j], (dense.T @ dense)[i, j]))
                counts[k + 1] = i.size
                self.cliques.append(clique)
                self.in_cone_term[start[k] : start[k + 1]] = True
        self._gram = Hessian.join(grams)
        self._gram_start = counts.cumsum()
        pairs = np.column_stack([owners, columns])
        self.pairs = np.concatenate([pairs[in_first], pairs[in_second] + [self.count, 0]])

    def in_slots(self, slot: Indices, own: Indices) -> ConeSlots:
        """Return the terms where the variables have `slot`, and the outer products `own`."""
        gram = slot[self._gram.rows], slot[self._gram.columns], self._gram.values
        return ConeSlots(own, self._longest, self._gram_start, *gram)


@lean_kernel
def add_cone_terms(
    matrix: Floats,
    pattern: Pattern,
    ends: NDArray[np.uint64],
    columns: NDArray[np.uint64],
    entries: Floats,
    start: Indices,
    slots: ConeSlots,
    penalties: Floats,
    vectors: Floats,
    weights: Floats,
) -> None:
    """Add the terms above to `matrix`.

    A is given by rows as `ends`, `columns` and `entries`, and each cone's first row by `start`.
    The last three arguments are J, whose `vectors` are overwritten.
    """
    count = start.size - 1
    for cone in range(count):
        first, end = start[cone], start[cone + 1]
        for k in range(slots.gram_start[cone], slots.gram_start[cone + 1]):
            at = entry_at(pattern, slots.gram_rows[k], slots.gram_columns[k])
            matrix[at] += penalties[first] * slots.gram_values[k]
        for side in range(2):
            for i in range(first, end):
                vectors[side, i] *= np.sqrt(abs(weights[side, cone]))

        longest = slots.longest[cone]
        if longest >= 0:
            radius = np.hypot(vectors[0, longest], vectors[1, longest])
            if radius > 0:
                cosine, sine = vectors[0, longest] / radius, vectors[1, longest] / radius
                for i in range(first, end):
                    a, b = vectors[0, i], vectors[1, i]
                    vectors[0, i], vectors[1, i] = cosine * a + sine * b, cosine * b - sine * a
            vectors[0, longest] += np.sqrt(penalties[longest])
            vectors[1, longest] = 0.0

        for side in range(2):
            own = slots.own[side * count + cone]
            matrix[entry_at(pattern, own, own)] = 1.0 if weights[side, cone] < 0 else -1.0
            for i in range(first, end):
                factor = vectors[side, i]
                if factor != 0:
                    for k in range(np.intp(ends[i]), np.intp(ends[i + 1])):
                        matrix[entry_at(pattern, own, np.intp(columns[k]))] += factor * entries[k]
