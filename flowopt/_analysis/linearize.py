"""The function `linearize`, which gives a flow's Jacobian and spectrum at the end of a run."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array
from .._checks import format_count, is_traced, require_instance
from .._drivers.solve import read_request
from .._execute import compiling
from .._execute.request import Request
from .._execute.sweeps import require_single
from .._execute.warm_start import starting_point
from .._flows.base import Flow, Parameters, State, cast_parameters
from .._flows.multiplier import MultiplierFlow
from .._flows.primal_dual import PrimalDualFlow
from .._flows.size import with_structure
from .._formatting import format_numbers, text_table
from .._linalg.arrays import probe_vector
from .._linalg.blocks import jacfwd_in_blocks
from .._linalg.resources import dense_bytes, require_memory
from .._model.layout import Layout, flatten
from .._model.model import Duals, Model, build_model
from .._model.names import named_entries
from .._model.problem import Problem, PyTree
from .._model.rescaling import point_to_user, with_scale
from .._model.scale import with_estimated_units
from .._solution import Solution
from . import spectrum

# The two sides of a kink are looked at this many machine epsilons from the state.
_ROUNDINGS = 4
# Two Jacobians differ if some row does by this fraction of its largest entry.
_DIFFERENT = 1e-2
# A run has ended near rest if Newton's step to it is below this fraction of the state.
_NEAR = 1e-2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """The result of `linearize`, whose docstring describes the fields."""

    matrix: np.ndarray
    eigenvalues: np.ndarray
    rate: float
    largest_euler_step: float
    neutral: int
    state: PyTree
    names: list[str]

    def __repr__(self) -> str:
        rows = [
            ["eigenvalues", format_numbers(self.eigenvalues)],
            ["rate", f"{self.rate:.6g} (unstable)" if self.rate < 0 else f"{self.rate:.6g}"],
            ["largest_euler_step", f"{self.largest_euler_step:.6g}"],
        ]
        if self.neutral:
            rows.append(["neutral", format_count(self.neutral, "direction")])
        return text_table(f"Linearization of order {len(self.matrix):,}", rows)


def linearize(
    problem: Problem, flow: Flow, sol: Solution, *, args: tuple[PyTree, ...] = ()
) -> Linearization:
    """Linearise a flow at the end of a run, and predict its rate and Euler's stability.

    The Jacobian is over the whole state: `x`, and the parameters that evolve with it. A schedule is
    frozen at its value in `sol.parameters`. Beside a kink, such as that of a penalty on its
    constraint, the derivatives are those of the side on which the run ended.

    Args:
        problem: The problem that was solved.
        flow: The flow. If it has no state of its own and no schedule that changes, `sol` may come
            from any method, or from `kkt_points`.
        sol: One solution. The predictions hold if it is near a point at which the flow rests.
        args: A tuple, passed to each function of the problem after `x`.

    Returns:
        An object with these fields. `matrix` is the Jacobian, `names` names its rows, and `state`
            is where it was taken, in the form of `Flow.init`. `eigenvalues` are complex, with the
            largest real part first. `rate` is the least of -Re λ, so the distance to rest falls
            like exp(-rate·t); it is negative at an unstable point. `largest_euler_step` is the
            least of -2 Re λ/|λ|², or 0 if no step is stable. Both leave out the `neutral`
            directions, in which λ is zero: state that stands still, or a manifold of points of
            rest. For `MultiplierFlow` they describe the multipliers, and not their logarithms.

    Raises:
        TypeError: If an argument has the wrong type, or is traced, as under `jit`.
        ValueError: If the flow has no field in time, `sol` is a batch or lacks the flow's state,
            the field has no derivative there, or the matrix would not fit in memory.

    Example:
        >>> bowl, flow = fo.Problem(lambda x: x[0] ** 2 + 5 * x[1] ** 2), fo.SafeGradientFlow()
        >>> fo.linearize(bowl, flow, fo.solve(bowl, [1.0, 1.0]))
        Linearization of order 2
          eigenvalues         [-2, -10]
          rate                2
          largest_euler_step  0.2
    """
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    require_instance("sol", sol, Solution, "flowopt.solve(problem, x0, flow)")
    if is_traced((problem, flow, sol, args)) or not compiling.is_eager():
        raise TypeError("`linearize` cannot run under `jit`, `vmap` or `grad`. Call it outside.")
    if np.ndim(sol.success):
        raise ValueError("`sol` is a batch. Linearise one of its runs, such as `sol[0]`.")
    if "Adaptive" not in flow._traits.steppings:
        raise ValueError(
            f"This {type(flow).__name__} has no field in time, and so no Jacobian: it is defined "
            f"only by the steps of `{flow._traits.steppings[0]}`."
        )
    request = read_request(problem, sol.x, flow, None, args, None, None, None, False, sol)
    require_single((request.flow, request.stepping))
    # A scaled run measured its functions' sizes at its start, and its field depends on them.
    sizes = None if sol._scale is None else sol._scale[1]
    model, x = with_scale(*build_model(problem, sol.x, request.args), problem.scale, sizes)
    state = _end_state(request, model, x, sol)
    point = np.asarray(flatten(state, model.dtype))
    require_memory(dense_bytes(point.size, 0), "`linearize` forms a dense Jacobian.")

    schedule, alternative = _frozen_schedule(flow, sol, model.dtype)
    field = _Field(request.flow, model, state, jnp.asarray(sol.t, model.dtype), schedule)
    here = field.at(point)
    _require_derivative(field, point, here)
    if alternative is not None:
        other = field._replace(schedule=alternative).at(point)
        if _jacobians_differ(other.matrix, here.matrix):
            raise _missing_state_error(flow, sorted(schedule.keys() - sol.parameters.keys()))
    modes = spectrum.nonzero_modes(here.decay, _nearer_rest(field, point, here).decay, model.eps)
    spectrum.warn_of_rounding(here.decay, modes, model.eps)
    user_x = model.x_layout.unflatten(point_to_user(model, state.x))
    units = np.ones_like(point)
    units[: x.size] = 1 if model.scaling is None else model.scaling.variables
    # The rows are in JAX's order, in which the keys of a dict are sorted.
    evolving = jax.tree.map(jnp.asarray, state.evolving)
    return Linearization(
        here.matrix * (units[:, None] / units),
        spectrum.sorted_eigenvalues(here.matrix),
        spectrum.slowest_rate(modes),
        spectrum.largest_euler_step(modes),
        point.size - modes.size,
        (user_x, evolving) if evolving else user_x,
        [*named_entries("x", user_x, "dotted"), *named_entries("", evolving, "dotted")],
    )


class _FieldValue(NamedTuple):
    """A field at one state.

    Attributes:
        velocity: The state's time derivative.
        matrix: Its Jacobian.
        decay: A matrix whose eigenvalues give the decay of what the state stands for.
        is_admitted: Whether the state is in the flow's domain.
    """

    velocity: np.ndarray
    matrix: np.ndarray
    decay: np.ndarray
    is_admitted: np.ndarray


class _Field(NamedTuple):
    """A flow's field at the time `t`, under a frozen `schedule`, on states like the `template`."""

    flow: Flow
    model: Model
    template: State
    t: Array
    schedule: Parameters

    def at(self, point: np.ndarray) -> _FieldValue:
        found = compiling.call(_evaluate, *self, point.astype(self.model.dtype), work="few steps")
        return _FieldValue(*map(np.asarray, found))


