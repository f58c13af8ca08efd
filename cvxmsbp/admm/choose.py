"""Choose the w-step for a problem."""

from __future__ import annotations

import warnings

from cvxmsbp.admm.options import FAST_SOLVERS, Options
from cvxmsbp.admm.paper import PaperStep
from cvxmsbp.admm.parse.compiled import InternalsChangedError, compile_program
from cvxmsbp.admm.parse.recognise import NotRecognisedError, recognise
from cvxmsbp.admm.parse.split import Split
from cvxmsbp.admm.program import Scaled
from cvxmsbp.admm.steps.base import WStep
from cvxmsbp.admm.steps.cholesky import CholeskyStep
from cvxmsbp.admm.steps.conic import ClarabelStep
from cvxmsbp.admm.steps.plain import PlainStep
from cvxmsbp.admm.steps.qp import OSQPStep
from cvxmsbp.errors import FallbackWarning, ProblemError


def choose_step(split: Split, options: Options, unit: float | None = None) -> WStep:
    """Return the step that the user named, or else OSQP for a QP and Clarabel for the rest.

    `unit` is the variables' size, where it is known.
    """
    solver, settings = options.solver, dict(options.solver_options or {})
    if solver is not None and solver not in FAST_SOLVERS:
        return PlainStep(split, solver, settings)
    try:
        formulation = recognise(split)
    except NotRecognisedError:
        if solver == "CHOLESKY":
            raise
        try:
            formulation = compile_program(split)
        except InternalsChangedError as error:
            step = PlainStep(split, solver or "CLARABEL", settings)
            step.fallbacks.append(
                f"this version of CVXPY compiles problems in an unknown way ({error}), so the "
                "plain, slower w-step was used"
            )
            warnings.warn(f"msbp_admm: {step.fallbacks[0]}.", FallbackWarning, stacklevel=4)
            return step

    scaled = Scaled(formulation, split.terms, unit)
    if solver == "CHOLESKY":
        return PaperStep(scaled) if options.schedule == "paper" else CholeskyStep(scaled)
    if solver == "OSQP" and formulation.program.cones:
        raise ProblemError(
            'solver="OSQP" takes quadratic programs only, and the convex part needs cones. Use '
            'solver="CLARABEL", or leave solver unset.'
        )
    if solver == "CLARABEL" or formulation.program.cones:
        return ClarabelStep(scaled, settings)
    return OSQPStep(scaled, settings, may_fall_back=solver is None)
