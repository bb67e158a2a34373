"""Checks of users' arguments, whose errors name the cause and the remedy."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

try:
    from jax._src.config import check_static_indices as _checking_indices
except ImportError:
    _checking_indices = nullcontext  # type: ignore[assignment]


def is_traced(tree: object) -> bool:
    """Tell whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 step" or "2,000 steps"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def require(
    name: str,
    value: object,
    wanted: str,
    holds: Callable[[np.ndarray], np.ndarray | np.bool_ | bool],
    scalar: bool = True,
) -> None:
    """Raise an error unless `value` is a finite number that `holds` accepts, or is traced.

    `wanted` describes such a number, for the message.
    """
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or (scalar and array.ndim):
        raise TypeError(f"`{name}` must be {wanted}, but is {value!r}.")
    if not (np.isfinite(array) & holds(array)).all():
        raise ValueError(f"`{name}` must be {wanted}, but is {value!r}.")


def require_positive(name: str, value: object, scalar: bool = True) -> None:
    require(name, value, "a finite positive number", lambda array: array > 0, scalar)


def require_parameter(
    name: str,
    value: Any,
    wanted: str = "a finite positive number",
    holds: Callable[[np.ndarray], np.ndarray | np.bool_ | bool] = lambda array: array > 0,
) -> None:
    """Check a number as `require` does, but allow a vector with one for each instance."""
    require(name, value, wanted, holds, scalar=is_traced(value) or np.ndim(value) != 1)


def require_count(name: str, value: object) -> None:
    """Raise an error unless `value` is a positive Python integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a positive Python integer, but is {value!r}.")
    if value < 1:
        raise ValueError(f"`{name}` must be a positive integer, but is {value!r}.")


def require_function(name: str, value: object, example: str) -> None:
    """Raise `TypeError` unless `value` is callable, and is not a class."""
    if isinstance(value, type):
        raise TypeError(f"`{name}` is a class. Pass an instance, such as `{value.__name__}()`.")
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, such as `{example}`, but is {value!r}.")


def require_instance(name: str, value: object, kind: type, example: str) -> None:
    """Raise `TypeError` unless `value` is an instance of `kind`."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"`{name}` is a class. Pass an instance, such as `{value.__name__}()`.")
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be something like `{example}`, but is {value!r}.")


def answer_condition(subject: object, condition: int, answers: Mapping[int, ArrayLike]) -> bool:
    """Tell whether a penalty, schedule or step-size rule meets a condition of Evtushenko.

    `answers` maps his numbers of the conditions to Booleans, of which all must be true
    in a batch. A `condition` that is not among them raises `ValueError`.
    """
    if condition not in answers:
        known = " or ".join(map(str, answers))
        raise ValueError(
            f"`condition` {condition!r} does not apply to {type(subject).__name__}. "
            f"Ask for {known}."
        )
    return bool(np.all(answers[condition]))


@contextmanager
def explain_trace_errors(name: str) -> Iterator[None]:
    """Return a context that adds advice to errors from tracing the user's function `name`.

    JAX's tracing errors become a `TypeError`, and any other error gets a note. Within the
    context a constant index that is out of range raises, where JAX supports that check.
    """
    try:
        # JAX would read the last entry for an index past the end, as when `x0` is too short.
        with _checking_indices(True):
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with `jax.numpy` in place of `numpy` or `math`, "
            "and with `jnp.where` in place of `if` or a mask. Numbers in `args` are traced too, "
            "so close over those that set a shape or a loop's length. For plain NumPy functions "
            "use `flowopt.minimize`."
        ) from error
    except Exception as error:
        error.add_note(
            f"This arose in {name}. Check the shapes of `x0` and `args`. Numbers in `args` are "
            "traced, so close over those that set a shape or a slice."
        )
        raise


def number_field(**options: Any) -> Any:
    """Declare a dataclass field for a number, which varies over a batch if it has an axis."""
    return eqx.field(converter=as_floats, metadata={"rank": 0}, **options)


def exponent_field(**options: Any) -> Any:
    """Declare a dataclass field for an exponent.

    A Python number is static, and so selects the program, because whole powers are quicker.
    """

    def convert(value: Any) -> Any:
        return _StaticExponent(value) if isinstance(value, numbers.Real) else as_floats(value)

    return eqx.field(converter=convert, metadata={"rank": 0}, **options)


def exponent_value(power: Any) -> Any:
    """Return the value of an exponent's field for arithmetic: an `int`, if static and whole."""
    if not isinstance(power, _StaticExponent):
        return power
    return int(power) if power.is_integer() else float(power)


@jax.tree_util.register_static
class _StaticExponent(float):
    """A float that is part of a pytree's structure, and not a leaf."""


def as_floats(value: Any) -> Any:
    """Convert integers to floats, and a sequence to an array.

    An integer would be static, and so select the program. A list would be many parameters.
    """
    if isinstance(value, list | tuple | range) or hasattr(value, "to_numpy"):
        value = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    is_whole = type(value) is int or eqx.is_array(value) and value.dtype.kind in "iu"
    return 1.0 * value if is_whole else value
