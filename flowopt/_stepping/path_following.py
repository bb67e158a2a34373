"""One damped step of the primal-dual flow: move the path on, take a Newton step, look around."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._diagnosis import inspect_violation, is_unbounded
from .._flows.base import Parameters, State
from .._flows.kkt import Conditions, Linearisation, Path, Point, Weights
from .._flows.primal_dual import constraint_scale, pack, reciprocal, unpack
from .._linalg import choose, cholesky_solve, largest, matmul, scattered, shifted_cholesky
from .._model import Duals
from .._optimality import judge, objective_scale, within
from .._run import Run
from .._status import Ending, first_ending
from .line_search import search

NEAR = 10.0
MU_FACTOR = 0.2
MU_POWER = 1.5
SIGMA_FACTOR = 0.2
SIGMA_ERR = 1.0
MISSCALED = 100.0
MAX_RESCALES = 30
FIRST_SHIFT = 1e-2
SHIFT_DECAY = 4.0
ESCAPE = 1e-2
SHIFT_PROGRESS = 0.9
VIOL_PROGRESS = 0.5
PATIENCE = 8


class Memory(NamedTuple):
    """What the safeguards remember.

    Attributes:
        shift: The last δ that was added to the Hessian.
        error: The KKT error when λ last moved.
        violation: The violation when μ last moved.
        norms: The last values of ‖R‖.
        rescales: How often the weights have changed.
        idle: How many steps in a row have done nothing.
    """

    shift: Array
    error: Array
    violation: Array
    norms: Array
    rescales: Array
    idle: Array


class Iterate(NamedTuple):
    """The solver's state. diffrax wants floats, so flags and counts are floats too."""

    state: State
    memory: Memory
    step: Array
    ending: Array


def start(run: Run, state: State) -> Iterate:
    zero = jnp.zeros((), state.x.dtype)
    memory = Memory(zero, zero + jnp.inf, zero + jnp.inf, jnp.zeros(2, zero.dtype), zero, zero)
    return Iterate(state, memory, zero, zero + int(Ending.RUNNING))


def parameters(run: Run, now: Iterate) -> Parameters:
    return now.state.evolving


def advance(run: Run, now: Iterate, longest: Array) -> Iterate:
    model, memory = run.model, now.memory
    kkt, point, path = unpack(model, *now.state)
    at = kkt.linearise(point.x, point.y)
    kkt, point, path, at, memory = _rescale(kkt, point, path, at, memory)
    path, memory = _move_path(kkt, point, path, at, memory, run.tol)

    matrix = kkt.matrix(point, path, at)
    first_shift = jnp.where(memory.shift > 0, memory.shift / SHIFT_DECAY, FIRST_SHIFT)
    factor, shift = shifted_cholesky(matrix, jnp.maximum(first_shift, model.eps))
    residual = kkt.residual_at(point, path, at)

    def solve(rhs: Array) -> Array:
        return cholesky_solve(factor, rhs)

    move = kkt.direction(point, path, at, residual, solve)
    length = largest(move.x / jnp.where(at.size > 0, at.size, 1))
    way_out = lax.cond(
        (shift > 0) & (length <= ESCAPE),
        lambda: _negative_curvature(matrix, factor, at, move),
        lambda: jnp.zeros_like(point.x),
    )
    escaping = jnp.any(way_out != 0)
    norm = largest(*residual)
    reference = jnp.where(escaping, 0, jnp.maximum(norm, jnp.max(memory.norms)))
    found = search(kkt, point, path, at, residual, move, way_out, solve, reference, longest)

    moved = found.step * jnp.where(escaping, 1, length) > 10 * model.eps
    idle = ~moved & ~(found.norm < 0.9 * norm) & (path.mu == now.state.evolving["mu"])
    memory = memory._replace(
        shift=jnp.where(found.step > 0, jnp.where(shift > 0, shift, memory.shift), 100 * first_shift),
        norms=jnp.stack([norm, memory.norms[0]]),
        idle=jnp.where(idle, memory.idle + 1, 0),
    )
    unsettled = (escaping | (shift > 0) & (length > ESCAPE)) & (found.step > 0)
    point, ending = _review(run, kkt, found.point, path, found.c, found.error, unsettled)
    ending = first_ending((ending != Ending.RUNNING, ending), (memory.idle >= PATIENCE, Ending.STALLED))
    return Iterate(pack(point, path, kkt.weights), memory, found.step, ending.astype(norm.dtype))


