"""Euler's steps with Langevin noise, or on minibatches."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import (
    explain_trace_errors,
    is_traced,
    number_field,
    require_function,
    require_parameter,
)
from .._flows.base import Flow, State
from .._flows.size import has_structure, with_structure
from .._linalg.arrays import all_finite
from .._model.model import build_model
from .._model.rescaling import with_scale
from .._termination.status import Ending, first_ending
from .base import Statement, SteppingTraits
from .euler import Euler, EulerStepper, StepSizes
from .run import Run

_GENERATOR = "threefry2x32"

Temperature = Callable[[Array], ArrayLike] | ArrayLike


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
        resampled = None if self.sample is None else statement
        return StochasticStepper(False, False, self.step_sizes, self, resampled)


class StochasticStepper(EulerStepper):
    """The Euler-Maruyama method.

    Attributes:
        statement: The problem and its `args`, if each step draws a sample of those.
    """

    options: Stochastic
    statement: Statement | None

    def solver(self, run: Run) -> diffrax.AbstractSolver:
        return _EulerMaruyama(self)

    def first_solver_state(self, run: Run) -> Array:
        return jnp.int32(0)

    def check_state(self, run: Run, t0: Array, t1: Array, y: State) -> Array:
        # The objective is left out, since it would cost a pass over all the data.
        inside = run.flow._admits(run.model, y.x, run.parameters(t1, y)) & all_finite(y)
        temperature = self.temperature(t0)
        return first_ending(
            (~((temperature >= 0) & (temperature < np.inf)), Ending.BAD_TEMPERATURE),
            (~inside, Ending.DIVERGED),
        )

    def temperature(self, t: Array) -> Array:
        with explain_trace_errors("`temperature`"):
            given = self.options.temperature
            value = jnp.asarray(given(t) if callable(given) else given)
        if value.shape != ():
            raise ValueError(f"`temperature` must return a scalar, but its shape is {value.shape}.")
        return value.astype(t.dtype)

    def resample(self, run: Run, key: Array, x: Array) -> Run:
        """Return the run with its model rebuilt on `args` that `sample` draws for one step."""
        if self.options.sample is None or self.statement is None:
            return run
        problem, args = self.statement
        with explain_trace_errors("`sample`, which is called as `sample(key, *args)`"):
            drawn = self.options.sample(key, *args)
        if not isinstance(drawn, tuple | list) or len(drawn) != len(args):
            raise TypeError(
                f"`sample` must return a tuple like `args`, of length {len(args)}. For one, write "
                "`return (rows,)`."
            )
        model, _ = build_model(problem, run.model.x_layout.unflatten(x), tuple(drawn))
        if run.model.scaling is not None:
            model, _ = with_scale(model, x, problem.scale, run.model.scaling.functions)
        model = dataclasses.replace(model, start=run.model.start, unit=run.model.unit)
        model = with_structure(model, x) if has_structure(run.model) else model
        return dataclasses.replace(run, model=model)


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


class _EulerMaruyama(diffrax.AbstractSolver):
    """A solver whose state counts the steps, so that pauses do not change the noise."""

    stepper: StochasticStepper
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def init(self, *_: object) -> tuple[Array, None]:  # type: ignore[override]
        return jnp.int32(0), None

    def func(self, terms: diffrax.ODETerm, t0: Array, y0: State, args: Run) -> State:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: State,
        run: Run,
        state: tuple[Array, None],
        made_jump: Array,
    ) -> tuple[Any, ...]:
        stepper, size, (count, _) = self.stepper, t1 - t0, state
        key = jax.random.wrap_key_data(jnp.asarray(stepper.options._key), impl=_GENERATOR)
        key = jax.random.fold_in(jax.random.fold_in(key, stepper.options._stream), count)
        for_sample, for_noise = jax.random.split(key)
        rate = stepper.resample(run, for_sample, y0.x).field(t0, y0)
        y = jax.tree.map(lambda value, change: value + size * change, y0, rate)
        variance = 2 * size * stepper.temperature(t0)
        # The square root has no derivative at zero.
        spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        y = y._replace(x=y.x + spread * jax.random.normal(for_noise, y.x.shape, y.x.dtype))
        return y, None, {"y0": y0, "y1": y}, (count + 1, None), diffrax.RESULTS.successful
