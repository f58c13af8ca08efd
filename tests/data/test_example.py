import pandas as pd
import pytest

from cvxmsbp.data import example_returns, example_scores


def test_returns_cover_ten_years_without_gaps():
    returns = example_returns()
    assert returns.shape == (2516, 20)
    assert list(returns.index.year.unique()) == list(range(2013, 2023))
    assert returns.notna().all().all()
    assert returns.loc["2020-03-16", "AAPL"] == pytest.approx(-0.1286, abs=1e-4)


def test_scores_are_synthetic_repeatable_and_known_from_the_start():
    scores, returns = example_scores(), example_returns()
    assert scores.attrs["synthetic"]
    assert scores.columns.equals(returns.columns)
    assert scores.index[0] < returns.index[0]
    assert ((scores >= 0) & (scores <= 10)).all().all()
    pd.testing.assert_frame_equal(scores, example_scores())
