"""The default solver's steps on the host: in NumPy, or compiled to loops once that pays.

The compiled step calls the programs that the host has for the user's functions. So whatever those
are, it takes two seconds to make, or four with limited memory.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._devices import on_cpu
from .._linalg.dense import SMALL_SIZE
from .._loops.layout import is_wide
from .._loops.routine import Resident, routine_for
from .._model.remote import Remote
from .._stepping.base import Progress
from .._stepping.run import Observation
from .._tracing.arguments import join, shapes, split
from .._tracing.building import while_building
from .report import Trace, observe, read_trace
from .task import Task

# Effort counts NumPy's overhead in steps of a tiny problem. It doubles at this many variables and
# constraints.
_DOUBLING_SIZE = 1500
# Compiling costs about the first effort. A problem that is solved a third time will be solved many
# times, and is compiled from the second effort on.
_REPAYS_COMPILING, _NOTICEABLE, _FEW_RUNS = 1000, 50, 2
# NumPy is as quick on dense matrices of more entries, and copies them less often.
_MOST_DENSE_ENTRIES = 500**2
# A graph keeps this many steps, which differ in their options or their sparsity.
_KEPT = 8


@dataclasses.dataclass
class _Step:
    """What the runs on one graph share, if their states are alike."""

    runs: int = 0
    effort: float = 0
    remote: Remote | None = None
    routine: Any = None


class OnHost:
    """A run that can be advanced and observed. With `may_compile` false it stays in NumPy."""

    def __init__(self, task: Task, may_compile: bool) -> None:
        self.task, self.now = task, task.begin()
        self._resident: Resident | None = None
        self._step, functions = None, task.model.functions
        if may_compile and on_cpu() and (home := functions.home) is not None:
            bare = task._replace(model=dataclasses.replace(task.model, functions=None))  # type: ignore[arg-type]
            self._key, self._fixed = split(bare._replace(spent=np.int32(task.spent)))
            state, structure = jax.tree.flatten(self.now)
            kind = home[1], self._key, shapes(self._fixed), structure, shapes(state)
            graph_steps = home[0].derived.setdefault(
                _Step, functools.lru_cache(_KEPT)(lambda _: _Step())
            )
            self._step = graph_steps(kind)
            self._step.runs += 1
            self._is_repeated = self._step.runs > _FEW_RUNS and self._step.effort >= _NOTICEABLE
        self.advance(0)

    @property
    def effort(self) -> int:
        """In steps of NumPy's."""
        return int(self.now.steps)

    def advance(self, pause: int) -> None:
        step, model, before = self._step, self.task.model, int(self.now.steps)
        if step is not None and step.routine is None and self._is_due(step):
            while_building(self._compile, step)
        if step is None or step.routine is None or isinstance(step.routine, str):
            self.now = self.task.advance(self.now, pause)
            if step is not None:
                size = model.unit.size + model.count
                step.effort += (int(self.now.steps) - before) * (1 + size / _DOUBLING_SIZE)
            return
        state, structure = jax.tree.flatten(self.now)
        self._resident = self._resident or Resident(step.routine, state)
        assert step.remote is not None
        with step.remote.serving(model.functions):
            state = self._resident.advance(*self._fixed, np.int32(pause))
        self.now = jax.tree.unflatten(structure, state)

    def _is_due(self, step: _Step) -> bool:
        """Limited memory takes many steps, each of which is mostly passes over long vectors."""
        functions, size = self.task.model.functions, self.task.x.size
        is_long = functions.is_first_order and size > _DOUBLING_SIZE
        # A small problem that is repeated will soon be compiled whole.
        return (
            is_long or self._is_repeated and size > SMALL_SIZE or step.effort >= _REPAYS_COMPILING
        )

    def _compile(self, step: _Step) -> None:
        model, (state, structure) = self.task.model, jax.tree.flatten(self.now)
        remote, key = Remote(model.functions, self.task.x, model.count), self._key

        def advance(fixed: list[Any], pause: Any, state: list[Any]) -> list[Any]:
            (task, now) = join(key, fixed), jax.tree.unflatten(structure, state)
            task = task._replace(model=dataclasses.replace(task.model, functions=remote))
            return jax.tree.leaves(task.advance(now, pause))

        matrices = jax.tree.leaves(remote.derivative_shapes)
        if any(is_wide(v.shape) and v.size > _MOST_DENSE_ENTRIES for v in matrices):
            step.routine = "its matrices are large and dense"
            return
        jaxpr = jax.make_jaxpr(advance)(self._fixed, np.int32(0), [*map(np.asarray, state)])
        step.remote, step.routine = remote, routine_for(jaxpr, len(state))

    def observe(self) -> Observation:
        return observe(self.task, self.now)

    def trace(self) -> Trace:
        now: Progress = self.now
        if self._resident is not None:
            now = jax.tree.unflatten(jax.tree.structure(now), self._resident.finish())
        return read_trace(self.task, now)
