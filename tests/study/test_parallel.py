from concurrent.futures import ThreadPoolExecutor

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cvxmsbp.portfolio import Constraints, Strategy, trading_strategy
from cvxmsbp.study import backtest, sweep
from cvxmsbp.study.parallel import workers
from tests.study.cases import (
    BOTH,
    GRID,
    SCORES,
    STOCKS,
    TWO_YEARS,
)
from tests.synthetic import draw_returns


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_studies_that_overlap_restore_the_blas_limits_only_at_the_end():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = workers(1), workers(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in blas_threads()
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_backtests_in_threads_leave_the_blas_limits_as_they_were():
    returns = draw_returns("2020", "2021-06-30")
    strategy = trading_strategy(cap=0.4, solve_options={"starts": 1})
    alone = backtest(returns, strategy, horizon=1).wealth
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        results = list(pool.map(lambda _: backtest(returns, strategy, horizon=1), range(3)))
        assert blas_threads() == before
    assert all(result.wealth.equals(alone) for result in results)


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_results_do_not_depend_on_n_jobs(swept, capsys):
    parallel = sweep(STOCKS, Strategy(esg=SCORES), kappa=[0, 0.5], n_jobs=2, progress=True, **GRID)
    pd.testing.assert_frame_equal(parallel.metrics, swept.metrics, check_exact=True)
    assert "cell" in capsys.readouterr().err
    one, two = (backtest(STOCKS, Strategy(period="quarter"), n_jobs=n).wealth for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_a_dask_cluster_gives_the_same_results(swept):
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        result = sweep(STOCKS, Strategy(esg=SCORES), kappa=[0, 0.5], n_jobs=2, **GRID)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(result.metrics, swept.metrics, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_multiprocessing_backend_gives_the_same_sweep():
    strategy = Strategy(constraints=Constraints(extra=lambda w, _: [w <= 0.9]))
    alone = sweep(TWO_YEARS, strategy, tau1=[0, 0.01], tau2=0.01)
    with joblib.parallel_config("multiprocessing"):
        shared = sweep(TWO_YEARS, strategy, tau1=[0, 0.01], tau2=0.01, n_jobs=2)
    pd.testing.assert_frame_equal(shared.metrics, alone.metrics)


def test_whole_strategies_on_workers_give_the_same_results():
    one, two = (backtest(TWO_YEARS, BOTH, n_jobs=n).wealth for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
