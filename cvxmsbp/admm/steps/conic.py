"""The w-step by Clarabel, which takes any cones, and on which the other fast steps fall back."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.outcomes import Hessian, Metric
from cvxmsbp.admm.program import Scaled, Values
from cvxmsbp.admm.steps.base import Model, Point, StepError, WStep
from cvxmsbp.admm.steps.epigraph import Epigraph
from cvxmsbp.errors import InputError

_FAILURES = {
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
}
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}
_LOOSE = {"tol_gap_abs": 1e-5, "tol_gap_rel": 1e-5, "tol_feas": 1e-5, "tol_ktratio": 1e-4}
# "AlmostSolved" then means Clarabel's usual accuracy.
_USUAL = {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8}


class ClarabelStep(WStep):
    """Drives Clarabel on the compiled arrays."""

    name = "CLARABEL"

    def __init__(self, scaled: Scaled, options: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.scaled, self.program, self.unit = scaled, scaled.program, scaled.unit
        self._options = options or {}
        if options:
            self._check_options()

    def exact(self, model: Model | None, near: Point | None) -> Point:
        """Solve with tight tolerances, and with Clarabel's own if those cannot be met."""
        hessian, linear = self.objective(model)
        try:
            return self._run(self._solver(hessian, linear, _TIGHT | _USUAL))
        except StepError as error:
            if error.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                raise
        cautious = {"max_step_fraction": 0.9}
        return self._run(self._solver(hessian, linear, cautious), almost_will_do=False)

    def rough(self, targets: Floats, penalty: Floats, near: Any) -> list[Point]:
        """Solve loosely, on one set-up for all the targets."""
        hessian, linears = self.admm_hessian(penalty), self.admm_linears(targets, penalty)
        solver, points = None, []
        for target, linear, point in zip(targets, linears, near, strict=True):
            if solver is not None and solver.is_data_update_allowed():
                solver.update(q=self._full_linear(linear, 0))
            else:
                solver = self._solver(hessian, linear, _LOOSE)
            try:
                points.append(self._run(solver)._replace(exact=False, accurate=False))
            except StepError:
                points += super().rough(target[None], penalty, [point])
        return points

    @property
    def layout(self) -> Any:
        """The program's shape."""
        return self.program.rows.shape

    def restore(self, point: Point) -> Values:
        """Return the user's variables and duals."""
        return self.scaled.restore(point.x, point.duals)

    def objective(self, model: Model | None) -> tuple[Hessian | None, Floats]:
        """Return the Hessian that `model` adds to the program, and the whole linear term."""
        if model is None:
            return None, self.program.linear
        outcomes, cost_unit = self.scaled.outcomes, self.scaled.cost_unit
        force = model.gradient + model.metric.times(outcomes.offset - model.centre)
        linear = self.program.linear + outcomes.adjoint(force) / cost_unit
        return outcomes.hessian(model.metric, cost_unit), linear

    def admm_linears(self, targets: Floats, penalty: Floats) -> Floats:
        """Return the whole linear term of ADMM's w-step toward each target."""
        outcomes, penalty = self.scaled.outcomes, penalty / self.scaled.cost_unit
        return self.program.linear + outcomes.adjoint(penalty * (outcomes.offset - targets))

    def admm_hessian(self, penalty: Floats) -> Hessian:
        """Return the Hessian that ADMM's penalty adds to the program."""
        return self.scaled.outcomes.hessian(Metric.diagonal(penalty), self.scaled.cost_unit)

    def points(self, x: Floats, duals: Floats, split: Any = None) -> list[Point]:
        """Return a rough point for each row of the arrays."""
        outcomes = self.scaled.outcomes.apply(x)
        costs = self.program.lagrangian(x, duals) * self.scaled.cost_unit
        splits = [None] * len(x) if split is None else split
        return [Point(*row) for row in zip(outcomes, costs, x, duals, splits, strict=True)]

    def point(self, x: Floats, duals: Floats, accurate: bool) -> Point:
        """Return the point of an exact solve."""
        cost = float(self.program.lagrangian(x, duals)) * self.scaled.cost_unit
        return Point(self.scaled.outcomes.apply(x), cost, x, duals, None, True, accurate)

    @cached_property
    def epigraph(self) -> Epigraph:
        """The program without l1 rows."""
        return Epigraph(self.program)

    @cached_property
    def upper_quadratic(self) -> Hessian:
        """The program's own quadratic."""
        upper = sp.triu(self.program.quadratic, format="coo")
        return Hessian(upper.row, upper.col, upper.data, 0)

    @cached_property
    def _constraints(self) -> tuple[Indices, sp.csc_matrix, list[Any]]:
        """The rows in Clarabel's order (equalities, inequalities, cones), and their cones."""
        kinds = np.where(self.epigraph.equalities, 0, 1)
        kinds[self.program.conic] = 2
        order, counts = kinds.argsort(kind="stable"), np.bincount(kinds, minlength=2)
        cones = [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1])]
        return order, self.epigraph.rows[order].tocsc(), cones + self.program.cones

    def _check_options(self) -> None:
        """Try the options on an empty problem, so that a mistake is not taken for a failure."""
        empty: tuple[Any, ...] = (
            sp.csc_matrix((1, 1)),
            np.zeros(1),
            sp.csc_matrix((0, 1)),
            np.zeros(0),
            [],
        )
        try:
            clarabel.DefaultSolver(*empty, self._settings({}))
        except Exception as error:  # Clarabel raises the base class itself.
            raise InputError(
                f"Clarabel does not take these solver_options ({error}). See its list of settings."
            ) from error

    def _settings(self, tolerances: dict[str, float]) -> Any:
        settings = clarabel.DefaultSettings()
        for name, value in ({"verbose": False} | tolerances | self._options).items():
            setattr(settings, name, value)
        return settings

    def _full_linear(self, linear: Floats, extra: int) -> Floats:
        return np.concatenate([linear, self.epigraph.prices, np.zeros(extra)])

    def _solver(self, hessian: Hessian | None, linear: Floats, tolerances: dict[str, float]) -> Any:
        order, rows, cones = self._constraints
        total = Hessian.join([self.upper_quadratic, *([hessian] if hessian else [])])
        if total.extra:
            rows = sp.hstack([rows, sp.csc_matrix((order.size, total.extra))], format="csc")
        return clarabel.DefaultSolver(
            total.upper(linear.size, self.epigraph.prices.size),
            self._full_linear(linear, total.extra),
            rows,
            -self.epigraph.offset[order],
            cones,
            self._settings(tolerances),
        )

    def _run(self, solver: Any, almost_will_do: bool = True) -> Point:
        solution = solver.solve()
        status = str(solution.status)
        if status not in ("Solved", "AlmostSolved"):
            raise StepError(_FAILURES.get(status, cp.SOLVER_ERROR), f"Clarabel says {status}")
        duals = np.empty(len(solution.z))
        duals[self._constraints[0]] = solution.z
        x, duals = self.epigraph.lower(np.array(solution.x), duals)
        return self.point(
            x[: self.program.linear.size], duals, almost_will_do or status == "Solved"
        )
