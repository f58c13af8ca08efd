"""Two orders of elimination for the unknowns of a linear system.

`ordering_keys` keeps the envelope narrow, which suits dense blocks and chains of periods. It is
the reverse Cuthill-McKee method: a breadth-first search from a far end of the variables' graph.
Variables are neighbours if P, a clique or a short row couples them. A chain then comes out period
by period if each period is a clique, and asset by asset if not. Three kinds of unknown would widen
every row if they took part. Each follows the last variable that it touches instead: a long row's
multiplier, a *hub* that many short rows share, such as the wealth in a cap, and a variable without
neighbours, such as a lifted outcome.

`minimum_degree` keeps the fill low in any other graph. It eliminates a tree from the leaves to the
root, and the auxiliary variables of cones before the variables that they share. See George and Liu
(1989), "The evolution of the minimum degree ordering algorithm".
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.program import Program, row_maxima

# The order hardly matters for this few variables, or where one clique holds half of them.
_FEW_VARIABLES = 48
# A variable is a hub if it stands in more short rows than this with other variables.
_HUB = 24
# Each round of elimination allows this many times the neighbours of the one before.
_DEGREE_GROWTH = 1.5
# A variable that touches more than this share of the other unknowns is left for the dense tail,
# whose loops are about eight times as fast. A multiplier touches only variables, so its column can
# go into a matrix product, and may be longer.
_VARIABLE_SHARE = 0.35
_MULTIPLIER_SHARE = 0.8


def ordering_keys(program: Program, sizes: Indices, members: Indices) -> tuple[Floats, Floats]:
    """Return a sort key for each variable, and one for each row's multiplier.

    `members` lists the variables of each clique and coupling short row, and `sizes` their numbers.
    Keys are multiples of 3, which leaves room for a follower and then a multiplier after each.
    """
    rows, quadratic = program.rows, program.quadratic
    degrees = np.bincount(members, minlength=program.width)
    follows = (degrees > _HUB) | ((degrees == 0) & (np.diff(quadratic.indptr) <= 1))
    if np.count_nonzero(~follows) <= max(_FEW_VARIABLES, 2 * sizes.max(initial=0)):
        order = np.bincount(members, sizes.repeat(sizes), program.width).argsort(kind="stable")
    else:
        order = _far_to_near(quadratic, sizes, members, follows)
    keys = np.where(follows, -1.0, 3 * order.argsort())
    last = row_maxima(rows, np.maximum(keys[rows.indices], 0))
    following = follows[rows.indices]
    np.maximum.at(keys, rows.indices[following], last[program.owners[following]] + 1)
    return keys, row_maxima(rows, keys[rows.indices] // 3 * 3 + 2)


def _far_to_near(quadratic: sp.csr_matrix, sizes: Indices, members: Indices, skip: Mask) -> Indices:
    """Order each connected set of variables by falling distance from a far end of it."""
    width, size = skip.size, skip.size + sizes.size
    # Each group is a node too, joined to each of its variables. A dense block of P would
    # give n^2 edges, so each variable is joined only to the last one in its row.
    curved = np.flatnonzero(np.diff(quadratic.indptr))
    lasts = row_maxima(quadratic, quadratic.indices)[curved].astype(np.intp)
    tails = np.concatenate([curved, members])
    heads = np.concatenate([lasts, np.arange(width, size).repeat(sizes)])
    kept = ~(skip[tails] | np.append(skip, np.zeros(sizes.size, bool))[heads])
    edges = np.append(tails[kept], heads[kept]), np.append(heads[kept], tails[kept])
    graph = sp.csr_matrix((np.ones(edges[0].size), edges), shape=(size, size))
    labels = connected_components(graph, connection="strong")[1][:width]
    # The variable farthest from any other is a far end, from which the second search starts.
    order = labels.argsort(kind="stable")
    firsts = np.unique(labels[order], return_index=True)[1]
    for _ in range(2):
        distances = dijkstra(graph, indices=order[firsts], min_only=True)
        order = np.lexsort((-distances[:width], labels))
    return order


def minimum_degree(
    start: Indices, members: Indices, variables: int, size: int
) -> tuple[Indices, Indices]:
    """Eliminate unknowns with few neighbours, until the rest are all but fully coupled.

    Of the `size` unknowns, so many `variables` come first, and the rest are multipliers.
    The graph is given as groups, ``members[start[g]:start[g + 1]]``, each coupled in full.
    Eliminating an unknown merges its groups into a new one, which is its column of the factor.
    The columns are returned in the same form and in order, each with its own unknown first.
    """
    owners = np.arange(start.size - 1).repeat(np.diff(start))
    first = np.append(0, np.bincount(members, minlength=size).cumsum())
    return _eliminate(start, members, first, owners[members.argsort(kind="stable")], variables)


@kernel
def _eliminate(
    start: Indices, members: Indices, first: Indices, groups: Indices, variables: int
) -> tuple[Indices, Indices]:
    """Do the work of `minimum_degree`. Unknown j is in ``groups[first[j]:first[j + 1]]``."""
    size = first.size - 1
    given = start.size - 1
    merged_into = np.arange(given + size)
    bounds = np.concatenate((start, np.zeros(size, np.intp)))
    pool = np.concatenate((members, np.empty(members.size + size, np.intp)))
    # `mark` rises with each count of neighbours, so `seen` and `opened` never need clearing.
    mark = 0
    seen = np.zeros(size, np.intp)
    opened = np.zeros(given + size, np.intp)
    least_degree = np.zeros(size, np.intp)
    new = given
    limit = 2.0
    while True:
        before = new
        for j in range(size):
            share = _VARIABLE_SHARE if j < variables else _MULTIPLIER_SHARE
            most = min(limit, share * (size - 1 - new + given))
            if least_degree[j] > most:
                continue
            if bounds[new] + size > pool.size:
                pool = np.concatenate((pool, pool))
            mark += 1
            pool[bounds[new]] = j
            seen[j] = mark
            degree = 0
            for k in range(first[j], first[j + 1]):
                group = groups[k]
                while merged_into[group] != group:
                    merged_into[group] = merged_into[merged_into[group]]
                    group = merged_into[group]
                groups[k] = group
                if opened[group] != mark:
                    opened[group] = mark
                    # A new group begins with the unknown that was eliminated.
                    for at in range(bounds[group] + (group >= given), bounds[group + 1]):
                        if seen[pool[at]] != mark:
                            seen[pool[at]] = mark
                            degree += 1
                            pool[bounds[new] + degree] = pool[at]
                    if degree > 2 * most:
                        break
            least_degree[j] = degree
            if degree <= most:
                for k in range(first[j], first[j + 1]):
                    merged_into[groups[k]] = new
                bounds[new + 1] = bounds[new] + degree + 1
                for at in range(bounds[new] + 1, bounds[new + 1]):
                    least_degree[pool[at]] = max(least_degree[pool[at]], degree) - 1
                least_degree[j] = size
                new += 1
        if new == before:
            if limit >= size - new + given:
                return bounds[given : new + 1], pool[members.size : bounds[new]]
            limit *= _DEGREE_GROWTH
