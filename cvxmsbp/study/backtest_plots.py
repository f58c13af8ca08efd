"""Pictures of a backtest through time. `cvxmsbp.study.plots` gives the public ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvxmsbp.study import realised
from cvxmsbp.study.drawing import axes, in_percent, model_styles, with_legend
from cvxmsbp.study.reports.formats import model_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cvxmsbp.study.backtests import Backtest

_MOST_YEAR_LABELS = 12


def realised_wealth(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each model's wealth."""
    return _lines(result, result.wealth, "Wealth net of costs, out-of-sample", ax, percent=False)


def drawdown(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot how far each model's wealth is below its running peak."""
    depths = pd.DataFrame(-realised.drawdown(result.wealth.to_numpy()), *result.wealth.axes)
    return _lines(result, depths, "Drawdown", ax)


def rolling_risk(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each model's yearly volatility over the latest half year, or at least 12 rows."""
    risk = realised.rolling_volatility(realised.row_returns(result.wealth), result._rows_per_year)
    return _lines(result, risk, "Volatility a year", ax)


def tracking_error(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot the rolling volatility of each model's return over the benchmark's, or that of 1/n."""
    returns = realised.row_returns(result.wealth)
    reference = realised.reference_of(returns.columns)
    active = returns.drop(columns=reference).sub(returns[reference].to_numpy(), axis=0)
    risk = realised.rolling_volatility(active, result._rows_per_year)
    return _lines(result, risk, f"Tracking error a year, against {model_label(reference)}", ax)


def yearly_returns(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each model's return in each year, as bars."""
    by_year = result.yearly_returns
    ax = axes(ax)
    styles = model_styles(result.wealth.columns)
    places = np.arange(len(by_year))
    width = 0.8 / by_year.shape[1]
    handles = []
    for k, (name, values) in enumerate(by_year.items()):
        centres = places - 0.4 + (k + 0.5) * width
        handles.append(ax.bar(centres, values, width, **styles[name]))
    step = -(-len(by_year) // _MOST_YEAR_LABELS)
    ax.set_xticks(places[::step], map(str, by_year.index[::step]))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(ylabel="Return, net of costs")
    in_percent(ax)
    return with_legend(ax, handles)


def traded(result: Backtest, trades: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the running sum of each model's purchases and sales, over its wealth."""
    volumes = trades["trade"].abs().groupby([trades["date"], trades["model"]]).sum().unstack()
    table = volumes.reindex(index=result.wealth.index, columns=list(result.weights))
    return _lines(result, table.fillna(0).cumsum(), "Purchases plus sales, over wealth", ax)


def _lines(
    result: Backtest, table: pd.DataFrame, label: str, ax: Axes | None, percent: bool = True
) -> Axes:
    ax = axes(ax)
    styles = model_styles(result.wealth.columns)
    dated = isinstance(table.index, pd.DatetimeIndex)
    times = table.index if dated else np.arange(len(table))
    handles = [ax.plot(times, table[name], linewidth=1.1, **styles[name])[0] for name in table]
    if dated:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(ylabel=label, xlabel="" if dated else "Rows passed")
    if percent:
        in_percent(ax)
    return with_legend(ax, handles)
