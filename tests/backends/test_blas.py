"""The limit on BLAS threads."""

from threadpoolctl import threadpool_limits

from ddsl_xp.backends.blas import _libraries, one_blas_thread


def test_overlapping_solves_give_the_users_threads_back():
    def threads():
        return {each["num_threads"] for each in _libraries().info()}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
