"""Holding BLAS to one thread, for matrices on which its threads would lose."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

# Below the first of these orders BLAS starts no threads. Up to the second they gain little, and on
# a busy machine they wait for each other.
_UNTHREADED_ORDER, _THREADED_ORDER = 64, 3000


class _OneThread:
    """A limit of one thread for BLAS, which lasts while any thread is inside `hold`."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> threadpoolctl.ThreadpoolController:
        # It finds only the libraries that are loaded, and SciPy has a BLAS of its own.
        import scipy.linalg  # noqa: F401

        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def hold(self) -> Iterator[None]:
        with self.lock:
            if not self.inside:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.inside += 1
        try:
            yield
        finally:
            with self.lock:
                self.inside -= 1
                if not self.inside:
                    self.limit.restore_original_limits()


_one_thread = _OneThread()


def blas_threads(dense_order: int) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to factor or multiply dense matrices of this order.

    The limit is the whole process's, so no function of the user's may run inside.
    """
    is_held = _UNTHREADED_ORDER <= dense_order < _THREADED_ORDER
    return _one_thread.hold() if is_held else contextlib.nullcontext()
