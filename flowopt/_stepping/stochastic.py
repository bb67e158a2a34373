"""Euler's steps with Langevin noise, or on minibatches."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import (
    explain_trace_errors,
)
from .._flows.base import State
from .._flows.size import has_structure, with_structure
from .._linalg.arrays import all_finite
from .._model.model import build_model
from .._model.rescaling import with_scale
from .._termination.status import Ending, first_ending
from .base import Statement
from .euler import EulerStepper
from .options import Stochastic
from .run import Run

_GENERATOR = "threefry2x32"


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
