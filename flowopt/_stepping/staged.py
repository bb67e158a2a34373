"""Sequential minimisation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .. import schedules
from .._backend import choose
from .._checks import require_count, require_instance, tracing
from .._flows.base import Flow, Parameters, State, cast
from .._flows.size import is_sparse
from .._termination.status import Ending, first_ending
from .base import Limits, Progress, Stepping
from .damped import Damped
from .iteration import Iteration
from .run import Observation, Run
from .stochastic import Stochastic

# On a large model a stage pauses for the host after this many sparse steps, or explicit ones.
_PIECE, _EXPLICIT_PIECE = 2, 100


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
    # The next stage, if it has been run already.
    _ready: Stage | None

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
        self.max_steps, self._ready = min(max_steps, self.inner._count or max_steps), None

    def _is_dense(self, flow: Flow) -> bool:
        return self.inner._is_dense(flow)

    def _uses_structure(self, flow: Flow, size: int) -> bool:
        return self.inner._uses_structure(flow, size)

    def _begin(self, run: Run, state: State, capacity: int = 0, times: Any = None) -> Progress:
        now = super()._begin(run, state, capacity, times)
        if not run.in_slices:
            return now
        # The pace is the run of the present stage. Zeros stand for one that has ended.
        stage, _ = _stage(self, run, now.t, now.y)
        shapes = jax.eval_shape(lambda: self.inner._begin(stage, State(state.x, {})))
        return now._replace(pace=jax.tree.map(jnp.zeros_like, shapes))

    def _advance(self, run: Run, now: Progress, limits: Limits) -> Progress:
        if now.pace is None:
            return super()._advance(run, now, limits)
        (stage, evolving), paused, now = (
            _stage(self, run, now.t, now.y),
            now.pace,
            now._replace(pace=None),
        )
        fresh = self.inner._begin(stage, State(now.y.state.x, {}))
        inner = choose(paused.ending == Ending.RUNNING, paused, fresh)
        piece = _PIECE if is_sparse(run.model) else 1
        piece = piece if self._is_dense(run.flow) else _EXPLICIT_PIECE
        inner = self.inner._advance(stage, inner, Limits(self.max_steps, None, inner.steps + piece))
        ended = _ended(self, stage, inner, evolving, now.t)
        ready = eqx.tree_at(lambda s: s._ready, self, ended, is_leaf=lambda v: v is None)
        # Unless the stage has ended, the pause is already due.
        pause = now.steps + (inner.ending != Ending.RUNNING)
        return ready._advance(run, now, limits._replace(pause=pause))._replace(pace=inner)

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
        new = _run_stage(self, run, t, y) if self._ready is None else self._ready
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


def _stage(staged: Staged, run: Run, k: Array, last: Stage) -> tuple[Run, Parameters]:
    """The run of stage k, and its evolving parameters."""
    x, evolving = last.state
    updated = run.flow.update(*run.model.values(x), run.parameters(last.clock, last.state))
    evolving = choose(k > 0, evolving | cast(updated, x.dtype), evolving)
    with tracing("`tolerance`"):
        rest_tol = jnp.asarray(staged.tolerance(k), x.dtype)
    held = _Held(run.flow, run.parameters(k, State(x, evolving)))
    return dataclasses.replace(run, flow=held, rest_tol=rest_tol, open_ended=True), evolving


def _run_stage(staged: Staged, run: Run, k: Array, last: Stage) -> Stage:
    (stage, evolving), inner = _stage(staged, run, k, last), staged.inner
    end = inner._advance(
        stage, inner._begin(stage, State(last.state.x, {})), Limits(staged.max_steps)
    )
    return _ended(staged, stage, end, evolving, k)


def _ended(staged: Staged, stage: Run, end: Progress, evolving: Parameters, k: Array) -> Stage:
    counts = end.steps, *staged.inner._work(stage, end)
    x, _ = staged.inner._read(stage, end.t, end.y)
    work = jnp.stack([count.astype(x.dtype) for count in counts])
    return Stage(State(x, evolving), k, work, end.ending)
