"""The one call of `diffeqsolve`, through which every trajectory runs."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend import FALSE, choose, int32, xp
from .._flows.base import State
from .._interpolation import chebyshev_fractions
from .._linalg.arrays import all_finite, without_derivatives
from .._model.layout import PyTree
from .._model.model import Duals
from .._termination.estimates import kkt_error
from .._termination.status import Ending, first_ending
from .base import Limits, Progress, Saving, StageStepper, View, Y, start_flow
from .clock import far_time
from .recorder import DenseOutput
from .rosenbrock import STAGES, Rodas4
from .run import InteriorValues, Observation, Run
from .saving import first_progress, save_crossings, save_step
from .switching import Mode, Switching
from .wrapper import StepReport, WrappedSolver

# A step that would end within this many roundings of `t1` goes all the way, as in diffrax.
_END_ROUNDINGS = 100
# With its ends, this many points within a step rebuild a dense output of degree four.
_INTERIOR_POINTS = 3


class NextStep(NamedTuple):
    """What an integration remembers between two steps.

    Attributes:
        t: The end of the next step, or NaN if that is yet to be chosen.
        controller: What the controller keeps.
        solver: The part of the solver's state that a pause must not lose; see `WrappedSolver`.
    """

    t: Array
    controller: PyTree
    solver: Mode | Array | None = None


class Controller(eqx.Module):
    """A rule that chooses the steps of a run forward in time.

    diffrax's implicit solvers read its tolerances.
    """

    rtol: eqx.AbstractVar[ArrayLike]
    atol: eqx.AbstractVar[ArrayLike]

    def first_memory(self) -> PyTree:
        """Return the controller's own state before the first step."""
        return jnp.int32(0)

    @abc.abstractmethod
    def first(self, run: Run, t: Array, y: State) -> NextStep:
        """Choose the first step from the state `y`."""

    @abc.abstractmethod
    def adapt(
        self,
        run: Run,
        t0: Array,
        t1: Array,
        y0: State,
        y1: State,
        error: State,
        order: float,
        memory: PyTree,
    ) -> tuple[Array, NextStep, Array]:
        """Return whether to keep a step, the next step to try, and an ending.

        The ending is `RUNNING` unless no further step is possible. `memory` is what the
        controller last put in `NextStep.controller`.
        """


class Integrator(StageStepper[State]):
    """A diffrax solver under a controller."""

    # Whether a default schedule pauses while the constraints are met well enough; see `Clock`.
    pauses_schedule: ClassVar[bool] = False

    @abc.abstractmethod
    def solver(self, run: Run) -> diffrax.AbstractSolver: ...

    @abc.abstractmethod
    def controller(self, run: Run) -> Controller: ...

    def first_solver_state(self, run: Run) -> Mode | Array | None:
        """Return the part of the solver's first state that must outlast a pause, if any."""
        return None

    def start(self, run: Run, x: Array, warm: Duals | None, saving: Saving) -> Progress[State]:
        run, state, ending = start_flow(run, x, warm, self.pauses_schedule)
        if run.rest_tol is None:
            field = Run.field(*without_derivatives((run, run.first_time, state)))
            cannot_move = (ending == Ending.RUNNING) & ~all_finite(field)
            ending = jnp.where(cannot_move, jnp.int32(Ending.FIELD_NOT_FINITE), ending)
        now = first_progress(self, run, state, ending, run.is_feasible(state.x), saving)
        unchosen, memory = jnp.full_like(now.t, jnp.nan), self.controller(run).first_memory()
        return now._replace(memory=NextStep(unchosen, memory, self.first_solver_state(run)))

    def advance(self, run: Run, now: Progress[State], limits: Limits) -> Progress[State]:
        def until_toggle(last: Progress[State]) -> Progress[State]:
            timed = dataclasses.replace(run, clock=last.clock)
            return apply_toggle(_integrate(timed, self, last, limits))

        may_toggle = self.pauses_schedule and run.open_ended
        if may_toggle and run.flow._steepness_test(True) is not None and now.summary is None:
            # The clock is part of `args`, so the integration starts afresh when it is toggled.
            now = lax.while_loop(limits.allow, until_toggle, now)
        else:
            now = _integrate(run, self, now, limits)
        ending = jnp.where(now.ending == Ending.PAUSED, jnp.int32(Ending.RUNNING), now.ending)
        return now._replace(ending=ending)

    def observe(self, run: Run, t: Array, y: State, view: View) -> Observation:
        return run.observe(t, y.x, run.parameters(t, y), FALSE)

    def observe_interior(self, run: Run, t: Array, y: State) -> InteriorValues:
        p = run.parameters(t, y)
        values, duals = run.model.values(y.x), run.multipliers(y.x, p)
        shown, merit = run.flow._shown(p), run.flow._recorded_merit(values, p)
        return InteriorValues(y.x, values.f, duals, shown, merit, kkt_error(run.model, y.x, duals))

    def count_evaluations(self, run: Run, now: Progress[State]) -> Array:
        return now.attempts * _evaluations_per_step(self.solver(run))

    def count_hessians(self, run: Run, now: Progress[State]) -> Array:
        return now.attempts * run.flow._traits.is_newton

    def interior_fractions(self, run: Run) -> tuple[float, ...]:
        # The dense output of diffrax's solvers of high order has one degree less than that.
        order = self.solver(run).order(diffrax.ODETerm(_field)) or 1
        fractions = chebyshev_fractions(max(_INTERIOR_POINTS, order - 2))
        return (0.0, *fractions) if run.flow._traits.resets else fractions


