"""A strategy as a scikit-learn estimator. It needs the ``sklearn`` extra."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "The estimator needs scikit-learn. Install cvxmsbp with its sklearn extra."
    ) from error

from cvxmsbp import _stored
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice
from cvxmsbp.data.moments import Estimator
from cvxmsbp.data.periods import rows_in_a_year, usual_rows
from cvxmsbp.data.quality import checked_returns
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio.forward import plan_forward
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.strategy import (
    Strategy,
    cash_return,
    changed,
    checked_strategy,
    forward_period,
    prudent_strategy,
    trading_strategy,
)
from cvxmsbp.study.differences import METRICS
from cvxmsbp.study.metrics import sharpe_of_returns

__all__ = ["BehaviouralPortfolio"]


@dataclass(eq=False, repr=False)
class BehaviouralPortfolio(BaseEstimator):
    """Plan forward from the training rows, and keep the first period's weights.

    The weights stay constant through the test rows, and pay no costs. To test a whole policy of
    trading, use `cvxmsbp.study.backtest`.

    Parameters
    ----------
    strategy : Strategy, optional
        By default `cvxmsbp.portfolio.prudent_strategy`.
    tau1, tau2, utility_weight, cap, covariance, period, rows_per_year, horizon, window_years
        Settings to search over, in place of the strategy's own. Rows without dates need
        `rows_per_year`.
    risk_free : float
        The yearly rate, as a fraction, for the Sharpe ratio.
    metric : {"sharpe", "certainty_equivalent"}
        What `score` returns. Certainty equivalents can be compared only between strategies with
        the same period and preferences.

    Attributes
    ----------
    weights_ : Series, shape (n_assets,)
        Fractions of the wealth. With a `cash_rate`, what they leave of 1 is cash.
    plan_ : Plan
        The whole plan, with its status.
    strategy_ : Strategy
        The strategy with this estimator's settings.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (n_assets,)
        Only if the assets were named by strings.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from cvxmsbp.data import example_returns
    >>> search = GridSearchCV(BehaviouralPortfolio(), {"cap": [0.1, 0.3]}, cv=TimeSeriesSplit(3))
    >>> weights = search.fit(example_returns()).best_estimator_.weights_
    """

    strategy: Strategy | None = None
    _: KW_ONLY
    tau1: float | None = None
    tau2: float | None = None
    utility_weight: float | None = None
    cap: float | None = None
    covariance: str | None = None
    period: str | int | None = None
    rows_per_year: float | None = None
    horizon: int | None = None
    window_years: float | None = None
    risk_free: float = 0.0
    metric: str = "sharpe"

    def fit(self, X: Any, y: None = None) -> BehaviouralPortfolio:
        """Plan from the simple returns `X`, shape (n_rows, n_assets). `y` is ignored."""
        choice("metric", self.metric, METRICS)
        given = {k: v for k, v in self.get_params(deep=False).items() if v is not None}
        base = checked_strategy(given.pop("strategy", prudent_strategy()))
        del given["metric"], given["risk_free"]
        self.strategy_ = changed(base, **given)
        self.plan_ = plan_forward(X, self.strategy_, risk_free=self.risk_free)
        self.weights_ = self.plan_.holdings.iloc[0].rename("weight")

        returns: Any = origin_of(self.plan_).history
        self._rows_per_year = rows_in_a_year(returns.index, self.strategy_.rows_per_year)
        self._period_rows = usual_rows(forward_period(self.strategy_), self._rows_per_year)
        self.n_features_in_ = returns.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(asset, str) for asset in returns.columns):
            self.feature_names_in_ = returns.columns.to_numpy(dtype=object)
        return self

    def predict(self, X: Any) -> Floats:
        """Return the portfolio's return in each row of `X`, shape (n_rows,).

        A DataFrame's columns are matched by name. An asset without a return keeps its value.
        """
        check_is_fitted(self, "weights_")
        # Without its dates the table keeps its order of rows.
        rows = X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X
        returns = self._aligned(checked_returns(rows, Notes()), isinstance(X, pd.DataFrame))
        weights = self.weights_.to_numpy()
        interest = cash_return(self.strategy_, 1 / self._rows_per_year)
        return returns.fillna(0.0).to_numpy() @ weights + (1 - weights.sum()) * interest

    def score(self, X: Any, y: None = None) -> float:
        """Return the portfolio's `metric` on the returns `X`; higher is better.

        The Sharpe ratio is yearly. The certainty equivalent is that of one period, whose scenarios
        are made from the rows as a plan's are.
        """
        returns = self.predict(X)
        if returns.size < 2:
            raise DataError("A score needs at least two rows of returns. Use longer test sets.")
        if self.metric == "sharpe":
            return float(sharpe_of_returns(returns, self._rows_per_year, self.risk_free))
        table = pd.DataFrame({"the portfolio": returns})
        estimator = Estimator("sample", self.strategy_.compound)
        moments = estimator.moments(table, self._period_rows, self._rows_per_year, Notes())
        return self.strategy_.preferences.certainty_equivalent(moments.scenarios)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_stored.estimator(state, trading_strategy(cap=None, cost_bps=0.0)))

    def _aligned(self, returns: pd.DataFrame, named: bool) -> pd.DataFrame:
        assets = self.weights_.index
        if not named or assets.equals(pd.RangeIndex(len(assets))):
            if returns.shape[1] != len(assets):
                raise DataError(
                    f"The returns have {returns.shape[1]} assets, and the fit had {len(assets)}. "
                    "Give the same ones."
                )
            return returns.set_axis(assets, axis=1)
        if len(absent := assets.difference(returns.columns, sort=False)):
            raise DataError(f"The returns lack {listing(absent)}, which the fit had. Add them.")
        return returns[assets]
