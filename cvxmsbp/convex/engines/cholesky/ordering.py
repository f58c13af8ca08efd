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

from cvxmsbp._jit import kernel
from cvxmsbp._types import Indices, Mask
from cvxmsbp.convex.sparse import SHORT_ROW, Compressed

# A variable is a hub if it stands in more short rows than this with other variables.
_HUB = 24
# Each round of elimination allows this many times the neighbours of the one before.
_DEGREE_GROWTH = 1.5
# A variable that touches more than this share of the other unknowns is left for the dense tail,
# whose loops are about eight times as fast. A multiplier touches only variables, so its column can
# go into a matrix product, and may be longer.
_VARIABLE_SHARE = 0.35
_MULTIPLIER_SHARE = 0.8


@kernel
def _groups_of(start: Indices, members: Indices, width: int) -> tuple[Indices, Indices]:
    """Turn lists of each group's variables into lists of each variable's groups."""
    first = np.zeros(width + 1, np.intp)
    for j in members:
        first[j + 1] += 1
    for j in range(width):
        first[j + 1] += first[j]
    filled = first[:width].copy()
    groups = np.empty(members.size, np.intp)
    for group in range(start.size - 1):
        for k in range(start[group], start[group + 1]):
            groups[filled[members[k]]] = group
            filled[members[k]] += 1
    return first, groups


@kernel
def _search(
    root: int,
    quadratic: Compressed,
    graph: tuple[Indices, Indices, Indices, Indices],
    seen: Mask,
    opened: Mask,
    queue: Indices,
    begin: int,
) -> int:
    """Append the variables that `root` reaches to ``queue[:begin]``, and return the new end."""
    start, members, first, groups = graph
    queue[begin] = root
    seen[root] = True
    end = begin + 1
    while begin < end:
        j = queue[begin]
        begin += 1
        for k in range(quadratic.start[j], quadratic.start[j + 1]):
            if not seen[quadratic.columns[k]]:
                seen[quadratic.columns[k]] = True
                queue[end] = quadratic.columns[k]
                end += 1
        for group in groups[first[j] : first[j + 1]]:
            if not opened[group]:
                opened[group] = True
                for other in members[start[group] : start[group + 1]]:
                    if not seen[other]:
                        seen[other] = True
                        queue[end] = other
                        end += 1
    return end


@kernel
def ordering_keys(
    quadratic: Compressed, rows: Compressed, clique_start: Indices, clique_members: Indices
) -> tuple[Indices, Indices]:
    """Return a sort key for each variable, and one for each row's multiplier."""
    width = quadratic.start.size - 1
    height = rows.start.size - 1

    # The groups are the cliques, and then the short rows that couple variables.
    start = np.empty(clique_start.size + height, np.intp)
    members = np.empty(clique_members.size + SHORT_ROW * height, np.intp)
    for k in range(clique_start.size):
        start[k] = clique_start[k]
    for k in range(clique_members.size):
        members[k] = clique_members[k]
    count = clique_start.size
    for i in range(height):
        if 1 < rows.start[i + 1] - rows.start[i] <= SHORT_ROW:
            start[count] = start[count - 1]
            for k in range(rows.start[i], rows.start[i + 1]):
                members[start[count]] = rows.columns[k]
                start[count] += 1
            count += 1
    first, groups = _groups_of(start[:count], members[: start[count - 1]], width)
    graph = start, members, first, groups

    follows = np.empty(width, np.bool_)
    for j in range(width):
        degree = first[j + 1] - first[j]
        alone = degree == 0 and quadratic.start[j + 1] - quadratic.start[j] <= 1
        follows[j] = alone or degree > _HUB

    # The last variable that one search reaches is a far end, from which a second one starts.
    seen = follows.copy()
    scouted = follows.copy()
    opened = np.zeros(count, np.bool_)
    scout_opened = np.zeros(count, np.bool_)
    queue = np.empty(width, np.intp)
    keys = np.full(width, -1, np.intp)
    end = 0
    for root in range(width):
        if not seen[root]:
            begin = end
            end = _search(root, quadratic, graph, scouted, scout_opened, queue, begin)
            _search(queue[end - 1], quadratic, graph, seen, opened, queue, begin)
            for k in range(begin, end):
                keys[queue[k]] = 3 * (begin + end - 1 - k)

    row_keys = np.zeros(height, np.intp)
    for i in range(height):
        for k in range(rows.start[i], rows.start[i + 1]):
            if not follows[rows.columns[k]]:
                row_keys[i] = max(row_keys[i], keys[rows.columns[k]])
    for i in range(height):
        for k in range(rows.start[i], rows.start[i + 1]):
            if follows[rows.columns[k]]:
                keys[rows.columns[k]] = max(keys[rows.columns[k]], row_keys[i] + 1)
    for i in range(height):
        for k in range(rows.start[i], rows.start[i + 1]):
            row_keys[i] = max(row_keys[i], keys[rows.columns[k]] // 3 * 3 + 2)
    return keys, row_keys


@kernel
def minimum_degree(
    start: Indices, members: Indices, variables: int, size: int
) -> tuple[Indices, Indices]:
    """Eliminate unknowns with few neighbours, until the rest are all but fully coupled.

    Of the `size` unknowns, so many `variables` come first, and the rest are multipliers.
    The graph is given as groups, ``members[start[g]:start[g + 1]]``, each coupled in full.
    Eliminating an unknown merges its groups into a new one, which is its column of the factor.
    The columns are returned in the same form and in order, each with its own unknown first.
    """
    first, groups = _groups_of(start, members, size)
    given = start.size - 1
    merged_into = np.arange(given + size)
    bounds = np.concatenate((start, np.zeros(size, np.intp)))
    pool = np.concatenate((members, np.empty(members.size + size, np.intp)))
    # Each count of neighbours has a number of its own, with which it marks what it has seen.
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
