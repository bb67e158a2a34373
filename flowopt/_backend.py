"""The primitives that the default solver and the judge are written in.

The type of an array chooses who runs each one. On NumPy's arrays it is NumPy, with Python's `if`
and `while`; on JAX's it is `jax.numpy` and `lax`, which trace a program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
# An array or scalar of either library.
Array = Any

_PLAIN = frozenset({np.ndarray, np.float64, np.float32, np.bool_, np.int32, float, int, bool})


def is_jax(*values: Any) -> bool:
    """Whether any of the values, or of a list of them, is JAX's."""
    for value in values:
        kind = type(value)
        if kind not in _PLAIN and (
            is_jax(*value) if kind is list else isinstance(value, jax.Array)
        ):
            return True
    return False


# NumPy's own forms of these take several times as long on small arrays.
_QUICK: dict[str, Callable[..., Any]] = {
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "sum": lambda x, axis=None: np.add.reduce(x, axis),
    "all": lambda x, axis=None: np.logical_and.reduce(x, axis),
    "any": lambda x, axis=None: np.logical_or.reduce(x, axis),
    "zeros_like": lambda x: np.zeros(x.shape, x.dtype),
}


class _Namespace:
    """The functions that `numpy` and `jax.numpy` share."""

    def concatenate(self, parts: Sequence[Array]) -> Array:
        if not is_jax(*parts):
            return np.concatenate(parts)
        # On one core, JAX 0.10 fails to compile a program that calls a library and also slices an
        # empty part back out of a concatenation.
        return jnp.concatenate(
            [part for part in parts if part.size] or parts[:1], dtype=jnp.result_type(*parts)
        )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        plain, traced = _QUICK.get(name) or getattr(np, name), getattr(jnp, name)

        def function(*values: Any, **options: Any) -> Any:
            is_plain = _PLAIN.issuperset(map(type, values)) or not is_jax(*values)
            return (plain if is_plain else traced)(*values, **options)

        setattr(self, name, function)
        return function


xp = _Namespace()


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if is_jax(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def if_needed(condition: Array, work: Callable[[], T], otherwise: T) -> T:
    """A `cond` with one costly branch, which `vmap` too skips unless some instance wants it."""
    if not is_jax(condition):
        return work() if condition else otherwise
    return lax.cond(
        _in_any_lane(condition), lambda: choose(condition, work(), otherwise), lambda: otherwise
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


_in_any_lane.def_vmap(lambda _size, _mapped, lanes: (_in_any_lane(jnp.any(lanes)), False))


def while_loop(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    if is_jax(jax.tree.leaves(state)):
        return lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def repeat(count: int, body: Callable[[Array, T], T], state: T) -> T:
    """`state = body(index, state)`, for each index below `count`."""
    if is_jax(jax.tree.leaves(state)):
        # Under `disable_jit` the index would be Python's.
        return lax.fori_loop(
            np.int32(0), np.int32(count), lambda k, now: body(jnp.int32(k), now), state
        )
    for index in np.arange(count, dtype=np.int32):
        state = body(index, state)
    return state


def each(function: Callable[[Any], T], rows: Any, like: Array) -> T:
    """`function` of each row, stacked. It is traced only once, if `like` is JAX's."""
    if is_jax(like):
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    results = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def choose(condition: Array, yes: T, no: T) -> T:
    if is_jax(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def only_if(condition: Array, test: Callable[[], Array]) -> Array:
    """`condition and test()`, without the work of the test where it is not needed."""
    return if_needed(condition, test, np.False_)


def put_row(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with one of them replaced. The old array must not be used again."""
    if is_jax(rows, index, row):
        return lax.dynamic_update_index_in_dim(rows, row, index, 0)
    rows[index] = row
    return rows


def kept_on_host(method: Callable[[Any], T]) -> T:
    """A property that is worked out once in NumPy. A traced value must not outlive its branch."""
    name = f"_kept_{method.__name__}"

    def read(self: Any) -> T:
        if (value := vars(self).get(name)) is None:
            value = method(self)
            if not is_jax(jax.tree.leaves(value)):
                vars(self)[name] = value
        return value

    return property(read, doc=method.__doc__)  # type: ignore[return-value]


def traced_once(function: Function) -> Function:
    """Let all the uses of a function in one program share a trace. It is plain on the host."""
    shared = eqx.filter_jit(function)

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        return (shared if is_jax(jax.tree.leaves(arguments)) else function)(*arguments)

    return either  # type: ignore[return-value]
