"""An investor's preferences, and the utility that they give to outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Indices
from cvxmsbp._validate import integer
from cvxmsbp.cpt.parameters import check_setting, current
from cvxmsbp.cpt.probabilities import Weigher, possible, weigher
from cvxmsbp.cpt.value import PowerValue, ValueFunction
from cvxmsbp.cpt.weighting import TverskyKahneman, Weighting, weights_by_rank
from cvxmsbp.errors import InputError


@dataclass(frozen=True)
class Preferences:
    """Preferences under cumulative prospect theory.

    Parameters
    ----------
    value : PowerValue, ExponentialValue or CustomValue
    weighting : TverskyKahneman, Prelec, LinearInLogOdds or CustomWeighting
        `NO_WEIGHTING` turns it off.
    reference : float or cvxpy.Parameter
        The outcome that divides gains from losses, in the outcomes' unit. The paper's B.
    """

    value: ValueFunction = field(default_factory=PowerValue)
    weighting: Weighting = field(default_factory=TverskyKahneman)
    reference: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.value, ValueFunction):
            raise InputError(
                "value must be a PowerValue(...), an ExponentialValue(...) or a "
                f"CustomValue(gain, loss); got {self.value!r}."
            )
        if not isinstance(self.weighting, Weighting):
            raise InputError(
                "weighting must be a TverskyKahneman(...), a Prelec(...), a LinearInLogOdds(...), "
                f"a CustomWeighting(gain, loss) or NO_WEIGHTING; got {self.weighting!r}."
            )
        if np.ndim(self.reference):
            raise InputError(
                "reference must be one number. For a vector, such as a benchmark's returns, "
                "subtract it from the outcomes: CPTUtility(outcomes - reference)."
            )
        check_setting("reference", self.reference)

    def utility(
        self, outcomes: ArrayLike, probabilities: ArrayLike | None = None, axis: int | None = None
    ) -> Any:
        """Return the CPT utility of a lottery, or of each column or row of a table.

        Parameters
        ----------
        outcomes : array_like, shape (N,), or a matrix with `axis`
            In any order. NaN among them gives NaN.
        probabilities : array_like, shape (N,), optional
            Equal by default. They sum to 1, and an outcome of probability 0 is ignored.
        axis : {0, 1}, optional
            The axis of a matrix along which the N outcomes lie: 0 for a lottery in each column.

        Returns
        -------
        float, or for a matrix an ndarray, or for a DataFrame a Series with its labels
        """
        rows, chances, labelled = _lotteries(outcomes, probabilities, axis)
        now = current(self)
        return labelled(utilities(now, rows, weigher(now.weighting, chances)))

    def certainty_equivalent(
        self, outcomes: ArrayLike, probabilities: ArrayLike | None = None, axis: int | None = None
    ) -> Any:
        """Return the sure outcome c with ``utility([c]) == utility(outcomes, probabilities)``.

        The arguments and the shape of the result are those of `utility`. The result is in the
        outcomes' unit, and includes the reference point.
        """
        rows, chances, labelled = _lotteries(outcomes, probabilities, axis)
        now = current(self)
        values = utilities(now, rows, weigher(now.weighting, chances))
        return labelled(np.hstack(list(map(partial(sure_outcomes, now), values[:, None], rows))))

    def decision_weights(
        self, outcomes: ArrayLike, probabilities: ArrayLike | None = None
    ) -> Floats:
        """Return how much each outcome of a lottery counts.

        The utility is ``weights @ value(outcomes - reference)``. The weights of a lottery with both
        gains and losses need not sum to 1.

        Parameters
        ----------
        outcomes : array_like, shape (N,)
            In any order. One on the reference point is a gain, and of equal outcomes the later
            ranks higher.
        probabilities : array_like, shape (N,), optional
            Equal by default. An outcome of probability 0 has the weight 0.

        Returns
        -------
        numpy.ndarray, shape (N,)
            In the order of `outcomes`.
        """
        array = np.asarray(outcomes, dtype=float)
        check_outcome_shape(array.shape)
        if np.isnan(array).any():
            raise InputError("The outcomes hold NaN, which has no rank. Remove or replace it.")
        kept, chances = possible(probabilities, array.size)
        now = current(self)
        gains = array.ravel()[kept] - now.reference
        order = gains.argsort(kind="stable")
        weights = np.zeros(array.size)
        unequal = weigher(now.weighting, chances)
        weights[np.flatnonzero(kept)[order]] = _sorted_weights(now, gains[order], order, unequal)
        return weights


def sure_outcomes(preferences: Preferences, utilities: ArrayLike, outcomes: Floats) -> Floats:
    """Return the certainty equivalent of each utility, of lotteries drawn from `outcomes`."""
    gains = outcomes - preferences.reference
    # By side, gains first: no sure outcome lies beyond the most extreme one.
    farthest = [float(np.fmax.reduce(side, axis=None, initial=0.0)) for side in (gains, -gains)]
    distances = [
        u if np.isnan(u) else preferences.value.distance(abs(u), u < 0, farthest[u < 0])
        for u in np.ravel(utilities).tolist()
    ]
    return preferences.reference + np.sign(utilities) * np.array(distances)


def _lotteries(
    outcomes: Any, probabilities: ArrayLike | None, axis: int | None
) -> tuple[Floats, Floats | None, Callable[[Floats], Any]]:
    """Check a user's lotteries.

    Return a row of possible outcomes for each, their probabilities, and the function that gives
    one result for each row the user's own shape and labels.
    """
    array = np.asarray(outcomes, dtype=float)
    axis = outcome_axis(array.shape, axis)
    rows = array.reshape(1, -1) if axis is None else array.T if axis == 0 else array
    kept, chances = possible(probabilities, rows.shape[1])

    def labelled(results: Floats) -> Any:
        if axis is None:
            return float(results[0])
        if not hasattr(outcomes, "iloc"):
            return results
        first = outcomes.iloc[0] if axis == 0 else outcomes.iloc[:, 0]
        return type(first)(results, first.index)

    return rows.compress(kept, axis=1), chances, labelled


def outcome_axis(shape: tuple[int, ...], axis: int | None) -> int | None:
    """Return the axis of a matrix of outcomes as 0 or 1, or None if they are one lottery."""
    if axis is None:
        check_outcome_shape(shape)
        return None
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"With an axis, the outcomes must be a matrix with some entries; got shape {shape}."
        )
    axis = integer("axis", axis, at_least=-len(shape), at_most=len(shape) - 1)
    return axis % 2 if len(shape) == 2 else None


def check_preferences(preferences: object) -> None:
    """Refuse anything but a `Preferences`."""
    if not isinstance(preferences, Preferences):
        raise InputError(
            "preferences must be a Preferences(value=..., weighting=..., reference=...); "
            f"got {preferences!r}."
        )


def check_outcome_shape(shape: tuple[int, ...]) -> None:
    """Refuse outcomes that are empty or have more than one long axis."""
    if 0 in shape or sum(length > 1 for length in shape) > 1:
        raise InputError(
            f"The outcomes must be a vector with at least one entry; got shape {shape}. Give "
            "axis=0 for a utility of each column, or flatten the outcomes to rank them together."
        )


def utilities(preferences: Preferences, outcomes: Floats, unequal: Weigher | None = None) -> Floats:
    """Return the utility of each row of `outcomes`, shape (..., N)."""
    gains = np.sort(outcomes, axis=-1) - preferences.reference
    order = None if unequal is None else outcomes.argsort(axis=-1)
    return np.vecdot(_sorted_weights(preferences, gains, order, unequal), preferences.value(gains))


def tangents(
    preferences: Preferences, outcomes: Floats, nearest: float = 0.0, unequal: Weigher | None = None
) -> tuple[Floats, Floats]:
    """Return the utility and its gradient at each row of `outcomes`.

    At a kink the gradient is that of one adjoining piece. Within `nearest` of the reference point
    the value function's slope is capped.
    """
    size = outcomes.shape[-1]
    order = outcomes.argsort(axis=-1)
    places = order + np.arange(0, outcomes.size, size).reshape(*outcomes.shape[:-1], 1)
    gains = outcomes.take(places) - preferences.reference
    weights = _sorted_weights(preferences, gains, order, unequal)
    values, slopes = preferences.value.terms(gains)
    if nearest:
        slopes = np.minimum(slopes, 2 * preferences.value.steepest(nearest))
    gradient = np.empty(outcomes.shape)
    gradient.put(places, weights * slopes)
    return np.vecdot(weights, values), gradient


def _sorted_weights(
    preferences: Preferences, gains: Floats, order: Indices | None, unequal: Weigher | None
) -> Floats:
    """Return the decision weights of sorted `gains`. Unequal probabilities need their `order`."""
    if unequal is not None:
        return unequal.weights(unequal.probabilities[order], gains < 0)
    gain, loss = weights_by_rank(preferences.weighting, gains.shape[-1])
    return np.where(gains < 0, loss, gain[::-1])
