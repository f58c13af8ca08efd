"""What to optimise and under which constraints, and the ready-made strategies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import cvxpy as cp
import pandas as pd

from cvxmsbp import _stored
from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._validate import choice, number
from cvxmsbp.cpt.parameters import expressions
from cvxmsbp.cpt.preferences import Preferences, check_preferences
from cvxmsbp.data.esg import ESG, check_kappa
from cvxmsbp.data.forecasts import Equilibrium
from cvxmsbp.data.moments import Estimator
from cvxmsbp.data.periods import check_horizon, check_period
from cvxmsbp.errors import InputError
from cvxmsbp.plugin.options import Options
from cvxmsbp.portfolio.assets import check_by_asset
from cvxmsbp.portfolio.limits.kinds import kinds_of

UTILITIES = ("periods", "scenarios")
# A cost above 10% of the amount traded is a mistake of unit.
MOST_BPS = 1000
# The presets' cost of trading, in basis points: about the spread and fee on a liquid stock.
USUAL_COST = 10.0
# A prudent plan trades only where it gains this much utility for each unit of wealth traded.
# Without it, noise in the forecast would turn the portfolio over several times a year.
_BRAKE = 0.007


@dataclass(frozen=True, kw_only=True, eq=False)
class Constraints:
    """Limits on a plan. Those on positions are fractions of each period's own wealth.

    Parameters
    ----------
    long_only : bool
    cap : float, Series or dict, optional
        The largest position, long or short. A table caps the assets that it names, and with the
        key ``"*"`` all others too. A cap of 0 excludes an asset.
    leverage : float, optional
        The largest sum of long and short positions, at least 1.
    groups : Series, dict or DataFrame, optional
        The group of each asset. A DataFrame has a column for each grouping, such as sector and
        region.
    group_limits : float or dict, optional
        The largest net position of every group, or by group a largest or (least, largest) one.
        A grouping's name sets all its groups, and ``(grouping, group)`` names a group whose name
        is in several.
    wealth_floor : float, optional
        The least expected wealth after each period, as a multiple of the initial wealth. With
        `kappa`, each period may use only its even share of the loss that this allows, unless
        `terminal` is a number.
    esg_floor : float, optional
        The worst ESG score that the portfolio may have in any period, on the provider's scale.
    extra : callable, optional
        ``extra(w, assets)`` returns a list of further CVXPY constraints on `w`, shape (m, n),
        whose columns are the `pandas.Index` `assets`. Initial wealth is 1. They hold for the
        plan's holdings, with `kappa` too.
    max_holdings : int, optional
        The number of assets that the plan ever holds, over all its periods. Cash is not one. The
        names are chosen by a heuristic, so a better set may exist unless the plan is certified.
    min_position : float, optional
        Every position, long or short, is zero or at least this large. Also met by that heuristic.
    position_floor : float, Series or dict, optional
        The least position of every asset, or by asset as for `cap`. A positive floor forces a
        holding, and a negative one limits a short. It lapses while an asset is not available.
    max_turnover : float, optional
        The most purchases plus sales in each period, so 0.2 replaces a tenth of the portfolio.
        The first period's are from the current holdings, and are free of the limit if there are
        none. Later ones allow for the expected drift of prices. Moving cash is not a trade.
    max_volatility : float, optional
        The largest yearly standard deviation of the return, on the estimated covariance.
    max_tracking_error : float, optional
        The same for the return less that of `benchmark_weights`.
    benchmark_weights : Series or dict, optional
        The benchmark's weight in each of its assets, as fractions. What they leave of 1 is cash.
        While some of its assets are not available, the others stand for them.
    min_trade : float, optional
        An amount of money: no order is smaller, except one that closes a position. It holds for
        `Plan.orders` alone, since plans and backtests are made at a wealth of 1.
    default_cap : bool
        Whether assets without a `cap` get one: the larger of 10% and three equal shares. Assets
        with a yearly volatility under 10% get none, and it gives way to every other limit.
    hold : list, optional
        Assets that are neither bought nor sold. They count in the wealth, the risk and their
        groups, and no limit on single positions applies to them. They need no returns.
    reserve : float, optional
        An amount of money that stays in cash. Backtests ignore it.
    max_gains : float, optional
        The most money that today's sales may realise as gains, with the dearest lots sold first.
        It needs holdings that `read_holdings` read with their cost basis. A lot without one counts
        as all gain, and a loss in one asset makes no room in another. Backtests ignore it.
    """

    long_only: bool = False
    cap: Any = None
    leverage: float | None = None
    groups: Any = None
    group_limits: Any = None
    wealth_floor: float | None = None
    esg_floor: float | None = None
    extra: Callable[[cp.Variable, pd.Index], list[cp.Constraint]] | None = None
    max_holdings: int | None = None
    min_position: float | None = None
    position_floor: Any = None
    max_turnover: float | None = None
    max_volatility: float | None = None
    max_tracking_error: float | None = None
    benchmark_weights: Any = None
    min_trade: float | None = None
    default_cap: bool = False
    hold: Any = None
    reserve: float | None = None
    max_gains: float | None = None

    def __post_init__(self) -> None:
        for kind in kinds_of(self):
            kind.validate()


@dataclass(frozen=True, kw_only=True)
class Questionnaire:
    """A client's answers, as ``cvxmsbp fit`` records them for the report. No plan depends on it.

    Parameters
    ----------
    date : str
        The day of the fit, such as ``"2025-03-31"``.
    chosen, rejected : list of str
        For each question, the two options in words.
    preferences : Preferences
        Those that were fitted.
    established : list of str
        As in `cvxmsbp.PreferenceFit`. The report describes only these traits.
    """

    date: str
    chosen: Sequence[str]
    rejected: Sequence[str]
    preferences: Preferences
    established: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_preferences(self.preferences)
        lists = (self.chosen, self.rejected, self.established)
        if not all(isinstance(x, list | tuple) for x in lists) or len(lists[0]) != len(lists[1]):
            raise InputError(
                "A questionnaire's chosen, rejected and established must be lists, and the first "
                "two equally long. Fit the answers again."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Strategy:
    """The model to solve. The defaults are the paper's model (3.5).

    Parameters
    ----------
    tau1, tau2 : float
        The prices of the positions' size and of their change, at wealth 1.
    preferences : Preferences
        The reference point is a period's gain as a fraction of the initial wealth.
    utility : {"periods", "scenarios"}
        One utility of the periods' expected gains, as in the paper; or the mean over the periods
        of the utility of each one's scenarios, which weighs tails.
    utility_weight : float
        The utility's weight against half the risk.
    risk_weight : float
        The weight of half the risk. At 0 the utility alone weighs risk. Fused LASSO has 1.
    terminal : "equal_weight", float or None
        The expected terminal wealth: that of 1/n, a multiple of the initial wealth, or free.
        A multiple is of financial wealth, with `kappa` too.
    terminal_is_floor : bool
        Whether more than `terminal` is allowed.
    constraints : Constraints
    esg : ESG, optional
    kappa : float
        In [0, 1): the weight of the ESG score in the returns (6.1).
    period : {"year", "quarter", "month"} or int, optional
        By default a year, and a month in a backtest.
    horizon : int
        The number of periods that `plan_forward` and backtests plan at a time.
    replan : {"year", "quarter", "month"} or int, optional
        How often a backtest plans again. By default, every period.
    window_years : float, optional
        The years of rows behind a forecast, in `plan_forward` and backtests. By default one.
    covariance, rows_per_year, compound
        As in `cvxmsbp.data.estimate`.
    solve_options : dict
        For ``solve(method="msbp_admm")``. By default the fastest w-step that fits is used.
    cost_bps : float, Series or dict
        The cost of trading that the plan weighs, in basis points of the amount bought or sold:
        one rate, or one for every asset. It comes off each period's outcomes in the utility.
        Fused LASSO, which has no utility, adds it to its objective.
    cash_rate : float, optional
        The yearly return of cash, as a fraction. With it the plan may hold cash, but not borrow.
        By default it is fully invested.
    half_life : float, optional
        As in `cvxmsbp.data.forecast`, wherever the strategy makes its own forecasts.
    expected_returns : {"history", "equilibrium"} or cvxmsbp.data.Equilibrium
        The past means, or a prior in proportion to risk with a small share of them. An
        `Equilibrium` sets the prior's constants.
    views : Series or dict, optional
        Your own yearly expected returns, as fractions, for some or all assets. They hold exactly,
        and the other assets follow through the covariance.
    questionnaire : Questionnaire, optional
        The answers behind `preferences`, which the report lists.
    """

    tau1: float = 0.01
    tau2: float = 0.01
    preferences: Preferences = field(default_factory=Preferences)
    utility: str = "periods"
    utility_weight: float = 1.0
    terminal: str | float | None = "equal_weight"
    terminal_is_floor: bool = False
    constraints: Constraints = field(default_factory=Constraints)
    esg: ESG | None = None
    kappa: float = 0.0
    period: str | int | None = None
    window_years: float | None = None
    covariance: str = "sample"
    rows_per_year: float | None = None
    compound: bool = False
    solve_options: Mapping[str, Any] = field(default_factory=dict)
    cost_bps: Any = 0.0
    cash_rate: float | None = None
    half_life: float | None = None
    expected_returns: str | Equilibrium = "history"
    views: Any = None
    questionnaire: Questionnaire | None = None
    risk_weight: float = 1.0
    horizon: int = 3
    replan: str | int | None = None

    def __post_init__(self) -> None:
        for name in ("tau1", "tau2", "utility_weight", "risk_weight"):
            number(name, getattr(self, name), at_least=0)
        check_preferences(self.preferences)
        if expressions(self.preferences):
            raise InputError("A strategy's preferences take numbers, and no Parameter.")
        choice("utility", self.utility, UTILITIES)
        estimator_of(self)
        choice("terminal_is_floor", self.terminal_is_floor, (False, True))
        if self.terminal not in ("equal_weight", None):
            number('terminal, unless "equal_weight" or None,', self.terminal, above=0)
        for period in (self.period, self.replan):
            if period is not None:
                check_period(period)
        check_horizon(self.horizon)
        if self.window_years is not None:
            number("window_years", self.window_years, above=0)
        if not isinstance(self.constraints, Constraints):
            raise InputError(
                "constraints must be a Constraints(...); pass CVXPY ones as its extra."
            )
        if not isinstance(self.questionnaire, Questionnaire | None):
            raise InputError("questionnaire must be a Questionnaire(...), or None.")
        if not isinstance(self.esg, ESG | None):
            raise InputError("esg must be an ESG(scores, low=..., high=..., higher_is_better=...).")
        if (check_kappa(self.kappa) or self.constraints.esg_floor is not None) and self.esg is None:
            raise InputError(f"kappa and esg_floor need scores. Give them with {argument('esg')}.")
        if self.esg and (floor := self.constraints.esg_floor) is not None:
            number("esg_floor", floor, at_least=self.esg.low, at_most=self.esg.high)
        if not isinstance(self.solve_options, Mapping):
            raise InputError(f"solve_options must be a dict; got {self.solve_options!r}.")
        options = dict(self.solve_options)
        Options.from_call(options.pop("solver", None), options)
        check_by_asset("cost_bps", self.cost_bps, at_least=0, at_most=MOST_BPS)
        if self.cash_rate is not None:
            number("cash_rate, a yearly fraction,", self.cash_rate, above=-1, below=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_stored.strategy_settings(state))


def check_plausible(strategy: Strategy, notes: Notes) -> None:
    """Stop at each setting that cannot be meant, such as a percentage typed for a fraction.

    A strategy may hold these, so that a stored one opens and can be corrected.
    """
    for kind in kinds_of(strategy.constraints):
        kind.check_can_bind(notes)
    if abs(reference := strategy.preferences.reference) >= 1:
        notes.stop(
            f"{argument('reference', float(reference))} is a period's gain of {reference:.0%}. For "
            f"{reference:g}%, write {reference / 100:g}"
        )


def estimator_of(strategy: Strategy) -> Estimator:
    """Return how a strategy estimates moments, having checked those fields."""
    return Estimator(
        strategy.covariance,
        strategy.compound,
        strategy.half_life,
        strategy.expected_returns,
        strategy.views,
        strategy.cash_rate,
    )


def checked_strategy(strategy: Strategy | None) -> Strategy:
    """Return `strategy`, or the default one."""
    if not isinstance(strategy, Strategy | None):
        raise InputError(f"strategy must be a Strategy(...); got {strategy!r}.")
    return strategy or Strategy()


def forward_period(strategy: Strategy) -> str | int:
    """Return the period of a strategy's forecasts: a month, unless it says otherwise."""
    return strategy.period or "month"


