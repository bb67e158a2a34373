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
from ._linalg.blocks import jacfwd_in_blocks
from ._linalg.normal import column_lengths, inverse_gram
from ._linalg.resources import require_memory
from ._model.layout import Layout, PyTree, flatten
from ._model.least_squares import LOSSES, LeastSquares, flat_residuals
from ._model.model import Model, build_model
from ._model.modes import make_differentiable
from ._model.problem import Problem
from ._model.rescaling import flat_scale
from ._solution import Constraints, Multipliers, Solution
from ._termination.activity import Activity
from ._termination.display import marked_variables
from ._tracing.arguments import Key, join, split
from ._tracing.building import with_build_settings

# The report can take a tiny variable that has no `scale` to be on its bound, which would make its
# variance zero. So a limit is not active if it is over this many standard errors away.
_FARTHEST_ACTIVE = 0.1
# The residuals' norm must be that of the solve within this fraction, or rounding.
_SAME_NORM = 1e-2
# The factorisations hold about this many copies of the Jacobians.
_COPIES = 4


class _Solved(NamedTuple):
    """The fields of a `Solution` that the estimate reads."""

    x: PyTree
    multipliers: Multipliers
    cost: Array
    constraints: Constraints | None
    activity: Array | None
    success: Array


class _Estimate(NamedTuple):
    """A covariance matrix, with the grounds for any warning or error.

    Attributes:
        is_undetermined: Whether the data leave each parameter open.
        has_variance: Whether the residuals tell the size of the noise.
        is_same_fit: Whether the problem and its `args` are those that were solved.
    """

    matrix: Array
    is_undetermined: Array
    has_variance: Array
    is_same_fit: Array


