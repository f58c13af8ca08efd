"""The positions that limits apply to, and the inequalities that limits make of them.

A limit states its formula once, as CVXPY expressions of `Positions`. The model supplies its
variables, the rounding its whole lots, and the report the constants that the orders lead to.
"""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.data.account.statement import Statement
from cvxmsbp.data.esg import ESG
from cvxmsbp.data.factors import FactorCovariance
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio.assets import by_asset

# Limits are priced for a loosening by one percentage point, of the wealth or of the ESG scale.
STEP = 0.01
_RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


@dataclass(frozen=True, eq=False)
class Bound:
    """The inequality ``figure <= level * base`` in each entry, or another `relation`.

    The user sets the `level`, and a report shows ``figure / base`` beside it. The `base`, usually
    the wealth, is the room that a unit more of the level gives, and so prices the limit.
    """

    figure: cp.Expression
    relation: str
    level: Any
    base: Any
    definitions: Sequence[cp.Constraint] = ()
    """The constraints that define any variables of its own."""

    @cached_property
    def row(self) -> cp.Constraint:
        """The constraint."""
        edge = cp.multiply(self.level, self.base) if np.any(self.level) else 0.0
        return _RELATIONS[self.relation](self.figure, edge)

    @property
    def measured(self) -> Floats:
        """The figure over its base, at the present values."""
        base = np.asarray(getattr(self.base, "value", self.base), float)
        return np.ravel(self.figure.value / np.where(base == 0, np.nan, base))


@dataclass(frozen=True, eq=False)
class Limit:
    """One thing that the user can loosen, and the constraints that enforce it."""

    name: str
    """The argument that sets it, such as ``"cap"``."""
    wording: str
    """How a message names it."""
    bounds: Sequence[Bound] = ()
    rows: Sequence[cp.Constraint] = ()
    """Constraints that have no level to price or to measure."""
    implied: Sequence[Bound] = ()
    """Further bounds that `long_only` makes redundant. They matter only without it."""
    step: float = STEP
    """The loosening that its cost is quoted for, in its own unit."""
    part: Hashable = None
    """What tells it from the other limits of the same argument."""
    label: str = ""
    """What a report calls its figure."""

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All that enforces it."""
        return [*self.rows, *rows_of(self.bounds)]


def rows_of(bounds: Sequence[Bound]) -> list[cp.Constraint]:
    """Return the constraints of `bounds`, with their definitions."""
    return [row for bound in bounds for row in (*bound.definitions, bound.row)]


class Facts(NamedTuple):
    """What limits may need to know of n assets in m periods. Returns are financial."""

    assets: pd.Index
    available: Mask
    """Shape (m, n), as are the means and the scores."""
    means: Floats
    covariances: Sequence[Floats | FactorCovariance]
    years: Floats
    """The length of each period."""
    esg: ESG | None
    scores: Floats | None
    fixed: Mask
    """The assets that are neither bought nor sold, shape (n,)."""
    default_caps: Floats | None = None
    """The default cap of each asset, or infinity, if the strategy has it."""
    statement: Statement | None = None

    def benchmark(self, weights: Any, period: int) -> Floats:
        """Return a benchmark's weight in each asset, from a table by asset.

        Its assets that have data stand for the others, which would look free of risk.
        """
        stated = by_asset(weights, self.assets, 0.0, "The benchmark weights")
        known = self.available[period]
        if (rest := stated[known].sum()) <= 0:
            raise DataError(
                f"The benchmark's {listing(self.assets[~known & (stated != 0)])} lack returns in "
                "the rows that are used, so its risk is not known. Choose other dates."
            )
        return stated * known * stated.sum() / rest


class Choices(NamedTuple):
    """Which positions are open, as expressions that are 0 or 1."""

    long: cp.Expression
    """Shape (m, k), as is `short`."""
    short: cp.Expression
    held: cp.Expression
    """Whether each asset is held in any period, shape (k,)."""
    largest: Any
    """No position exceeds this: a number, or shape (m, k)."""
    most_wealth: float
    """No period's wealth exceeds this."""


