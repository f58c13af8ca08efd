"""Order the unknowns of a linear system so that its envelope is narrow.

The variables are ordered by breadth-first search from a far end of their graph, as in the reverse
Cuthill-McKee method. Variables are neighbours if P, a clique or a short row couples them. A chain
of periods then comes out period by period if each period is a clique, and asset by asset if not.

Three kinds of unknown would widen every row if they took part. Each follows the last variable
that it touches instead: a long row's multiplier, a *hub* that many short rows share, such as the
wealth in a cap, and a variable without neighbours, such as a lifted outcome.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Indices, Mask
from cvxmsbp.convex.sparse import SHORT_ROW, Compressed

# A variable is a hub if it stands in more short rows than this with other variables.
_HUB = 24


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
