"""The covariance of a fit's parameters."""

import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._checks import format_count, is_traced, require_instance
from ._linalg.arrays import all_finite, epsilon
from ._linalg.normal import column_lengths, inverse_gram
from ._linalg.resources import require_memory
from ._model.layout import Layout, PyTree, flatten
from ._model.least_squares import LOSSES, LeastSquares, flat_residuals
from ._model.model import Model, build_model
from ._model.modes import make_differentiable
from ._model.problem import Problem
from ._model.rescaling import flat_scale
from ._solution import Constraints, Multipliers, Solution
from ._termination.display import marked_variables
from ._tracing.arguments import Key, join, split
from ._tracing.building import with_build_settings
from ._tracing.work import jacfwd_in_blocks

# An active constraint is within this share of its terms of its limit, with each variable at least
# as large as its scale.
_NEAR = 1e-3
# The residuals' norm must be that of the solve within this share, or rounding.
_SAME_NORM = 1e-2
# The factorisations hold about this many copies of the Jacobians.
_COPIES = 4


class _Estimate(NamedTuple):
    """A covariance matrix, with what a warning or an error would have to say of it."""

    matrix: Array
    is_undetermined: Array
    has_variance: Array
    is_same_fit: Array


def covariance(problem: Problem, sol: Solution, *, args: tuple[object, ...] = ()) -> Array:
    """Estimate the covariance of a fit's parameters, from the scatter of its residuals.

    It is s²Z(ZᵀJᵀJZ)⁻¹Zᵀ, where J is the residuals' Jacobian, Z spans the moves that keep to the
    active constraints and bounds, and s² is the sum of squares over the degrees of freedom. A
    robust loss takes Huber's s². The roots of the diagonal are the standard errors.

    A parameter that the constraints fix has a variance of zero. One that the data do not determine
    has `inf` in its row and column, and a failed solve gives NaN. Both come with a warning, except
    under `jit` and `vmap`.

    Args:
        problem: The problem that was solved, whose objective is a `LeastSquares`.
        sol: Its solution, or a batch of them.
        args: Those of the solve. For a batch, an array whose first axis has the batch's length has
            a row for each instance, and any other is shared.

    Returns:
        A matrix over the variables, flattened in the order of `jax.tree.leaves(sol.x)`. For a
        batch, a stack of them.

    Raises:
        TypeError: If the objective is not a `LeastSquares`, or `args` is not a tuple.
        ValueError: If the problem is maximised, or with these `args` is not the one that `sol`
            solves, or if its Jacobian would not fit in memory.

    Example:
        >>> t, y = np.arange(4.0), np.array([1.0, 3.1, 4.9, 7.0])
        >>> line = fo.Problem(fo.LeastSquares(lambda p: p[0] + p[1] * t - y))
        >>> sol = fo.solve(line, np.zeros(2))
        >>> print(np.sqrt(np.diag(fo.covariance(line, sol))).round(3))
        [0.079 0.042]
    """
    require_instance("problem", problem, Problem, "Problem(LeastSquares(residuals))")
    require_instance("sol", sol, Solution, "solve(problem, x0)")
    if not isinstance(problem.objective, LeastSquares):
        raise TypeError(
            "A covariance needs the residuals, but the objective is not a `LeastSquares`. Write "
            "the problem as `Problem(LeastSquares(residuals))`."
        )
    if problem.maximize:
        raise ValueError("A covariance is that of a best fit. Leave out `maximize=True`.")
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, such as `(y,)`, but is a {type(args).__name__}.")
    if np.ndim(sol.success) > 1:
        raise ValueError("`sol` has several batch axes. Apply `jax.vmap` over all but one.")
    solved = sol.x, sol.multipliers, sol.objective, sol.constraints, sol.success
    key, data = split((problem, args, *solved))
    found = _estimate_all(key, data)
    if not is_traced(found):
        _report(jax.device_get(found), sol)
    return found.matrix


