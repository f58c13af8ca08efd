import pytest

from cvxmsbp._messages import muted
from cvxmsbp.errors import PlanWarning
from cvxmsbp.portfolio import Strategy
from cvxmsbp.study import backtest, sweep
from cvxmsbp.study.reports import html as page
from tests.study.cases import (
    BOTH,
    DAILY,
    GRID,
    INDEX,
    SCORES,
    STOCKS,
)


@pytest.fixture(scope="session")
def swept():
    with muted(PlanWarning):
        return sweep(STOCKS, Strategy(esg=SCORES), kappa=[0, 0.5], **GRID)


@pytest.fixture(scope="session")
def contest():
    return backtest(DAILY, BOTH, benchmark=INDEX, risk_free=0.01)


@pytest.fixture(autouse=True)
def drawings(request, monkeypatch):
    """Collect a report's figures by caption. Only a test that asks for `rendered` draws them."""
    found = {}
    if "rendered" not in request.fixturenames:
        monkeypatch.setattr(page, "_figure", lambda name, draw: found.update({name: draw}) or "")
    return found


@pytest.fixture
def rendered():
    """Let reports draw their figures, which is most of their time."""
