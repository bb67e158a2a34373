"""The default solver's steps on the host: in NumPy, or compiled to loops once the plan says so.

The compiled step calls the programs that the host has for the user's functions. So whatever those
are, it takes two seconds to make, or four with limited memory.
"""

import dataclasses
import functools

import jax
import numpy as np

from .._backend import Array, int32
from .._compiler import Resident, Routine, is_wide
from .._model.remote import RemoteFunctions
from .._newton.state import Iterate
from .._stepping.base import Progress
from .._stepping.run import Observation
from .._tracing.arguments import join, shapes, split
from .._tracing.building import call_with_build_settings
from .native import compile_by_plan, has_own_backend
from .plan import DOUBLING_SIZE, Backend, Plan
from .planner import Planner
from .report import Trace, read_trace
from .task import Task

# NumPy is as quick on dense matrices of more entries, and copies them less often.
_MOST_DENSE_ENTRIES = 500**2
# A graph keeps this many steps, which differ in their options or their sparsity.
_KEPT = 8

# A routine, with the stand-in through which it calls the user's functions.
_CompiledStep = tuple[Routine, RemoteFunctions]


class NewtonRunner:
    """A run of the default solver that can be advanced and observed."""

    def __init__(self, task: Task, planner: Planner) -> None:
        self.task, self.now, self._planner = task, task.start(), planner
        self._resident: Resident | None = None
        self._may_compile = task.model.functions.graph_and_form is not None
        self.advance(0)

    @property
    def backend(self) -> Backend:
        return Backend.HOST if self._resident is None else Backend.LOOPS

    def advance(self, pause: int) -> None:
        """Go on until the run ends or has taken `pause` steps, and tell the planner the effort.

        The steps are first compiled to loops if the plan now calls for that.
        """
        model, before = self.task.model, int(self.now.steps)
        if self._may_compile:
            self._move_to_loops_if_planned()
        if self._resident is None:
            self.now = self.task.advance(self.now, pause)
        else:
            with self._remote.serving(model.functions):
                state = self._resident.advance(*self._fixed, int32(pause))
            self.now = jax.tree.unflatten(self._structure, state)
        size = model.unit.size + model.count
        self._planner.spend((int(self.now.steps) - before) * (1 + size / DOUBLING_SIZE))

    def observe(self) -> Observation:
        return self.task.observe(self.now)

    def trace(self) -> Trace:
        """Return the run's `Trace`. This finishes a compiled run, so call it only at the end."""
        now: Progress[Iterate] = self.now
        if self._resident is not None:
            now = jax.tree.unflatten(self._structure, self._resident.finish())
        return read_trace(self.task, now)

    def _move_to_loops_if_planned(self) -> None:
        """Hand the run's state to compiled loops, if the plan now calls for them.

        A run tries this only once. The loops are cached on the problem's graph for later runs.
        """
        task, functions = self.task, self.task.model.functions
        plan = self._planner.plan(variables=task.x.size, is_first_order=functions.is_first_order)
        if not has_own_backend(plan) or functions.graph_and_form is None:
            return
        self._may_compile, (graph, form) = False, functions.graph_and_form
        bare = task._replace(model=dataclasses.replace(task.model, functions=None))  # type: ignore[arg-type]
        self._key, self._fixed = split(bare._replace(spent=int32(task.spent)))
        state, self._structure = jax.tree.flatten(self.now)
        steps = graph.derived.setdefault(NewtonRunner, functools.lru_cache(_KEPT)(lambda _: {}))
        known = steps((form, self._key, shapes(self._fixed), self._structure, shapes(state)))
        if plan not in known:
            known[plan] = call_with_build_settings(self._compile, plan, state)
        if known[plan] is not None:
            routine, self._remote = known[plan]
            self._resident = Resident(routine, state)

    def _compile(self, plan: Plan, state: list[Array]) -> _CompiledStep | None:
        """Compile the steps to loops, unless NumPy would be as quick."""
        model, key, structure = self.task.model, self._key, self._structure
        remote = RemoteFunctions(model.functions, self.task.x, model.count)

        def advance(fixed: list[Array], pause: Array, state: list[Array]) -> list[Array]:
            (task, now) = join(key, fixed), jax.tree.unflatten(structure, state)
            task = task._replace(model=dataclasses.replace(task.model, functions=remote))
            return jax.tree.leaves(task.advance(now, pause))

        matrices = jax.tree.leaves(remote.derivative_shapes)
        if any(is_wide(v.shape) and v.size > _MOST_DENSE_ENTRIES for v in matrices):
            return None
        jaxpr = jax.make_jaxpr(advance)(self._fixed, int32(0), [*map(np.asarray, state)])
        routine = compile_by_plan(plan, jaxpr, carried=len(state)).code
        return (routine, remote) if isinstance(routine, Routine) else None
