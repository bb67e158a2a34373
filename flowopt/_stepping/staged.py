"""Sequential minimisation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import schedules
from .._backend import choose
from .._checks import require_count, require_instance, tracing
from .._flows.base import Flow, Parameters, State, cast
from .._termination.status import Ending, first_ending
from .base import Limits, Stepping
from .damped import Damped
from .iteration import Iteration
from .run import Observation, Run
from .stochastic import Stochastic


class Stage(NamedTuple):
    """The end of a stage, with the parameters that it ran under."""

    state: State
    clock: Array
    work: Array
    ending: Array


class Staged(Iteration):
    """Hold the flow's parameters, run to rest, update them, and repeat.

    Stage k = 0, 1, ... takes the schedule's value at t = k. The solution's `t` and `steps` count
    the stages, and its `stages` records each one with the work that it took.

    Args:
        inner: The stepping within a stage: `Damped()`, the default, for Newton steps on Hauser's
            augmented system, or an `Adaptive` or `Euler` stepping of the gradient flow.
        tolerance: A function `k -> ε_k`, or a constant: stage k is at rest when the merit's
            gradient, relative to the objective's, is below it. By default 1e-6 / 10ᵏ. A stage
            also ends when rounding stops its progress.
        max_steps: The limit on the steps of one stage.
    """

    inner: Stepping
    tolerance: Callable[[Any], Any]
    max_steps: int = eqx.field(static=True)

    def __init__(
        self, inner: Stepping | None = None, tolerance: Any = None, max_steps: int | None = None
    ) -> None:
        self.inner = Damped() if inner is None else inner
        require_instance("inner", self.inner, Stepping, "flowopt.Damped()")
        if isinstance(inner, Staged | Stochastic):
            raise ValueError(
                f"`inner` cannot be `{type(inner).__name__}`, since a stage must come to rest. Use "
                "`Damped`, `Adaptive` or `Euler`."
            )
        self.tolerance = _falling if tolerance is None else schedules._read("tolerance", tolerance)
        max_steps = (self.inner._count or self.inner._max_steps) if max_steps is None else max_steps
        require_count("max_steps", max_steps)
        self.max_steps = min(max_steps, self.inner._count or max_steps)

    def _is_dense(self, flow: Flow) -> bool:
        return self.inner._is_dense(flow)

    def _start(self, run: Run, state: State) -> Stage:
        zero = jnp.zeros((), state.x.dtype)
        return Stage(state, zero, jnp.zeros(3, zero.dtype), jnp.int32(Ending.RUNNING))

    def _read(self, run: Run, t: Array, y: Stage) -> tuple[Array, Parameters]:
        return y.state.x, run.parameters(y.clock, y.state)

    def _observe(self, run: Run, t: Array, y: Stage) -> Observation:
        return run.observe(t, *self._read(run, t, y), y.ending == Ending.OPTIMAL)

    def _entry(self, run: Run, t: Array, y: Stage) -> tuple[Observation, Array]:
        return self._observe(run, t, y), y.work

    def _step(self, run: Run, t: Array, longest: Array, y: Stage) -> tuple[Stage, Array]:
        new = _run_stage(self, run, t, y)
        inner = new.ending
        failures = (inner == Ending.MAX_STEPS, Ending.STAGE_UNFINISHED), (inner > 0, inner)
        if not run.open_ended:
            return new, first_ending(*failures)
        review = run.review(new.clock, new.state, y.state.x, jnp.abs(new.state.x - y.state.x))
        return new, first_ending((review != Ending.RUNNING, review), *failures)


class _Held(Flow):
    """A flow with its parameters held."""

    flow: Flow
    held: Parameters

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return self.flow.merit(f, g, h, self.held)


def _falling(k: Array) -> Array:
    return jnp.maximum(1e-6 * 0.1**k, 1e-12)


def _run_stage(staged: Staged, run: Run, k: Array, last: Stage) -> Stage:
    x, evolving = last.state
    updated = run.flow.update(*run.model.values(x), run.parameters(last.clock, last.state))
    evolving = choose(k > 0, evolving | cast(updated, x.dtype), evolving)
    with tracing("`tolerance`"):
        rest_tol = jnp.asarray(staged.tolerance(k), x.dtype)
    held = _Held(run.flow, run.parameters(k, State(x, evolving)))
    stage = dataclasses.replace(run, flow=held, rest_tol=rest_tol, open_ended=True)
    inner = staged.inner
    end = inner._advance(stage, inner._begin(stage, State(x, {})), Limits(staged.max_steps))
    counts = end.steps, *inner._work(stage, end)
    x, _ = inner._read(stage, end.t, end.y)
    work = jnp.stack([count.astype(x.dtype) for count in counts])
    return Stage(State(x, evolving), k, work, end.ending)