@dataclass(frozen=True, eq=False)
class Positions:
    """The amounts held of k of the n assets, in each of m periods. The others are not held."""

    w: cp.Expression
    """Shape (m, k)."""
    columns: Indices
    """The places of the k assets among the n."""
    facts: Facts
    wealth: cp.Expression
    """The expected wealth at each period's start, cash included, shape (m,)."""
    final_wealth: cp.Expression
    """The expected wealth at each period's end, before costs, shape (m,)."""
    volumes: Sequence[cp.Expression]
    """Each period's purchases plus sales."""
    from_cash: bool
    """Whether the first period buys a new portfolio."""
    before: Floats
    """What is held of the k assets before any trade."""
    initial: float = 1.0
    """The wealth before any trade, in the unit of `w`."""
    blended_budget: bool = False
    """Whether the amounts are ESG-valued, and not money."""
    choices: Choices | None = None
    """Without these, limits that are not convex state nothing."""
    money: float | None = None
    """`initial` in the user's currency. A backtest has none, and ignores limits in money."""
    is_rounding: bool = False
    """Whether these are the positions that orders lead to."""
    later: list[cp.Expression] = field(default_factory=list)
    """For orders, the weights of all n assets in each of the plan's later periods."""

    @property
    def available(self) -> Mask:
        """Where the k assets may be held, shape (m, k)."""
        return self.facts.available[:, self.columns]

    @property
    def free(self) -> Mask:
        """Which of the k assets may be traded. Limits on single positions apply only to these."""
        return ~self.facts.fixed[self.columns]

    @property
    def whole_plan(self) -> cp.Expression:
        """The amounts of all n assets in all the plan's periods, from an initial wealth of 1."""
        w = self.w if self.initial == 1 else self.w / self.initial
        periods, count = w.shape
        if not np.array_equal(self.columns, np.arange(len(self.facts.assets))):
            places = np.full(len(self.facts.assets), count)
            places[self.columns] = np.arange(count)
            w = cp.hstack([w, np.zeros((periods, 1))])[:, places]
        return cp.vstack([w, *self.later]) if self.later else w

    @property
    def named_wealth(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The wealth as a variable, which keeps a row for each asset short, and its definition."""
        if isinstance(self.wealth, cp.Variable | cp.Constant):
            return self.wealth, []
        wealth = cp.Variable(self.wealth.shape, name="invested")
        return wealth, [wealth == self.wealth]

    def each(self, signs: Floats, relation: str, levels: Any) -> Bound:
        """Bound ``sign * w`` over the wealth, in each entry whose sign is not 0, shape (m, k)."""
        periods, columns = np.nonzero(signs)
        wealth, definitions = self.named_wealth
        held = cp.multiply(signs[periods, columns], self.w[periods, columns])
        levels = np.broadcast_to(levels, signs.shape)[periods, columns]
        return Bound(held, relation, levels, wealth[periods], definitions)

    def volatility(self, period: int, benchmark: Floats | None = None) -> cp.Expression:
        """Return the yearly standard deviation of a period's gain, less that of a benchmark.

        The `benchmark` has the weights of all n assets. It counts as one more asset, of which the
        whole wealth is sold short.
        """
        basis = sp.eye_array(len(self.facts.assets), format="csc")[:, self.columns]
        amounts = self.w[period]
        if benchmark is not None:
            basis = sp.hstack([basis, sp.csc_array(benchmark[:, None])], format="csc")
            amounts = cp.hstack([amounts, -self.wealth[period : period + 1]])
        root = _root(self.facts.covariances[period], basis) / np.sqrt(self.facts.years[period])
        return cp.norm2(root @ amounts)


def _root(covariance: Floats | FactorCovariance, basis: Any) -> Any:
    """Return R with ``R' R = B' H B``, for the covariance H and the portfolios in B's columns."""
    if isinstance(covariance, FactorCovariance):
        specific = sp.diags_array(np.sqrt(covariance.specific_variances)) @ basis
        return sp.vstack([sp.csr_array(covariance.root @ basis), specific], format="csr")
    # Cholesky with pivoting takes a singular matrix, and leaves half of R empty.
    factor, order, rank, _ = dpstrf(basis.T @ covariance @ basis)
    if rank == 0:
        return np.zeros((1, basis.shape[1]))
    return np.triu(factor)[:rank, np.argsort(order)]
