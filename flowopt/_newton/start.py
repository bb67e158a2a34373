"""The first point of a primal-dual run, from a guess or from an earlier solution."""

from .._backend import Array, choose, if_needed, traced_once, xp
from .._linalg.arrays import all_finite, largest
from .._model.model import Duals, Model
from .._verdict.probes import objective_scale, step_off
from .conditions import Conditions, Linearisation, Path, Point, Weights, sized
from .scaling import constraint_scale, reciprocal

# A small problem starts with this μ and σ.
_FIRST_MU, _FIRST_SIGMA = 1e-2, 1e-3
# Beyond this many barriers μ starts higher in proportion, up to 1: the more there are, the likelier
# that one stops a step which begins far from the path.
_FEW_BARRIERS = 20
MOST_MU = 1.0
# Beyond this many constraints σ starts lower as the square, as the eigenvalues of a discretised
# equation's Schur complement fall with the square of the mesh width.
_FEW_CONSTRAINTS = 10
# How far a cold start keeps from its bounds and constraints, as a share of their scale.
_CLEARANCE = 0.1
# A warm start's μ is this power of its error, and no less than this.
_WARM_POWER, _LEAST_WARM_MU = 8, 1e-10


@traced_once
def first_point(model: Model, x0: Array, warm: Duals | None) -> tuple[Point, Path, Weights]:
    x = step_off(model, inside(model, x0, _CLEARANCE if warm is None else model.eps**0.75))
    plain = Conditions.unweighted(model)
    at = plain.linearise(x, xp.zeros_like(plain.weights.constraints))
    if warm is None:
        x = _spread(plain, x0, x, at)
    weights = Weights(
        reciprocal(objective_scale(model, x).change), reciprocal(constraint_scale(at))
    )
    kkt = Conditions(model, weights)
    if warm is None:
        return *centred(kkt, x, weights.constraints * model.functions.evaluate(x).c), weights
    return *_warm(kkt, x, warm), weights


def centred(kkt: Conditions, x: Array, c: Array) -> tuple[Point, Path]:
    """The start of a path at `x`, where the scaled constraints are `c`."""
    mu = xp.clip(_FIRST_MU * kkt.barriers / _FEW_BARRIERS, _FIRST_MU, MOST_MU)
    sigma = _FIRST_SIGMA / max(1, c.size / _FEW_CONSTRAINTS) ** 2
    s = xp.maximum(-c, _CLEARANCE)
    point = _masked(kkt, Point(x, s, xp.where(kkt.has_slack, mu / s, 0), mu / kkt.distance(x)))
    return point, Path(mu, xp.full_like(mu, max(sigma, kkt.model.eps**0.75)), point.y)


def _masked(kkt: Conditions, point: Point) -> Point:
    x, s, y, z = point
    return Point(x, xp.where(kkt.has_slack, s, 0), y, xp.where(kkt.has_barrier, z, 0))


def _spread(kkt: Conditions, x0: Array, x: Array, at: Linearisation) -> Array:
    """Move further from the bounds that the start lay on, if the constraints are far from met.

    Steps from so near the bounds would be tiny beside the way to go (Mehrotra, 1992). Only linear
    constraints tell how far that is.
    """
    model, slopes = kkt.model, at.derivatives.slopes()
    excess = xp.where(kkt.has_slack, xp.maximum(at.c, 0), at.c)
    way = largest(xp.where(slopes > 0, excess / slopes, 0))

    def further() -> Array:
        gap = _CLEARANCE * xp.minimum(way * model.unit, kkt.width)
        far = xp.where(x != x0, xp.clip(x, model.lower + gap, model.upper - gap), x)
        change = at.derivatives.change(xp.where(at.size > 0, (far - x) / at.size, 0))
        f, c, gradient, _ = model.functions.evaluate(far)
        rounding = model.eps**0.5 * (xp.abs(change) + xp.abs(c) + slopes * way)
        is_linear = xp.all(xp.abs(c - at.c - change) <= rounding)
        return choose(is_linear & all_finite((f, sized(at.size, gradient))), far, x)

    return if_needed(_CLEARANCE * way > 1, further, x) if model.sides else x


def _warm(kkt: Conditions, x: Array, warm: Duals) -> tuple[Point, Path]:
    """Start the further along the path, the nearer the old solution is to a new one."""
    model, weights = kkt.model, kkt.weights
    stated, z = model.split(warm.h * weights.objective)
    y = xp.concatenate([warm.g * weights.objective, stated]) / weights.constraints
    _, c, pull = kkt.evaluate(x, y)
    dual = sized(kkt.size(x), pull + kkt.on_bounds(z))
    error = largest(dual, xp.where(kkt.has_slack, xp.maximum(c, xp.minimum(-c, y)), c))
    mu = xp.clip(error**_WARM_POWER, max(_LEAST_WARM_MU, 10 * model.eps), _FIRST_MU)
    sigma = xp.minimum(xp.maximum(mu, model.eps**0.5), centred(kkt, x, c)[1].sigma)

    # What was active stays so, and the rest take the slack that they have.
    threshold, size = xp.sqrt(mu), model.size(x)[None]
    active = y > threshold
    s = xp.where(active, mu / y, xp.maximum(-c, threshold))
    y = xp.where(kkt.has_slack & ~active, mu / s, y)
    x = inside(model, x, mu)
    z = xp.where(z * size > threshold, z, xp.minimum(mu / kkt.distance(x), threshold / size))
    return _masked(kkt, Point(x, s, y, z)), Path(mu, sigma, y)


def inside(model: Model, x: Array, share: Array | float) -> Array:
    """Move `x` within the bounds, and a share of its size away from them."""
    x = model.clip(x)
    gap = share * xp.minimum(xp.where(x == 0, 1, model.size(x)), model.upper - model.lower)
    return xp.clip(x, model.lower + gap, model.upper - gap)