@functools.partial(jax.jit, static_argnums=0)
@with_build_settings
def _estimate_all(key: Key, data: list[Array]) -> _Estimate:
    """Return the estimate for one solution, or for each of a batch."""
    problem, args, *solved = join(key, data)
    x, success = solved[0], solved[-1]
    if not success.ndim:
        return _estimate(problem, args, *solved)

    def has_rows(leaf: object) -> bool:
        return getattr(leaf, "shape", ())[:1] == success.shape

    def bound_has_rows(at: jax.tree_util.KeyPath, bound: Array) -> bool:
        """Tell whether a bound or a scale has more axes than its variables, and so varies."""
        ranks = (v.ndim for path, v in jax.tree.leaves_with_path(x) if path[: len(at)] == at)
        return has_rows(bound) and bound.ndim >= max(ranks, default=2)

    varies = jax.tree.map(lambda _: False, problem)
    if jax.tree.leaves(problem.bounds):
        sides = tuple(jax.tree.map_with_path(bound_has_rows, side) for side in problem.bounds)
        varies = eqx.tree_at(lambda problem: problem.bounds, varies, sides)
    if problem.scale is not None:
        scales = jax.tree.map_with_path(bound_has_rows, problem.scale)
        varies = eqx.tree_at(lambda problem: problem.scale, varies, scales)
    own, shared = eqx.partition((problem, args), (varies, jax.tree.map(has_rows, args)))
    return jax.vmap(lambda own, *rest: _estimate(*eqx.combine(own, shared), *rest))(own, *solved)


def _estimate(
    problem: Problem,
    args: tuple[object, ...],
    point: PyTree,
    multipliers: Multipliers,
    cost: Array,
    values: Constraints | None,
    success: Array,
) -> _Estimate:
    """Return the estimate for one solution."""
    (model, x), fit = build_model(problem, point, args), problem.objective
    assert isinstance(fit, LeastSquares)
    y = flatten((multipliers.eq, multipliers.ineq), x.dtype)
    if y.size != model.count:
        raise ValueError("`sol` has other constraints than `problem`. Pass the problem it solves.")
    jaxpr = jax.make_jaxpr(lambda x: flat_residuals(fit, Layout.of(point).unflatten(x), *args))(x)
    residuals, eps = make_differentiable(jaxpr), epsilon(x)
    r = residuals(x).astype(x.dtype)
    needed = _COPIES * x.dtype.itemsize * x.size * (r.size + y.size + x.size)
    require_memory(needed, "A covariance needs dense Jacobians, however sparse the fit is.")

    def jacobian_at(x: Array) -> Array:
        return jacfwd_in_blocks(residuals)(x).astype(x.dtype)

    def constraints(x: Array) -> Array:
        return jnp.concatenate(model.functions(x)[1:])

    jacobian, rows = jacobian_at(x), jacfwd_in_blocks(constraints)(x)
    lengths = column_lengths(jacobian)
    lengths = jnp.where(lengths > 0, lengths, 1)
    scale = 1 if problem.scale is None else flat_scale(problem.scale, point, x.dtype)
    size = jnp.maximum(jnp.abs(x), scale)
    is_active = model.is_equality | _is_active(constraints(x), y, rows, size, lengths)
    is_held, resting = _held_variables(model, x, multipliers, size, lengths)
    if model.sides:
        # On a bound itself, as at an amplitude of zero, other parameters may lose their effect.
        there = jacobian_at(resting)
        jacobian = jnp.where(all_finite(jnp.where(is_held[None], 0, there)), there, jacobian)
    # In the residuals' own size, the inverse stays within the range of a float.
    unit = column_lengths(r[:, None])[0]
    unit = jnp.where(unit > 0, unit, 1)
    inverse, is_fixed, is_undetermined, rank = inverse_gram(
        jacobian / unit, jnp.where(is_active[:, None], rows, 0), is_held
    )

    variance = _residual_variance(fit, r, rank)
    is_unknown = is_undetermined | ~jnp.isfinite(variance)
    matrix = jnp.where(is_unknown[None] | is_unknown[:, None], np.inf, variance / unit**2 * inverse)
    matrix = jnp.where(is_fixed[None] | is_fixed[:, None], 0, matrix)
    now, then = (jnp.sqrt(2 * f) for f in (model.functions(x).f, cost))
    rounding = eps**0.5 * jnp.linalg.norm(jnp.where(is_held, 0, lengths * x))
    is_same = jnp.abs(now - then) <= _SAME_NORM * then + rounding
    if values is not None:
        change = jnp.abs(constraints(x) - flatten(values, x.dtype))
        terms = jnp.abs(rows) @ size + jnp.abs(constraints(x))
        is_same &= ~jnp.any(change > eps**0.5 * terms)
    is_same |= ~success
    return _Estimate(
        jnp.where(success & is_same, matrix, np.nan),
        is_undetermined & success,
        jnp.isfinite(variance) | ~success,
        is_same,
    )


