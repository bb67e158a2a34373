"""Evidence that a problem is infeasible or unbounded."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg.arrays import choose, largest, only_if, ratio, scattered
from ._model import Duals, Model, Values
from ._optimality import nearby

_PROBES = 24


class Rest(NamedTuple):
    """Whether the violation is stationary, whether it is also least, and the best point probed."""

    stationary: Array
    least: Array
    lowest: Array


def inspect_violation(model: Model, x: Array, weights: Duals, keep_bounds: bool) -> Rest:
    """Look for a way down from `x` for the weighted sum of squared violations."""

    def squares(x: Array) -> Array:
        _, g, h = model.values(x)
        return jnp.sum((weights.g * g) ** 2) + jnp.sum((weights.h * jnp.maximum(h, 0)) ** 2)

    size = model.size(x)
    height, gradient = jax.value_and_grad(squares)(x)
    descent = -size * ratio(gradient, height)
    if keep_bounds:
        descent = jnp.clip(descent, (model.lower - x) / size, (model.upper - x) / size)
    # The gradient of a slight violation cannot be resolved as finely as that of a gross one.
    flat = model.eps**0.4 + jnp.minimum(model.eps**0.5 / jnp.sqrt(height), 1e-2)
    stationary = (height > 0) & (largest(descent) <= flat)

    def lower(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        """Try downhill and then scattered directions, each both ways."""
        pattern = jnp.where(
            index < 2, ratio(descent, 10 * largest(descent)), scattered(x, index // 2)
        )
        point = nearby(model, x, jnp.where(index % 2 == 0, size, -size) * pattern / 10)
        value = squares(point)
        return choose(value < best[0], (value, point), best)

    def probe() -> Rest:
        noise = 100 * model.eps * (height + jnp.sqrt(height))
        _, lowest = lax.fori_loop(0, _PROBES, lower, (height - noise, x))
        return Rest(stationary, jnp.all(lowest == x), lowest)

    return lax.cond(stationary, probe, lambda: Rest(stationary, stationary, x))


def conflict(model: Model, x: Array, duals: Duals) -> Duals:
    """Scale the multipliers at an infeasible point to 1, and zero those that take no part."""
    values, pull = jax.vjp(model.values, x)
    shares = Duals(duals.g * values.g, duals.h * values.h)
    least = 1e-4 * largest(*shares)
    g = jnp.where(shares.g > least, duals.g, 0)
    stated, bounds = model.split(jnp.where(shares.h > least, duals.h, 0))
    # A bound that is kept is not violated, so it is known by the push that it withstands.
    stated_only = jnp.concatenate([stated, jnp.zeros(bounds.size, x.dtype)])
    (push,) = pull(Values(jnp.zeros_like(values.f), g, stated_only))
    held = jnp.maximum(-model.signs * push[None], 0)
    size = model.size(x)[None]
    touching = model.split(values.h)[1] > -1e-3 * size
    bounds = jnp.where(touching & (held * size > least), held, bounds)
    h = jnp.concatenate([stated, bounds.ravel()])
    top = largest(g, h)
    return Duals(ratio(g, top), ratio(h, top))


def is_unbounded(model: Model, start: Array, x: Array, tol: Array) -> Array:
    """Whether the ray from `start` through a distant `x` stays feasible and keeps falling."""
    horizon = model.eps**-1.25
    reach = jnp.maximum(largest(start), 1)
    growth = largest(x - start) / reach

    def follow_ray() -> Array:
        far = model.clip(x + (x - start) * jnp.maximum(horizon / growth - 1, 0))
        first, now = model.functions(start).f, model.functions(x).f
        values, slopes = jax.jvp(model.functions, (far,), (model.size(far) * scattered(x),))
        # Far out, the constraints are met only relative to the terms that they are made of.
        excess = jnp.concatenate([jnp.abs(values.g), values.h])
        terms = jnp.abs(jnp.concatenate([slopes.g, slopes.h]))
        feasible = jnp.all(excess <= tol + model.eps**0.4 * terms)
        falling = (growth >= horizon) | (values.f < now - (first - now) / 2)
        return feasible & (now < first) & falling

    return only_if(growth > 100, follow_ray)
