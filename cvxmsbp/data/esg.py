"""ESG scores, and the ESG-valued returns of the paper's section 6."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._validate import choice, number
from cvxmsbp.data.labels import as_floats
from cvxmsbp.data.periods import rows_in_a_year
from cvxmsbp.data.quality import calendar, check_labels, checked_returns
from cvxmsbp.errors import DataError

MISSING = ("raise", "drop", "worst", "neutral")


@dataclass(frozen=True, eq=False)
class ESG:
    """ESG scores, with their scale.

    Parameters
    ----------
    scores : Series of shape (n_assets,) or DataFrame of shape (n_dates, n_assets)
        One score an asset, or scores by the date on which they became known. Dated scores are
        carried forward, and never backward.
    low, high : float
        The ends of the provider's scale: 0 and 10 for Wind, 0 and 100 for Sustainalytics.
    higher_is_better : bool
        True for Wind, and False for Sustainalytics' risk scores.
    missing : {"raise", "drop", "worst", "neutral"}
        What happens to an asset while it has no score: an error, it is not held, or it gets the
        worst or the middle score.
    """

    scores: Any
    _: KW_ONLY
    low: float
    high: float
    higher_is_better: bool
    missing: str = "raise"

    def __post_init__(self) -> None:
        number("the scale's high end", self.high, above=number("the scale's low end", self.low))
        choice("higher_is_better", self.higher_is_better, (True, False))
        choice("missing", self.missing, MISSING)
        if isinstance(self.scores, pd.DataFrame):
            table = self.scores.set_axis(calendar(self.scores.index))
            if not isinstance(table.index, pd.DatetimeIndex):
                raise DataError(
                    "A table of scores needs dates as its rows. For one score an asset, "
                    "pass a Series."
                )
        elif isinstance(self.scores, pd.Series | dict):
            table = pd.Series(self.scores).to_frame().T
        else:
            raise DataError(
                "The scores must be a Series by asset, or a DataFrame of dates by assets."
            )
        table = check_labels(
            pd.DataFrame(as_floats(table, "The scores"), table.index, table.columns)
        )
        if (outside := ((table < self.low) | (table > self.high)).to_numpy()).any():
            row, column = np.argwhere(outside)[0]
            raise DataError(
                f"The score of {table.columns[column]} is {table.iat[row, column]:g}, outside the "
                f"scale of {self.low:g} to {self.high:g}. State the provider's whole range."
            )
        kept = table if isinstance(self.scores, pd.DataFrame) else table.iloc[0].rename("score")
        kept.attrs = dict(getattr(self.scores, "attrs", {}))
        object.__setattr__(self, "scores", kept)

    def blend(
        self, returns: Any, kappa: float, *, rows_per_year: float | None = None
    ) -> pd.DataFrame:
        """Return the ESG-valued returns (6.1): ``(1 - kappa) * r + kappa * score / c``.

        Parameters
        ----------
        returns : DataFrame, shape (n_rows, n_assets)
            Simple returns as fractions.
        kappa : float
            In [0, 1): the weight of the score, which is rescaled to [-1, 1].
        rows_per_year : float, optional
            The paper's c; by default it follows from the dates.

        Returns
        -------
        DataFrame, shape (n_rows, n_assets)
            NaN where the return is missing, or the score is missing and dropped.
        """
        notes = Notes()
        returns = checked_returns(returns, notes)
        years = 1 / rows_in_a_year(returns.index, rows_per_year)
        scores = known_scores(self, returns.index, returns.columns, returns.notna(), notes)
        return blended(returns, normalised(self, scores), check_kappa(kappa), years)


def check_kappa(kappa: object) -> float:
    """Return `kappa` if it lies in [0, 1)."""
    return number("kappa", kappa, at_least=0, below=1)


def blended(returns: Any, scores: Any, kappa: float, years: Any) -> Any:
    """Return (6.1) for returns over `years`, and scores in [-1, 1]."""
    return (1 - kappa) * returns + kappa * scores * years


def normalised(esg: ESG, scores: Any) -> Any:
    """Map scores from the provider's scale to [-1, 1], where 1 is best."""
    centred = 2 * (scores - esg.low) / (esg.high - esg.low) - 1
    return centred if esg.higher_is_better else -centred


def known_scores(esg: ESG, dates: pd.Index, assets: pd.Index, needed: Any, notes: Notes) -> Any:
    """Return the latest score of each asset at each date, shape (n_dates, n_assets).

    The policy for missing scores applies where `needed`; dropped ones come back as NaN.
    """
    if isinstance(esg.scores, pd.Series):
        scores = np.tile(esg.scores.reindex(assets).to_numpy(), (len(dates), 1))
    elif isinstance(dates := calendar(dates), pd.DatetimeIndex):
        table = esg.scores.reindex(columns=assets).ffill()
        scores = table.reindex(dates, method="ffill").to_numpy(copy=True)
    else:
        raise DataError("Dated scores need dated returns. Give one score an asset instead.")
    lacking = np.isnan(scores) & np.asarray(needed)
    if lacking.any():
        names = listing(assets[lacking.any(axis=0)])
        if esg.missing == "raise":
            first = row_label(dates[lacking.any(axis=1).argmax()])
            when = f" at {first}" if esg.scores.ndim == 2 else ""
            raise DataError(
                f"There is no ESG score for {names}{when}. Choose {argument('missing', 'drop')}, "
                f"{argument('missing', 'worst')} or {argument('missing', 'neutral')}."
            )
        fate = "are not held" if esg.missing == "drop" else f"get the {esg.missing} score"
        notes.add(f"Assets without an ESG score {fate}: {names}.")
    worst = esg.low if esg.higher_is_better else esg.high
    fill = {"worst": worst, "neutral": (esg.low + esg.high) / 2}.get(esg.missing, np.nan)
    return np.where(np.isnan(scores), fill, scores)
