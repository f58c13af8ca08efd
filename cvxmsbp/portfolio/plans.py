"""From returns to a labelled plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from threading import RLock
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp import _stored
from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._validate import choice
from cvxmsbp.cpt.preferences import sure_outcomes
from cvxmsbp.data.account.prices import Prices
from cvxmsbp.data.estimates import Estimates, kept_covariances
from cvxmsbp.data.labels import period_label
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import ConvergenceWarning, PlanWarning
from cvxmsbp.portfolio.limits.groups import exposures
from cvxmsbp.portfolio.limits.shadow_prices import price_table
from cvxmsbp.portfolio.market import prepare
from cvxmsbp.portfolio.metrics import MATERIAL, mean_score, measured, risk_shares
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.models.solve import (
    HEURISTIC,
    Solved,
    financial_holdings,
    period_growth,
    solve_models,
)
from cvxmsbp.portfolio.orders.table import make_orders
from cvxmsbp.portfolio.origin import Origin, Remarks, normal_returns, origin_of, outlook
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.portfolio.strategy import Strategy

MODELS = ("msbp", "fused_lasso", "equal_weight")
# A smaller change of a position, at wealth 1, is floating-point rounding.
_LEAST_TRADE = 1e-9
# pandas swaps the process's warning filters inside many small calls, and threads that overlap there
# leave them changed. Making orders is little else than such calls, so threads take turns at it.
_PANDAS_LOCK = RLock()


@dataclass(frozen=True, eq=False)
class Plan:
    """What to hold in each of m periods. Amounts are in the unit of the wealth.

    Attributes
    ----------
    holdings : DataFrame, shape (m, n)
        The amount held of each asset at the start of each period.
    trades : DataFrame
        Columns ``period``, ``asset`` and ``amount``, positive to buy. Later trades allow for the
        expected drift of prices.
    wealth : DataFrame, shape (m, 2)
        The expected wealth at the ``start`` and ``end`` of each period.
    metrics : Series
        The ``objective`` of model (3.5), its ``utility``, and `paper_metrics`, all at wealth 1
        and on the estimates that were fitted. With ESG also ``esg_score``, ``blended_risk`` and
        ``blended_terminal_wealth``; every other figure of risk or wealth is financial. Last
        comes the ``certainty_equivalent``: the sure return in every period that is worth as much
        as the plan's returns, each on its period's own wealth.
    status : str
        The solve's status, or ``"fixed"`` for 1/n. If `is_heuristic`, it is that of the solve on
        the chosen names, and says nothing of other names.
    stats : dict
        The solve's ``solver_stats.extra_stats``. If `is_heuristic`, its ``selection`` has the
        number of ``solves``, the ``objective`` that they minimised, and the ``relaxed_objective``
        found without `max_holdings` and `min_position`.
    cash : Series, shape (m,)
        The amount held in cash in each period: zero without a `cash_rate`. Cash is in neither
        `holdings` nor `trades`, and ``holdings.sum(axis=1) + cash == wealth["start"]``.
    costs : Series, shape (m,)
        What each period's `trades` cost at `cost_bps`. The utility is net of them, but they are
        **not** taken out of `holdings`, `cash` or `wealth`: whoever trades must set them aside.
        The target weights are ``holdings / wealth["start"]``, of the wealth left after costs.
    limits : DataFrame
        A row for each limit: its ``label`` and ``argument``, whether it ``binds``, and its
        ``cost``: how much lower the objective would be, to first order, if it were looser by
        ``step``. That is 0.01 of the wealth or of the ESG scale, or one name. 1/n has no rows.
    exposures : DataFrame
        Each group's net position over each period's wealth, with columns (grouping, group).
    risk_shares : DataFrame, shape (m, n)
        Each position's share of its period's variance, ``w_i (H w)_i / w' H w``. A hedge's is
        negative, and a period without risk has zeros.
    outlook : Series
        Of the first period's return, net of costs: the ``expected_return``, its ``volatility``,
        the ``chance_of_loss``, the ``tail_mean`` of the worst 5%, and the
        ``certainty_equivalent``. A forward plan's is measured on the equilibrium forecast with any
        views, whichever forecast made the plan, and is named ``"forecast"``. Any other is measured
        on the estimates that were fitted, as normal if they have no scenarios, and is named
        ``"in-sample"``.
    """

    holdings: pd.DataFrame = field(repr=False)
    trades: pd.DataFrame = field(repr=False)
    wealth: pd.DataFrame = field(repr=False)
    metrics: pd.Series
    status: str
    stats: dict[str, Any] = field(repr=False)
    cash: pd.Series = field(default=None, repr=False)
    costs: pd.Series = field(default=None, repr=False)
    limits: pd.DataFrame = field(default=None, repr=False)
    exposures: pd.DataFrame = field(default=None, repr=False)
    risk_shares: pd.DataFrame = field(default=None, repr=False)
    _origin: Origin | None = field(default=None, repr=False)
    outlook: pd.Series = field(default=None, repr=False)

    def orders(self, prices: Any, lot: Any = 1, *, as_of: Any = None) -> pd.DataFrame:
        """Round the first period's trades to whole lots that meet the limits and pay their costs.

        Parameters
        ----------
        prices : Series, dict, DataFrame or None
            The price of a share of each asset that is held or bought, in the wealth's unit. Of a
            table of dates by assets, each asset's last close counts. None gives only amounts, and
            so do closes that are over a week old.
        lot : float, Series or dict
            The shares in a lot, for all assets or for those named; the others have 1. Zero allows
            any fraction of a share. An order that closes a position may be an odd lot.
        as_of : str or Timestamp, optional
            The day that the orders are for. By default today, or the example data's last day.

        Returns
        -------
        DataFrame
            A row for each asset held before or after, sales first. The columns are ``asset``,
            ``price``, ``shares_held``, ``shares_to_trade`` (positive to buy), the trade's
            ``amount``, the ``weight`` afterwards, of the wealth less costs, and the ``side``:
            buy, sell or hold. With a cost basis there is a ``realised_gain``. ``attrs`` has the
            ``costs``, the ``cash`` left, the ``turnover``, and ``notes``, such as the prices' age.

        Raises
        ------
        DataError
            If a last close is far from the one before, or if the holdings are in shares and the
            prices are stale or not those that valued them.
        NoPlanError
            If no whole lots of the plan's assets meet the limits. It names those to loosen.

        Warns
        -----
        PlanWarning
            If the lots are so coarse that 2% of the wealth is idle or misplaced.
        """
        notes = Notes()
        with _PANDAS_LOCK:
            known = None if prices is None else Prices.of(prices, as_of)
            orders = make_orders(self, known, lot, notes)
        notes.emit()
        return orders

    def project(self, years: int, **terms: Any) -> pd.DataFrame:
        """Follow a forward plan's mix for some years, rebalanced yearly, in today's money.

        Parameters
        ----------
        years : int
        **terms
            `withdraw`, `goal`, `inflation`, `fee` and `seed`, as in `Projection`, which also has
            the chances at a step less and a step more risk.

        Returns
        -------
        DataFrame
            A row for each ``year`` from 0. The columns are the quantiles ``p5``, ``p25``,
            ``median``, ``p75`` and ``p95`` of the wealth; the ``chance_of_goal`` in that year,
            which is NaN without a goal; and the ``chance_of_running_out`` by then.
        """
        return Projection(self, years, **terms).by_year

    @property
    def fixed(self) -> dict[Any, str]:
        """The assets that are neither bought nor sold, each with the reason."""
        doubts = {} if self._origin is None else self._origin.fixed
        return {asset: doubt.wording for asset, doubt in doubts.items()}

    @property
    def is_heuristic(self) -> bool:
        """Whether a heuristic chose the names, so that a better set may exist."""
        return "selection" in self.stats

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_stored.plan_state(state))

    def __str__(self) -> str:
        """Summarise the plan: its status, its outlook, its metrics and the limits that bind."""
        metrics = self.metrics
        beside = ["objective", "utility", "certainty_equivalent"]
        metrics = pd.concat([metrics.filter(beside), metrics.drop(beside, errors="ignore")])
        lines = [f"The {self.metrics.name} plan has status {self.status}."]
        if self.is_heuristic:
            lines.append(HEURISTIC)
        lines += [f"{asset} is not traded: {reason}" for asset, reason in self.fixed.items()]
        if self.outlook is not None and self.outlook.name == "forecast":
            lines += ["", "The first period, on the equilibrium forecast with any views:"]
            lines.append(self.outlook.to_string(float_format="{:.2%}".format))
        lines += ["", "On the estimates that were fitted:"]
        lines.append(metrics.to_string(float_format="{:.4g}".format))
        if self.limits is not None and self.limits["binds"].any():
            binding = self.limits.loc[self.limits["binds"], ["step", "cost"]].rename_axis(None)
            lines += ["", "Limits that bind, and the objective saved by a step more room:"]
            lines.append(binding.to_string(float_format="{:.3g}".format))
        return "\n".join(lines)


def plan(
    data: Any,
    strategy: Strategy | None = None,
    *,
    model: str = "msbp",
    wealth: float | None = None,
    holdings: Any = None,
    risk_free: float = 0.0,
) -> Plan:
    """Solve a strategy at wealth 1, and scale the plan to your wealth.

    Parameters
    ----------
    data : DataFrame of shape (n_rows, n) or Estimates
        Simple returns as fractions, to plan their own periods in-sample; or estimates, such as
        those of `cvxmsbp.data.forecast`.
    strategy : Strategy, optional
    model : {"msbp", "fused_lasso", "equal_weight"}
    wealth : float, optional
        The amount to invest; by default the sum of `holdings`, or 1.
    holdings : Series, optional
        The amounts held now. Changing them is priced by `tau2` and `cost_bps`, and limited by
        `max_turnover`. Whatever they leave of `wealth` is cash on hand.
    risk_free : float
        The yearly rate, as a fraction, for the Sharpe ratio.

    Raises
    ------
    NoPlanError
        If no plan meets the constraints. It names the limits that conflict, and gives the
        terminal wealth that can be reached.

    Warns
    -----
    PlanWarning
        If the plan expects to lose money in some period, or the utility is constant.
    """
    choice("model", model, MODELS)
    strategy, market, current, wealth, notes = prepare(data, strategy, holdings, wealth)
    result = make_plans(Model(market, strategy, current), [model], wealth, risk_free, notes)[model]
    note_faults(result, model, notes)
    notes.emit()
    history = None if isinstance(data, Estimates) else usable_returns(data, Notes())
    return with_origin(result, remarks=Remarks.of(data, strategy, notes, holdings), history=history)


def with_origin(result: Plan, **facts: Any) -> Plan:
    """Return the plan with more of what its report must say about its inputs."""
    return replace(result, _origin=replace(origin_of(result), **facts))


def make_plans(
    model: Model, names: Sequence[str], wealth: float, risk_free: float, notes: Notes
) -> dict[str, Plan]:
    """Solve `model` as each of the named models, and label the answers."""
    model, solved = solve_models(model, names, notes)
    if "msbp" in names:
        note_idle_utility(model, notes)
    return {name: _labelled(model, name, solved[name], wealth, risk_free) for name in names}


def note_idle_utility(model: Model, notes: Notes) -> None:
    """Warn if the utility is the same for every plan that meets the constraints."""
    strategy = model.strategy
    # Costs move the outcomes whatever the assets' gains are.
    on_gains = strategy.utility == "periods" and not model.trading.is_costly
    means = model.estimates.means.where(model.estimates.available)
    # On a financial budget, the target leaves the ESG-valued gain free.
    target_fixes_gain = model.blended_budget or strategy.kappa == 0
    exact_target = model.target is not None and not strategy.terminal_is_floor
    on_scenarios = argument("utility", "scenarios")
    if strategy.utility_weight == 0:
        cause = f"{argument('utility_weight', 0)} leaves"
        remedy = "Raise it"
    elif on_gains and len(means) == 1 and exact_target and target_fixes_gain:
        cause = "One period and a fixed terminal wealth leave"
        remedy = f"Plan more periods, or pass {argument('terminal', None)} or {on_scenarios}"
    elif (
        on_gains and target_fixes_gain and model.cash is None and (means.nunique(axis=1) == 1).all()
    ):
        cause = "Equal expected returns for all assets leave"
        remedy = f"Pass {on_scenarios}"
    else:
        return
    notes.warn(
        f"{cause} the utility constant, so the preferences have no effect and MSBP is fused "
        f"LASSO. {remedy}.",
        PlanWarning,
    )


def _labelled(model: Model, name: str, solved: Solved, wealth: float, risk_free: float) -> Plan:
    financial = model.market.estimates
    model.assign(solved.w, solved.cash)
    utility = float(model.utility.value)
    objective = float(model.objective().value)
    w = financial_holdings(model, solved.w)
    figures = measured(w, financial, risk_free, solved.cash, model.interest)
    metrics = {"objective": objective, "utility": utility, **figures}
    if model.market.scores is not None:
        # Cash has no score, so (6.1) only scales its return.
        interest = (1 - model.strategy.kappa) * model.interest
        blended = measured(solved.w, model.estimates, risk_free, solved.cash, interest)
        growth = period_growth(solved.w, model.estimates.means.to_numpy(), solved.cash, interest)
        metrics["esg_score"] = mean_score(w, model.market.scores)
        metrics["blended_risk"] = blended["risk"]
        metrics["blended_terminal_wealth"] = growth.prod()
    metrics["certainty_equivalent"] = _certainty_equivalent(model, solved)

    periods, assets = financial.means.axes
    grown = w * (1 + financial.means.to_numpy())
    current = np.zeros(len(assets)) if model.current is None else model.current
    changes = w - np.vstack([current, grown[:-1]])
    at, which = np.nonzero(np.abs(changes) > _LEAST_TRADE)
    trades = {"period": periods[at], "asset": assets[which], "amount": wealth * changes[at, which]}
    start = w.sum(axis=1) + solved.cash
    # The first wealth is given. Orders count shares from it, so it must have no solver's rounding.
    start[0] = 1.0
    end = grown.sum(axis=1) + solved.cash * (1 + model.interest)
    costs = np.abs(changes) @ model.trading.rates
    origin = Origin.of(model)
    variance = w[0] @ (kept_covariances(financial)[0] @ w[0])
    normal = (1 - costs[0]) * (1 + normal_returns(end[0] - 1, variance)) - 1, None
    returns, chances = origin.outcomes(w[0], costs[0]) or normal
    return Plan(
        holdings=pd.DataFrame(wealth * w, periods, assets),
        trades=pd.DataFrame(trades),
        wealth=wealth * pd.DataFrame({"start": start, "end": end}, periods),
        metrics=pd.Series(metrics, name=name),
        status=solved.status,
        stats=solved.stats,
        _origin=origin,
        cash=pd.Series(wealth * solved.cash, periods, name="cash"),
        costs=pd.Series(wealth * costs, periods, name="costs"),
        limits=price_table(solved.prices),
        exposures=exposures(
            pd.DataFrame(w, periods, assets).div(start, axis=0), model.strategy.constraints.groups
        ),
        risk_shares=pd.DataFrame(risk_shares(w, financial), periods, assets),
        outlook=outlook(returns, chances, model.strategy.preferences).rename("in-sample"),
    )


def _certainty_equivalent(model: Model, solved: Solved) -> float:
    """Return the sure return a period that is worth the gains, each over its period's wealth."""
    start = solved.w.sum(axis=1) + solved.cash
    if (start <= 0).any():
        return np.nan
    preferences = model.strategy.preferences
    if model.strategy.utility == "periods":
        return preferences.certainty_equivalent(model.outcomes[0].value / start)
    returns = [gains.value / wealth for gains, wealth in zip(model.outcomes, start, strict=True)]
    chances = model.estimates.probabilities or [None] * len(returns)
    utility = float(np.mean(list(map(preferences.utility, returns, chances))))
    return float(sure_outcomes(preferences, [utility], np.concatenate(returns))[0])


def note_faults(result: Plan, name: str, notes: Notes, is_alone: bool = False) -> None:
    """Note a solve that did not settle, and a loss that an optimised plan has chosen."""
    which = "plan" if is_alone else f"{name} plan"
    if result.status not in ("optimal", "fixed"):
        notes.warn(
            f"The search for the best {which} did not settle, and has status {result.status}. A "
            "better one may exist.",
            ConvergenceWarning,
        )
    losses = (result.wealth["start"] - result.wealth["end"]) / result.wealth["start"].abs()
    if name != "equal_weight" and losses.max() >= MATERIAL:
        lowest = result.metrics["lowest_wealth"]
        notes.warn(
            f"The {which} loses {losses.max():.1%} by design in period "
            f"{period_label(losses.idxmax())}, and its lowest wealth is {lowest:.1%} of the "
            f"initial one. A {argument('wealth_floor')} limits that.",
            PlanWarning,
        )
