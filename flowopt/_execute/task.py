"""A request on the flat model, ready to be started, advanced and observed."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._backend import Array, is_jax, xp
from .._checks import explain_trace_errors
from .._flows.base import Flow, State
from .._flows.size import REMEDY, dense_cost, require_quick, warn_if_slow, with_structure
from .._linalg.resources import dense_bytes, require_memory
from .._model import first_order
from .._model.large_constants import require_room_in_program
from .._model.layout import PyTree
from .._model.model import Duals, Model
from .._model.perturbation import regular_point
from .._model.structure import structure_of
from .._model.traced import TracedFunctions
from .._stepping.base import Limits, Progress, Saving, Stepper, View, Y
from .._stepping.clock import Clock
from .._stepping.events import BoundEvent
from .._stepping.run import Observation, Run
from .._stepping.saving import observe_saved
from .request import Request
from .sweeps import require_single

# A record holds at most this many numbers, besides the values between its steps.
_BUFFER_NUMBERS = 2**24
# The eigenvalues of a dense matrix take about this many multiplications, times its order cubed.
_EIGENVALUE_WORK = 5


class Task(NamedTuple):
    """All that stays fixed in one run.

    Attributes:
        spent: The part of `max_steps` that earlier runs of the same solve have used.
        may_pause_early, t0, events, times: As in `Run`.
    """

    model: Model
    flow: Flow
    stepper: Stepper[Any]
    x: Array
    warm: Duals | None
    tol: Array
    t1: Array | None
    saving: Saving
    max_steps: int
    spent: int | Array
    may_pause_early: bool = False
    t0: Array | None = None
    events: tuple[BoundEvent, ...] = ()
    times: Array | None = None

    def start(self, differentiable: bool = False) -> Progress[Any]:
        run = self.run(Clock.endless(self.tol), differentiable)
        return self.stepper.start(run, self.x, self.warm, self.saving)

    def advance(
        self, now: Progress[Y], pause: Array | int | None = None, differentiable: bool = False
    ) -> Progress[Y]:
        """Go on until the run ends, or until it has taken `pause` steps in all."""
        limits = Limits(self.max_steps - self.spent, self.t1, pause)
        return self.stepper.advance(self.run(now.clock, differentiable), now, limits)

    def observe(self, now: Progress[Y], view: View = View.PRESENT) -> Observation:
        if view is View.SAVED:
            return observe_saved(self.stepper, self.run(now.clock), now)
        return self.stepper.observe(self.run(now.clock), now.t, now.y, view)

    def run(self, clock: Clock, differentiable: bool = False) -> Run:
        """Return the `Run` that the stepper's methods take, with this clock. No step is taken."""
        kind = self.t1 is None, differentiable, self.may_pause_early
        asked = self.t0, self.events, self.times
        return Run(self.model, self.flow, self.x, self.tol, clock, None, *kind, *asked)

    def should_switch_to_exact_hessian(
        self, steps: int, elapsed: float, seconds_left: float
    ) -> bool:
        """Tell whether to give up limited memory, and start again with the exact Hessian.

        Half of `max_steps` must remain, and the exact Hessian must take no longer than has
        `elapsed`, nor than half the time left. This bounds the cost of a wrong first choice.
        """
        has_steps = bool(2 * (self.spent + steps) <= self.max_steps)
        seconds = min(elapsed, seconds_left / 2)
        return has_steps and first_order.is_exact_affordable(self.model.functions, seconds)


def prepare(
    request: Request,
    model: Model,
    x: Array,
    warm: Duals | None,
    spent: Array | int = 0,
    seconds: float = math.inf,
    hessian: str | None = None,
) -> Task:
    """Return the task for a model with its units.

    Raise `ValueError` if the method cannot take the model, or not one step within `seconds`.
    `hessian` overrules the flow's option of that name.
    """
    require_affordable_method(request, model)
    if isinstance(model.functions, TracedFunctions):
        require_room_in_program(model.functions.graph)

    def number(value: Array | float) -> Array:
        return (jnp if is_jax(x) else xp).asarray(value).astype(model.dtype)

    def cast(leaf: PyTree) -> PyTree:
        is_number = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return number(leaf) if is_number else leaf

    flow, stepping = jax.tree.map(cast, (request.flow, request.stepping))
    stepper = dataclasses.replace(request, flow=flow, stepping=stepping).stepper(x.size)
    tol, t0, t1, times = jax.tree.map(number, (request.tol, request.t0, request.t1, request.times))
    if request.traits.is_default_solver:
        hessian = hessian or flow._traits.hessian
        functions = first_order.prepare_derivatives(
            model.functions, model.clip(x), hessian, seconds
        )
        model = dataclasses.replace(model, functions=functions)
    elif is_jax(x):
        require_single((request.flow, request.stepping))
        if stepper.uses_structure or flow._uses_structure(model):
            model, name = with_structure(model, x), f"`{type(flow).__name__}`"
            if stepper.uses_structure:
                warn_if_slow(f"{name} with this `stepping`", *dense_cost(model))
            elif flow._traits.is_newton:
                require_quick(name, *dense_cost(model))
        if t1 is None:
            x = regular_point(model, x)
        with explain_trace_errors(f"a schedule or function of this {type(flow).__name__}"):
            flow = flow._prepare(model, x)
            _require_scalar_merit(model, flow, x)
    elif seconds < math.inf and (stepper.uses_structure or flow._uses_structure(model)):
        graph = model.functions.graph  # type: ignore[attr-defined]
        structure = structure_of(graph, [None] * len(graph.data))
        first_order.require_time_for_exact(structure, True, seconds, REMEDY)
    room = _BUFFER_NUMBERS // (2 * (x.size + model.count + model.limits.size))
    capacity, crossings = (max(min(n, room), 3) for n in (request.capacity, request.crossings))
    capacity = capacity if request.records and request.capacity else 0
    saving = Saving(capacity, request.save_steps, crossings)
    events = tuple(BoundEvent(*item, request.args) for item in request.events.items())
    limits = request.max_steps, spent
    task = Task(model, flow, stepper, x, warm, tol, t1, saving, *limits)
    return task._replace(t0=t0, events=events, times=times)


def require_affordable_method(request: Request, model: Model) -> None:
    """Refuse a method that is always dense, if it would take too much time or memory."""
    flow, size = request.flow, model.unit.size
    stepper, name = request.stepper(size), f"`{type(flow).__name__}` with this `stepping`"
    if stepper.uses_structure:
        return
    if flow._traits.is_primal_dual:
        cause = f"its trajectory needs the eigenvalues of a dense matrix of order {size:,}"
        require_quick(name, size**2 * (_EIGENVALUE_WORK * size + model.count), cause)
    if stepper.is_dense:
        cause = f"{name} forms dense matrices. Explicit steps form none of their own. {REMEDY}"
        require_memory(dense_bytes(size, model.count), cause)


def _require_scalar_merit(model: Model, flow: Flow, x: Array) -> None:
    def merit(x: Array) -> Array:
        values = model.values(x)
        by_field = flow._traits.by_field
        state = flow._start(model, x, None) if by_field else State(x, flow.initial(*values))
        p = flow._parameters(jnp.zeros((), x.dtype), state)
        return flow.merit(*values, jax.tree.map(jnp.asarray, p))

    if (shape := jax.eval_shape(merit, x).shape) != ():
        raise ValueError(
            f"The merit of this {type(flow).__name__} has the shape {shape}. It must be a scalar, "
            "so check that its schedule returns one. A parameter of your own flow varies over a "
            "batch only if its field is declared as `float`."
        )
