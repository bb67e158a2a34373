"""The first point of a primal-dual run, from a guess or from an earlier solution."""

from .._backend import Array, choose, if_needed, trace_once, xp
from .._linalg.arrays import all_finite, inf_norm, scale_by_size
from .._linalg.system import Derivatives
from .._model.model import Duals, Model
from .._model.perturbation import regular_point
from .kkt import KKT, Linearisation, Path, Point, Weights, free_size
from .scaling import ideal_weights

# A small problem starts with this μ and σ. They are a tenth of IPOPT's μ, and a tenth of that.
FIRST_MU, FIRST_SIGMA = 1e-2, 1e-3
# Beyond this many barriers μ starts higher in proportion, up to 1: the more there are, the likelier
# that one stops a step which begins far from the path.
_FEW_BARRIERS = 20
# Beyond this many constraints σ starts lower as the square, as the eigenvalues of a discretised
# equation's Schur complement fall with the square of the mesh width.
_FEW_CONSTRAINTS = 10
# How far a cold start keeps from its bounds and constraints, as a fraction of their scale.
CLEARANCE = 0.1
# A warm start's μ is this power of its error, or this fraction, to leave room for a new active set.
_WARM_POWER, _WARM_FRACTION = 8, 1e-7


@trace_once
def first_point(model: Model, x0: Array, warm: Duals | None) -> tuple[Point, Path, Weights]:
    """Return the first point, path and weights, from a guess and any earlier multipliers."""
    x = regular_point(model, move_inside(model, x0, CLEARANCE if warm is None else model.eps**0.75))
    one, y = xp.ones_like(x[0]), xp.broadcast_to(xp.zeros_like(x[0]), model.count)
    plain = KKT(model, Weights(one, y + 1))
    bare = Point(x, y, y, xp.zeros_like(model.limits))
    here = plain.evaluate_point(bare, is_exact=not model.functions.is_fit)
    ideal, _ = ideal_weights(model, here)
    kkt = KKT(model, Weights(*(xp.where(weight > 0, weight, 1) for weight in ideal)))
    if warm is not None:
        assert isinstance(here.derivatives, Derivatives)
        least_sigma = here.derivatives.least_regularisation(model.eps)
        return *_warm_point(kkt, x, warm, least_sigma), kkt.weights
    x = _spread_from_bounds(plain, x0, x, plain.linearise(here))
    point, path = cold_start_at(kkt, x, kkt.weights.constraints * model.functions.evaluate(x).c)
    # With no objective to balance them, weak barriers leave Newton's method for the equations.
    fraction = xp.where(ideal.objective > 0, one, model.eps**0.4)
    point = point._replace(y=fraction * point.y, z=fraction * point.z)
    return point, Path(fraction * path.mu, path.sigma, point.y), kkt.weights


def cold_start_at(kkt: KKT, x: Array, c: Array) -> tuple[Point, Path]:
    """Choose the first μ, σ and slacks at `x`, and multipliers whose products with them are μ.

    `c` holds the scaled constraints at `x`, which is not moved.
    """
    mu = xp.clip(FIRST_MU * kkt.barriers / _FEW_BARRIERS, FIRST_MU, 1)
    sigma = FIRST_SIGMA / max(1, c.size / _FEW_CONSTRAINTS) ** 2
    s = xp.maximum(-c, CLEARANCE)
    point = _drop_unused(kkt, Point(x, s, xp.where(kkt.has_slack, mu / s, 0), mu / kkt.distance(x)))
    return point, Path(mu, xp.full_like(mu, max(sigma, kkt.model.eps**0.75)), point.y)


def _drop_unused(kkt: KKT, point: Point) -> Point:
    """Set the slacks of equalities, and the multipliers of absent bounds, to zero."""
    x, s, y, z = point
    return Point(x, xp.where(kkt.has_slack, s, 0), y, xp.where(kkt.has_barrier, z, 0))


def _spread_from_bounds(kkt: KKT, x0: Array, x: Array, at: Linearisation) -> Array:
    """Move further from the bounds that the start lay on, if the constraints are far from met.

    Steps from so near the bounds would be tiny beside the way to go (Mehrotra, 1992). Only linear
    constraints tell how far that is.
    """
    model, slopes = kkt.model, at.derivatives.row_norms(xp.ones_like(x))
    way = inf_norm(xp.where(slopes > 0, kkt.excess(at.c) / slopes, 0))

    def further() -> Array:
        gap = CLEARANCE * xp.minimum(way * model.unit, model.upper - model.lower)
        far = xp.where(x != x0, xp.clip(x, model.lower + gap, model.upper - gap), x)
        change = at.derivatives.jacobian_times(xp.where(at.size > 0, (far - x) / at.size, 0))
        f, c, gradient, _ = model.functions.evaluate(far)
        rounding = at.rounding**0.5 * (xp.abs(change) + xp.abs(c) + slopes * way)
        is_linear = xp.all(xp.abs(c - at.c - change) <= rounding)
        return choose(is_linear & all_finite((f, scale_by_size(at.size, gradient))), far, x)

    return if_needed(CLEARANCE * way > 1, further, x) if model.sides else x


def _warm_point(kkt: KKT, x: Array, warm: Duals, least_sigma: float) -> tuple[Point, Path]:
    """Return a point and a path from an old solution. The smaller its KKT error, the smaller μ."""
    model, weights = kkt.model, kkt.weights
    stated, z = model.split(warm.h * weights.objective)
    y = xp.concatenate([warm.g * weights.objective, stated]) / weights.constraints
    _, c, gradient = kkt.evaluate(x, y)
    dual = scale_by_size(free_size(model, x), gradient + model.bound_gradient(z))
    error = inf_norm(dual, xp.where(kkt.has_slack, xp.maximum(c, xp.minimum(-c, y)), c))
    mu = xp.clip(xp.maximum(error**_WARM_POWER, _WARM_FRACTION * error), 10 * model.eps, FIRST_MU)
    sigma = xp.minimum(xp.maximum(mu, least_sigma), cold_start_at(kkt, x, c)[1].sigma)

    # What was active stays so, and the rest take the slack that they have.
    threshold, size = xp.sqrt(mu), model.size(x)[None]
    active = y > threshold
    s = xp.where(active, mu / y, xp.maximum(-c, threshold))
    y = xp.where(kkt.has_slack & ~active, mu / s, y)
    x = move_inside(model, x, mu)
    z = xp.where(z * size > threshold, z, xp.minimum(mu / kkt.distance(x), threshold / size))
    return _drop_unused(kkt, Point(x, s, y, z)), Path(mu, sigma, y)


def move_inside(model: Model, x: Array, fraction: Array | float) -> Array:
    """Move `x` within the bounds, and a fraction of its size away from them."""
    x = model.clip(x)
    gap = fraction * free_size(model, x)
    return xp.clip(x, model.lower + gap, model.upper - gap)