def _evaluations_per_step(solver: diffrax.AbstractSolver) -> int:
    """Count the stages of one step, without any that it takes over from the step before."""
    if isinstance(solver, diffrax.HalfSolver):
        return 3 * _evaluations_per_step(solver.solver)
    if isinstance(solver, Switching):
        return STAGES
    if isinstance(solver, Rodas4):
        return STAGES + solver._checks_dense_output
    tableau = getattr(solver, "tableau", None)
    return tableau.num_stages - tableau.fsal if isinstance(tableau, diffrax.ButcherTableau) else 1


def takes_stiff_steps(now: Progress[Y]) -> bool:
    """Tell whether a run has switched from explicit steps to stiff ones, which take far longer."""
    mode = now.memory.solver if isinstance(now.memory, NextStep) else None
    return isinstance(mode, Mode) and bool(mode.is_stiff)


def apply_toggle(now: Progress[State]) -> Progress[State]:
    """Pause or resume the schedule's clock if the run's ending is `TOGGLE_CLOCK`.

    The ending then becomes `RUNNING`, and the next step size is chosen afresh.
    """
    parts = now.ending, now.clock, now.memory
    unchosen = now.memory._replace(t=xp.full_like(now.t, np.nan))
    anew = int32(Ending.RUNNING), now.clock.toggle(now.t), unchosen
    ending, clock, memory = choose(now.ending == Ending.TOGGLE_CLOCK, anew, parts)
    return now._replace(ending=ending, clock=clock, memory=memory)


def _integrate(
    run: Run, stepper: Integrator, start: Progress[State], limits: Limits
) -> Progress[State]:
    """Call `diffeqsolve` once, until the run ends or pauses, or its clock must be toggled."""
    dtype, t1, planned = run.model.dtype, limits.t1, start.memory
    solver, controller, lasting = stepper.solver(run), stepper.controller(run), planned.solver
    end = jnp.asarray(far_time(dtype), dtype) if t1 is None else t1
    is_nearly_there = planned.t > end * (1 - _END_ROUNDINGS * run.model.eps)
    resumed = NextStep(jnp.where(is_nearly_there, end, planned.t), planned.controller)
    step = choose(jnp.isnan(resumed.t), controller.first(run, start.t, start.y), resumed)
    first = _without_state(run, start._replace(memory=step))
    needs_path = start.sampler is not None or start.between is not None or bool(run.events)
    supervisor = _Supervisor(controller, stepper, first, limits, solver)  # type: ignore
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        WrappedSolver(solver, lasting, reports_path=needs_path),
        start.t,
        end,
        None,
        start.y,
        run,
        saveat=diffrax.SaveAt(t1=True, controller_state=True, solver_state=lasting is not None),
        stepsize_controller=supervisor,
        # Only `DirectAdjoint` serves both modes, and only `ForwardMode` costs nothing.
        adjoint=diffrax.DirectAdjoint() if run.differentiable else diffrax.ForwardMode(),
        max_steps=2 * limits.max_steps + 100 if run.differentiable else None,
        throw=False,
    )
    now, ts = result.controller_state, result.ts
    assert now is not None and ts is not None
    ending = first_ending(
        (now.ending != Ending.RUNNING, now.ending),
        (result.result == diffrax.RESULTS.max_steps_reached, Ending.MAX_STEPS),
        (jnp.array(True), Ending.STALLED if t1 is None else Ending.TIME_REACHED),
    )
    t, y = ts[0], jax.tree.map(lambda leaf: leaf[0], result.ys)
    if run.events:
        t, y = choose(ending == Ending.EVENT, (now.t, now.y), (t, y))
    return now._replace(
        t=t,
        y=y,
        ending=ending,
        clock=start.clock,
        memory=now.memory._replace(solver=result.solver_state and result.solver_state[0]),
    )


