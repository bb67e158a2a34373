"""A request on the flat model, and the start of its run."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._backend import Array, choose, is_jax, xp
from .._checks import tracing
from .._flows.base import Flow, State
from .._flows.size import REMEDY, dense_cost, require_quick, warn_if_slow, with_structure
from .._linalg.arrays import all_finite, without_derivatives
from .._linalg.resources import dense_bytes, require_memory
from .._model import first_order
from .._model.large_constants import require_room_in_program
from .._model.layout import Layout, flatten
from .._model.model import Duals, Model
from .._model.perturbation import regular_point
from .._model.structure import structure_of
from .._model.traced import Traced
from .._stepping.base import Limits, Progress, Stepping
from .._stepping.clock import Clock, set_clock
from .._stepping.run import Run
from .request import Request
from .sweeps import require_single

# A record holds at most this many numbers.
_BUFFER_NUMBERS = 2**24
# The eigenvalues of a dense matrix take about this many multiplications, times its order cubed.
_EIGENVALUE_WORK = 5


class Task(NamedTuple):
    """`spent` is the part of `max_steps` that earlier runs of the same solve have used."""

    model: Model
    flow: Flow
    stepping: Stepping
    x: Array
    warm: Duals | None
    tol: Array
    t1: Array | None
    times: Array | None
    max_steps: int
    capacity: int
    spent: int | Array
    in_slices: bool = False

    def begin(self, differentiable: bool = False) -> Progress:
        model, flow, open_ended = self.model, self.flow, self.t1 is None
        state, pauses = flow._start(model, self.x, self.warm), open_ended and self.stepping._pauses
        clock = set_clock(
            *without_derivatives((model, flow, state.x, self.tol)), open_ended, pauses
        )
        run = self.run(clock, differentiable)
        return self.stepping._begin(run, state, self.capacity, self.times)

    def should_restart_exactly(self, steps: int, elapsed: float, seconds_left: float) -> bool:
        """Whether limited memory has taken as long as the exact Hessian would, which still can.

        The choice between them knows nothing of conditioning. This bounds what a wrong one costs.
        """
        has_steps = 2 * (self.spent + steps) <= self.max_steps
        seconds = min(elapsed, seconds_left / 2)
        return has_steps and first_order.is_exact_affordable(self.model.functions, seconds)

    def run(self, clock: Clock, differentiable: bool = False) -> Run:
        kind = self.t1 is None, differentiable, self.in_slices
        return Run(self.model, self.flow, self.x, self.tol, clock, None, *kind)

    def advance(self, now: Progress, pause: Any = None, differentiable: bool = False) -> Progress:
        run = self.run(now.clock, differentiable)
        return self.stepping._advance(run, now, Limits(self.max_steps - self.spent, self.t1, pause))


def prepare(
    request: Request,
    model: Model,
    x: Array,
    warm: Duals | None,
    spent: Array = 0,
    seconds: float = math.inf,
    hessian: str | None = None,
) -> Task:
    """Return the task for a model with its units.

    Raise `ValueError` if the method cannot take the model, or not one step within `seconds`.
    `hessian` overrules the flow's option of that name.
    """
    flow, stepping = request.flow, request.stepping
    require_room(flow, stepping, model)
    if isinstance(model.functions, Traced):
        require_room_in_program(model.functions.graph)

    def number(value: Any) -> Array:
        return (jnp if is_jax(x) else xp).asarray(value).astype(model.dtype)

    def cast(leaf: Any) -> Any:
        is_number = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return number(leaf) if is_number else leaf

    flow, stepping = jax.tree.map(cast, (flow, stepping))
    stepping = stepping._at_size(flow, x.size)._on(request.problem, request.args)
    tol, t1, times = jax.tree.map(number, (request.tol, request.t1, request.times))
    if t1 is not None and times is not None:
        times = xp.minimum(times, t1)
    portable = stepping._is_portable
    if portable:
        hessian = hessian or flow._traits.hessian
        functions = first_order.prepared(model.functions, model.clip(x), hessian, seconds)
        model = dataclasses.replace(model, functions=functions)
    elif is_jax(x):
        require_single((request.flow, request.stepping))
        if stepping._uses_structure(flow, x.size) or flow._uses_structure(model):
            model, name = with_structure(model, x), f"`{type(flow).__name__}`"
            if stepping._uses_structure(flow, x.size):
                warn_if_slow(f"{name} with this `stepping`", *dense_cost(model))
            elif flow._traits.is_newton:
                require_quick(name, *dense_cost(model))
        if t1 is None:
            x = regular_point(model, x)
        with tracing(f"a schedule or function of this {type(flow).__name__}"):
            flow = flow._fit(model, x)
            _require_scalar_merit(model, flow, x)
    elif seconds < math.inf and (
        stepping._uses_structure(flow, x.size) or flow._uses_structure(model)
    ):
        graph = model.functions.graph  # type: ignore[attr-defined]
        structure = structure_of(graph, [None] * len(graph.data))
        first_order.require_time_for_exact(structure, True, seconds, REMEDY)
    capacity = 0
    if request.records:
        width = 2 * (x.size + model.count + model.limits.size)
        capacity = max(min(request.capacity, _BUFFER_NUMBERS // width), 3)
    return Task(model, flow, stepping, x, warm, tol, t1, times, request.max_steps, capacity, spent)


def require_room(flow: Flow, stepping: Stepping, model: Model) -> None:
    """Refuse a method whose matrices are dense whatever the problem, if they are too large."""
    size, name = model.unit.size, f"`{type(flow).__name__}` with this `stepping`"
    if stepping._uses_structure(flow, size):
        return
    if flow._traits.is_primal_dual:
        cause = f"its trajectory needs the eigenvalues of a dense matrix of order {size:,}"
        require_quick(name, size**2 * (_EIGENVALUE_WORK * size + model.count), cause)
    if stepping._at_size(flow, size)._is_dense(flow):
        cause = f"{name} forms dense matrices. Explicit steps form none of their own. {REMEDY}"
        require_memory(dense_bytes(size, model.count), cause)


def _require_scalar_merit(model: Model, flow: Flow, x: Array) -> None:
    def merit(x: Array) -> Array:
        values = model.values(x)
        p = flow._parameters(jnp.zeros((), x.dtype), State(x, flow.initial(*values)))
        return flow.merit(*values, jax.tree.map(jnp.asarray, p))

    if (shape := jax.eval_shape(merit, x).shape) != ():
        raise ValueError(
            f"The merit of this {type(flow).__name__} has the shape {shape}. It must be a scalar, "
            "so check that its schedule returns one. A parameter of your own flow varies over a "
            "batch only if its field is declared as `float`."
        )


def starting_point(request: Request, model: Model, x0: Array) -> tuple[Array, Duals | None]:
    """`x0`, or the point and the multipliers of the warm start."""
    if request.warm is None:
        return x0, None
    x, multipliers, success = request.warm
    layouts = model.x_layout, model.eq_layout, model.ineq_layout
    if tuple(map(Layout.of, (x, multipliers.eq, multipliers.ineq))) != layouts:
        raise ValueError(
            "`warm_start` has other variables or constraints than this problem. Pass a solution "
            "of the same problem, or only its `x` as `x0`."
        )
    bounds = [multipliers.lower if side < 0 else multipliers.upper for side in model.sides]
    x = flatten(x, model.dtype)
    h = xp.where(model.present, flatten([multipliers.ineq, bounds], model.dtype), 0)
    duals = Duals(flatten(multipliers.eq, model.dtype), h)
    # The multipliers of a failed run mean little, and its point may not be finite.
    duals = choose(success, duals, jax.tree.map(xp.zeros_like, duals))
    return xp.where(all_finite(x), x, x0), duals