def cash_return(strategy: Strategy, years: Any) -> Any:
    """Return what cash earns over `years`, a number or an array, as a fraction."""
    return (1 + (strategy.cash_rate or 0.0)) ** years - 1


def trading_strategy(**changes: Any) -> Strategy:
    """Return the trading preset: the paper's objective, with settings for real money.

    It is long-only, with the scenario utility, compounded returns and no terminal target. Periods
    are quarters, and a forecast takes the means of three years of rows. Trades cost 10 basis
    points, and positions have the default cap. Size has no price, since a long-only portfolio
    cannot change it, and change has a price of 0.001.

    Parameters
    ----------
    **changes
        Fields of `Strategy` or of `Constraints`. ``cap=None`` lifts the default cap, and
        ``constraints=`` replaces all the preset's limits, `long_only` among them.

    Examples
    --------
    >>> trading_strategy(cap=0.1, period="month").constraints.long_only
    True
    """
    preset = Strategy(
        tau1=0.0,
        tau2=0.001,
        utility="scenarios",
        terminal=None,
        period="quarter",
        window_years=3.0,
        compound=True,
        cost_bps=USUAL_COST,
        constraints=Constraints(long_only=True, default_cap=True),
    )
    return changed(preset, **changes)


def prudent_strategy(**changes: Any) -> Strategy:
    """Return the prudent preset, which maximises the client's utility of the next year's return.

    The return is net of costs, on the equilibrium forecast. There is no variance term, so the
    preferences alone set the risk. Trading has a price of 0.007, and a backtest plans again each
    quarter. The other settings are those of `trading_strategy`.

    Parameters
    ----------
    **changes
        As in `trading_strategy`.

    Examples
    --------
    >>> prudent_strategy(cap=0.1, views={"AAPL": 0.08}).expected_returns
    'equilibrium'
    """
    preset = trading_strategy(
        expected_returns="equilibrium",
        period="year",
        horizon=1,
        replan="quarter",
        risk_weight=0.0,
        tau2=_BRAKE,
    )
    return changed(preset, **changes)


