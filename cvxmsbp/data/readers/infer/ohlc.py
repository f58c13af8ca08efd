"""Recognise one asset's quotes by their numbers, whatever their headings say.

A *bar* is a high, a low, and the *inner* columns between them, such as the open and the close:

    low <= inner <= high   in nearly every row,

where the range from low to high is about as wide as the move from row to row. Distinct assets can
keep their order too, but they drift apart. Of two inner columns a and b, b is the *later* in the
day if a[t] is nearer to b[t - 1] than b[t] is to a[t - 1], in more rows than chance allows: the
open follows last night's close, while two sessions lie between the other pair.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from cvxmsbp.data.periods import SLOW_DAYS, days_per_row, largest_usual_return
from cvxmsbp.data.readers.infer.splits import stated_change

# In fewer rows, chance explains any pattern.
_FEWEST_ROWS = 5
# In this many, columns do not keep a bar's order by chance.
_AMPLE_ROWS = 20
# No vendor gives one asset more price fields than this.
_MOST_PRICES = 16
# Vendors' highs and lows have the odd error.
_NEARLY_ALL = 0.95
# A random walk's median range is about 2.2 times its median step.
_WIDEST_RANGE = 6
# The moves of one asset's high and low are at least this correlated.
_LEAST_CORRELATION = 0.3
# A close's place in the day's range changes by about a third a day, and a third asset's by less.
_LEAST_CHANGE_OF_PLACE = 0.15
# Without other evidence, a wider ratio of high to low is likelier to be that of two assets.
_NARROW = 1.05
# In standard deviations of a fair coin's count.
_SIGNIFICANT = 3
# A volume is a large count, which changes by large steps.
_LEAST_VOLUME = 100
_LEAST_VOLUME_STEP = 0.08
# Steps of this many times a volatile asset's are a volume's, even in a few rows.
_WILD = 2.5
# A volume also reverts: over `_LAG` rows, its variance is under this share of a random walk's.
_REVERTING = 0.35
_LAG = 8
# No two currencies quote one asset this far apart, and no listed company has fewer shares.
_FEWEST_SHARES = 1e5
# The usual gap between the moves of a capitalisation and its price, over the price's usual move.
_IN_STEP = 0.2


@dataclass(frozen=True)
class Bar:
    """The columns that hold one asset's prices within a row."""

    high: str
    low: str
    inner: list[str]
    certain: bool
    """False if assets that track each other, such as classes of one fund, would look the same."""


def volumes(frame: pd.DataFrame) -> list[str]:
    """Give the columns that move like a volume, in a table where another moves like a price."""
    prices = price_columns(frame)
    if prices.empty:
        return []
    counts = frame.loc[:, (frame.min() >= 0) & (frame.median() >= _LEAST_VOLUME)]
    logs = np.log(counts.where(counts > 0))
    steps = _typical_step(counts)
    wild = (steps > _WILD * largest_usual_return(frame.index)) & (logs.count() >= _FEWEST_ROWS)
    reverting = logs.diff(_LAG).var() < _REVERTING * _LAG * logs.diff().var()
    reverting &= (steps > _LEAST_VOLUME_STEP) & (logs.count() >= 2 * _AMPLE_ROWS)
    found = (wild | reverting) & (steps > 2 * _typical_step(prices).min())
    # Over a month or more, a price can be as wild, but it is seldom a whole number.
    whole = (counts % 1 > 0).sum() == 0
    daily = days_per_row(frame.index) < SLOW_DAYS
    return list(counts.columns[found & (whole | daily)])


def capitalisations(frame: pd.DataFrame) -> list[str]:
    """Give the columns that are a price beside them times a steady count of shares."""
    prices = price_columns(frame)
    levels, moves = prices.median(), np.log(prices).diff()
    found = []
    for name in levels.index[levels >= _FEWEST_SHARES * levels.min()]:
        smaller = moves.loc[:, levels * _FEWEST_SHARES <= levels[name]]
        apart = smaller.sub(moves[name], axis=0).abs().median()
        if (apart < _IN_STEP * smaller.abs().median()).any():
            found.append(name)
    return found


