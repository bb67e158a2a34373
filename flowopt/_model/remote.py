"""The host's functions, as a traced program calls them."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np

from .._backend import Array, T
from .._host_call import host_call
from .._linalg.system import Derivatives
from .functions import Evaluation, Functions, Values
from .layout import PyTree


class RemoteFunctions(Functions):
    """A proxy through which a traced program calls functions on the host.

    It can stand for any functions of the same shapes as `like`. `serving` says which.
    """

    def __init__(self, like: Functions, x: Array, count: int) -> None:
        self.is_first_order, self.has_products = like.is_first_order, like.has_products
        self._served, self._is_fit = threading.local(), like.is_fit
        one, y = cast(Array, np.ones((), x.dtype)), cast(Array, np.zeros(count, x.dtype))
        found = (
            like(x),
            like.evaluate(x, y),
            like.derivatives(x, one, y, cast(Array, np.ones_like(x))),
        )
        self._values, self._evaluation, self.derivative_shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), x.dtype), found
        )

    @property
    def is_fit(self) -> bool:
        return self._is_fit

    @contextlib.contextmanager
    def serving(self, functions: Functions) -> Iterator[None]:
        """Send the calling thread's calls to `functions`, within this context."""
        self._served.functions = functions
        try:
            yield
        finally:
            del self._served.functions

    def __call__(self, x: Array) -> Values:
        return self._call_host(lambda functions: functions, self._values, x)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        given = () if y is None else (y,)
        return self._call_host(lambda functions: functions.evaluate, self._evaluation, x, *given)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        like = self._evaluation.c, self._evaluation.gradient
        return self._call_host(lambda functions: functions.products, like, x, weight, y, move)

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        like = self.derivative_shapes
        return self._call_host(lambda functions: functions.derivatives, like, x, weight, y, size)

    def gauss_newton(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        like = self.derivative_shapes
        return self._call_host(lambda functions: functions.gauss_newton, like, x, weight, y, size)

    def residual_curvature(self, x: Array, move: Array) -> Array:
        like = self._evaluation.gradient
        return self._call_host(lambda functions: functions.residual_curvature, like, x, move)

    def _call_host(
        self, method: Callable[[Functions], Callable[..., T]], like: PyTree, *arrays: Array
    ) -> T:
        """Call a method of the served functions on the host, for a result shaped as `like`."""
        served, (shapes, structure) = self._served, jax.tree.flatten(like)

        def answer(*given: np.ndarray) -> list[np.ndarray]:
            # The host keeps its last point, so it must have a copy.
            return jax.tree.leaves(method(served.functions)(*map(np.array, given)))

        return jax.tree.unflatten(structure, host_call(answer, shapes, *arrays))
