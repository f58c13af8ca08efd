import pandas as pd
import pytest

from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio import Strategy
from cvxmsbp.study import compare, save, sweep
from tests.study.cases import (
    SCORES,
    STOCKS,
    TWO_YEARS,
)


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_a_sweeps_cells_are_comparisons(swept):
    alone = compare(STOCKS, Strategy(esg=SCORES, kappa=0.5, tau1=0.01, tau2=0.1)).metrics
    pd.testing.assert_frame_equal(swept.metrics.loc[0.5, 0.01, 0.1], alone, atol=1e-8)
    assert swept.table(0.5).loc[(0.01, 0.1), ("fused_lasso", "risk")] == pytest.approx(
        alone.at["fused_lasso", "risk"]
    )
    assert swept.kappa_table().loc[(0.01, 0.1), ("density", 0.5)] == alone.at["msbp", "density"]


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.filterwarnings("ignore:Some estimates rest on")
def test_a_failed_cell_is_named_or_skipped(tmp_path):
    returns = TWO_YEARS.iloc[:4]
    strategy = Strategy(terminal=None, period=4)
    with pytest.raises(NoPlanError, match=r"cell \(kappa 0, tau1 0, tau2 0.037\) failed"):
        sweep(returns, strategy, tau1=[0, 10], tau2=0.037)
    swept = sweep(returns, strategy, tau1=[0, 10], tau2=0.037, on_failure="skip")
    assert "Another 1 failed" in swept.verdict
    assert swept.failures["tau1"].tolist() == [0]
    assert swept.metrics.xs("msbp", level="model")["status"].tolist() == ["failed", "optimal"]
    assert "Failed cells" in save(swept, tmp_path)[0].read_text(encoding="utf-8")
