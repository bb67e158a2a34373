"""The test of optimality for methods that form no Newton matrix, and only estimate multipliers."""

from .._backend import Array, choose, if_needed, trace_once, xp
from .._linalg.arrays import inf_norm, ratio, without_derivatives
from .._linalg.iterative import conjugate_gradients, least_squares
from .._model.matrix_free import PROBES, MatrixFree
from .._model.model import Duals, Model
from .._model.rescaling import constraint_sizes, objective_size
from .optimality import OptimalityTest, Residuals, meets_tolerance, violation
from .point import EvaluatedPoint

# In the Newton matrix an active constraint is this many times stiffer than the objective. More
# would slow the conjugate gradients.
_STIFFNESS = 1e4


@trace_once
def residuals_at(model: Model, x: Array, duals: Duals, tol: Array) -> Residuals:
    """Return the residuals without the Newton decrement, as they are tested along a run."""
    return OptimalityTest(
        model, EvaluatedPoint.at(model, x, duals).drop_idle_multipliers(), tol
    ).residuals


@trace_once
def kkt_error(model: Model, x: Array, duals: Duals) -> Array:
    """Return the largest entry of the KKT residual, in the problem's own units."""
    model, x, duals = without_derivatives((model, x, duals))
    values = model.values(x)
    gradient = model.objective_gradient(x) + model.constraint_gradient(x, duals)
    products = xp.where(model.is_present, duals.h * values.h, 0)
    if model.scaling is not None:
        size, (g, h) = objective_size(model), constraint_sizes(model, model.scaling)
        gradient, products = gradient * (size / model.scaling.variables), size * products
        values = values._replace(g=g * values.g, h=h * values.h)
    return inf_norm(xp.where(model.is_free, gradient, 0), products, violation(values))


@trace_once
def multipliers_and_residuals(
    model: Model, x: Array, duals: Duals, tol: Array
) -> tuple[Duals, Residuals]:
    """Run the whole test of optimality, and return the multipliers and residuals to report.

    A penalty's estimates multiply the error in `x` by τ, so a least-squares fit replaces
    them if it is stationary and they fail. A point that is not yet feasible and nearly
    complementary is tested without the Newton decrement.
    """
    given = duals, residuals_at(model, x, duals, tol)
    is_close = (given[1].feasibility <= tol) & (given[1].complementarity <= 2 * tol)

    def finish() -> tuple[Duals, Residuals]:
        passes = meets_tolerance(given[1], tol)
        fitted = if_needed(~passes, lambda: refit_multipliers(model, x, duals), duals)
        found = _check_by_products(model, x, fitted, tol)
        return choose(passes | (found[1].stationarity <= tol), found, given)

    return if_needed(is_close, finish, given)


def _check_by_products(model: Model, x: Array, duals: Duals, tol: Array) -> tuple[Duals, Residuals]:
    """Run the whole test by Hessian products, and return its multipliers and residuals."""
    here = EvaluatedPoint.at(model, x, duals, PROBES).drop_idle_multipliers()
    test = OptimalityTest(model, here, tol)
    may_pass, none = meets_tolerance(test.residuals, tol), xp.zeros_like(tol)
    decrement = if_needed(may_pass, lambda: _decrement(model, here, test), none)
    return here.duals(model), test.add_decrement(decrement, test.residuals)


def _decrement(model: Model, here: EvaluatedPoint, test: OptimalityTest) -> Array:
    """Return a lower bound on the Newton decrement, from a few steps of conjugate gradients."""
    derivatives, size = here.derivatives, xp.where(model.is_free, model.size(here.x), 0)
    assert isinstance(derivatives, MatrixFree)
    row_sizes = derivatives.absolute.jacobian_times(size)
    most = xp.where(row_sizes > 0, _STIFFNESS * test.scale / row_sizes**2, 0)
    rows = xp.where(model.is_equality, most, xp.minimum(ratio(here.y, xp.abs(here.c)), most))
    barrier = xp.sum(ratio(here.z, xp.abs(model.bound_values(here.x))), axis=0)
    diagonal = xp.fmin(size**2 * barrier, _STIFFNESS * test.scale)

    def product(move: Array) -> Array:
        changes, curved = derivatives.products(size * move)
        total = curved + derivatives.transpose_times(rows * changes)
        return xp.where(model.is_free, size * total + diagonal * move, 0)

    return xp.sum(size * test.gradient * conjugate_gradients(product, size * test.gradient))


@trace_once
def refit_multipliers(model: Model, x: Array, duals: Duals) -> Duals:
    """Adjust the multipliers to minimise the Lagrangian's gradient, without forming a Jacobian.

    An inequality's multiplier moves in proportion to itself, so a slack one stays negligible.
    """
    count, size, zero = duals.g.size, model.size(x), xp.zeros_like(x[0])
    weights = xp.concatenate([xp.ones_like(duals.g), ratio(duals.h, inf_norm(*duals))])

    def change(move: Array) -> Duals:
        return Duals((weights * move)[:count], (weights * move)[count:])

    def apply(move: Array) -> Array:
        return size * model.constraint_gradient(x, change(move))

    def adjoint(vector: Array) -> Array:
        stated, _ = model.functions.products(x, zero, 0 * weights[: model.count], size * vector)
        bounds = xp.where(xp.isfinite(model.limits), model.signs * (size * vector)[None], 0)
        return weights * xp.concatenate([stated, bounds.ravel()])

    gradient = model.objective_gradient(x) + model.constraint_gradient(x, duals)
    g, h = change(least_squares(apply, adjoint, -size * gradient))
    return Duals(duals.g + g, xp.maximum(duals.h + h, 0))
