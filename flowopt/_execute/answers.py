"""What a solution says of its constraints and bounds, and its conversion to the user's units."""

from typing import Any

import equinox as eqx
import numpy as np

from .._backend import Array, choose, is_jax, xp
from .._linalg.arrays import inf_norm, ratio, without_derivatives
from .._model.model import Duals, Model
from .._model.rescaling import duals_to_user, objective_size, point_to_user
from .._solution import Constraints
from .._stepping.run import Observation
from .._termination.activity import classify
from .._termination.status import Ending, is_on_path
from .._tracing.building import with_build_settings
from .derivatives import with_zeros, zero_unless
from .request import Request


def in_user_units(model: Model, point: Observation) -> Observation:
    """Convert an observation, or a stack of them, from the model's units to the user's.

    The residuals, the flow's parameters and its merit stay those of the scaled problem.
    """
    if model.scaling is None:
        return point
    size = objective_size(model)
    return point._replace(
        x=point_to_user(model, point.x),
        f=size * point.f,
        duals=duals_to_user(model, point.duals),
        lower_bound=size * point.lower_bound,
        upper_bound=size * point.upper_bound,
    )


def renormalise_certificate(model: Model, end: Observation, ending: Array) -> Observation:
    """Rescale an infeasible end's multipliers, so that the largest is 1 in the user's units."""
    if model.scaling is None:
        return end
    top = without_derivatives(inf_norm(*duals_to_user(model, end.duals)))
    top = choose((ending == Ending.INFEASIBLE) & (top > 0), top, xp.ones_like(top))
    return end._replace(duals=Duals(*(ratio(y, top) for y in end.duals)))


def constraint_fields(
    request: Request, model: Model, end: Observation, ending: Array, claimed: Array
) -> dict[str, Any]:
    """Return the fields of a `Solution` that hold the constraints' values and serve its report.

    `claimed` is the ending of the run itself, before it was judged.
    """
    if not hasattr(model.functions, "graph"):
        # SciPy's interface counts the calls of its functions, and returns no `Solution`.
        return {}
    success, equalities = ending == Ending.OPTIMAL, model.eq_layout.size
    is_sound = success if request.t1 is None else is_on_path(claimed)
    if not model.count:
        c = end.x[:0]
    elif is_jax(end.x):
        c = _differentiable_values(model, end.x, is_sound)
    else:
        c = _values(model, end.x)
    tol = xp.asarray(request.tol).astype(model.dtype)
    activity = classify(*without_derivatives((model, end.x, end.f, c, end.duals, tol, success)))
    limits, scale = model.limits, None
    if model.scaling is not None:
        c, limits = c * model.scaling.functions[1:], model.scaling.limits
        scale = without_derivatives((model.scaling.variables, model.scaling.functions))
    rows = dict(zip(model.sides, without_derivatives(limits), strict=True))
    return {
        "constraints": Constraints(
            model.eq_layout.unflatten(c[:equalities]), model.ineq_layout.unflatten(c[equalities:])
        ),
        "_bounds": (rows.get(-1), rows.get(1)),
        "_activity": activity.astype(np.int32),
        "_scale": scale,
    }


def _values(model: Model, x: Array) -> Array:
    return xp.concatenate(model.functions(x)[1:])


@eqx.filter_custom_jvp
def _differentiable_values(model: Model, x: Array, is_sound: Array) -> Array:
    """Return the constraints at `x`, with a derivative of zero unless the run `is_sound`."""
    return _values(model, x)


@_differentiable_values.def_jvp
@with_build_settings
def _values_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Masking both ends keeps a failed instance's NaN out of either mode of differentiation.
    model, x, is_sound = primals
    values, change = eqx.filter_jvp(_values, (model, x), zero_unless(is_sound, tangents[:2]))
    return _differentiable_values(*primals), zero_unless(is_sound, with_zeros(values, change))
