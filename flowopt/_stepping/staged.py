"""Sequential minimisation, which holds a flow's parameters fixed in each stage."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import schedules
from .._backend import choose
from .._checks import explain_trace_errors, require_count, require_instance
from .._flows.base import Flow, Parameters, State, cast_parameters
from .._flows.size import is_sparse
from .._model.model import Duals
from .._termination.status import Ending, first_ending
from .base import (
    Limits,
    Progress,
    Saving,
    StageStepper,
    Statement,
    Stepper,
    Stepping,
    SteppingTraits,
    View,
    start_flow,
)
from .damped import Damped
from .iteration import iterate
from .options import Stochastic
from .run import Observation, Run
from .saving import first_progress

_MAX_STAGES = 500
# On a large model a stage pauses for the host after this many sparse steps, or explicit ones.
_SPARSE_STEPS_A_CALL, _EXPLICIT_STEPS_A_CALL = 2, 100


class Staged(Stepping):
    """Hold the flow's parameters, run to rest, update them, and repeat.

    Stage k = 0, 1, ... takes the schedule's value at t = k. The solution's `t` and `steps` count
    the stages that have ended, and its `stages` records each one with its work.

    Args:
        inner: The stepping within a stage: `Damped()`, the default, for Newton steps on Hauser's
            augmented system, or an `Adaptive` or `Euler` stepping of the gradient flow.
        tolerance: A function `k -> ε_k`, or a constant: stage k is at rest when the merit's
            gradient, relative to the objective's, is below it. By default 1e-6 / 10ᵏ. A stage
            also ends when rounding stops its progress.
        max_steps: The limit on the steps of one stage. By default that of `inner`.

    Raises:
        TypeError: If `inner` is not a stepping.
        ValueError: If `inner` is `Staged` or `Stochastic`, or `max_steps` is not positive.

    Example:
        >>> disc = fo.examples.disc
        >>> sol = fo.solve(disc.problem, disc.x0, fo.MultiplierFlow(), fo.Staged())
        >>> print(sol.status, len(sol.stages.t) == sol.steps)
        OPTIMAL True
    """

    inner: Stepping
    tolerance: Callable[[Array], ArrayLike]
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        inner: Stepping | None = None,
        tolerance: schedules.ScheduleFunction | schedules.Number | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.inner = Damped() if inner is None else inner
        require_instance("inner", self.inner, Stepping, "flowopt.Damped()")
        if isinstance(inner, Staged | Stochastic):
            raise ValueError(
                f"`inner` cannot be `{type(inner).__name__}`, since a stage must come to rest. Use "
                "`Damped`, `Adaptive` or `Euler`."
            )
        self.tolerance = (
            _default_tolerance if tolerance is None else schedules._read("tolerance", tolerance)
        )
        traits = self.inner._traits()
        max_steps = (traits.length or traits.max_steps) if max_steps is None else max_steps
        require_count("max_steps", max_steps)
        self.max_steps = min(max_steps, traits.length or max_steps)

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        return SteppingTraits(_MAX_STAGES, follows_flow=False)

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "StagedStepper":
        inner = self.inner._stepper(flow, size, statement)
        assert isinstance(inner, StageStepper)
        options = inner, self.tolerance, self.max_steps
        return StagedStepper(inner.is_dense, inner.uses_structure, *options)


class Stage(NamedTuple):
    """The end of a stage.

    Attributes:
        clock: The time at which the stage read the flow's schedule.
        work: Its steps, its evaluations of the merit, and those of the Hessian.
        evaluations: Those of the merit, in all the stages so far.
    """

    state: State
    clock: Array
    work: Array
    evaluations: Array
    ending: Array


class StagedStepper(Stepper[Stage]):
    """Takes a whole stage as one step.

    If the host resumes the run, a stage can pause too. The inner run is then the `memory`.
    """

    inner: StageStepper[Any]
    tolerance: Callable[[Array], ArrayLike]
    max_steps: int = eqx.field(static=True)

    def start(self, run: Run, x: Array, warm: Duals | None, saving: Saving) -> Progress[Stage]:
        run, state, ending = start_flow(run, x, warm)
        zero = jnp.zeros((), x.dtype)
        y = Stage(state, zero, jnp.zeros(3, zero.dtype), zero, jnp.int32(Ending.RUNNING))
        now = first_progress(self, run, y, ending, run.is_feasible(state.x), saving)
        if not run.may_pause_early:
            return now
        # Zeros stand for an inner run that has ended.
        stage, _ = self._next_run(run, now.t, y)
        shapes = jax.eval_shape(lambda: self.inner.start(stage, state.x, None, Saving()))
        return now._replace(memory=jax.tree.map(jnp.zeros_like, shapes))

    def advance(self, run: Run, now: Progress[Stage], limits: Limits) -> Progress[Stage]:
        def whole_stage(k: Array, last: Stage) -> Stage:
            stage, evolving = self._next_run(run, k, last)
            inner = self.inner.start(stage, last.state.x, None, Saving())
            inner = self.inner.advance(stage, inner, Limits(self.max_steps))
            return self._end_of(stage, inner, evolving, k, last)

        if (paused := now.memory) is None:
            return self._iterate(run, now, limits, whole_stage)
        stage, evolving = self._next_run(run, now.t, now.y)
        fresh = self.inner.start(stage, now.y.state.x, None, Saving())
        inner = choose(paused.ending == Ending.RUNNING, paused, fresh)
        steps = _SPARSE_STEPS_A_CALL if is_sparse(run.model) else 1
        steps = steps if self.is_dense else _EXPLICIT_STEPS_A_CALL
        inner = self.inner.advance(stage, inner, Limits(self.max_steps, None, inner.steps + steps))
        end = self._end_of(stage, inner, evolving, now.t, now.y)
        # Unless the stage has ended, the pause is already due.
        limits = limits._replace(pause=now.steps + (inner.ending != Ending.RUNNING))
        now = self._iterate(run, now._replace(memory=None), limits, lambda k, last: end)
        return now._replace(memory=inner)

    def observe(self, run: Run, t: Array, y: Stage, view: View) -> Observation:
        p, has_rested = run.parameters(y.clock, y.state), y.ending == Ending.OPTIMAL
        point = run.observe(t, y.state.x, p, has_rested)
        return point._replace(work=y.work) if view is View.SAVED else point

    def count_evaluations(self, run: Run, now: Progress[Stage]) -> Array:
        return now.y.evaluations

    def _iterate(
        self,
        run: Run,
        now: Progress[Stage],
        limits: Limits,
        next_stage: Callable[[Array, Stage], Stage],
    ) -> Progress[Stage]:
        """Take stages from `next_stage` until the run ends or pauses, testing each one's end."""

        def take_step(k: Array, longest: Array, last: Stage) -> tuple[Stage, Array, Array]:
            new, x = next_stage(k, last), last.state.x
            is_unfinished, has_failed = new.ending == Ending.MAX_STEPS, new.ending > 0
            cases: list[tuple[Array, Ending | Array]] = [
                (is_unfinished, Ending.STAGE_UNFINISHED),
                (has_failed, new.ending),
            ]
            if run.open_ended:
                ending = run.check_step(new.clock, new.state, x, jnp.abs(new.state.x - x))
                cases.insert(0, (ending != Ending.RUNNING, ending))
            return new, first_ending(*cases), run.is_feasible(new.state.x)

        return iterate(self, run, now, limits, take_step)

    def _next_run(self, run: Run, k: Array, last: Stage) -> tuple[Run, Parameters]:
        """Update the flow's parameters after the `last` stage, and hold them for stage k.

        Return the run of that stage, and the new values of the evolving parameters.
        """
        x, evolving = last.state
        updated = run.flow.update(*run.model.values(x), run.parameters(last.clock, last.state))
        evolving = choose(k > 0, evolving | cast_parameters(updated, x.dtype), evolving)
        with explain_trace_errors("`tolerance`"):
            rest_tol = jnp.asarray(self.tolerance(k), x.dtype)
        held = _HeldFlow(run.flow, run.parameters(k, State(x, evolving)))
        return dataclasses.replace(run, flow=held, rest_tol=rest_tol, open_ended=True), evolving

    def _end_of(
        self, stage: Run, inner: Progress[Any], evolving: Parameters, k: Array, last: Stage
    ) -> Stage:
        x, evaluations = inner.y.x, self.inner.count_evaluations(stage, inner)
        counts = inner.steps, evaluations, self.inner.count_hessians(stage, inner)
        work = jnp.stack([count.astype(x.dtype) for count in counts])
        return Stage(State(x, evolving), k, work, last.evaluations + work[1], inner.ending)


class _HeldFlow(Flow):
    """A flow whose parameters are held fixed."""

    flow: Flow
    held: Parameters

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return self.flow.merit(f, g, h, self.held)


def _default_tolerance(k: Array) -> Array:
    return jnp.maximum(1e-6 * 0.1**k, 1e-12)
