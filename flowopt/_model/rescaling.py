"""The change of units that `Problem(scale=...)` asks for, and the way back to the user's units.

A scaled model's variables are u = x / scale, and each of its functions is the user's divided by a
size. Only what enters or leaves a run is converted, so no method or test knows of the change.
"""

import dataclasses
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._backend import Array, is_jax, xp
from .._linalg.arrays import (
    inf_norm,
    probe_vector,
    scale_by_size,
    with_derivative_of,
    without_derivatives,
)
from .._tracing.building import with_build_settings
from .._tracing.jaxprs import Jaxpr
from .graph import ProblemGraph
from .layout import PyTree
from .model import Duals, Model, Scaling
from .prefixes import broadcast_setting

# The functions keep their own units if each changes by an amount in this range over the scales.
# A flow is then the one that its paper gives, in the variables u.
_ORDINARY = 1e-2, 1e3
# Slopes are read at this many points, this fraction of the scales from the start, since at the
# start itself one may vanish or be infinite.
_POINTS, _DISTANCE = 4, 0.1
# A limit is moved inwards by this many machine epsilons, so that scale·u is within the bounds.
_ROUNDINGS = 4


class ScaledGraph:
    """A graph's counterpart in scaled units, and the measurement of its functions' sizes.

    Attributes:
        graph: The counterpart. It takes two more data: the variables' scales, and the sizes of the
            objective and of each constraint.
    """

    @with_build_settings
    def __init__(self, base: ProblemGraph) -> None:
        self._base = base
        data = [*base.data, base.x, jax.ShapeDtypeStruct((1 + base.count,), base.x.dtype)]

        def rescale(jaxpr: Jaxpr, divisor: Callable[[Array], Array]) -> Jaxpr:
            """Retrace a function in the variables u, with its values over `divisor(sizes)`."""

            def function(u: Array, *data: Array) -> Array:
                *own_data, scale, sizes = data
                (values,) = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, scale * u, *own_data)
                return values * (1 / divisor(sizes))

            return jax.make_jaxpr(function)(base.x, *data)

        parts = slice(1), slice(1, 1 + base.equalities), slice(1 + base.equalities, None)
        jaxprs = list(map(rescale, base.jaxprs, map(operator.itemgetter, parts)))
        if (fit := base.residual_jaxpr) is not None:
            fit = rescale(fit, lambda sizes: jnp.sqrt(sizes[0]))
        self.graph = ProblemGraph(base.x, data, jaxprs, base.layouts, fit)
        self.measure = jax.jit(self._measure)
        # JAX's caches keep the new graph for longer than the old one keeps its programs.
        weakref.finalize(self, self.graph.derived.clear)

    @classmethod
    def of(cls, base: ProblemGraph) -> "ScaledGraph":
        """Return the counterpart of a graph, which is made once and kept with it."""
        if cls not in base.derived:
            base.derived[cls] = cls(base)
        return base.derived[cls]

    def _measure(
        self, data: Sequence[ArrayLike], start: Array, lower: Array, upper: Array, scale: Array
    ) -> Array:
        """Return the sizes of the objective and of the constraints, from their slopes near `start`.

        The arguments are in the user's units.
        """
        base, free_scale = self._base, jnp.where(lower < upper, scale, 0)

        def sample(seed: Array) -> tuple[Array, Array]:
            x = sample_point(start, lower, upper, scale, seed)
            value, pullback = jax.vjp(lambda x: base.objective(x, data), x)
            # In the user's units, the gradient of a tiny objective could underflow.
            is_tiny = (value != 0) & (jnp.abs(value) < float(np.finfo(x.dtype).tiny) ** 0.5)
            unit = jnp.where(is_tiny, jnp.abs(value), 1)
            slope = unit * inf_norm(scale_by_size(free_scale, pullback(1 / unit)[0]))
            move = scale * probe_vector(x, seed)
            c, changes = jax.jvp(lambda x: base.constraints(x, data), (x,), (move,))
            return xp.concatenate([slope[None], changes]), xp.concatenate([np.zeros(1, c.dtype), c])

        changes, values = sample_magnitudes(sample)
        is_ordinary = (changes == 0) | (_ORDINARY[0] <= changes) & (changes <= _ORDINARY[1])
        # A constraint that is flat here must still change by its own value before it is active.
        sizes = jnp.where(changes > 0, jnp.maximum(changes, values), 0)
        return jnp.where(jnp.all(is_ordinary), 1, round_sizes(sizes))


def sample_point(start: Array, lower: Array, upper: Array, scale: Array, seed: Array) -> Array:
    """Return one of the points beside `start`, within the bounds, at which sizes are measured."""
    pattern = probe_vector(start, seed)
    # Many functions are defined only for positive variables, so the first point lies that way.
    move = _DISTANCE * jnp.minimum(scale, upper - lower)
    move *= jnp.where(seed == 0, jnp.abs(pattern), pattern)
    return jnp.where((start + move < lower) | (start + move > upper), start - move, start + move)


