"""One damped step of the primal-dual flow: move the path on, take a Newton step, look around."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._diagnosis import inspect_violation, is_unbounded
from .._flows.base import Parameters, State
from .._flows.kkt import Conditions, Linearisation, Path, Point, Weights
from .._flows.primal_dual import constraint_scale, pack, reciprocal, unpack
from .._linalg import choose, cholesky_solve, largest, matmul, scattered, bounded_solve
from .._model import Duals
from .._optimality import judge, objective_scale, within
from .._run import Run
from .._status import Ending, first_ending
from .line_search import Trial, search

NEAR = 30.0
MU_FACTOR = 0.2
MU_POWER = 1.5
SIGMA_FACTOR = 0.2
RADIUS = 5.0
STRAY = 0.01
STRAY_F = 0.25
MISSCALED = 30.0
MAX_RESCALES = 100
FIRST_SHIFT = 1e-2
SHIFT_DECAY = 4.0
ESCAPE = 1e-2
VIOL_PROGRESS = 0.5
PATIENCE = 8
FLOOR = 0.5
FIRST_RADIUS = 10.0
GROW = 10.0
MAX_RADIUS = 1e6
JAM = 0.9
NEAR_JAM = 1.0
ESC_POW = 2.0
ESC_BACK = 4.0
GAP = 0.1
FIRST_STEP = 0.0
RUNAWAY = 0.1
FLOOR2 = 1.25


class Memory(NamedTuple):
    """What the safeguards remember.

    Attributes:
        shift: The last δ that was added to the Hessian.
        path_violation: The violation when the point was last near the path.
        last_violation: The violation before the last step.
        norms: The last values of ‖R‖.
        rescales: How often the weights have changed.
        escape: How short a Newton step must be for negative curvature to be tried.
        idle: How many steps in a row have done nothing.
    """

    shift: Array
    path_violation: Array
    last_violation: Array
    norms: Array
    rescales: Array
    idle: Array
    radius: Array
    escape: Array


class Iterate(NamedTuple):
    """The solver's state. diffrax wants floats, so flags and counts are floats too."""

    state: State
    memory: Memory
    step: Array
    ending: Array


def start(run: Run, state: State) -> Iterate:
    zero = jnp.zeros((), state.x.dtype)
    unknown = zero + jnp.inf
    memory = Memory(zero, unknown, unknown, jnp.zeros(2, zero.dtype), zero, zero, zero + FIRST_RADIUS, zero + ESCAPE)
    return Iterate(state, memory, zero + FIRST_STEP, zero + int(Ending.RUNNING))


def parameters(run: Run, now: Iterate) -> Parameters:
    return now.state.evolving


def advance(run: Run, now: Iterate, longest: Array) -> Iterate:
    model, memory = run.model, now.memory
    kkt, point, path = unpack(model, *now.state)
    at = kkt.linearise(point.x, point.y)
    kkt, point, path, at, memory = _rescale(kkt, point, path, at, memory)
    path, memory = _move_path(kkt, point, path, at, memory, run.tol, now.step)

    matrix, residual = kkt.matrix(point, path, at), kkt.residual_at(point, path, at)
    first_shift = jnp.where(memory.shift > 0, memory.shift / SHIFT_DECAY, FIRST_SHIFT)
    rhs = kkt.reduced(point, path, at, residual)
    factor, shift, sized = bounded_solve(matrix, rhs, jnp.maximum(first_shift, model.eps), memory.radius)

    def solve(rhs: Array) -> Array:
        return cholesky_solve(factor, rhs)

    move, length = kkt.expand(point, path, at, residual, sized), largest(sized)
    way_out = lax.cond(
        (shift > 0) & (length <= memory.escape),
        lambda: _negative_curvature(matrix, factor, at, move),
        lambda: jnp.zeros_like(point.x),
    )
    escaping = jnp.any(way_out != 0)
    norm = largest(*residual)
    reference = jnp.where(escaping, 0, jnp.maximum(norm, jnp.max(memory.norms)))
    found = search(kkt, point, path, at, residual, move, way_out, solve, reference, longest)

    unsettled = (escaping | (shift > 0) & (length > memory.escape)) & (found.step > 0)
    moved = found.step * jnp.where(escaping, 1, length) > model.eps**0.75
    idle = ~moved & ~(found.norm < 0.9 * norm) & (path.mu == now.state.evolving["mu"])
    memory = memory._replace(
        shift=jnp.where(found.step > 0, jnp.where(shift > 0, shift, memory.shift), 100 * first_shift),
        radius=jnp.where(found.full, jnp.minimum(GROW * memory.radius, MAX_RADIUS), RADIUS),
        norms=jnp.stack([norm, memory.norms[0]]),
        idle=jnp.where(idle, memory.idle + 1, 0),
        escape=jnp.where(escaping, ESCAPE * found.step**ESC_POW, jnp.minimum(ESC_BACK * memory.escape + model.eps, ESCAPE)),
    )
    point, ending = _review(run, kkt, found, unsettled, length <= model.eps**0.4)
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
    a, b = correction(slope), correction(constraint_scale(at))
    changed = (a != 1) | jnp.any(b != 1)
    kkt = Conditions(kkt.model, Weights(a * kkt.weights.objective, b * kkt.weights.constraints))
    # An objective that keeps growing steeper may be running away from the constraints.
    least = jnp.minimum(path.sigma, kkt.model.eps**0.6)
    sigma = jnp.where(a < 1, jnp.maximum(path.sigma * RUNAWAY, least), path.sigma)
    point = Point(point.x, b * point.s, a / b * point.y, a * point.z)
    at = Linearisation(
        at.size, a * at.f, b * at.c, a * at.gradient, b[None] * at.jacobian, a * at.hessian
    )
    memory = memory._replace(
        rescales=memory.rescales + changed,
        path_violation=jnp.where(changed, jnp.inf, memory.path_violation),
        last_violation=jnp.where(changed, jnp.inf, memory.last_violation),
        norms=jnp.where(changed, 0, memory.norms),
    )
    return kkt, point, Path(path.mu, sigma, a / b * path.shift), at, memory


