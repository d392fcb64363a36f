import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sparsegain.agents import ModelBasedAgent
from sparsegain.runtime.threads import blas_threads
from support import two_state


def counts():
    # Other libraries, such as cvxpy's solvers, may have loaded a BLAS without threads.
    pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        yield


def test_small_problems_get_one_thread_and_large_ones_the_callers():
    with blas_threads(50):
        assert counts() == {1}
    with blas_threads(1000):
        assert max(counts()) == 2
        with blas_threads(50):
            assert counts() == {1}
        assert max(counts()) == 2
    assert counts() == {2}


def test_holders_may_leave_in_any_order():
    first, second = blas_threads(5), blas_threads(5)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert counts() == {1}
    second.__exit__(None, None, None)
    assert counts() == {2}


def test_a_design_restores_the_setting_even_when_it_fails():
    def fail(point):
        assert counts() == {1}
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        ModelBasedAgent(two_state()).design(keep=1, progress=fail)
    assert counts() == {2}
