"""BLAS gets its threads back, and the user's own limits keep working."""

import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from gpusketch._base import threads


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def overlap(blas, look):
    """Two threads hold the limit, and the first in is the first out. Returns what `look` then gives in each."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        holds = {pool: blas.single_threaded() for pool in (first, second)}
        for pool, hold in holds.items():
            pool.submit(hold.__enter__).result()
        for pool, hold in holds.items():
            pool.submit(hold.__exit__, None, None, None).result()
        return [pool.submit(look).result() for pool in holds]


def test_overlapping_calls_give_the_threads_back():
    before = blas_threads()
    assert overlap(threads._blas, blas_threads) == [before, before]


def test_the_users_limit_works_after_a_call_from_another_thread():
    def call():
        with threads._blas.single_threaded():
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(call).result() == {1}
        with threadpool_limits(3):
            assert blas_threads() == {3}


def test_a_count_that_is_kept_for_each_thread_is_given_back_in_each(monkeypatch):
    monkeypatch.setattr("threadpoolctl.__version__", "3.7.0")

    class ByThread(threading.local):
        internal_api, num_threads = "mkl", 4

        def set_num_threads(self, count):
            self.num_threads = count

    blas, library = threads._Blas(), ByThread()
    blas.libraries = [library]
    assert overlap(blas, lambda: library.num_threads) == [4, 4]