def _rescale(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, memory: Memory
) -> tuple[Conditions, Point, Path, Linearisation, Memory]:
    """Weight anew each function whose slope is now far from 1."""
    allowed = memory.rescales < MAX_RESCALES

    def correction(scale: Array) -> Array:
        wrong = allowed & ((scale > MISSCALED) | (scale < 1 / MISSCALED))
        return jnp.where(wrong, reciprocal(scale), 1)

    slope = largest(at.gradient)
    # A small slope may only mean that a free minimum is near, which the slope nearby tells.
    slope = lax.cond(
        slope < 1 / MISSCALED,
        lambda: jnp.maximum(slope, objective_scale(kkt.model, point.x).change * kkt.weights.objective),
        lambda: slope,
    )
    a, b = correction(slope), correction(constraint_scale(at.c, at.jacobian))
    changed = (a != 1) | jnp.any(b != 1)
    kkt = Conditions(kkt.model, Weights(a * kkt.weights.objective, b * kkt.weights.constraints))
    point = Point(point.x, b * point.s, a / b * point.y, a * point.z)
    at = Linearisation(
        at.size, a * at.f, b * at.c, a * at.gradient, b[None] * at.jacobian, a * at.hessian
    )
    memory = memory._replace(
        rescales=memory.rescales + changed,
        error=jnp.where(changed, jnp.inf, memory.error),
        violation=jnp.where(changed, jnp.inf, memory.violation),
        norms=jnp.where(changed, 0, memory.norms),
    )
    return kkt, point, path._replace(shift=a / b * path.shift), at, memory


def _move_path(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, memory: Memory, tol: Array
) -> tuple[Path, Memory]:
    """Lower μ and σ, and let λ follow y, as far as the point has earned."""
    eps = kkt.model.eps
    r = kkt.residual_at(point, path, at)
    error, violation = kkt.error(point, at.c, r.dual), largest(at.c + point.s)
    force = jnp.maximum(1, largest(point.y))
    norm = jnp.maximum(largest(r.dual, r.slack, r.bound) / force, largest(r.primal))
    near = norm <= jnp.maximum(NEAR * path.mu, eps**0.6)

    mu = jnp.minimum(MU_FACTOR * path.mu, path.mu**MU_POWER)
    mu = jnp.maximum(mu, jnp.maximum(jnp.minimum(tol / 100, path.mu / 10), eps**1.5))
    improved = error <= SHIFT_PROGRESS * memory.error
    fell = violation <= jnp.maximum(VIOL_PROGRESS * memory.violation, 100 * eps)
    floor = jnp.minimum(path.sigma, eps**0.5)
    sigma = jnp.where(near, SIGMA_FACTOR * path.sigma, path.sigma)
    sigma = jnp.maximum(jnp.minimum(sigma, SIGMA_ERR * error), floor)
    sigma = jnp.where(near & ~fell, jnp.maximum(jnp.minimum(sigma, path.sigma / 10), eps**1.25), sigma)
    follow = improved | near & fell
    path = Path(jnp.where(near, mu, path.mu), sigma, jnp.where(follow, point.y, path.shift))
    return path, memory._replace(
        error=jnp.where(improved, error, memory.error),
        violation=jnp.where(near, violation, memory.violation),
    )


def _negative_curvature(matrix: Array, factor: Array, at: Linearisation, move: Point) -> Array:
    """A direction in which the merit curves down, by inverse iteration; zero if there is none."""

    def iterate(_: Array, vector: Array) -> Array:
        vector = cholesky_solve(factor, vector)
        return vector / largest(vector)

    vector = lax.fori_loop(0, 30, iterate, jnp.where(at.size > 0, scattered(at.size), 0))
    eps = float(jnp.finfo(vector.dtype).eps)
    noise = 100 * eps * jnp.sum(jnp.abs(vector) * matmul(jnp.abs(matrix), jnp.abs(vector)))
    curved = jnp.sum(vector * matmul(matrix, vector)) < -noise - eps**0.5
    direction = at.size * vector
    return jnp.where(curved, jnp.where(jnp.sum(direction * move.x) < 0, -direction, direction), 0)


def _review(
    run: Run, kkt: Conditions, point: Point, path: Path, c: Array, error: Array, unsettled: Array
) -> tuple[Point, Array]:
    """The ending, and the point to go on from: one beside a flat saddle of the violation."""
    model, tol, x = run.model, run.tol, point.x
    excess = jnp.where(kkt.has_slack, jnp.maximum(c, 0), c)

    def optimal() -> Array:
        return within(judge(model, x, kkt.duals(point), tol, False)[1], 0.9 * tol)

    # The scaled violation must be small too, or a constraint in tiny units would go unheeded.
    plausible = ~unsettled & (largest(excess) <= tol) & (error <= 1e3 * tol)
    is_optimal = lax.cond(plausible, optimal, lambda: jnp.array(False))

    def inspect() -> tuple[Array, Array]:
        count, weights = model.eq_layout.size, kkt.weights.constraints
        padded = jnp.concatenate([weights[count:], jnp.zeros(model.limits.size, x.dtype)])
        rest = inspect_violation(model, x, Duals(weights[:count], padded), keep_bounds=True)
        return rest.least, rest.lowest

    pressed = path.sigma * largest(point.y) > 10 * path.sigma
    violated = largest(excess / kkt.weights.constraints) > tol
    is_infeasible, lowest = lax.cond(
        pressed & violated & ~unsettled, inspect, lambda: (jnp.array(False), x)
    )
    ending = first_ending(
        (is_unbounded(model, run.start, x, tol), Ending.UNBOUNDED),
        (is_optimal, Ending.OPTIMAL),
        (is_infeasible, Ending.INFEASIBLE),
    )
    return point._replace(x=lowest), ending