def _prepare(flow: Flow, model: Model) -> tuple[Flow, Model]:
    """Return the flow and the model as a run prepares them."""
    model = with_estimated_units(model)
    model = with_structure(model, model.start) if flow._uses_structure(model) else model
    return flow._prepare(model, model.start), model


def _evaluate(
    flow: Flow, model: Model, template: State, t: Array, schedule: Parameters, point: Array
) -> tuple[Array, ...]:
    """Return the fields of a `_FieldValue`, at a flat state that is laid out like `template`."""
    (flow, model), layout = _prepare(flow, model), Layout.of(template)

    def velocity(point: Array) -> Array:
        state = layout.unflatten(point)
        p = flow._parameters(t, state) | schedule
        x_dot, rates = flow._velocity(model, state.x, p, jax.tree.map(jnp.zeros_like, p))
        zero_rates = jax.tree.map(jnp.zeros_like, state.evolving)
        return flatten(State(x_dot, zero_rates | cast_parameters(rates, point.dtype)), point.dtype)

    state, rates = layout.unflatten(point), velocity(point)
    matrix = decay = jacfwd_in_blocks(velocity)(point)
    if isinstance(flow, MultiplierFlow):
        # As a slack constraint's λ decays, the state log λ only drifts. The Jacobian in λ is
        # similar to that in log λ plus the drift on its diagonal. An infinite bound's λ is idle.
        def on_logarithms(values: Array) -> Array:
            zero = jax.tree.map(jnp.zeros_like, state)
            return flatten(State(zero.x, zero.evolving | {"log_lambda": values}), point.dtype)

        decay += jnp.diag(on_logarithms(layout.unflatten(rates).evolving["log_lambda"]))
        decay *= 1 - on_logarithms(~model.is_present)[:, None]
    return rates, matrix, decay, flow._admits(model, state.x, flow._parameters(t, state) | schedule)


