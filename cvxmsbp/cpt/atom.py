"""The CVXPY atom."""

from __future__ import annotations

from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.expression import Expression

from cvxmsbp import _stored
from cvxmsbp._types import Floats
from cvxmsbp.cpt.parameters import current, expressions, replaced, value_of
from cvxmsbp.cpt.preferences import (
    Preferences,
    check_preferences,
    outcome_axis,
    tangents,
)
from cvxmsbp.cpt.probabilities import (
    check_probabilities,
    check_probability_shape,
    possible,
    weigher,
)
from cvxmsbp.errors import InputError

_DEFAULT = Preferences()


class CPTUtility(Atom):
    """The cumulative prospect theory utility of some outcomes.

    It rises with every outcome and is neither convex nor concave. Put it wherever DCP would accept
    a concave, nondecreasing function, and call ``problem.solve(method="msbp_admm")``.

    Parameters
    ----------
    outcomes : cvxpy.Expression, shape (N,), or a matrix with `axis`
        Affine or concave, in the unit of ``preferences.reference``.
    preferences : Preferences
        Any Parameters in them are read and checked whenever the utility is used.
    probabilities : array_like or cvxpy.Parameter, shape (N,), optional
        Equal by default. They sum to 1, and zeros are allowed. A Parameter, or an expression of
        Parameters, is read and checked whenever the utility is used.
    axis : {0, 1}, optional
        The axis of a matrix along which the N outcomes lie. The atom is then a vector, with a
        utility for each column if it is 0, or for each row if it is 1. Otherwise it is a scalar.
    """

    def __init__(
        self,
        outcomes: Any,
        preferences: Preferences = _DEFAULT,
        probabilities: Any = None,
        axis: int | None = None,
    ) -> None:
        check_preferences(preferences)
        self.preferences = preferences
        if not isinstance(outcomes, Expression):
            try:
                outcomes = np.asarray(outcomes, dtype=float)
            except (TypeError, ValueError) as error:
                raise InputError(
                    "The outcomes must be one CVXPY expression or an array of numbers. Join a list "
                    "of expressions with cp.hstack, and call .to_numpy() on pandas objects before "
                    "combining them with variables."
                ) from error
        self.axis = outcome_axis(outcomes.shape, axis)
        count = outcomes.size if self.axis is None else outcomes.shape[self.axis]
        self.probabilities = _accept(probabilities, count)
        super().__init__(outcomes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_stored.atom(state))

    @property
    def _count(self) -> int:
        """The number of outcomes in each utility."""
        return self.args[0].size // self.size

    def current_probabilities(self) -> Floats | None:
        """Return the probabilities as they stand now, shape (N,), or None if none were given."""
        given = self.probabilities
        if given is None:
            return None
        return check_probabilities(replaced(given, value_of), self._count)

    def parameters(self) -> list[Any]:
        """Return the Parameters in the outcomes, the probabilities and the preferences."""
        found = list(super().parameters())
        for expression in expressions(self.probabilities) + expressions(self.preferences):
            found += expression.parameters()
        return list({id(parameter): parameter for parameter in found}.values())

    def tree_copy(self, id_objects: dict[int, Any] | None = None) -> CPTUtility:
        """Copy the tree, with the replacements in `id_objects` made in all its Parameters."""
        copied = super().tree_copy(id_objects)
        if copied is not (id_objects or {}).get(id(self)):
            copy_of = methodcaller("tree_copy", id_objects)
            copied.probabilities = replaced(self.probabilities, copy_of)
            copied.preferences = replaced(self.preferences, copy_of)
        return copied

    def numeric(self, values: list[Any]) -> Any:
        """Return the utility of the argument's value."""
        return self.preferences.utility(values[0], self.current_probabilities(), self.axis)

    def _grad(self, values: list[Any]) -> list[sp.csc_matrix]:
        # Row k has the places of utility k's outcomes, in CVXPY's column-major order.
        places = np.arange(self.args[0].size).reshape(self.args[0].shape, order="F")
        places = (places.T if self.axis == 0 else places).reshape(self.size, self._count)
        kept, chances = possible(self.current_probabilities(), self._count)
        places = np.ascontiguousarray(places[:, kept])
        outcomes = np.asarray(values[0], dtype=float).ravel(order="F")[places]
        now = current(self.preferences)
        slopes = tangents(now, outcomes, unequal=weigher(now.weighting, chances))[1]
        where = places.ravel(), np.arange(self.size).repeat(places.shape[1])
        return [sp.csc_matrix((slopes.ravel(), where), shape=(self.args[0].size, self.size))]

    def get_data(self) -> list[Any]:
        """Return what a copy needs besides the argument."""
        return [self.preferences, self.probabilities, self.axis]

    def name(self) -> str:
        """Return a short name. CVXPY's DCP error quotes it, so it carries the remedy."""
        return f'CPTUtility({self._count} outcomes; solve with method="msbp_admm")'

    def format_labeled(self) -> str:
        """Return the label if there is one, else the name."""
        return getattr(self, "label", None) or self.name()

    def shape_from_args(self) -> tuple[int, ...]:
        """Return the shape of a scalar, or of the argument without its `axis`."""
        return () if self.axis is None else (self.args[0].shape[1 - self.axis],)

    def sign_from_args(self) -> tuple[bool, bool]:
        """Return that the sign is unknown."""
        return False, False

    def is_atom_convex(self) -> bool:
        """Return False: the utility is concave over gains."""
        return False

    def is_atom_concave(self) -> bool:
        """Return False: the utility is convex over losses."""
        return False

    def is_incr(self, idx: int) -> bool:
        """Return True: the utility rises with every outcome."""
        return True

    def is_decr(self, idx: int) -> bool:
        """Return False."""
        return False


def _accept(probabilities: Any, size: int) -> Any:
    """Check what can be checked now; return an expression of Parameters, an array, or None."""
    if isinstance(probabilities, Expression):
        if probabilities.variables():
            raise InputError(
                "The probabilities cannot depend on a Variable. Give an array or a Parameter."
            )
        if probabilities.parameters():
            check_probability_shape(probabilities.shape, size)
            return probabilities
        probabilities = probabilities.value
    return None if probabilities is None else check_probabilities(probabilities, size)
