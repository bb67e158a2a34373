"""One damped step of the primal-dual flow: move the path on, take a Newton step, look around."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._diagnosis import inspect_violation, is_unbounded
from .._flows.base import Parameters, State
from .._flows.kkt import Conditions, Linearisation
from .._flows.primal_dual import pack, unpack
from .._linalg.arrays import largest, only_if, scattered
from .._linalg.system import Symmetric, bounded_solve
from .._model import Duals
from .._optimality import judge, within
from .._run import Run
from .._status import Ending, first_ending
from .line_search import Newton, Trial, search
from .path import History, gap_aim, move_on, rescale

_FIRST_SHIFT = 1e-2
# The longest step, in sizes of the variables; it grows while the line search has no complaint.
_RADIUS = 5.0
# Negative curvature is followed once the Newton step is this short.
_ESCAPE = 1e-2
_PATIENCE = 8


class Memory(NamedTuple):
    """What the safeguards remember.

    Attributes:
        shift: The last δ that was added to the Hessian.
        radius: The limit on the next Newton step.
        escape: How short that step must be for negative curvature to be tried.
        norms: The last values of ‖R‖.
        idle: How many steps in a row have done nothing.
    """

    shift: Array
    radius: Array
    escape: Array
    norms: Array
    idle: Array


class Iterate(NamedTuple):
    """The solver's state. diffrax wants floats, so flags and counts are floats too."""

    state: State
    history: History
    memory: Memory
    step: Array
    ending: Array


def start(run: Run, state: State) -> Iterate:
    zero = jnp.zeros((), state.x.dtype)
    history = History(zero + jnp.inf, zero + jnp.inf, zero)
    memory = Memory(zero, zero + 2 * _RADIUS, zero + _ESCAPE, jnp.zeros(2, zero.dtype), zero)
    return Iterate(state, history, memory, zero, zero + int(Ending.RUNNING))


def parameters(run: Run, now: Iterate) -> Parameters:
    return now.state.evolving


def advance(run: Run, now: Iterate, longest: Array) -> Iterate:
    model, memory, eps = run.model, now.memory, run.model.eps
    kkt, point, old_path = unpack(model, *now.state)
    at = kkt.linearise(point.x, point.y, getattr(run.flow, "_structure", None))
    kkt, point, path, at, history = rescale(kkt, point, old_path, at, now.history)
    norms = jnp.where(history.rescales > now.history.rescales, 0, memory.norms)
    path, history = move_on(kkt, point, path, at, history, run.tol, now.step)

    matrix, residual = kkt.matrix(point, path, at), kkt.residual_at(point, path, at)
    first_shift = jnp.where(memory.shift > 0, jnp.maximum(memory.shift / 4, eps), _FIRST_SHIFT)
    rhs = kkt.reduced(point, path, at, residual)
    factor, shift, move = bounded_solve(matrix, rhs, first_shift, memory.radius)
    length, norm = largest(move), largest(*residual)
    way_out = lax.cond(
        (shift > 0) & (length <= memory.escape),
        lambda: _negative_curvature(matrix, factor, shift, at, move),
        lambda: jnp.zeros_like(move),
    )
    escaping = jnp.any(way_out != 0)
    newton = Newton(at, residual, move, way_out, lambda rhs: matrix.solve(factor, rhs))
    reference = jnp.where(escaping, 0, jnp.maximum(norm, jnp.max(norms)))
    found = search(kkt, point, path, newton, reference, longest)

    moved = found.step * jnp.where(escaping, 1, length) > eps**0.75
    idle = ~moved & ~(found.norm < 0.9 * norm) & (path.mu == old_path.mu)
    unsettled = (escaping | (shift > 0) & (length > memory.escape)) & (found.step > 0)
    # An escape that was cut short cut the Newton step too, which must now have its turn.
    escape = jnp.where(
        escaping, _ESCAPE * found.step**2, jnp.minimum(4 * memory.escape + eps, _ESCAPE)
    )
    memory = Memory(
        jnp.where(found.step > 0, jnp.where(shift > 0, shift, memory.shift), 100 * first_shift),
        jnp.where(found.full, jnp.minimum(10 * memory.radius, 1e6), _RADIUS),
        escape,
        jnp.stack([norm, norms[0]]),
        jnp.where(idle, memory.idle + 1, 0),
    )
    ending, lowest = _review(run, kkt, found, unsettled)
    ending = first_ending(
        (ending != Ending.RUNNING, ending), (memory.idle >= _PATIENCE, Ending.STALLED)
    )
    # Where the violation is flat to second order, only a probe can show the way down.
    point = found.point._replace(x=jnp.where(length <= eps**0.4, lowest, found.point.x))
    return Iterate(
        pack(point, path, kkt.weights), history, memory, found.step, ending.astype(norm.dtype)
    )


def _negative_curvature(
    matrix: Symmetric, factor: Array, shift: Array, at: Linearisation, move: Array
) -> Array:
    """A direction in which the merit curves down, by inverse iteration; zero if there is none."""

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = matrix.solve(factor, carry[0])
        top = largest(image)
        vector = image / top
        return vector, jnp.sum(vector * carry[0]) / top - shift * jnp.sum(vector**2)

    first = jnp.where(at.size > 0, scattered(move), 0), jnp.zeros_like(shift)
    vector, curvature = lax.fori_loop(0, 30, iterate, first)
    eps = float(jnp.finfo(move.dtype).eps)
    noise = eps**0.5 + 100 * eps * jnp.sum((jnp.abs(matrix.diagonal()) + shift) * vector**2)
    return jnp.where(curvature < -noise, jnp.where(jnp.sum(vector * move) < 0, -vector, vector), 0)


def _review(run: Run, kkt: Conditions, found: Trial, unsettled: Array) -> tuple[Array, Array]:
    """The ending that a new point calls for, and the least violated point that was probed."""
    model, tol, point, x = run.model, run.tol, found.point, found.point.x
    excess = jnp.where(kkt.has_slack, jnp.maximum(found.c, 0), found.c)

    def optimal() -> Array:
        return within(judge(model, x, kkt.duals(point), tol, False)[1], 0.9 * tol)

    # The scaled violation must be small too, or a constraint in tiny units would go unheeded.
    gap = largest(point.s * point.y, kkt.distance(x) * point.z)
    plausible = ~unsettled & (largest(excess) <= tol) & (gap <= gap_aim(kkt, tol))
    is_optimal = only_if(plausible, optimal)

    def inspect() -> tuple[Array, Array]:
        count, weights = model.eq_layout.size, kkt.weights.constraints
        padded = jnp.concatenate([weights[count:], jnp.zeros(model.limits.size, x.dtype)])
        rest = inspect_violation(model, x, Duals(weights[:count], padded), keep_bounds=True)
        return rest.least, rest.lowest

    suspect = (largest(point.y) > 10) & (largest(excess / kkt.weights.constraints) > tol)
    is_infeasible, lowest = lax.cond(suspect & ~unsettled, inspect, lambda: (jnp.array(False), x))
    ending = first_ending(
        (is_unbounded(model, run.start, x, tol), Ending.UNBOUNDED),
        (is_optimal, Ending.OPTIMAL),
        (is_infeasible, Ending.INFEASIBLE),
    )
    return ending, lowest
