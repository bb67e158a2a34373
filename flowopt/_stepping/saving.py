"""What a run keeps of each accepted step: the step itself, given times, and events' crossings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import FALSE, Array, choose, if_needed, int32, xp
from .._flows.base import State
from .._termination.estimates import kkt_error
from .._termination.status import Ending, first_ending
from .base import Crossings, Progress, Saving, Stepper, View, Y
from .events import StepPath
from .recorder import DenseOutput, Record, Recorder
from .run import Observation, Run
from .sampler import Sampler

# A time, the state at that time, and the count of evaluations up to it.
Sample = tuple[Array, Y, Array]


def first_progress(
    stepper: Stepper[Y], run: Run, y: Y, ending: Array, is_feasible: Array, saving: Saving
) -> Progress[Y]:
    """Return the `Progress` of a run that has taken no step, with its records set up."""
    t, none = run.first_time, int32(0)
    now = Progress(t, y, none, none, ending, run.clock, was_feasible=is_feasible)
    if run.times is not None:
        like = _sampled_entry(stepper, run, (t, y, t), run.differentiable)
        now = now._replace(sampler=Sampler.start(run.times, like, run.differentiable))
    if not (saving.capacity or saving.keeps_between or run.events):
        return now
    first = observe_saved(stepper, run, now)
    if saving.keeps_between and (count := len(stepper.interior_fractions(run))):
        repeat = functools.partial(jax.lax.broadcast, sizes=[count])
        between = jax.tree.map(repeat, stepper.observe_interior(run, t, y))
        now = now._replace(between=between, retries=none)
    if saving.capacity:
        row = first._replace(between=now.between)
        now = now._replace(recorder=Recorder.start(row, saving.capacity, t.dtype))
    # An event that never occurs shows NaN, and not the start.
    blank = jax.tree.map(lambda leaf: xp.full_like(leaf, np.nan), first) if run.events else first
    most = {event.name: event.event.terminal or saving.crossings for event in run.events}
    crossings = {
        name: Crossings(Recorder.start(blank, count + 1, t.dtype), none, blank)
        for name, count in most.items()
    }
    return now._replace(crossings=crossings or None)


def observe_saved(
    stepper: Stepper[Y], run: Run, now: Progress[Y], view: View = View.SAVED
) -> Observation:
    """Return the present state as a point of a trajectory."""
    accepted = now if now.retries is None else now._replace(attempts=now.attempts - now.retries)
    count = _evaluations(stepper, run, accepted)
    return observe_point(stepper, run, (now.t, now.y, count), view)._replace(between=now.between)


def observe_point(
    stepper: Stepper[Y], run: Run, sample: Sample[Y], view: View = View.INTERPOLATED
) -> Observation:
    """Return a sample as a point of a trajectory."""
    t, y, evaluations = sample
    point = stepper.observe(run, t, y, view)
    if point.kkt_error is None:
        point = point._replace(kkt_error=kkt_error(run.model, point.x, point.duals))
    return point._replace(evaluations=evaluations)


def save_step(
    stepper: Stepper[Y], run: Run, now: Progress[Y], path: DenseOutput | None, keep: Array
) -> Progress[Y]:
    """Add the step that led to `now` to the run's records.

    A step that is not kept leaves the state as it was, and so rewrites the last row.
    """
    if now.between is not None and path is not None:
        fractions = np.array(stepper.interior_fractions(run), now.t.dtype)
        times = path.t0 + fractions * (now.t - path.t0)
        between = jax.vmap(lambda t: stepper.observe_interior(run, t, path.evaluate(t)))(times)
        now = now._replace(between=choose(keep, between, now.between))
    if now.recorder is not None:
        point = observe_saved(stepper, run, now)
        now = now._replace(recorder=now.recorder.write(now.steps, point))
    if now.sampler is not None and path is not None:
        now = now._replace(sampler=_sample_step(stepper, run, now, path, keep))
    return now


def _sample_step(
    stepper: Stepper[Y], run: Run, now: Progress[Y], path: DenseOutput, keep: Array
) -> Sampler:
    """Return the run's sampler, with the given times that lie within the last step."""
    assert now.sampler is not None and run.times is not None
    evaluations, for_reverse_mode = _evaluations(stepper, run, now), now.sampler.for_reverse_mode

    def entry_at(t: Array) -> Sample[Y] | Observation:
        # Only the first step can hold a time at its own start.
        sample = t, path.evaluate(t), xp.where(t > path.t0, evaluations, 0)
        return _sampled_entry(stepper, run, sample, for_reverse_mode)

    return now.sampler.write_until(run.times, xp.where(keep, now.t, -np.inf), entry_at)


