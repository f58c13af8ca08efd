"""Small solves on a few of the assets, and the reduced gradients of the others.

A *trial* is the model's answer on a set of *names*, the positions of some assets. Its *sides* say
for each period and asset whether the position is `FREE`, fixed at zero (0), or long (1) or short
(-1) by at least `min_position`.

An asset's reduced gradient is the slope of the Lagrangian, ``objective + sum(dual * row)``, as a
little of it is bought. It is taken on the whole market's expressions with a trial's duals, so it
counts every limit and cost without a solve of the whole market.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression

from cvxmsbp._messages import muted
from cvxmsbp._types import Floats, Indices
from cvxmsbp.errors import ConvergenceWarning, FallbackWarning
from cvxmsbp.portfolio.limits.kinds import MinPosition
from cvxmsbp.portfolio.limits.positions import Limit
from cvxmsbp.portfolio.limits.shadow_prices import prices
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.solve import Solved, run

FREE = 2
# A position below this, at wealth 1, is the solver's rounding.
DUST = 1e-7
# The position at which an outsider's slope is taken: past the kink at zero, and no further.
_NUDGE = 1e-8
# An unsettled solve that breaks its constraints by more than this is no plan.
_VIOLATION = 1e-6
# A trial is one local descent, from the answer before it. It only ranks sets of names, and at these
# tolerances its objective is right to about four digits, in a fraction of the steps.
_WARM = {
    "starts": 1,
    "warm_start": None,
    "certify": False,
    "verbose": False,
    "primal_tol": 1e-2,
    "dual_tol": 1e-2,
}


@dataclass(frozen=True, eq=False)
class Trial:
    """An answer on some names. Its arrays are those of the whole market, of shape (m, n)."""

    solved: Solved
    objective: float
    sides: Floats
    duals: dict[Hashable, Any]

    @property
    def weights(self) -> Floats:
        """The positions over each period's wealth."""
        wealth = self.solved.w.sum(axis=1) + self.solved.cash
        return self.solved.w / np.maximum(wealth, DUST)[:, None]

    @property
    def sizes(self) -> Floats:
        """Each asset's mean position, long or short, shape (n,)."""
        return np.abs(self.solved.w).mean(axis=0)

    @property
    def names(self) -> Indices:
        """The assets that are ever held."""
        return np.flatnonzero((np.abs(self.solved.w) > DUST).any(axis=0))


class Trials:
    """Solves a model as `name` on sets of names, each set only once."""

    def __init__(self, model: Model, name: str) -> None:
        self.model = model
        self.name = name
        self._known: dict[tuple[bytes, bytes], Trial | None] = {}

    @property
    def count(self) -> int:
        """The number of solves so far."""
        return len(self._known)

    def solve(self, names: Any, start: Trial | None, sides: Floats | None = None) -> Trial | None:
        """Descend from `start`, by default with its sides. Return None if no plan was found."""
        names = np.unique(names).astype(int)
        own = np.full(self.model.w.shape, FREE)
        if sides is not None:
            own[:, names] = sides[:, names]
        elif start is not None:
            kept = np.intersect1d(names, start.names)
            own[:, kept] = start.sides[:, kept]
        key = (names.tobytes(), own.tobytes())
        if key not in self._known:
            # Only the last solve is the user's answer, and that one warns.
            with muted(ConvergenceWarning, FallbackWarning):
                self._known[key] = self._solve(names, start, own, _WARM)
        return self._known[key]

    def finish(self, start: Trial, names: Indices, sides: Floats) -> Trial | None:
        """Search on `names` with the strategy's own effort, and price the limits."""
        return self._solve(names, start, sides, {"warm_start": None}, priced=True)

    def slopes(self, trial: Trial | None) -> Floats:
        """Return how fast each asset not held would change the objective, shape (n,).

        Without a trial, the slopes are the objective's own, at 1/n.
        """
        model = self.model
        terms = [model.problem(self.name == "msbp").objective.expr]
        w, cash = (
            (model.equal_weights, 0.0) if trial is None else (trial.solved.w, trial.solved.cash)
        )
        for key, row in _rows(model):
            dual = None if trial is None else trial.duals.get(key)
            # Rows by asset have another shape in a trial, and say nothing of outsiders.
            if dual is not None and np.size(dual) == row.size and np.any(dual):
                terms.append(cp.sum(cp.multiply(np.reshape(dual, row.shape), row.expr)))
        for term in terms:
            for variable in term.variables():
                variable.value = variable.project(np.zeros(variable.shape))
        available = model.market.estimates.available
        best = np.full(w.shape[1], np.inf)
        for sign in (1,) if model.strategy.constraints.long_only else (1, -1):
            model.assign(np.where(np.abs(w) > DUST, w, sign * _NUDGE), cash)
            slopes = sign * sum(_gradient(term, model.w) for term in terms) * available
            # An asset need be held only in the periods in which it helps.
            helpful = slopes.clip(max=0).sum(axis=0)
            best = np.minimum(best, np.where(helpful < 0, helpful, slopes.sum(axis=0)))
        return best

    def _solve(
        self,
        names: Indices,
        start: Trial | None,
        sides: Floats,
        options: dict[str, Any],
        priced: bool = False,
    ) -> Trial | None:
        if not self.model.market.estimates.available[:, names].any(axis=1).all():
            return None
        model = self.model.of_assets(names)
        rounding = _rounding(model, sides[:, names])
        problem = model.problem(self.name == "msbp", rounding)
        if start is not None:
            for variable in problem.variables():
                variable.value = variable.project(np.zeros(variable.shape))
            model.assign(start.solved.w[:, names], start.solved.cash)
        try:
            solved = run(model, problem, self.name, options)
        except cp.SolverError:
            return None
        if solved is None or solved.stats.get("violation", 0.0) > _VIOLATION:
            return None
        w = np.zeros(self.model.w.shape)
        w[:, names] = np.where(sides[:, names] == 0, 0.0, solved.w)
        solved = solved._replace(w=w)
        if priced:
            floors = [limit for limit in rounding if limit.bounds]
            solved = solved._replace(prices=prices([*model.all_limits, *floors]))
        duals = {key: row.dual_value for key, row in _rows(model)}
        return Trial(solved, float(problem.value), sides, duals)


