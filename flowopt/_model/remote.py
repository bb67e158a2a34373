"""The host's functions, as a traced program calls them."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._backend import Array
from .._host_call import host_call
from .._linalg.system import Derivatives
from .functions import Evaluation, Functions, Values


class Remote(Functions):
    """Stands for any functions like those that it was made from: the ones that it is `serving`."""

    def __init__(self, like: Functions, x: np.ndarray, count: int) -> None:
        self.is_first_order = like.is_first_order  # type: ignore[misc]
        self._served = threading.local()
        one, y = np.ones((), x.dtype), np.zeros(count, x.dtype)
        found = like(x), like.evaluate(x, y), like.derivatives(x, one, y, np.ones_like(x))
        self._values, self._evaluation, self.derivative_shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), x.dtype), found
        )

    @contextlib.contextmanager
    def serving(self, functions: Functions) -> Iterator[None]:
        """In this thread."""
        self._served.functions = functions
        try:
            yield
        finally:
            del self._served.functions

    def __call__(self, x: Array) -> Values:
        return self._asked(lambda functions: functions, self._values, x)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        given = () if y is None else (y,)
        return self._asked(lambda functions: functions.evaluate, self._evaluation, x, *given)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        like = self._evaluation.c, self._evaluation.gradient
        return self._asked(lambda functions: functions.products, like, x, weight, y, move)

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        like = self.derivative_shapes
        return self._asked(lambda functions: functions.derivatives, like, x, weight, y, size)

    def _asked(self, method: Callable[[Functions], Any], like: Any, *arrays: Array) -> Any:
        served, (shapes, structure) = self._served, jax.tree.flatten(like)

        def answer(*given: np.ndarray) -> list[Any]:
            # The host keeps its last point, so it must have a copy.
            return jax.tree.leaves(method(served.functions)(*map(np.array, given)))

        return jax.tree.unflatten(structure, host_call(answer, shapes, *arrays))