def _move_path(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, memory: Memory, tol: Array, step: Array
) -> tuple[Path, Memory]:
    """Near the path, lower μ and σ, and let λ follow y if the violation has fallen."""
    eps = kkt.model.eps
    r = kkt.residual_at(point, path, at)
    violation, force = largest(at.c + point.s), jnp.maximum(1, largest(matmul(jnp.abs(at.jacobian), jnp.abs(point.y))))
    dual = largest(r.dual, r.slack, r.bound) / force
    near = jnp.maximum(dual, largest(r.primal)) <= jnp.maximum(jnp.where(step >= JAM, NEAR, NEAR_JAM) * path.mu, eps**0.6)
    fell = violation <= jnp.maximum(VIOL_PROGRESS * memory.path_violation, 100 * eps)

    mu = jnp.minimum(MU_FACTOR * path.mu, path.mu**MU_POWER)
    mu = jnp.maximum(mu, jnp.maximum(jnp.minimum(_gap_aim(kkt, tol) / 10, path.mu / 10), eps**1.5))
    # Only a violation that will not fall justifies a σ at which the Newton system loses digits.
    floor = jnp.minimum(path.sigma, jnp.where(near & ~fell, eps**FLOOR2, eps**FLOOR))
    strayed = (violation > STRAY) & (violation > memory.last_violation)
    factor = jnp.where(near, jnp.where(fell, SIGMA_FACTOR, 0.1), jnp.where(strayed, STRAY_F, 1))
    sigma = jnp.maximum(factor * path.sigma, floor)
    path = Path(jnp.where(near, mu, path.mu), sigma, jnp.where(near & fell, point.y, path.shift))
    path_violation = jnp.where(near, violation, memory.path_violation)
    return path, memory._replace(path_violation=path_violation, last_violation=violation)


def _gap_aim(kkt: Conditions, tol: Array) -> Array:
    """The scaled complementarity to reach: also near `tol` in the user's units, within reason."""
    least = jnp.maximum(tol / 1e4, jnp.minimum(100 * kkt.model.eps, tol))
    return jnp.clip(10 * tol * kkt.weights.objective, least, jnp.maximum(least, GAP * tol))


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
    run: Run, kkt: Conditions, found: Trial, unsettled: Array, resting: Array
) -> tuple[Point, Array]:
    """The ending, and the point to go on from: one beside a flat saddle of the violation."""
    model, tol, point, c, x = run.model, run.tol, found.point, found.c, found.point.x
    excess = jnp.where(kkt.has_slack, jnp.maximum(c, 0), c)

    def optimal() -> Array:
        return within(judge(model, x, kkt.duals(point), tol, False)[1], 0.9 * tol)

    # The scaled violation must be small too, or a constraint in tiny units would go unheeded.
    gap = largest(point.s * point.y, kkt.distance(x) * point.z)
    plausible = ~unsettled & (largest(excess) <= tol) & (gap <= _gap_aim(kkt, tol))
    is_optimal = lax.cond(plausible, optimal, lambda: jnp.array(False))

    def inspect() -> tuple[Array, Array]:
        count, weights = model.eq_layout.size, kkt.weights.constraints
        padded = jnp.concatenate([weights[count:], jnp.zeros(model.limits.size, x.dtype)])
        rest = inspect_violation(model, x, Duals(weights[:count], padded), keep_bounds=True)
        return rest.least, rest.lowest

    pressed = largest(point.y) > 10
    violated = largest(excess / kkt.weights.constraints) > tol
    is_infeasible, lowest = lax.cond(
        pressed & violated & ~unsettled, inspect, lambda: (jnp.array(False), x)
    )
    ending = first_ending(
        (is_unbounded(model, run.start, x, tol), Ending.UNBOUNDED),
        (is_optimal, Ending.OPTIMAL),
        (is_infeasible, Ending.INFEASIBLE),
    )
    return point._replace(x=jnp.where(resting, lowest, x)), ending
