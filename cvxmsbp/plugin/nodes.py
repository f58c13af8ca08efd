"""Small facts about CVXPY's nodes, shared by the reader and the checks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from textwrap import shorten
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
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