def write_last_sample(stepper: Stepper[Y], run: Run, now: Progress[Y]) -> Progress[Y]:
    """Return the run with its present point written in the row after its samples.

    That point stands in for the requested times that the run has not reached.
    """
    if now.sampler is None or run.times is None:
        return now
    sample = now.t, now.y, _evaluations(stepper, run, now)
    end = _sampled_entry(stepper, run, sample, now.sampler.for_reverse_mode)
    # A run that took no step has yet to write the times at its start.
    sampler = now.sampler.write_until(run.times, now.t, lambda _: end)
    return now._replace(sampler=sampler.write_end(end))


def collect_samples(stepper: Stepper[Y], run: Run, now: Progress[Y]) -> Record | None:
    """Return the points at the requested times that the run has reached, and then its end."""
    if (sampler := write_last_sample(stepper, run, now).sampler) is None:
        return None
    observe = functools.partial(observe_point, stepper, run)
    return sampler.close().map(observe) if sampler.for_reverse_mode else sampler.close()


def _sampled_entry(
    stepper: Stepper[Y], run: Run, sample: Sample[Y], for_reverse_mode: bool
) -> Sample[Y] | Observation:
    """Return what a sampler stores: the observed point or, for reverse mode, the raw sample.

    For reverse mode every step computes an entry for all the requested times. So raw samples are
    observed only once, in `collect_samples`.
    """
    return sample if for_reverse_mode else observe_point(stepper, run, sample)


def save_crossings(
    stepper: Stepper[State],
    run: Run,
    before: tuple[Array, State],
    now: Progress[State],
    path: StepPath,
    keep: Array,
) -> tuple[Progress[State], Array]:
    """Record the events within a step, and return the run with the ending that they call for.

    If an event ends the run, the step is cut short at its crossing.
    """
    assert now.crossings is not None
    crossings, ends = dict(now.crossings), (before, (now.t, now.y))
    times = {event.name: event.locate(run.model, path, ends, keep) for event in run.events}
    stop, is_full = jnp.full_like(now.t, np.inf), FALSE
    terminal = {e.name: e.event.terminal for e in run.events if e.event.terminal}
    for name, ordinal in terminal.items():
        is_last = crossings[name].number + 1 >= ordinal
        stop = jnp.where(is_last & (times[name] < stop), times[name], stop)
    evaluations = _evaluations(stepper, run, now)

    def point_at(t: Array) -> Observation:
        # Under `vmap` the time may be infinite, which would spoil a derivative.
        t = jnp.where(t < np.inf, t, now.t)
        return observe_point(stepper, run, (t, path(t), evaluations))

    for name, (recorder, count, last) in now.crossings.items():
        occurs = (times[name] < np.inf) & (times[name] <= stop)
        last = if_needed(occurs, functools.partial(point_at, times[name]), last)
        count += occurs
        crossings[name] = Crossings(recorder.write(count, last), count, last)
        # One more would make the record drop every other crossing.
        is_full |= name not in terminal and count + 2 >= len(recorder.rows)
    stops, now = stop < np.inf, now._replace(crossings=crossings)
    if terminal:
        t = jnp.where(stops, stop, now.t)
        now = now._replace(t=t, y=choose(stops, path(t), now.y))
    return now, first_ending((stops, Ending.EVENT), (is_full, Ending.TOO_MANY_CROSSINGS))


def _evaluations(stepper: Stepper[Y], run: Run, now: Progress[Y]) -> Array:
    """Return the count of evaluations as a float, which is what a record holds."""
    return xp.asarray(stepper.count_evaluations(run, now)).astype(now.t.dtype)