def find_bar(frame: pd.DataFrame) -> Bar | None:
    """Find the bar that makes up at least half of a table's price columns, if there is one."""
    traded = volumes(frame)
    prices = price_columns(frame.drop(columns=traded)).dropna()
    if len(prices) < _FEWEST_ROWS or not 3 <= prices.shape[1] <= _MOST_PRICES:
        return None
    values = prices.to_numpy()
    not_above = (values[:, :, None] <= values[:, None, :]).mean(axis=0) >= _NEARLY_ALL
    best: tuple[str, str, list[str]] | None = None
    for low, high in permutations(range(prices.shape[1]), 2):
        between = not_above[low] & not_above[:, high]
        between[[low, high]] = False
        inner = list(prices.columns[between])
        larger = len(inner) > (len(best[2]) if best else 0)
        if larger and _stay_close(prices.iloc[:, [low, high]]):
            best = (prices.columns[high], prices.columns[low], inner)
    if best is None or 2 * (len(best[2]) + 2) < prices.shape[1]:
        return None
    # A few slow rows cannot show how a volume moves, but it is still a count that dwarfs a price.
    dwarfing = frame.loc[:, frame.median() > _LEAST_VOLUME * prices[best[0]].median()]
    counts = ((dwarfing % 1 > 0).sum() == 0) & (_typical_step(dwarfing) > _LEAST_VOLUME_STEP / 2)
    return _judged(prices, *best, has_volume=bool(traded) or counts.any())


def is_open_and_close(frame: pd.DataFrame) -> bool:
    """Tell whether a table without a bar is one asset's open, close and volume."""
    traded = volumes(frame)
    prices = price_columns(frame.drop(columns=traded))
    return bool(traded) and prices.shape[1] == 2 and closing_field(frame) is not None


def closing_field(frame: pd.DataFrame) -> str | None:
    """Give the close among one asset's fields, if their numbers leave no doubt."""
    prices = price_columns(frame.drop(columns=volumes(frame)))
    bar = find_bar(frame)
    candidates = bar.inner if bar else list(prices)
    closes = [field for field in candidates if stated_change(frame, field)]
    if len(closes) != 1 and (bar or (2 <= len(candidates) <= _MOST_PRICES and _stay_close(prices))):
        closes = [
            close
            for close in candidates
            if all(_is_later(prices[close], prices[rest]) for rest in candidates if rest != close)
        ]
    # A multiple of the close may be the adjusted close, or as well a market value.
    if len(closes) != 1 or any(_is_rescaled(prices[other], prices[closes[0]]) for other in prices):
        return None
    return closes[0]


def _judged(
    prices: pd.DataFrame, high: str, low: str, inner: list[str], *, has_volume: bool
) -> Bar | None:
    """Weigh the evidence that ordered columns are one asset's."""
    if has_volume:
        return Bar(high, low, inner, certain=True)
    moves = np.log(prices[[high, low]]).diff()
    if not moves.corr().iloc[0, 1] > _LEAST_CORRELATION:
        return None
    # A close is now near the high and now near the low, where a third asset keeps its place.
    place = (prices[inner[0]] - prices[low]) / (prices[high] - prices[low])
    if len(prices) >= _AMPLE_ROWS and place.diff().abs().median() > _LEAST_CHANGE_OF_PLACE:
        return Bar(high, low, inner, certain=True)
    narrow = (prices[high] / prices[low]).median() < _NARROW
    return Bar(high, low, inner, certain=False) if narrow and len(inner) > 1 else None


def price_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns that are positive, but for the odd gap, and move in small steps."""
    positive = frame.where(frame > 0)
    steps = _typical_step(positive)
    mostly = positive.count() >= _NEARLY_ALL * frame.count()
    return positive.loc[:, mostly & (steps > 0) & (steps < 2 * largest_usual_return(frame.index))]


def _typical_step(frame: pd.DataFrame) -> pd.Series:
    """Give each column's median change in logarithm, among the rows where it changes."""
    steps = np.log(frame.where(frame > 0)).diff().abs()
    return steps.where(steps > 0).median()


def _stay_close(prices: pd.DataFrame) -> bool:
    spread = np.log(prices.max(axis=1) / prices.min(axis=1)).median()
    return bool(spread < _WIDEST_RANGE * _typical_step(prices).min())


def _is_later(later: pd.Series, earlier: pd.Series) -> bool:
    overnight = (earlier - later.shift()).abs()
    two_sessions = (later - earlier.shift()).abs()
    wins = int((overnight < two_sessions).sum())
    losses = int((overnight > two_sessions).sum())
    return wins - losses > _SIGNIFICANT * (wins + losses) ** 0.5


def _is_rescaled(other: pd.Series, close: pd.Series) -> bool:
    """Tell whether a column is the close times a factor that changes only now and then."""
    changes = np.log(other / close).diff().abs()
    step = np.log(close).diff().abs().median()
    return bool(changes.median() < 0.05 * step and changes.max() > 0.1 * step)