def _end_state(request: Request, model: Model, x: Array, sol: Solution) -> State:
    """Return the flow's state at `sol`, from its parameters or else from its multipliers."""
    flow = request.flow
    first = eqx.filter_eval_shape(_warm_state, flow, model, x, None)
    kept = {name: sol.parameters.get(name) for name in first.evolving}
    missing = [
        name
        for name, value in kept.items()
        if value is None or Layout.of(value) != Layout.of(first.evolving[name])
    ]
    if not missing:
        return State(x, cast_parameters(kept, model.dtype))
    if not isinstance(flow, MultiplierFlow | PrimalDualFlow):
        raise _missing_state_error(flow, missing)
    if not sol.success:
        raise ValueError(
            f"`sol` does not hold the slacks and multipliers of this {type(flow).__name__}. They "
            f"can be rebuilt only at an optimal point, and it is {sol.status}. Run to a solution."
        )
    _, duals = starting_point(request, model, x)
    return compiling.call(_warm_state, flow, model, x, duals, work="few steps")


def _warm_state(flow: Flow, model: Model, x: Array, duals: Duals | None) -> State:
    """Return the state from which a run would go on, given a solution as its warm start."""
    flow, model = _prepare(flow, model)
    state = flow._start(model, x, duals)
    if isinstance(flow, PrimalDualFlow):
        # A warm start puts σ on its floor, where its rate has a kink. A run nears that from above.
        return State(state.x, state.evolving | {"sigma": 2 * state.evolving["sigma"]})
    return state


def _frozen_schedule(
    flow: Flow, sol: Solution, dtype: np.dtype
) -> tuple[Parameters, Parameters | None]:
    """Return the values at which to freeze the schedule, and an alternative or `None`.

    A run may have paused its schedule, so the values come from `sol.parameters`, and not from
    `sol.t`. If some are missing there, the alternative differs in those, to show if they matter.
    """
    t = np.asarray(sol.t, dtype)
    first, *later = (
        cast_parameters(flow.schedule(jnp.asarray(v, dtype)), dtype) for v in (0, 1, t, 2 * t)
    )
    changing = [name for name in first if any((p[name] != first[name]).any() for p in later)]
    known = cast_parameters(
        {name: sol.parameters[name] for name in changing if name in sol.parameters}, dtype
    )
    return first | known, None if len(known) == len(changing) else later[0] | known


def _missing_state_error(flow: Flow, names: list[str]) -> ValueError:
    return ValueError(
        f"`sol.parameters` does not hold this {type(flow).__name__}'s "
        f"{', '.join(map(repr, names))}. Pass a solution that this flow found for this problem."
    )


def _require_derivative(field: _Field, point: np.ndarray, here: _FieldValue) -> None:
    """Raise `ValueError` unless the matrix is the field's derivative, on one side at least."""
    name = type(field.flow).__name__
    if not np.isfinite(point).all() or not here.is_admitted:
        raise ValueError(f"`sol` lies outside this {name}'s domain. Pass a run of that flow.")
    if not (np.isfinite(here.velocity).all() and np.isfinite(here.matrix).all()):
        raise ValueError(
            f"The field of this {name}, or its derivative, is not finite at `sol`. That is so "
            "where a flow arrives in finite time, or takes a norm or a root of zero. Linearise it "
            "at an earlier point, from a run with `t1`."
        )
    # Exactly on a kink, JAX may give the mean of the two sides, which describes neither.
    limits = np.finfo(point.dtype)
    distance = _ROUNDINGS * limits.eps * np.abs(point) + limits.tiny**0.5
    nudge = distance * np.sign(probe_vector(point))
    sides = [field.at(point + sign * nudge).matrix for sign in (-1, 1)]
    nearest = np.where(np.abs(sides[0] - here.matrix) < np.abs(sides[1] - here.matrix), *sides)
    if _jacobians_differ(nearest, here.matrix):
        raise ValueError(
            f"`sol` lies exactly on a kink of this {name}'s field, whose two sides have different "
            "Jacobians. Linearise it at a point on one side, such as the end of a run with `t1`."
        )


def _jacobians_differ(matrix: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two Jacobians differ by more than a smooth change or rounding explains."""
    sizes = np.maximum(np.abs(matrix), np.abs(other))
    rounding = np.finfo(matrix.dtype).eps ** 0.5 * max(sizes.max(), 1)
    allowed = _DIFFERENT * sizes.max(axis=1) + rounding
    return bool((np.abs(matrix - other) > allowed[:, None]).any())


def _nearer_rest(field: _Field, point: np.ndarray, here: _FieldValue) -> _FieldValue:
    """Return the field one Newton step nearer to rest, or `here` if that is not near."""
    # The step leaves out the slowest directions, in which rounding could send it anywhere.
    move, *_ = np.linalg.lstsq(here.matrix, -here.velocity, field.model.eps ** (1 / 3))
    if (np.abs(move) > _NEAR * np.maximum(np.abs(point), 1)).any():
        return here
    there = field.at(point + move)
    return there if np.isfinite(there.decay).all() else here
