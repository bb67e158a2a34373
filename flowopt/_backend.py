"""The array primitives in which the default solver and the stopping tests are written.

The type of an array chooses who runs each one. On NumPy's arrays it is NumPy, with Python's `if`
and `while`; on JAX's it is `jax.numpy` and `lax`, which trace a program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
# On the host, NumPy's arrays and scalars, which have the same interface, stand under this name.
Array = jax.Array

# NumPy's scalars, typed as arrays. Unlike JAX's, they leave a computation on the host.
TRUE, FALSE = cast(Array, np.True_), cast(Array, np.False_)
int32 = cast(Callable[[ArrayLike], Array], np.int32)

_PLAIN = frozenset({np.ndarray, np.float64, np.float32, np.bool_, np.int32, float, int, bool})


def is_jax(*values: object) -> bool:
    """Tell whether any of the values, or of a list among them, is a JAX array or tracer."""
    for value in values:
        if type(value) not in _PLAIN and (
            is_jax(*value) if type(value) is list else isinstance(value, jax.Array)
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
    """The type of `xp`, whose functions call NumPy or `jax.numpy` to suit the arguments.

    A call goes to `jax.numpy` if any positional argument is a JAX array or tracer.
    """

    # `__getattr__` supplies these, and the others that are not declared.
    where: Callable[[ArrayLike, ArrayLike, ArrayLike], Array]
    maximum: Callable[[ArrayLike, ArrayLike], Array]
    minimum: Callable[[ArrayLike, ArrayLike], Array]
    clip: Callable[[ArrayLike, ArrayLike, ArrayLike], Array]
    abs: Callable[[ArrayLike], Array]
    sqrt: Callable[[ArrayLike], Array]
    isfinite: Callable[[ArrayLike], Array]
    zeros_like: Callable[[Array], Array]
    sum: Callable[..., Array]
    any: Callable[..., Array]
    all: Callable[..., Array]

    def concatenate(self, parts: Sequence[Array | np.ndarray]) -> Array:
        """Concatenate vectors, and leave out the empty ones under JAX."""
        if not is_jax(*parts):
            return np.concatenate(parts)  # type: ignore[return-value]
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


def cond(condition: Array | bool, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Return `yes()` if the condition holds, and otherwise `no()`."""
    if is_jax(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def if_needed(condition: Array, work: Callable[[], T], otherwise: T) -> T:
    """Return `work()` if the condition holds, and else `otherwise`.

    Unlike with `cond`, `vmap` too skips the work unless some instance wants it.
    """
    if not is_jax(condition):
        return work() if condition else otherwise
    return lax.cond(
        _for_any_instance(condition),
        lambda: choose(condition, work(), otherwise),
        lambda: otherwise,
    )


@jax.custom_batching.custom_vmap
def _for_any_instance(condition: Array) -> Array:
    """Return the condition, or under `vmap` whether it holds for any instance."""
    return condition


_for_any_instance.def_vmap(lambda _size, _mapped, lanes: (_for_any_instance(jnp.any(lanes)), False))


def while_loop(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """Apply `body` to the state for as long as `unfinished(state)` holds."""
    if is_jax(jax.tree.leaves(state)):
        return lax.while_loop(unfinished, body, state)
    while unfinished(state):
        state = body(state)
    return state


def repeat(count: int, body: Callable[[Array, T], T], state: T) -> T:
    """Set `state = body(index, state)` for each index below `count`, and return the state."""
    if is_jax(jax.tree.leaves(state)):
        # Under `disable_jit` the index would be Python's.
        return lax.fori_loop(
            np.int32(0), np.int32(count), lambda k, now: body(jnp.int32(k), now), state
        )
    for index in np.arange(count, dtype=np.int32):
        state = body(cast(Array, index), state)
    return state


def map_and_stack(function: Callable[[Any], T], rows: Any, like: Array | float) -> T:
    """Apply a function to each row and stack the results. It is traced once if `like` is JAX's."""
    if is_jax(like):
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    results = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def choose(condition: Array | bool, yes: T, no: T) -> T:
    """Return the pytree `yes` if the condition holds, and otherwise `no`."""
    if is_jax(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def only_if(condition: Array, test: Callable[[], Array]) -> Array:
    """Return `condition and test()`, and skip the test where it is not needed."""
    return if_needed(condition, test, FALSE)


def put_row(rows: Array, index: Array | int, row: Array) -> Array:
    """Return `rows` with one row replaced. The old array must not be used again."""
    if is_jax(rows, index, row):
        return lax.dynamic_update_index_in_dim(rows, row, index, 0)
    rows[index] = row
    return rows


def host_cached_property(method: Callable[[Any], T]) -> T:
    """Make a property that caches its value, unless the value holds JAX arrays.

    Those are computed afresh each time, since a tracer must not outlive its branch.
    """
    name = f"_kept_{method.__name__}"

    def read(self: object) -> T:
        if (value := vars(self).get(name)) is None:
            value = method(self)
            if not is_jax(jax.tree.leaves(value)):
                vars(self)[name] = value
        return value

    return property(read, doc=method.__doc__)  # type: ignore[return-value]


def trace_once(function: Function) -> Function:
    """Wrap a function in `jit` for JAX arguments, so that its calls share one trace.

    If no argument holds a JAX array, the wrapper calls the function directly.
    """
    shared = eqx.filter_jit(function)

    @functools.wraps(function)
    def either(*arguments: object) -> object:
        return (shared if is_jax(jax.tree.leaves(arguments)) else function)(*arguments)

    return either  # type: ignore[return-value]
