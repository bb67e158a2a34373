"""The length of a damped primal-dual step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._flows.kkt import Conditions, Linearisation, Path, Point, Residual
from .._linalg import Solve, all_finite, choose, largest, matmul
from .._model import Model

KEEP = 0.01
CONTRACTION = 0.9


class Trial(NamedTuple):
    """A point, the step that led to it, its constraints and ‖R‖."""

    point: Point
    step: Array
    full: Array
    c: Array
    norm: Array


def search(
    kkt: Conditions,
    point: Point,
    path: Path,
    at: Linearisation,
    residual: Residual,
    move: Point,
    way_out: Array,
    solve: Solve,
    reference: Array,
    longest: Array,
) -> Trial:
    """Take the longest step that lowers the penalty-barrier merit, or at first ‖R‖.

    If the first trial fails, the path is bent by the constraints' curvature that it revealed.
    `way_out` is a direction of negative curvature, or zero. A failed search has the step zero.
    """
    model, eps = kkt.model, kkt.model.eps
    size = jnp.where(at.size > 0, at.size, 1)
    slack_out = jnp.where(kkt.has_slack, -matmul(way_out / size, at.jacobian), 0)
    slack_out = slack_out * point.s / (point.s + path.sigma * jnp.abs(point.y) + eps**2)
    move = move._replace(x=move.x + way_out, s=move.s + slack_out)
    length = largest(move.x / size)
    keep = jnp.maximum(jnp.minimum(KEEP, path.mu), 10 * eps)
    distance = kkt.distance(point.x)
    approach = jnp.where(kkt.has_barrier, -model.signs * move.x[None], 0)
    primal = _reach(keep, (point.s, move.s), (distance, approach))
    primal = jnp.minimum(primal, longest)
    y_with_slack = jnp.where(kkt.has_slack, move.y, 0)
    dual = jnp.minimum(_reach(keep, (point.y, y_with_slack), (point.z, move.z)), longest)

    def slack_cost(c: Array, s: Array) -> Array:
        barrier = path.mu * jnp.log(jnp.where(kkt.has_slack, s, 1))
        return (c + s) * (path.shift + (c + s) / (2 * path.sigma)) - barrier

    def merit(x: Array, s: Array, f: Array, c: Array) -> Array:
        return f + jnp.sum(slack_cost(c, s)) - path.mu * jnp.sum(jnp.log(kkt.distance(x)))

    height = merit(point.x, point.s, at.f, at.c)
    estimate = path.shift + (at.c + point.s) / path.sigma
    change = matmul(move.x / size, at.jacobian)
    slope = (
        jnp.sum(at.gradient * move.x / size)
        + jnp.sum(estimate * (change + move.s))
        - path.mu * jnp.sum(move.s / jnp.where(kkt.has_slack, point.s, 1))
        - path.mu * jnp.sum(approach / distance)
    )
    noise = 10 * eps * (jnp.abs(at.f) + jnp.abs(height) + jnp.sum(jnp.abs(estimate)))
    noise = jnp.where(jnp.any(way_out != 0), -noise, noise)

    def attempt(step: Array, bend: Point) -> tuple[Trial, Array]:
        curve = (step / primal) ** 2
        x = _within(model, point.x + step * move.x + curve * bend.x, point.x, keep)
        s = jnp.maximum(point.s + step * move.s + curve * bend.s, keep * point.s)
        y = point.y + dual * move.y
        f, c, pull = kkt.evaluate(x, y)
        # A constraint that holds may take its own slack, so that its curvature costs nothing.
        own = kkt.has_slack & (slack_cost(c, -c) < slack_cost(c, s))
        trial = Point(x, jnp.where(own, -c, s), y, point.z + dual * move.z)
        r = kkt.residual(trial, path, at.size, c, jnp.where(at.size > 0, at.size * pull, 0))
        norm = largest(*r)
        lower = merit(x, trial.s, f, c) <= height + 1e-4 * step * jnp.minimum(slope, 0) + noise
        contracts = (step == primal) & (norm <= CONTRACTION * reference)
        accepted = all_finite((f, r)) & (lower | contracts)
        return Trial(trial, step, step == primal, c, norm), accepted

    def bent(c: Array) -> Point:
        none = jax.tree.map(jnp.zeros_like, residual)
        curvature = none._replace(primal=c - at.c - primal * change)
        bend = kkt.direction(point, path, at, curvature, solve)
        usable = all_finite(bend) & (largest(bend.x / size) <= primal * length)
        return choose(usable, bend, straight)

    def again(carry: tuple[Trial, Array, Point, Array]) -> tuple[Trial, Array, Point, Array]:
        last, _, bend, count = carry
        bend = lax.cond(count == 1, lambda: bent(last.c), lambda: bend)
        retry = (count == 0) | (count == 1) & jnp.any(bend.x != 0)
        return *attempt(jnp.where(retry, primal, last.step / 2), bend), bend, count + 1

    def unfinished(carry: tuple[Trial, Array, Point, Array]) -> Array:
        last, accepted, _, count = carry
        return ~accepted & ((count == 0) | (last.step * length > eps))

    straight = jax.tree.map(jnp.zeros_like, point)
    stay = Trial(point, jnp.zeros_like(primal), jnp.array(False), at.c, largest(*residual))
    found, accepted, _, _ = lax.while_loop(
        unfinished, again, (stay, jnp.array(False), straight, jnp.int32(0))
    )
    return choose(accepted, found, stay)


def _reach(keep: Array, *pairs: tuple[Array, Array]) -> Array:
    """The longest step up to 1 that leaves each positive value a share `keep` of itself."""
    falls = (jnp.where(change < 0, change / value, 0) for value, change in pairs)
    return (1 - keep) / jnp.maximum(largest(*falls), 1 - keep)


def _within(model: Model, trial: Array, x: Array, keep: Array) -> Array:
    """Keep a trial point within the bounds, whatever the bend and rounding do to it."""
    low = jnp.where(jnp.isfinite(model.lower), model.lower + keep * (x - model.lower), -jnp.inf)
    high = jnp.where(jnp.isfinite(model.upper), model.upper - keep * (model.upper - x), jnp.inf)
    return jnp.where(jnp.isfinite(trial), jnp.clip(trial, low, high), x)
