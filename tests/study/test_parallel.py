import warnings
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from cvxmsbp.portfolio import trading_strategy
from cvxmsbp.study import backtest
from cvxmsbp.study.parallel import workers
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


def test_backtests_in_threads_leave_the_process_as_it_was():
    returns = draw_returns("2020", "2021-06-30")
    strategy = trading_strategy(cap=0.4, solve_options={"starts": 1})
    alone = backtest(returns, strategy, horizon=1).wealth
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads(), list(warnings.filters)
        results = list(pool.map(lambda _: backtest(returns, strategy, horizon=1), range(3)))
        assert (blas_threads(), warnings.filters) == before
    assert all(result.wealth.equals(alone) for result in results)