def _is_active(c: Array, y: Array, rows: Array, size: Array, lengths: Array) -> Array:
    """Mark the inequalities that are near their limits, and whose multipliers outweigh the slack.

    Both are measured in the residuals' unit, by the `lengths` of their Jacobian's columns.
    """
    slack, slope = jnp.maximum(-c, 0), jnp.linalg.norm(rows / lengths[None], axis=1)
    return (slack <= _NEAR * (jnp.abs(rows) @ size)) & (y * slope**2 > slack)


def _held_variables(
    model: Model, x: Array, multipliers: Multipliers, size: Array, lengths: Array
) -> tuple[Array, Array]:
    """Mark the variables that a bound holds, as `_is_active` would, and move them onto it."""
    is_held, resting = ~model.is_free, x
    near = _NEAR * jnp.minimum(size, model.upper - model.lower)
    for limit, z in ((model.lower, multipliers.lower), (model.upper, multipliers.upper)):
        slack = jnp.abs(x - limit)
        holds = (slack <= near) & (flatten(z, x.dtype) / lengths > slack * lengths)
        is_held, resting = is_held | holds, jnp.where(holds, limit, resting)
    return is_held, resting


def _residual_variance(fit: LeastSquares, r: Array, rank: Array) -> Array:
    """Return s², or `inf` if the residuals cannot tell it.

    For a loss with slope ψ it is K²Σψ²/((m - rank)·mean(ψ')²), where K corrects for a small
    sample (Huber, Robust Statistics, 1981, section 7.6). For plain squares ψ is r, and K is 1.
    """
    scale = jnp.asarray(fit.f_scale, r.dtype)
    slope = jax.grad(lambda r: jnp.sum(LOSSES[fit.loss].value(r, scale)) / 2)
    psi, bend = jax.jvp(slope, (r,), (jnp.ones_like(r),))
    mean, freedom = jnp.mean(bend), r.size - rank
    correction = 1 + rank / r.size * jnp.var(bend) / mean**2
    variance = (correction / mean) ** 2 * jnp.sum(psi**2) / freedom
    return jnp.where((freedom > 0) & (mean > 0), variance, np.inf)


def _report(found: _Estimate, sol: Solution) -> None:
    """Raise an error for a solution of another fit, and warn of each result that is not finite."""
    success = np.asarray(sol.success)
    if not np.all(found.is_same_fit):
        rule = (
            " An array in `args` varies just if its first axis has the batch's length. If a shared "
            "one has that length too, repeat it for each instance, by `np.broadcast_to`."
        )
        raise ValueError(
            "The cost or the constraints at `sol.x` are not those of `sol`. Pass the `problem` and "
            f"the `args` that were solved.{rule * success.ndim}"
        )

    def warn(affected: ArrayLike, cause: str, effect: str) -> None:
        if count := int(np.count_nonzero(affected)):
            where = f" in {format_count(count, 'instance')} of {success.size:,}" * success.ndim
            warnings.warn(f"{cause}{where}, so {effect}", stacklevel=4)

    warn(~success, "The solve failed", "the covariance is NaN. See `sol.message`.")
    warn(
        ~found.has_variance,
        "The residuals cannot tell the size of the noise",
        "the covariance is inf. That takes more residuals than free parameters, and with a robust "
        "loss most of them within `f_scale`.",
    )
    marks = np.asarray(found.is_undetermined).reshape(success.size, -1)
    if marks.any():
        one = jax.tree.map(lambda leaf: leaf[0], sol.x) if success.ndim else sol.x
        warn(
            marks.any(axis=1),
            f"The data do not determine {marked_variables(one, marks.sum(axis=0))}",
            "the variance is inf. Fix a parameter, add a constraint, or add data.",
        )
