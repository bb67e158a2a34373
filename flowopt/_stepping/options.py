"""The steppings that follow a trajectory, which hold only the user's options.

Their steppers need diffrax, whose import takes long. So each is imported when it is first traced.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import schedules
from .._checks import (
    as_floats,
    is_traced,
    number_field,
    require,
    require_function,
    require_parameter,
)
from .._flows.base import Flow
from .base import Statement, Stepping, SteppingTraits

if TYPE_CHECKING:
    import diffrax

    from .adaptive import AdaptiveStepper
    from .euler import EulerStepper
    from .stochastic import StochasticStepper

# Gives the length of the step with this index.
StepSizes = Callable[[Array], ArrayLike]
Temperature = Callable[[Array], ArrayLike] | ArrayLike


class Adaptive(Stepping):
    """Follow the trajectory with a diffrax solver, rejecting steps that leave the flow's domain.

    Args:
        solver: A diffrax solver for an ODE of one term. Step doubling gives an error estimate to
            one that has none. By default Newton flows, which are not stiff, take `diffrax.Tsit5()`.
            The others take `Rodas4()` for up to 24 variables, and for more switch between the two
            by stiffness. A `FieldFlow` of over 2,000 variables keeps to `diffrax.Tsit5()`.
        rtol: The relative tolerance of each step. By default 1e-6, or 1e-4 in float32, and
            then a step's error is also kept small beside its move, until that is far below `tol`.
            So a path keeps its true rate and times all the way to its limit.
        atol: The absolute tolerance. By default `rtol / 100`.
        max_step: The longest step in time. Give it if an event may cross twice within a step.

    Raises:
        TypeError: If `solver` is not one of diffrax's.
        ValueError: If it does not suit a flow, or a number is out of range.

    Example:
        >>> bowl, flow = fo.Problem(lambda x: x**2 / 2), fo.ExteriorFlow()
        >>> sol = fo.solve(bowl, 1.0, flow, fo.Adaptive(rtol=1e-8), t1=1.0)
        >>> print(f"{sol.x:.6f} {np.exp(-1):.6f}")
        0.367879 0.367879
    """

    solver: "diffrax.AbstractSolver | None" = eqx.field(static=True, default=None)
    rtol: ArrayLike | None = number_field(default=None)
    atol: ArrayLike | None = number_field(default=None)
    max_step: ArrayLike | None = number_field(default=None)

    def __check_init__(self) -> None:
        if self.solver is not None:
            from .adaptive import require_suitable

            require_suitable(self.solver)
        if self.max_step is not None:
            require_parameter("max_step", self.max_step)
        if self.rtol is not None:
            require_parameter("rtol", self.rtol)
        if self.atol is not None:
            require_parameter("atol", self.atol, "a finite number, at least 0", lambda a: a >= 0)

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        return SteppingTraits()

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "AdaptiveStepper":
        from .adaptive import adaptive_stepper

        return adaptive_stepper(self, flow, size)


class Euler(Stepping):
    """Take the steps x ← x + α_s f(x, t_s), with t ← t + α_s.

    These are equations (3) and (21) of Evtushenko (1975).
    No step is altered, except that the last is cut to end at `t1`. A step that is not finite or
    leaves the flow's domain ends the run as `DIVERGED`.

    Args:
        step_sizes: A function `s -> α_s` for s = 0, 1, ..., a constant, or an array for just that
            many steps. `flowopt.step_sizes` has functions that satisfy condition (4).

    Raises:
        ValueError: If a given step size is not finite and positive, or the array is empty.

    Example:
        >>> bowl = fo.Problem(lambda x: x**2 / 2)
        >>> print(fo.solve(bowl, 1.0, fo.ExteriorFlow(), fo.Euler([0.5, 0.5, 0.5])).x)
        0.125
    """

    step_sizes: StepSizes

    def __init__(self, step_sizes: StepSizes | ArrayLike | Sequence[float]) -> None:
        step_sizes = as_floats(step_sizes)
        is_array = not callable(step_sizes) and np.ndim(step_sizes) > 0
        self.step_sizes = (
            _StepArray(step_sizes) if is_array else schedules._read("step_sizes", step_sizes)
        )

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        count = self.step_sizes.sizes.shape[-1] if isinstance(self.step_sizes, _StepArray) else None
        return SteppingTraits(length=count, is_planned=count is not None)

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "EulerStepper":
        from .euler import EulerStepper

        return EulerStepper(is_dense=False, uses_structure=False, step_sizes=self.step_sizes)


class _StepArray(eqx.Module):
    """Step sizes from an array."""

    sizes: Array = eqx.field(metadata={"rank": 1})

    def __check_init__(self) -> None:
        wanted = "finite positive numbers, as condition (4) asks"
        require("step_sizes", self.sizes, wanted, lambda sizes: sizes > 0, scalar=False)
        if self.sizes.ndim > 2 or not self.sizes.size:
            raise ValueError(
                f"`step_sizes` has the shape {self.sizes.shape}. Give a vector of at least one "
                "step or, for a batch, a row for each instance."
            )

    def __call__(self, s: Array) -> Array:
        return jnp.asarray(self.sizes)[jnp.minimum(jnp.asarray(s, int), len(self.sizes) - 1)]


class Stochastic(Euler):
    """Take the steps x ← x + α_s f(x, t_s) + √(2 α_s T(t_s)) ξ, for a standard normal ξ.

    For a flow that descends a fixed merit P, the density of x tends to exp(-P/T) as the steps get
    small. With T = 0 and minibatches it is Robbins and Monro's method, which converges under
    condition (4) if Σα_s² is finite. The run goes on to `t1` or for `max_steps`, and only its last
    point is tested, on the full `args`.

    Args:
        step_sizes: As for `Euler`.
        temperature: T, a number or a function of t. The noise goes into `x` alone.
        sample: A function `(key, *args) -> args` that gives those of one step, such as a minibatch.
        seed: An integer or a JAX key. Each instance of a batch draws numbers of its own from it.

    Raises:
        TypeError: If `sample` is not a function, or `seed` is neither an integer nor a key.
        ValueError: If a step size or the temperature is out of range.

    Example:
        >>> bowl, noisy = fo.Problem(lambda x: x @ x / 2), fo.Stochastic(0.05, temperature=2.0)
        >>> sol = fo.solve(bowl, np.zeros(200), fo.ExteriorFlow(), noisy, t1=5.0)
        >>> print(round(float(np.var(sol.x))))
        2
    """

    sample: Callable[..., Any] | None
    # The instance's number in its batch, and the data of a key.
    _stream: ArrayLike
    _key: Array | np.ndarray = eqx.field(metadata={"rank": 1})
    temperature: Temperature = number_field()

    def __init__(
        self,
        step_sizes: StepSizes | ArrayLike | Sequence[float],
        temperature: Temperature = 0.0,
        sample: Callable[..., Any] | None = None,
        seed: ArrayLike | Sequence[int] = 0,
    ) -> None:
        super().__init__(step_sizes)
        if callable(temperature):
            require_function("temperature", temperature, "lambda t: 1 / (1 + t)")
        else:
            wanted = "a finite number, at least 0, or a function of t"
            require_parameter("temperature", temperature, wanted, lambda value: value >= 0)
        if sample is not None:
            require_function("sample", sample, "lambda key, rows: (random.choice(key, rows, [8]),)")
        self.temperature, self.sample = temperature, sample
        self._key, self._stream = _read_seed(seed), np.uint32(0)

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        return super()._traits()._replace(is_planned=True, resamples=self.sample is not None)

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "StochasticStepper":
        from .stochastic import StochasticStepper

        resampled = None if self.sample is None else statement
        return StochasticStepper(False, False, self.step_sizes, self, resampled)


def _read_seed(seed: Any) -> Array | np.ndarray:
    """Return the data of a key, or of one for each instance."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    seed = np.asarray(seed) if isinstance(seed, list | tuple | range) else seed
    kind = getattr(seed, "dtype", np.dtype(object))
    if jax.dtypes.issubdtype(kind, jax.dtypes.prng_key):
        data = jax.random.key_data(seed)
        # The words of a longer key are folded into two.
        data = data.reshape(*seed.shape, -1, 2).sum(axis=-2, dtype=np.uint32)
    elif kind == np.uint32 and seed.shape[-1:] == (2,):
        data = seed
    elif kind.kind in "iu":
        words = [(seed >> 16 >> 16) * (kind.itemsize > 4), seed]
        data = jnp.stack([word.astype(np.uint32) for word in words], axis=-1)
    else:
        data = None
    if data is None or data.ndim > 2:
        raise TypeError(f"`seed` must be an integer or a `jax.random.key`, but is {seed!r}.")
    return data if is_traced(data) else np.asarray(data)