PRESETS: dict[str, Callable[[], Strategy]] = {
    "prudent": prudent_strategy,
    "trading": trading_strategy,
    "paper": Strategy,
}


def preset_name(strategy: Strategy) -> str | None:
    """Name the preset that has the same objective and forecast, if one has."""

    def model(of: Strategy) -> tuple[Any, ...]:
        return of.utility, of.risk_weight > 0, of.expected_returns == "history"

    return next((name for name, made in PRESETS.items() if model(made()) == model(strategy)), None)


def changed(strategy: Strategy, /, **changes: Any) -> Strategy:
    """Return a copy with other values in some of its own fields, or in those of its constraints."""
    own = {field.name for field in fields(Strategy)}
    limits = {field.name for field in fields(Constraints)}
    if unknown := [name for name in changes if name not in own | limits]:
        raise InputError(
            f"A strategy has no setting {unknown[0]}. Its settings are "
            f"{', '.join(sorted(own | limits))}."
        )
    settings = {name: value for name, value in changes.items() if name in own}
    constraints = settings.get("constraints", strategy.constraints)
    if isinstance(constraints, Constraints):
        new_limits = {name: value for name, value in changes.items() if name not in own}
        if "cap" in changes and changes["cap"] is None:
            new_limits.setdefault("default_cap", False)
        settings["constraints"] = replace(constraints, **new_limits)
    return replace(strategy, **settings)
