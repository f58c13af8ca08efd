"""The options of ``prob.solve(method="msbp_admm")``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import cvxpy as cp

from cvxmsbp._validate import choice, integer, number
from cvxmsbp.errors import InputError

FAST_SOLVERS = ("OSQP", "CLARABEL", "CHOLESKY")


@dataclass(frozen=True)
class Options:
    """Checked options; docs/algorithm.md describes each."""

    solver: str | None = None
    starts: int | None = None
    seed: int = 0
    warm_start: bool | None = None
    max_iter: int = 1000
    time_limit: float | None = None
    primal_tol: float = 1e-6
    dual_tol: float = 1e-5
    schedule: str = "adaptive"
    verbose: bool = False
    solver_options: Mapping[str, Any] | None = None

    @classmethod
    def from_call(cls, solver: object, options: Mapping[str, Any]) -> Options:
        """Return the options of a call, or raise an `InputError`."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(options) - set(known)):
            raise InputError(
                f"msbp_admm has no option {', '.join(unknown)}. Its options are "
                f"{', '.join(known)}; the inner solver's own settings go in solver_options."
            )
        if solver is None and options.get("schedule") == "paper":
            solver = "CHOLESKY"
        name = None if solver is None else str(solver).upper()
        if name not in (None, *FAST_SOLVERS):
            choice("solver", name, dict.fromkeys([*FAST_SOLVERS, *cp.installed_solvers()]))
        return cls(name, **options)

    def __post_init__(self) -> None:
        if self.starts is not None:
            integer("starts", self.starts, at_least=1)
        if self.time_limit is not None:
            number("time_limit", self.time_limit, at_least=0)
        integer("seed", self.seed, at_least=0)
        integer("max_iter", self.max_iter, at_least=1)
        number("primal_tol", self.primal_tol, above=0, below=1)
        number("dual_tol", self.dual_tol, above=0, below=1)
        choice("warm_start", self.warm_start, (None, True, False))
        choice("schedule", self.schedule, ("adaptive", "paper"))
        if not isinstance(self.solver_options, Mapping | None):
            raise InputError(f"solver_options must be a dict; got {self.solver_options!r}.")
        if self.solver == "CHOLESKY" and self.solver_options:
            raise InputError('solver="CHOLESKY" has no solver_options. Leave them out.')
        if self.schedule == "paper" and (self.solver != "CHOLESKY" or self.starts not in (None, 1)):
            raise InputError(
                'schedule="paper" is a single run of the CHOLESKY step. Leave solver and starts '
                "unset."
            )
