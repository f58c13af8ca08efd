"""The options of ``prob.solve(method="msbp_admm")``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import cvxpy as cp

from cvxmsbp._validate import choice, integer, number
from cvxmsbp.errors import InputError, UnfitSolverError
from cvxmsbp.search.settings import SearchSettings

OWN_ENGINES = ("OSQP", "CLARABEL", "CHOLESKY")
# Keywords of `Problem.solve` that only concern CVXPY's own compiler, and so change nothing here.
_WITHOUT_EFFECT = ("enforce_dpp", "ignore_dpp", "canon_backend", "bibtex")
# Those that ask for another kind of problem.
_OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad")


@dataclass(frozen=True)
class Options:
    """Checked options; docs/solving.md describes each."""

    solver: str | None = None
    starts: int | None = None
    seed: int = 0
    warm_start: bool | None = None
    max_iter: int = 1000
    max_nodes: int | None = None
    time_limit: float | None = None
    primal_tol: float = 1e-6
    dual_tol: float = 1e-5
    schedule: str = "adaptive"
    certify: bool = False
    gap_tol: float = 1e-6
    verbose: bool = False
    solver_verbose: bool = False
    solver_options: Mapping[str, Any] | None = None
    search: SearchSettings = field(default_factory=SearchSettings)
    """For the benchmarks, which call `solve_problem`. It is no keyword of ``solve``."""

    @classmethod
    def from_call(cls, solver: object, given: Mapping[str, Any]) -> Options:
        """Return the options of a call, or raise an `InputError`."""
        known = [option.name for option in fields(cls) if option.name != "search"]
        for mode in _OTHER_MODES:
            if given.get(mode):
                raise InputError(f"msbp_admm cannot solve with {mode}=True. Leave it out.")
        others = {k: v for k, v in given.items() if k not in _WITHOUT_EFFECT + _OTHER_MODES}
        options = {key: others.pop(key) for key in known if key in others}
        if solver is None and options.get("schedule") == "paper":
            solver = "CHOLESKY"
        name = None if solver is None else str(solver).upper()
        if others and name in (None, "CHOLESKY"):
            raise InputError(
                f"msbp_admm has no option {', '.join(sorted(others))}. Its options are "
                f"{', '.join(known)}; the inner solver's own settings go in solver_options."
            )
        if name not in (None, *OWN_ENGINES) and name not in cp.installed_solvers():
            listed = ", ".join(map(repr, dict.fromkeys([*OWN_ENGINES, *cp.installed_solvers()])))
            raise UnfitSolverError(f"solver must be one of {listed}; got {name!r}.")
        # As in CVXPY, further keywords are settings of the solver that is named.
        if others and isinstance(settings := options.get("solver_options") or {}, Mapping):
            options["solver_options"] = {**others, **settings}
        return cls(name, **options)

    def __post_init__(self) -> None:
        if self.starts is not None:
            integer("starts", self.starts, at_least=1)
        if self.max_nodes is not None:
            integer("max_nodes", self.max_nodes, at_least=1)
        if self.time_limit is not None:
            number("time_limit", self.time_limit, at_least=0)
        integer("seed", self.seed, at_least=0)
        integer("max_iter", self.max_iter, at_least=1)
        number("primal_tol", self.primal_tol, above=0, below=1)
        number("dual_tol", self.dual_tol, above=0, below=1)
        number("gap_tol", self.gap_tol, above=0)
        choice("warm_start", self.warm_start, (None, True, False))
        choice("certify", self.certify, (True, False))
        choice("schedule", self.schedule, ("adaptive", "paper"))
        if not isinstance(self.solver_options, Mapping | None):
            raise InputError(f"solver_options must be a dict; got {self.solver_options!r}.")
        if self.solver in (None, "CHOLESKY") and self.solver_options:
            raise InputError(
                'solver_options are the settings of a named solver other than "CHOLESKY", which '
                'has none. Name the solver that they are for, such as solver="OSQP".'
            )
        single = self.solver == "CHOLESKY" and self.starts in (None, 1) and not self.certify
        if self.schedule == "paper" and not single:
            raise InputError(
                'schedule="paper" is a single run of the CHOLESKY step. Leave solver, starts and '
                "certify unset."
            )
