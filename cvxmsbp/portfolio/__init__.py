"""The paper's models: building blocks, whole problems, and labelled plans."""

from cvxmsbp.portfolio.forward import plan_forward
from cvxmsbp.portfolio.metrics import paper_metrics
from cvxmsbp.portfolio.models.blocks import (
    equal_weight_wealth,
    expected_gains,
    fused_lasso_penalty,
    risk,
    self_financing,
)
from cvxmsbp.portfolio.models.problems import fused_lasso_problem, msbp_problem
from cvxmsbp.portfolio.plans import Plan, plan
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.portfolio.strategy import (
    Constraints,
    Questionnaire,
    Strategy,
    prudent_strategy,
    trading_strategy,
)
from cvxmsbp.portfolio.strategy_files import load_strategy, save_strategy

__all__ = [
    "Constraints",
    "Plan",
    "Projection",
    "Questionnaire",
    "Strategy",
    "equal_weight_wealth",
    "expected_gains",
    "fused_lasso_penalty",
    "fused_lasso_problem",
    "load_strategy",
    "msbp_problem",
    "paper_metrics",
    "plan",
    "plan_forward",
    "prudent_strategy",
    "risk",
    "save_strategy",
    "self_financing",
    "trading_strategy",
]
