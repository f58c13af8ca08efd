"""Read CVXPY expressions as affine functions of their leaves.

A *leaf* is a variable, or any atom but the few below that are known to be affine. Each leaf gets
columns of its own. Entries are in CVXPY's column-major order.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.base import NEVER, Deadline
from cvxmsbp.plugin.evaluation import (
    REARRANGING,
    Evaluation,
    attributes,
    check_not_deep_copied,
    dense,
    flat,
    kind,
)
from cvxmsbp.plugin.reading.forms import Form, add, check_size, constant_form, selection, stack

# An l1 leaf has two columns for each entry of its argument: the positive and the negative part.
L1_ATOMS = ("abs", "norm1")
# A term with this many coefficients and repeats for each entry gets columns of its own.
_WORTH_A_NAME = 8


class Leaf(NamedTuple):
    """An atom that the reader does not look into, and its columns."""

    node: cp.Expression
    columns: Indices
    whole: bool = False
    """Whether even its arguments are left to CVXPY."""
    equals: Form | None = None
    """Set where the columns only name a long form, which is then written out once."""


class Reader:
    """Gives each leaf its columns, the variables' first, and reads expressions in them.

    The variables' columns are their distances from the `origin`, which is zero by default.

    Attributes
    ----------
    width, variable_width : int
        The number of columns so far, and of those that belong to variables.
    implied : list of constraints
        Those met so far inside indicators and partial optimisations.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        deadline: Deadline = NEVER,
        origin: Floats | None = None,
    ) -> None:
        self.deadline = deadline
        self.width = 0
        self.implied: list[cp.Constraint] = []
        self.constant = Evaluation({}).value
        self._leaves: list[Leaf] = []
        # Each expression is kept beside its form so that its id is not reused.
        self._known: dict[int, tuple[cp.Expression, Form]] = {}
        self._variables = {variable.id: self._new_variable(variable) for variable in variables}
        self.variable_width = self.width
        if origin is not None:
            self._variables = {
                key: form._replace(offset=form.apply(origin))
                for key, form in self._variables.items()
            }

    def read(self, node: cp.Expression) -> Form:
        """Return `node` as an affine function of the leaves."""
        if isinstance(node, cp.Variable):
            return self._variables[node.id]
        if id(node) not in self._known:
            self._known[id(node)] = node, self._read_new(node)
        return self._known[id(node)][1]

    def read_whole(self, node: cp.Expression) -> Form:
        """Return `node` as one leaf, without looking at any of its atoms."""
        if node.is_constant():
            return self.read(node)
        return selection(self._new_leaf(node, node.size, whole=True))

    def knows(self, variable: cp.Variable) -> bool:
        """Return whether `variable` is one of the problem's."""
        return variable.id in self._variables

    def leaves(self, form: Form) -> list[Leaf]:
        """Return the leaves that `form` uses, other than variables."""
        beyond = form.columns[form.columns >= self.variable_width]
        if not beyond.size:
            return []
        used = np.flatnonzero(np.bincount(beyond))
        owners = np.searchsorted([leaf.columns[0] for leaf in self._leaves], used, side="right")
        return [self._leaves[k - 1] for k in np.unique(owners)]

    def new_columns(self, count: int) -> Indices:
        """Return `count` columns that nothing uses yet."""
        self.width += count
        return np.arange(self.width - count, self.width)

    def _new_variable(self, variable: cp.Variable) -> Form:
        """Give a column to each entry that the attributes leave free."""
        declared = set(attributes(variable))
        columns = np.full(variable.shape, -1)
        if "diag" in declared:
            np.fill_diagonal(columns, self.new_columns(variable.shape[0]))
        elif "sparsity" in declared:
            columns[variable.sparse_idx] = self.new_columns(len(variable.sparse_idx[0]))
        elif declared & {"symmetric", "PSD", "NSD"} and variable.ndim >= 2:
            i, j = np.triu_indices(variable.shape[-1])
            own = self.new_columns(math.prod(variable.shape[:-2]) * i.size)
            columns[..., i, j] = columns[..., j, i] = own.reshape(*variable.shape[:-2], i.size)
        else:
            return selection(self.new_columns(variable.size))
        return selection(columns.ravel(order="F"))

    def _new_leaf(self, node: cp.Expression, count: int, whole: bool = False) -> Indices:
        self._leaves.append(Leaf(node, self.new_columns(count), whole))
        return self._leaves[-1].columns

    def _read_new(self, node: cp.Expression) -> Form:
        self.deadline.check()
        check_size(node.size)
        name = kind(node)
        if name == "indicator":
            self.implied += node.args
            return constant_form(np.zeros(1))
        if name == "partialproblem":
            # CVXPY solves the inner problem for its value, once the answer is written.
            check_not_deep_copied(node)
            self.implied += node.args[0].constraints
            return self.read(node.args[0].objective.args[0])
        if node.is_constant():
            return constant_form(flat(self.constant(node), node.shape))
        if name in REARRANGING:
            return self._rearranged(node)
        if name.endswith("_wrap"):
            return self.read(node.args[0])
        if name == "addexpression":
            return add([self._broadcast(term, node.shape) for term in node.args])
        if name == "negexpression":
            return self.read(node.args[0]).times(-1.0)
        if name == "sum":
            return self.read(node.args[0]).add_into(reduction_targets(node), node.size)
        if name in L1_ATOMS:
            size = node.args[0].size
            targets = np.arange(size) if name == "abs" else reduction_targets(node)
            parts = selection(self._new_leaf(node, 2 * size))
            return parts.add_into(np.tile(targets, 2), node.size)
        if is_linear(node):
            return self._product(node) if name == "mulexpression" else self._scaled(node)
        return selection(self._new_leaf(node, node.size))

    def _broadcast(self, node: cp.Expression, shape: tuple[int, ...]) -> Form:
        if node.shape == shape:
            return self.read(node)
        form = self._for_repeats(node, math.prod(shape))
        return form.take(np.broadcast_to(_numbered(node.shape), shape).ravel(order="F"))

    def _for_repeats(self, node: cp.Expression, size: int) -> Form:
        """Read a term that is repeated to fill `size` entries, such as a cost in every scenario."""
        form = self.read(node)
        is_long = min(size, form.columns.size) >= _WORTH_A_NAME * form.size
        if not is_long or node.is_affine() or not (node.is_convex() or node.is_concave()):
            return form
        self._leaves.append(Leaf(node, self.new_columns(form.size), equals=form))
        return selection(self._leaves[-1].columns)

    def _rearranged(self, node: cp.Expression) -> Form:
        """Run the atom on entry numbers, to see where they go. Number 0 is an entry of zero."""
        numbers = []
        start = 1
        for arg in node.args:
            numbers.append(_numbered(arg.shape, start))
            start += arg.size
        entries = dense(node.numeric(numbers)).ravel(order="F").astype(np.intp)
        repeats = kind(node) in ("promote", "broadcast_to")
        forms = [self._for_repeats(a, node.size) if repeats else self.read(a) for a in node.args]
        if entries.all():
            return stack(forms).take(entries - 1)
        return stack([constant_form(np.zeros(1)), *forms]).take(entries)

    def _scaled(self, node: cp.Expression) -> Form:
        term, factor = node.args[::-1] if node.args[0].is_constant() else node.args
        factors = flat(self.constant(factor), node.shape)
        with np.errstate(all="ignore"):
            factors = factors if kind(node) == "multiply" else 1 / factors
            return self._broadcast(term, node.shape).times(factors)

    def _product(self, node: cp.Expression) -> Form:
        """Read a matrix product as the constant applied to each column, or row, of the term."""
        left, right = node.args
        inner = right.shape[0]
        height = left.size // inner
        width = right.size // inner
        if left.is_constant():
            matrix = self.constant(left).reshape(height, inner)
            form = self.read(right)
            slices = _numbered((inner, width)).T
        else:
            matrix = self.constant(right).reshape(inner, width).T
            form = self.read(left)
            slices = _numbered((height, inner))
        matrix = sp.csr_matrix(matrix, dtype=float) if sp.issparse(matrix) else dense(matrix)
        if len(slices) == 1:
            return form.then(matrix)
        matrix = sp.csr_matrix(matrix)
        check_size(len(slices) * matrix.nnz)
        start = np.concatenate([[0], np.tile(np.diff(matrix.indptr), len(slices)).cumsum()])
        repeated = np.tile(matrix.data, len(slices)), slices[:, matrix.indices].ravel(), start
        product = form.then(sp.csr_matrix(repeated, shape=(node.size, form.size)))
        if left.is_constant():
            return product
        return product.take(_numbered((width, height)).T.ravel(order="F"))


def is_linear(node: cp.Expression) -> bool:
    """Return whether `node` is one of the linear atoms that the reader looks into."""
    name = kind(node)
    if name in REARRANGING or name in ("addexpression", "negexpression", "sum"):
        return True
    if name == "divexpression":
        return node.args[1].is_constant()
    is_product = name == "mulexpression" and all(arg.ndim in (1, 2) for arg in node.args)
    return (is_product or name == "multiply") and any(arg.is_constant() for arg in node.args)


def reduction_targets(node: cp.Expression) -> Indices:
    """For an atom that sums over axes, return the result entry of each argument entry."""
    shape = node.args[0].shape
    if node.size == 1:
        return np.zeros(node.args[0].size, dtype=np.intp)
    axes = np.atleast_1d(node.axis) % len(shape)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    return np.broadcast_to(_numbered(kept), shape).ravel(order="F")


def _numbered(shape: tuple[int, ...], start: int = 0) -> Indices:
    return np.arange(start, start + math.prod(shape)).reshape(shape, order="F")