def _without_state(run: Run, now: Progress[State]) -> Progress[State]:
    """Set `t`, `y` and the clock to `None`, since diffrax's loop carries them itself.

    A run with events keeps `t` and `y`, since an event may end it partway through a step.
    """
    dropped: dict[str, Any] = {"clock": None} | ({} if run.events else {"t": None, "y": None})
    return now._replace(**dropped)


def _field(t: ArrayLike, state: State, run: Run) -> State:
    return run.field(jnp.asarray(t), state)


class _Supervisor(diffrax.AbstractAdaptiveStepSizeController):
    """A wrapper of the stepper's controller, which also records the run and ends it.

    This is a controller because only a controller's state survives a rejected step, and because an
    event would also fire after one. Whatever must see each accepted step belongs here.
    diffrax's own way to save the steps would allocate `max_steps` states.
    """

    controller: Controller
    stepper: Integrator
    first: Progress[State]
    limits: Limits
    solver: diffrax.AbstractSolver

    @property  # type: ignore[misc]
    def rtol(self) -> ArrayLike:  # type: ignore
        return self.controller.rtol

    @property  # type: ignore[misc]
    def atol(self) -> ArrayLike:  # type: ignore
        return self.controller.atol

    @property  # type: ignore[misc]
    def norm(self) -> Callable[[State], Array]:  # type: ignore
        return optimistix.rms_norm

    def wrap(self, direction: object) -> "_Supervisor":
        return self

    def init(self, *_: object) -> tuple[Array, Progress[State]]:  # type: ignore[override]
        return self.first.memory.t, self.first

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: State,
        y1: State,
        run: Run,
        report: StepReport,
        order: float,
        now: Progress[State],
    ) -> tuple[Any, ...]:
        """Accept or reject a step, apply the stopping tests, and record the step.

        To end or pause the run, it stores the ending and tells diffrax that an event occurred.
        """
        max_steps, end, pause = self.limits
        error, dense, slows = report
        keep, step, failure = self.controller.adapt(
            run, t0, t1, y0, y1, error, order, now.memory.controller
        )
        spent = now.steps >= max_steps
        is_wanted = (now.ending == Ending.RUNNING) & ~spent
        keep = keep & is_wanted
        t, y = choose(keep, (t1, y1), (t0, y0))
        steps = now.steps + keep.astype(jnp.int32)
        now = now._replace(t=t, y=y, steps=steps, attempts=now.attempts + is_wanted)
        if now.retries is not None:
            now = now._replace(retries=jnp.where(keep, 0, now.retries + is_wanted))
        path = None if dense is None else self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
        verdict = by_event = first_ending()
        if run.events and path is not None:
            now, by_event = save_crossings(self.stepper, run, (t0, y0), now, path.evaluate, keep)
        pauses = False if pause is None else steps >= pause
        if run.may_pause_early and slows is not None:
            pauses |= keep & (slows > 0)
        if run.open_ended:
            taken = t1, y, y0.x, jnp.abs(y.x - y0.x) * ((1 + t1) / (t1 - t0))
            if now.summary is None:
                verdict = run.check_step(*taken)
            else:
                summary = choose(keep, run.summarise(*taken), now.summary)
                now = now._replace(summary=summary)
                pauses |= keep & run.needs_check(summary)
            now = now._replace(was_feasible=now.was_feasible | run.is_feasible(y.x))
        ending = first_ending(
            (now.ending != Ending.RUNNING, now.ending),
            (by_event != Ending.RUNNING, by_event),
            (keep & (verdict != Ending.RUNNING), verdict),
            # A run to a fixed time may arrive on its last allowed step.
            (steps >= max_steps if run.open_ended else spent, Ending.MAX_STEPS),
            (failure != Ending.RUNNING, failure),
            (pauses & (end is None or t < end), Ending.PAUSED),
        )
        now = now._replace(ending=ending, memory=step)
        now = save_step(self.stepper, run, now, cast("DenseOutput | None", path), keep)
        results, running = diffrax.RESULTS, now.ending == Ending.RUNNING
        result = results.where(running, results.successful, results.event_occurred)
        return keep, t, step.t, False, _without_state(run, now), result
