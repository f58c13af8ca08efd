"""Choose the engines for a problem."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp.convex.assembly import NO_HESSIAN, Assembly, Hessian
from cvxmsbp.convex.engines import clarabel, osqp
from cvxmsbp.convex.engines.base import Choice, EngineOrder
from cvxmsbp.convex.engines.cholesky.cones import KINDS
from cvxmsbp.convex.engines.cholesky.engine import NAME, NativeEngine
from cvxmsbp.errors import InputError, UnfitSolverError
from cvxmsbp.plugin import external
from cvxmsbp.plugin.evaluation import describe
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation

_NATIVE = Choice(NAME, NativeEngine)
_CLARABEL = Choice("CLARABEL", clarabel.ClarabelEngine)
# The solvers that are driven without CVXPY: each one's engine, and the test of its options.
_OWN: dict[str, Any] = {
    "OSQP": (osqp.OSQPEngine, osqp.try_options),
    "CLARABEL": (clarabel.ClarabelEngine, clarabel.try_options),
}


def choose_engines(formulation: Formulation, options: Options) -> EngineOrder:
    """Return the engines, or raise an `InputError` if the one that was named does not fit.

    A solver that is named takes the baseline and all the w-steps. Otherwise OSQP takes ADMM's
    w-steps on a quadratic program. Our own kernels take the rest, unless there is a kind of cone
    that they lack. Clarabel is the last resort.
    """
    kinds = {cone.kind for cone in formulation.program.cones}
    exact: tuple[Choice, ...] = (_NATIVE, _CLARABEL) if kinds <= set(KINDS) else (_CLARABEL,)
    name = options.solver or ("CLARABEL" if kinds else "OSQP")
    only_quadratic = name == "OSQP" or options.schedule == "paper"
    if kinds and (only_quadratic or (name == NAME and _NATIVE not in exact)):
        listed = ", ".join(
            f"{describe(item)} ({type(item).__name__})" for item in formulation.handed_over[:3]
        )
        takes = "quadratic programs" if only_quadratic else f"{' and '.join(KINDS)} cones"
        option, value = ("schedule", "paper") if options.schedule == "paper" else ("solver", name)
        raise UnfitSolverError(
            f'{option}="{value}" takes {takes} only, and the convex part needs cones '
            f'({", ".join(sorted(kinds))}): see {listed}. Use solver="CLARABEL", or leave {option} '
            "unset."
        )
    chosen = _choice(name, formulation, options)
    if options.solver is None:
        rough = exact if kinds else (chosen, _CLARABEL)
        return EngineOrder(exact, rough, exact, screening=_distinct(exact[0], *rough))
    if kinds and name == "CLARABEL":
        exact = _distinct(chosen, _CLARABEL)
    return EngineOrder(_distinct(chosen, *exact), (chosen,), exact)


def with_clarabel(engines: EngineOrder) -> EngineOrder:
    """Return the order in which Clarabel, at its own tight settings, takes every exact solve."""
    return engines._replace(baseline=(_CLARABEL,), exact=(_CLARABEL,))


def _distinct(*choices: Choice) -> tuple[Choice, ...]:
    return tuple(dict.fromkeys(choices))


def _choice(name: str, formulation: Formulation, options: Options) -> Choice:
    if name == NAME:
        return _NATIVE
    settings = {"verbose": True} if options.solver_verbose else {}
    settings |= options.solver_options or {}
    if name == "CLARABEL" and not settings:
        return _CLARABEL
    other = partial(external.ExternalEngine, solver=name), partial(external.try_options, name)
    engine, try_options = _OWN.get(name, other)
    if name not in _OWN:
        _check_fit(name, formulation)
    try:
        if options.solver_options:
            try_options(settings | {"verbose": False})
    except Exception as error:  # Each solver has exceptions of its own for a bad setting.
        raise InputError(f"{name} does not take the solver_options {settings}: {error}") from error
    return Choice(name, partial(engine, options=settings))


def _check_fit(name: str, formulation: Formulation) -> None:
    first = np.zeros(1, np.intp)
    hessian = Hessian(first, first, np.ones(1)) if formulation.utilities.parts else NO_HESSIAN
    try:
        external.ExternalEngine(Assembly(formulation.program), name, {}).check_fit(hessian)
    except cp.SolverError as error:
        raise UnfitSolverError(
            f"{name} cannot solve the w-step, which is quadratic and has the problem's cones. "
            "Leave solver unset, or choose another."
        ) from error