def _gradient(term: cp.Expression, w: cp.Variable) -> Floats:
    """Return a term's gradient, or zeros where CVXPY has none, as for `norm_inf`.

    The slopes only rank the names to try, so a term that is left out costs no correctness.
    """
    products: list[tuple[cp.Variable, cp.Expression]] = []
    try:
        gradients = _without_products(term, products).grad
    except (NotImplementedError, ValueError):
        gradients = {}

    def dense(variable: cp.Variable) -> Floats:
        found = gradients.get(variable)
        found = found.toarray() if sp.issparse(found) else found
        flat = np.zeros(variable.size) if found is None else np.nan_to_num(found)
        return np.reshape(flat, variable.shape, order="F")

    # The chain rule through each product A @ x.
    inner = [(dense(u) @ product.args[0].value) @ product.args[1] for u, product in products]
    return dense(w) + (_gradient(sum(inner), w) if inner else 0.0)


def _without_products(node: Any, products: list[tuple[cp.Variable, cp.Expression]]) -> Any:
    """Put a variable in place of each matrix times a vector, and list the pairs in `products`.

    CVXPY would build a sparse Jacobian of each, which for a whole market takes longer than a trial.
    """
    if not node.args or node.is_constant():
        return node
    is_product = type(node) is MulExpression and node.args[0].is_constant()
    if is_product and (node.args[0].ndim, node.args[1].ndim) == (2, 1):
        products.append((cp.Variable(node.shape, value=node.value), node))
        return products[-1][0]
    return node.copy([_without_products(arg, products) for arg in node.args])


def _rounding(model: Model, sides: Floats) -> list[Limit]:
    """Return the limits that hold positions to their sides."""
    kind = MinPosition(model.strategy.constraints)
    limits = []
    if (sides == 0).any():
        limits.append(Limit(kind.name, kind.wording, rows=[model.w[sides == 0] == 0]))
    if (signs := np.where(sides == FREE, 0, sides)).any():
        bound = model.positions.each(signs, ">=", kind.value)
        limits.append(Limit(kind.name, kind.wording, [bound]))
    return limits


def _rows(model: Model) -> Iterator[tuple[Hashable, Any]]:
    """Yield the equations and inequalities, under keys that do not depend on the names."""
    groups = {(limit.name, limit.part): limit.constraints for limit in model.all_limits}
    for key, rows in {("budget", None): model.budget, **groups}.items():
        for place, row in enumerate(rows):
            if isinstance(row, cp.constraints.Equality | cp.constraints.Inequality):
                yield (key, place), row