def covariance(problem: Problem, sol: Solution, *, args: tuple[object, ...] = ()) -> Array:
    """Estimate the covariance of a fit's parameters, from the scatter of its residuals.

    It is s²Z(ZᵀJᵀJZ)⁻¹Zᵀ, where J is the residuals' Jacobian, Z spans the moves that keep to the
    active constraints and bounds, and s² is the sum of squares over the degrees of freedom. A
    robust loss takes Huber's s². The roots of the diagonal are the standard errors. A constraint
    or a bound is active if `sol.report()` says so, and it is within a tenth of a standard error.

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
    solved = _Solved(
        sol.x, sol.multipliers, sol.objective, sol.constraints, sol._activity, sol.success
    )
    found = _estimate_all(*split((problem, args, solved)))
    if not is_traced(found):
        _require_same_fit(found, sol)
        _warn_of_nonfinite(jax.device_get(found), sol)
    return found.matrix


@functools.partial(jax.jit, static_argnums=0)
@with_build_settings
def _estimate_all(key: Key, data: list[Array]) -> _Estimate:
    """Return the estimate for one solution, or for each of a batch."""
    problem, args, solved = join(key, data)
    if not solved.success.ndim:
        return _estimate(problem, args, solved)
    varying, shared = eqx.partition((problem, args), _varies(problem, args, solved))

    def estimate_one(varying: PyTree, solved: _Solved) -> _Estimate:
        problem, args = eqx.combine(varying, shared)
        return _estimate(problem, args, solved)

    return jax.vmap(estimate_one)(varying, solved)


def _varies(problem: Problem, args: tuple[object, ...], batch: _Solved) -> PyTree:
    """Tell for each leaf of `(problem, args)` whether it has a row for each instance of a batch."""

    def has_rows(leaf: object) -> bool:
        return getattr(leaf, "shape", ())[:1] == batch.success.shape

    def setting_has_rows(at: jax.tree_util.KeyPath, setting: Array) -> bool:
        """Tell whether a bound or a scale has more axes than its variables, and so varies."""
        ranks = (v.ndim for path, v in jax.tree.leaves_with_path(batch.x) if path[: len(at)] == at)
        return has_rows(setting) and setting.ndim >= max(ranks, default=2)

    varies = jax.tree.map(lambda _: False, problem)
    if jax.tree.leaves(problem.bounds):
        sides = tuple(jax.tree.map_with_path(setting_has_rows, side) for side in problem.bounds)
        varies = eqx.tree_at(lambda problem: problem.bounds, varies, sides)
    if problem.scale is not None:
        scales = jax.tree.map_with_path(setting_has_rows, problem.scale)
        varies = eqx.tree_at(lambda problem: problem.scale, varies, scales)
    return varies, jax.tree.map(has_rows, args)


def _estimate(problem: Problem, args: tuple[object, ...], solved: _Solved) -> _Estimate:
    """Return the estimate for one solution."""
    (model, x), fit = build_model(problem, solved.x, args), problem.objective
    assert isinstance(fit, LeastSquares)
    if Layout.of((solved.multipliers.eq, solved.multipliers.ineq)).size != model.count:
        raise ValueError("`sol` has other constraints than `problem`. Pass the problem it solves.")
    jaxpr = jax.make_jaxpr(lambda x: flat_residuals(fit, model.x_layout.unflatten(x), *args))(x)
    residuals = make_differentiable(jaxpr)
    r = residuals(x).astype(x.dtype)
    needed = _COPIES * x.dtype.itemsize * x.size * (r.size + model.count + x.size)
    require_memory(needed, "A covariance needs dense Jacobians, however sparse the fit is.")

    def jacobian_at(x: Array) -> Array:
        return jacfwd_in_blocks(residuals)(x).astype(x.dtype)

    def constraints(x: Array) -> Array:
        return jnp.concatenate(model.functions(x)[1:])

    jacobian, c, normals = jacobian_at(x), constraints(x), jacfwd_in_blocks(constraints)(x)
    lengths, r_norm = column_lengths(jacobian), column_lengths(r[:, None])[0]
    lengths = jnp.where(lengths > 0, lengths, 1)
    # These are the standard errors that each parameter would have if the others were fixed.
    errors = r_norm / r.size**0.5 / lengths
    is_active, is_on_bound, on_bounds = _active_set(model, x, c, normals, solved.activity, errors)
    if model.sides:
        # On a bound itself, as at an amplitude of zero, other parameters may lose their effect.
        there = jacobian_at(on_bounds)
        jacobian = jnp.where(all_finite(jnp.where(is_on_bound[None], 0, there)), there, jacobian)

    # In units of the residuals' norm, the inverse stays within the range of a float.
    unit = jnp.where(r_norm > 0, r_norm, 1)
    inverse, is_fixed, is_undetermined, rank = inverse_gram(
        jacobian / unit, jnp.where(is_active[:, None], normals, 0), is_on_bound
    )
    variance = _residual_variance(fit, r, rank)
    is_unknown = is_undetermined | ~jnp.isfinite(variance)
    matrix = jnp.where(is_unknown[None] | is_unknown[:, None], np.inf, variance / unit**2 * inverse)
    matrix = jnp.where(is_fixed[None] | is_fixed[:, None], 0, matrix)

    is_same_fit = _has_same_cost(model, x, solved.cost, jnp.where(is_on_bound, 0, lengths))
    if solved.constraints is not None:
        scale = 1 if problem.scale is None else flat_scale(problem.scale, solved.x, x.dtype)
        terms = jnp.abs(normals) @ jnp.maximum(jnp.abs(x), scale) + jnp.abs(c)
        change = jnp.abs(c - flatten(solved.constraints, x.dtype))
        is_same_fit &= ~jnp.any(change > epsilon(x) ** 0.5 * terms)
    return _Estimate(
        jnp.where(solved.success & is_same_fit, matrix, np.nan),
        is_undetermined & solved.success,
        jnp.isfinite(variance) | ~solved.success,
        is_same_fit | ~solved.success,
    )


def _active_set(
    model: Model, x: Array, c: Array, normals: Array, activity: Array | None, errors: Array
) -> tuple[Array, Array, Array]:
    """Mark the active constraints and the variables on a bound, and move those exactly onto it.

    `activity` is the solution's. Where it says nothing, the distance in standard `errors` decides.
    """
    may_be_active = jnp.ones(model.count + x.size, bool)
    if activity is not None:
        may_be_active = may_be_active.at[: activity.size].set(activity != Activity.INACTIVE)
    reach = _FARTHEST_ACTIVE * errors
    is_near = -c <= column_lengths((normals * reach[None]).T)
    is_active = model.is_equality | (may_be_active[: model.count] & is_near)

    is_lower_nearer = x - model.lower < model.upper - x
    slack = jnp.minimum(x - model.lower, model.upper - x)
    is_on_bound = ~model.is_free | (may_be_active[model.count :] & (slack <= reach))
    nearer_bound = jnp.where(is_lower_nearer, model.lower, model.upper)
    return is_active, is_on_bound, jnp.where(is_on_bound, nearer_bound, x)


def _has_same_cost(model: Model, x: Array, cost: Array, lengths: Array) -> Array:
    """Tell whether the model has this cost at `x`, where its Jacobian's columns have `lengths`."""
    norm, solved_norm = jnp.sqrt(2 * model.functions(x).f), jnp.sqrt(2 * cost)
    rounding = epsilon(x) ** 0.5 * jnp.linalg.norm(lengths * x)
    return jnp.abs(norm - solved_norm) <= _SAME_NORM * solved_norm + rounding


