"""Tell prices, returns and percents apart."""

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp.data.periods import days_per_row, largest_usual_return
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.names import plain, says_percent
from cvxmsbp.errors import DataError

KINDS = {
    "prices": "prices",
    "returns": "returns as fractions",
    "percent": "returns in percent",
    "gross": "gross returns, where 1.01 is a gain of 1%",
}
# Fewer rows, or smaller moves, may be the prices of a new fund or of a pegged currency.
_FEWEST_GROSS_ROWS = 36
_LEAST_GROSS_MOVE = 0.002
# Independent values' differences have twice their variance. Those of prices have far less.
_LEAST_VARIANCE_RATIO = 1.4


def infer_kind(frame: pd.DataFrame, field: str) -> str:
    """Say what the numbers are, or ask where two readings are plausible."""
    if plain(field) in names.ADJUSTED_CLOSE + names.CLOSE:
        return "prices"
    if plain(field).startswith("logret"):
        raise DataError(f'"{field}" holds log returns. Convert them to simple returns')
    # A rate is on another scale than the assets, and would blur the picture.
    assets = [name for name in frame if plain(name) not in names.RISK_FREE]
    frame = frame[assets] if assets else frame
    values = frame.to_numpy()
    moves = values[np.abs(values) > 0]
    if not moves.size:
        raise _ask(frame, "are all zero")

    if moves.min() > 0 and _could_be_gross(frame):
        if plain(field) in names.RETURN or _surely_gross(frame):
            return "gross"
        raise _ask(frame, "stay near 1, as gross returns do and some prices too")
    if np.mean(moves < 0) < 0.1 and plain(field) not in names.RETURN:
        if _moves_like_prices(frame.where(frame > 0)):
            return "prices"
        raise _ask(frame, "are hardly ever negative, yet do not move as prices do")
    levels = (frame.min() > 1) & (frame.count() > 4)
    if levels.any():
        raise _ask(
            frame, f"look like returns, but those of {listing(frame.columns[levels])} do not"
        )

    if says_percent(field) or all(map(says_percent, frame.columns)):
        return "percent"
    size = np.median(np.abs(moves))
    # A fraction is -1 in a bankruptcy, and never less. A rare slip is reported later.
    too_low = np.sum(moves < -1)
    if size < min(largest_usual_return(frame.index), 0.1) and too_low <= max(1, moves.size / 200):
        return "returns"
    if size > 0.25 and (too_low or days_per_row(frame.index) < 5):
        return "percent"
    raise _ask(frame, f"are typically of size {size:.2g}, which fits fractions and percents alike")


def drop_risk_free(frame: pd.DataFrame, kind: str, keep: list[str], notes: Notes) -> pd.DataFrame:
    """Leave out the columns that hold a risk-free rate, other than those in `keep`."""
    if unknown := [name for name in keep if name not in frame]:
        raise DataError(f"{argument('keep', unknown[0])} is not one of {listing(frame.columns)}")
    named = [name for name in frame if plain(name) in names.RISK_FREE and name not in keep]
    others = frame.drop(columns=named)
    rates = []
    for name in named:
        # RF is also the ticker of Regions Financial.
        if plain(name) != "rf" or _behaves_like_rate(frame[name].dropna(), others, kind):
            rates.append(name)
            notes.warn(
                f"Left out {name} as a risk-free rate. Pass {argument('keep', name)} if it is an "
                "asset."
            )
        else:
            notes.add(f"{name} was kept as an asset, since it does not look like a risk-free rate.")
    if len(rates) == frame.shape[1]:
        raise DataError(
            f"there is only a risk-free rate. Pass {argument('keep', rates[0])} to read it"
        )
    return frame.drop(columns=rates)


def _moves_like_prices(frame: pd.DataFrame) -> bool:
    steps = np.log(frame).diff()
    levels = frame.median().dropna()
    changes = steps.abs().median().dropna()
    return bool((changes.empty or changes.median() < 0.25) and levels.max() > 0.5)


def _could_be_gross(frame: pd.DataFrame) -> bool:
    """Tell whether values stay near 1, and change by more than they stray from it."""
    near_one = frame.median().dropna().between(0.8, 1.25).all()
    return bool(near_one and (frame.diff().var() > frame.var()).mean() >= 0.5)


def _surely_gross(frame: pd.DataFrame) -> bool:
    """Tell whether, in enough rows, the values lie on both sides of 1 and are independent."""
    net = frame - 1
    both_sides = ((net < 0).sum() / net.count()).between(0.1, 0.9)
    independent = net.diff().var() > _LEAST_VARIANCE_RATIO * net.var()
    lively = net.abs().median() > _LEAST_GROSS_MOVE
    return len(frame) >= _FEWEST_GROSS_ROWS and (both_sides & independent & lively).mean() >= 0.5


def _behaves_like_rate(column: pd.Series, others: pd.DataFrame, kind: str) -> bool:
    if kind == "prices":
        return bool(column.min() <= 0 or column.max() < 10)
    if kind == "gross":
        column = column - 1
    spreads = others.std().dropna()
    quiet = len(spreads) > 0 and column.std() < 0.2 * spreads.median()
    return bool(quiet or (column < 0).mean() < 0.1)


def _ask(frame: pd.DataFrame, reason: str) -> DataError:
    example = frame.iloc[:, 0].dropna()
    return DataError(
        f"the values ({listing([example.name])} starts at {example.iloc[0]:g}) {reason}. "
        f"Pass {argument('kind', 'prices')}, {argument('kind', 'returns')} (0.01 is 1%), "
        f"{argument('kind', 'percent')} (1 is 1%) or {argument('kind', 'gross')} (1.01 is 1%)"
    )
