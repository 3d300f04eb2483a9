import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pyrdiag as rd
from pyrdiag.numerics.threads import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_users_threads_come_back_after_overlapping_work_and_after_errors(cars):
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        with pytest.raises(rd.InputError):
            rd.linearity_test("dist ~ nothing", cars)
        assert threads() == {2}
