"""Events: the times at which a function of the path crosses zero."""

import numbers
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend import if_needed
from .._checks import explain_trace_errors, require_function
from .._flows.base import State
from .._linalg.arrays import without_derivatives
from .._model.model import Model
from .._model.rescaling import point_to_user

EventFunction = Callable[..., ArrayLike]
# A step's dense output: the state at any time within the step.
StepPath = Callable[[Array], State]


class Event(eqx.Module):
    """A function whose crossings of zero are to be found along a trajectory.

    A crossing is a change of sign between the ends of a step, so a function that is zero at the
    start has not crossed there, and two crossings within one step are missed. To prevent that,
    give `Adaptive` a `max_step`.

    Args:
        function: It is called as `function(t, x, *args)`, and returns a scalar.
        direction: If positive, only crossings from below count; if negative, only those from above.
        terminal: `True` ends the run at the first crossing, with the status `EVENT`. A positive
            integer ends it at the crossing of that number.

    Raises:
        TypeError: If `function` is not callable, or an option has the wrong type.

    Example:
        >>> bowl, halfway = fo.Problem(lambda x: x**2 / 2), fo.Event(lambda t, x: x - 0.5, -1, True)
        >>> sol = fo.solve(bowl, 1.0, fo.ExteriorFlow(), events={"halfway": halfway})
        >>> print(sol.status, f"{sol.t:.4f} {np.log(2):.4f}")
        EVENT 0.6931 0.6931
    """

    function: EventFunction
    direction: int = eqx.field(static=True)
    terminal: int = eqx.field(static=True)

    def __init__(
        self, function: EventFunction, direction: float = 0, terminal: bool | int = False
    ) -> None:
        require_function("function", function, "lambda t, x: x[0] - 1")
        if not isinstance(direction, numbers.Real) or np.isnan(float(direction)):
            raise TypeError(f"`direction` must be -1, 0 or 1, but is {direction!r}.")
        if not isinstance(terminal, numbers.Integral | np.bool_) or terminal < 0:
            raise TypeError(f"`terminal` must be True, False or a count, but is {terminal!r}.")
        self.function, self.direction = function, int(np.sign(float(direction)))
        self.terminal = int(terminal)


def read_events(events: Mapping[str, Event | EventFunction] | None) -> dict[str, Event]:
    """Check the user's `events`, and make an `Event` of each plain function."""
    if events is None:
        return {}
    if not isinstance(events, Mapping) or not all(isinstance(name, str) for name in events):
        raise TypeError(
            "`events` must be a dict that names each one, such as "
            f'`{{"wall": lambda t, x: x[0] - 1}}`, but is {events!r}.'
        )

    def read(name: str, event: Event | EventFunction) -> Event:
        if isinstance(event, Event):
            return event
        require_function(f"events[{name!r}]", event, "lambda t, x: x[0] - 1")
        # SciPy's users put the options on the function.
        return Event(event, getattr(event, "direction", 0), getattr(event, "terminal", False))

    return {name: read(name, event) for name, event in events.items()}


class BoundEvent(eqx.Module):
    """An event with its name, and the `args` that its function takes."""

    name: str = eqx.field(static=True)
    event: Event
    args: tuple[object, ...]

    def value(self, model: Model, t: Array, x: Array) -> Array:
        """Call the user's function at a flat `x`."""
        point = model.x_layout.unflatten(point_to_user(model, x))
        with explain_trace_errors(f"the event {self.name!r}, which is called as `f(t, x, *args)`"):
            value = jnp.asarray(self.event.function(t, point, *self.args))
        if value.size != 1 or value.dtype.kind in "bc":
            raise ValueError(
                f"The event {self.name!r} must return one real number, but returned "
                f"{jax.typeof(value)}. Give each entry an event of its own, and for a condition "
                "such as `a > b` return `a - b`."
            )
        return value.reshape(()).astype(t.dtype)

    def locate(
        self, model: Model, path: StepPath, ends: tuple[tuple[Array, State], ...], keep: Array
    ) -> Array:
        """Return the time of the crossing within a step that is to be kept, or else infinity."""
        (t0, _), (t1, _) = ends
        before, after = (self.value(model, t, y.x) for t, y in ends)
        rises, falls = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
        crosses = keep & {-1: falls, 0: rises | falls, 1: rises}[self.event.direction]

        def along(t: Array) -> Array:
            return self.value(model, t, path(t).x)

        return if_needed(crosses, lambda: _root(along, t0, t1, rises), jnp.full_like(t1, np.inf))


def _root(function: Callable[[Array], Array], low: Array, high: Array, rises: Array) -> Array:
    """Bisect to the first time at which the sign has changed.

    The result has the derivative that the implicit function theorem gives.
    """

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_past = jnp.where(rises, 1, -1) * lax.stop_gradient(function(middle)) >= 0
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    bits = np.int32(jnp.finfo(low.dtype).nmant)
    t = lax.stop_gradient(
        lax.fori_loop(np.int32(0), bits, halve, without_derivatives((low, high)))[1]
    )
    return _with_implicit_derivative(t, *jax.jvp(function, (t,), (jnp.ones_like(t),)))


@jax.custom_jvp
def _with_implicit_derivative(t: Array, value: Array, slope: Array) -> Array:
    """Return the root `t` of a function, which has this value and slope there."""
    return t


@_with_implicit_derivative.defjvp
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    t, _, slope = primals
    # Under `vmap` an instance that does not cross gets here too, and must not spread NaN.
    return t, -tangents[1] / jnp.where((slope != 0) & jnp.isfinite(slope), slope, np.inf)
