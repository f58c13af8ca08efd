"""Evaluate the user's own expressions at a point, and tell small facts about CVXPY's nodes.

CVXPY's ``.value`` needs the variables to be set, and raises on some expressions with sparse parts.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from textwrap import shorten
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.matrix_stuffing import extract_mip_idx

from cvxmsbp._types import Floats, Mask
from cvxmsbp.errors import ProblemError

# Atoms that only move or repeat entries, or put zeros between them.
REARRANGING = frozenset(
    {
        "index", "special_index", "reshape", "transpose", "promote", "broadcast_to", "hstack",
        "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri",
    }
)  # fmt: skip
# Atoms whose `args` are not all that they depend on.
OPAQUE = frozenset({"perspective", "suppfuncatom"})
# The size of these atoms' terms is the atom itself, applied to the sizes of its arguments.
_SIZE_KEEPING = REARRANGING | {"addexpression", "sum", "multiply", "mulexpression"}
_NUDGE = 1e-6


class Evaluation:
    """The values of expressions where the variables have `values`, both by variable id.

    `sizes` are the sizes by which each variable's entries are judged.

    Attributes
    ----------
    implied : list of constraints
        Those met so far inside indicators and partial optimisations.
    """

    def __init__(
        self, values: Mapping[int, Floats], sizes: Mapping[int, Floats] | None = None
    ) -> None:
        self._values = values
        self._sizes = sizes or {}
        # Each node is kept beside its value so that its id is not reused.
        self._known: dict[int, tuple[Any, Any]] = {}
        self.implied: list[cp.Constraint] = []

    def value(self, node: cp.Expression) -> Any:
        """Return the value of `node`. Only a constant's may be sparse."""
        if isinstance(node, cp.Variable):
            return self._values[node.id]
        if not node.args:
            return stored_value(node)
        if id(node) not in self._known:
            with np.errstate(all="ignore"):
                self._known[id(node)] = node, self._compute(node)
        return self._known[id(node)][1]

    def size(self, node: cp.Expression) -> Any:
        """Return the size of the terms that each entry of `node` is made of."""
        if isinstance(node, cp.Variable):
            return self._sizes[node.id]
        name = kind(node)
        own = abs(self.value(node))
        if name in OPAQUE or name in ("indicator", "partialproblem") or node.is_constant():
            return own
        sizes = [self.size(arg) for arg in node.args]
        if name == "negexpression":
            return sizes[0]
        if name in _SIZE_KEEPING:
            return _numeric(node, sizes)
        # Any other atom is as large as its value, or as what its arguments' terms do to it.
        nudged = [
            self.value(arg) if arg.is_constant() else self.value(arg) + _NUDGE * size
            for arg, size in zip(node.args, sizes, strict=True)
        ]
        with np.errstate(all="ignore"):
            change = np.abs(_numeric(node, nudged) - self.value(node)) / _NUDGE
        return np.maximum(own, np.where(np.isfinite(change), change, 0.0))

    def _compute(self, node: cp.Expression) -> Any:
        name = kind(node)
        if name == "indicator":
            self.implied += node.args
            return np.zeros(())
        if name == "partialproblem":
            inner = node.args[0]
            self.implied += inner.constraints
            return self.value(inner.objective.args[0])
        if not node.size:
            return np.zeros(node.shape)
        if name in OPAQUE:
            with holding(node.variables(), self._values):
                return dense(node.value).reshape(node.shape)
        return _numeric(node, [self.value(arg) for arg in node.args])


def _numeric(node: cp.Expression, arguments: list[Any]) -> Any:
    """Apply an atom. Only products, and atoms that keep a constant sparse, see sparse values."""
    takes_sparse = ("mulexpression", "quadform", "transpose", "negexpression", "psd_wrap")
    scaled = kind(node) in ("multiply", "divexpression") and node.is_constant()
    if kind(node) not in takes_sparse and not scaled:
        arguments = [dense(value) if sp.issparse(value) else value for value in arguments]
    result = node.numeric(arguments)
    if sp.issparse(result) and node.is_constant():
        return result
    result = dense(np.real(result) if np.iscomplexobj(result) else result)
    if result.size == node.size:
        return result.reshape(node.shape, order="F")
    return np.broadcast_to(result, node.shape)


def kind(node: Any) -> str:
    """Return the name of a CVXPY class, as all versions spell it; nothing for another class."""
    cls = type(node)
    return cls.__name__.lower().removesuffix("approx") if cls.__module__[:6] == "cvxpy." else ""


def describe(item: Any) -> str:
    """Name an expression or constraint in a line, without all its data."""
    return f"`{shorten(str(item), 100, placeholder=' ...')}`"


def check_not_deep_copied(node: Any) -> None:
    """Refuse an atom that CVXPY must compile itself, if that would abort the process.

    A deep copy gives each variable a new id, but keeps the old one in its cached form.
    """
    variables = list(node.variables())
    if kind(node) == "suppfuncatom":
        parent = node._parent
        variables += [parent.x, *(v for rule in parent.constraints for v in rule.variables())]
    if any(variable.canonical_form[0].data != variable.id for variable in variables):
        raise ProblemError(
            f"{describe(node)} comes from a deep copy, which CVXPY cannot compile. Build the "
            "problem anew, or copy it with pickle."
        )


def attributes(variable: cp.Variable) -> list[str]:
    """Return the names of the attributes that are set. They may be NumPy booleans, or 0."""
    return [
        name
        for name, setting in variable.attributes.items()
        if setting is not None and (not np.isscalar(setting) or bool(setting))
    ]


def marked_entries(variable: cp.Variable, attribute: str) -> Mask:
    """Return which entries are "integer" or "boolean", column by column.

    A list of places means coordinates from CVXPY 1.10 on, and one array for each axis before. So
    the function that tells CVXPY's own solvers is asked.
    """
    setting = variable.attributes[attribute]
    alone = cp.Variable(variable.shape, integer=bool(setting) if np.isscalar(setting) else setting)
    return np.isin(np.arange(variable.size), extract_mip_idx([alone])[1])


def dense(value: Any) -> Floats:
    """Return a dense or sparse value as an array of floats."""
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def flat(value: Any, shape: tuple[int, ...]) -> Floats:
    """Broadcast a dense or sparse value to `shape`, and flatten it column by column."""
    array = dense(value)
    whole = array.shape == shape or array.size == math.prod(shape)
    return (array if whole else np.broadcast_to(array, shape)).ravel(order="F")


def stored_value(leaf: Any) -> Any:
    """Return a leaf's value, without the warning that CVXPY gives for a sparse one."""
    if getattr(leaf, "sparse_idx", None) is not None and hasattr(type(leaf), "value_sparse"):
        return leaf.value_sparse
    return leaf.value


@contextmanager
def holding(variables: list[cp.Variable], values: Mapping[int, Any]) -> Iterator[None]:
    """Give the variables `values`, or none where it has none, until the block ends."""
    before = [stored_value(variable) for variable in variables]
    try:
        for variable in variables:
            _store(variable, values.get(variable.id))
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            _store(variable, value)


def _store(variable: cp.Variable, value: Any) -> None:
    patterned = value is not None and getattr(variable, "sparse_idx", None) is not None
    variable.save_value(dense(value) if patterned else value)