def sample_magnitudes(sample: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the largest change and the smallest value that `sample(seed)` gives for each entry.

    What is not finite is left out. The result is 0 where that leaves nothing.
    """
    changes, values = map(jnp.abs, jax.lax.map(sample, np.arange(_POINTS, dtype=np.int32)))
    least = jnp.min(jnp.where(jnp.isfinite(values), values, np.inf), axis=0)
    most = jnp.max(jnp.where(jnp.isfinite(changes), changes, 0), axis=0)
    return most, jnp.where(jnp.isfinite(least), least, 0)


def round_sizes(sizes: Array) -> Array:
    """Round sizes to powers of two that are large enough to divide by, and put 1 for zero.

    A small change in the data then leaves them as they are, so they need no derivative.
    """
    # This leaves a quarter of the negative exponents spare, so that a quotient stays finite.
    least = float(np.finfo(sizes.dtype).tiny) ** 0.75
    return 2 ** jnp.round(jnp.log2(jnp.where(sizes > 0, jnp.maximum(sizes, least), 1)))


def with_scale(
    model: Model, x: Array, scale: PyTree, sizes: Array | None = None
) -> tuple[Model, Array]:
    """Return a model and its start in the units of a problem's `scale`, which may be `None`.

    The functions' `sizes` are measured unless they are given.
    """
    if scale is None:
        return model, x
    factors = flat_scale(scale, model.x_layout.unflatten(x), model.dtype)
    factors = jnp.asarray(factors) if is_jax(x) else cast(Array, np.asarray(factors))
    scaled = ScaledGraph.of(model.functions.graph)  # type: ignore[attr-defined]
    if sizes is None:
        fixed, scales = without_derivatives((model, factors)) if is_jax(x) else (model, factors)
        sizes = fixed.functions.apply(scaled.measure, fixed.start, fixed.lower, fixed.upper, scales)
    rescaled = dataclasses.replace(
        model,
        functions=model.functions.with_graph(scaled.graph, factors, sizes),
        limits=_scaled_limits(model, factors),
        scaling=Scaling(factors, sizes, model.limits),
    )
    start = without_derivatives(point_from_user(rescaled, model.start))
    return dataclasses.replace(rescaled, start=start), point_from_user(rescaled, x)


def flat_scale(scale: PyTree, x0: PyTree, dtype: np.dtype) -> Array:
    """Return each variable's scale in a flat vector.

    A scale that is traced cannot be refused, so a bad one gives NaN, and the run a bad start.
    """
    with np.errstate(over="ignore"):
        factors = broadcast_setting("scale", scale, x0, dtype, 1.0)
    return xp.where((factors >= np.finfo(dtype).tiny) & (factors < np.inf), factors, np.nan)


def _scaled_limits(model: Model, factors: Array) -> Array:
    """Divide the limits by the scales, and round them inwards unless they would then cross."""
    if not model.sides:
        return model.limits
    is_finite = xp.isfinite(model.limits)
    # An infinite limit would put NaN in the derivative by the scale.
    limits = xp.where(is_finite, model.limits, 0) / factors[None]
    margin = _ROUNDINGS * model.eps * xp.abs(without_derivatives(limits))
    has_room = (model.upper - model.lower) / factors > 2 * xp.sum(margin, axis=0)
    limits = limits - model.signs * xp.where(has_room[None], margin, 0)
    return xp.where(is_finite & xp.isfinite(limits), limits, model.limits)


def point_from_user(model: Model, x: Array) -> Array:
    """Convert a flat point in the user's units to the model's."""
    if model.scaling is None:
        return x
    u = x / xp.broadcast_to(model.scaling.variables, x.shape)
    return _restore_bounds(model.sides, x, model.scaling.limits, u, model.limits)


def point_to_user(model: Model, u: Array) -> Array:
    """Convert a flat point of the model, or a stack of them, to the user's units."""
    if model.scaling is None:
        return u
    x = u * xp.broadcast_to(model.scaling.variables, u.shape)
    return _restore_bounds(model.sides, u, model.limits, x, model.scaling.limits)


def _restore_bounds(
    sides: tuple[int, ...], old: Array, old_limits: Array, new: Array, new_limits: Array
) -> Array:
    """Undo the rounding that has moved a converted point off a bound, or out across one."""
    kept = new
    for row, side in enumerate(sides):
        before, after = (xp.broadcast_to(v[row], old.shape) for v in (old_limits, new_limits))
        has_left = (side * old < side * before) & (side * kept > side * after)
        kept = xp.where((old == before) | has_left, after, kept)
    return with_derivative_of(kept, new)


def objective_size(model: Model) -> Array:
    """Return the factor that converts the model's objective to the user's."""
    return cast(Array, 1) if model.scaling is None else model.scaling.functions[0]


def constraint_sizes(model: Model, scaling: Scaling) -> Duals:
    """Return the factors that convert the model's `g` and `h`, bounds included, to the user's."""
    first_inequality = 1 + model.eq_layout.size
    h = xp.concatenate(
        [scaling.functions[first_inequality:], *[scaling.variables] * len(model.sides)]
    )
    return Duals(scaling.functions[1:first_inequality], h)


def duals_to_user(model: Model, duals: Duals) -> Duals:
    """Convert the model's multipliers, or a stack of them, to the user's units."""
    if model.scaling is None:
        return duals
    pairs = zip(duals, constraint_sizes(model, model.scaling), strict=True)
    return Duals(*(y * xp.broadcast_to(objective_size(model) / size, y.shape) for y, size in pairs))


def duals_from_user(model: Model, duals: Duals) -> Duals:
    """Convert multipliers in the user's units to the model's."""
    if model.scaling is None:
        return duals
    pairs = zip(duals, constraint_sizes(model, model.scaling), strict=True)
    return Duals(*(y * (size / objective_size(model)) for y, size in pairs))
