"""Holding BLAS to one thread, for matrices on which its threads would lose."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

# Below the second order BLAS's threads gain little, and on a busy machine they wait for each other.
# Below the first it starts none.
_UNTHREADED_ORDER, _THREADED_ORDER = 64, 3000


class _OneThread:
    """Holds BLAS to one thread for as long as any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> Any:
        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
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
    """The context for a factorisation or product of this order.

    The limit is the whole process's, so no function of the user's may run inside.
    """
    is_held = _UNTHREADED_ORDER <= dense_order < _THREADED_ORDER
    return _one_thread.held() if is_held else contextlib.nullcontext()
