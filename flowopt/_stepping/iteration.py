"""The loop of the steppings whose clock only counts their steps."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from .._backend import Array, while_loop, xp
from .._termination.status import Ending, first_ending
from .base import Limits, Progress, Stepping
from .run import Run


class Iteration(Stepping):
    """Repeats a map of its own choosing."""

    _max_steps: ClassVar = 500
    _traces: ClassVar = False

    @abc.abstractmethod
    def _step(self, run: Run, t: Array, longest: Array, y: Any) -> tuple[Any, Array]:
        """The next state, and the ending that it calls for."""

    def _advance(self, run: Run, now: Progress, limits: Limits) -> Progress:
        # Each binding of a method of an `equinox.Module` takes time.
        (max_steps, t1, _), next_state = limits, self._step

        def ended(now: Progress, ending: Array) -> Progress:
            arrived = np.False_ if t1 is None else now.t >= t1
            ending = first_ending(
                (ending != Ending.RUNNING, ending),
                (arrived, Ending.TIME_REACHED),
                (now.steps >= max_steps, Ending.MAX_STEPS),
            )
            return now._replace(ending=ending)

        def step(now: Progress) -> Progress:
            t = now.t + 1 if t1 is None else xp.minimum(now.t + 1, t1)
            begin = t if self._looks_ahead else now.t
            longest = xp.ones_like(t) if t1 is None else xp.minimum(t1 - begin, 1)
            y, ending = next_state(run, now.t, longest, now.y)
            steps, recorder, sampler = now.steps + 1, now.recorder, now.sampler
            if recorder is not None:
                recorder = recorder.write(steps, self._entry(run, t, y))
            if sampler is not None:
                sampler = sampler.write(np.True_, _Line(now.t, t, now.y, y))
            was_feasible = now.was_feasible | self._is_feasible(run, t, y)
            records = recorder, sampler, None, was_feasible
            return ended(Progress(t, y, steps, steps, ending, now.clock, None, *records), ending)

        return while_loop(limits.allow, step, ended(now, now.ending))


class _Line(NamedTuple):
    """The states between two steps."""

    t0: Array
    t1: Array
    y0: Any
    y1: Any

    def evaluate(self, t: Array) -> Any:
        share = (t - self.t0) / (self.t1 - self.t0)
        return jax.tree.map(lambda a, b: (1 - share) * a + share * b, self.y0, self.y1)