def _residual_variance(fit: LeastSquares, r: Array, rank: Array) -> Array:
    """Return s², or `inf` if the residuals cannot tell it.

    For a loss with slope ψ it is K²Σψ²/((m - rank)·mean(ψ')²), where K corrects for a small
    sample (Huber, Robust Statistics, 1981, section 7.6). For plain squares ψ is r, and K is 1.
    """
    scale = jnp.asarray(fit.f_scale, r.dtype)
    psi_of = jax.grad(lambda r: jnp.sum(LOSSES[fit.loss].value(r, scale)) / 2)
    psi, psi_slope = jax.jvp(psi_of, (r,), (jnp.ones_like(r),))
    mean, freedom = jnp.mean(psi_slope), r.size - rank
    correction = 1 + rank / r.size * jnp.var(psi_slope) / mean**2
    variance = (correction / mean) ** 2 * jnp.sum(psi**2) / freedom
    return jnp.where((freedom > 0) & (mean > 0), variance, np.inf)


def _require_same_fit(found: _Estimate, sol: Solution) -> None:
    """Raise `ValueError` if the solution is that of another problem, or of other `args`."""
    if np.all(found.is_same_fit):
        return
    message = (
        "The cost or the constraints at `sol.x` are not those of `sol`. Pass the `problem` and the "
        "`args` that were solved."
    )
    if np.ndim(sol.success):
        message += (
            " An array in `args` varies just if its first axis has the batch's length. If a shared "
            "one has that length too, repeat it for each instance, by `np.broadcast_to`."
        )
    raise ValueError(message)


def _warn_of_nonfinite(found: _Estimate, sol: Solution) -> None:
    """Warn of each cause that has left some of the covariance NaN or infinite."""
    success = np.asarray(sol.success)

    def warn(affected: ArrayLike, cause: str, effect: str) -> None:
        if count := int(np.count_nonzero(affected)):
            if success.ndim:
                cause += f" in {format_count(count, 'instance')} of {success.size:,}"
            warnings.warn(f"{cause}, so {effect}", stacklevel=4)

    warn(~success, "The solve failed", "the covariance is NaN. See `sol.message`.")
    warn(
        ~found.has_variance,
        "The residuals cannot tell the size of the noise",
        "the covariance is inf. That takes more residuals than free parameters, and with a robust "
        "loss most of them within `f_scale`.",
    )
    marks = np.atleast_2d(found.is_undetermined)
    if marks.any():
        one = jax.tree.map(lambda leaf: leaf[0], sol.x) if success.ndim else sol.x
        warn(
            marks.any(axis=1),
            f"The data do not determine {marked_variables(one, marks.sum(axis=0))}",
            "the variance is inf. Fix a parameter, add a constraint, or add data.",
        )
