"""The function `find_interior`, which looks for a strictly feasible start."""

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import is_traced
from .._devices import on_cpu
from .._execute import compiling, single
from .._execute.plan import choose_plan
from .._execute.planner import request_stats
from .._execute.request import Request
from .._linalg.arrays import inf_norm
from .._model.model import Model, build_model, read_start
from .._model.problem import Problem, PyTree
from .._model.rescaling import point_to_user, with_scale
from .._tracing.arguments import split
from .solve import read_request, solve

_CLEARANCE = 0.1


def find_interior(problem: Problem, x0: PyTree, *, args: tuple[PyTree, ...] = ()) -> PyTree:
    """Find a point near `x0` with `eq = 0` and `ineq < 0`, strictly within the bounds.

    `ProjectedFlow` and `NewtonFlow` need such a start.

    Args:
        problem: The problem whose constraints and bounds the point must meet.
        x0: Where to look from. If it is strictly feasible, it is the result.
        args: A tuple, passed to each function of the problem after `x`.

    Returns:
        The point, in the structure of `x0`.

    Raises:
        ValueError: If none is found. Under `jit` or `vmap` the result is NaN instead, which
            `solve` reports as `BAD_START`.

    Example:
        >>> x = fo.find_interior(fo.examples.disc.problem, [3.0, 4.0])
        >>> print(x @ x < 1)
        True
    """
    x0 = read_start(x0)
    request = read_request(problem, x0, None, None, args, None, None, None, False, None)
    key, dynamic = split((request,))
    stats = request_stats(request, sum(leaf.size for leaf in jax.tree.leaves(x0)))
    plan = choose_plan(stats, request.context._replace(on_cpu=on_cpu()))
    is_eager = compiling.is_eager() and not is_traced(dynamic)
    if is_eager and (search := single.compile_whole(_search, plan, key, dynamic)):
        point, found = search(*dynamic)
    else:
        point, found = compiling.call(_search, request, work="few steps")
    if not is_traced(found) and not found:
        raise ValueError(
            "No strictly feasible point was found from `x0`. The constraints may conflict, or "
            "leave no interior, as a fixed variable does. Try another `x0`, or a flow that needs "
            "no interior, such as the default."
        )
    return point


def _search(request: Request) -> tuple[PyTree, Array]:
    """Return a strictly feasible point, or NaN, and whether one was found.

    An auxiliary problem has one more variable, the depth d, and asks for h + d ≤ 0.
    """
    plain, given = build_model(request.problem, request.x0, request.args)
    model, start = with_scale(plain, given, request.problem.scale)

    def is_interior(x: Array) -> Array:
        _, g, h = model.values(x)
        return (inf_norm(g) <= request.tol) & jnp.all(h < 0) & jnp.all(jnp.isfinite(g))

    bounds = jnp.append(model.lower, 0), jnp.append(model.upper, 1)
    auxiliary = Problem(_distance_and_depth, _equalities, _inequalities_with_depth, bounds)
    x = solve(auxiliary, jnp.append(start, _CLEARANCE), args=(model, start)).x[:-1]
    point = jnp.where(is_interior(x), point_to_user(model, x), jnp.nan)
    point = jnp.where(is_interior(start), given, point)
    return model.x_layout.unflatten(point), is_interior(start) | is_interior(x)


def _distance_and_depth(point: Array, model: Model, start: Array) -> Array:
    """Return the auxiliary objective, which keeps x near the start and rewards depth."""
    # The logarithm buys some depth at any price, so the constraints' units do not matter.
    distance = jnp.sqrt(1 + jnp.sum(((point[:-1] - start) / jnp.maximum(jnp.abs(start), 1)) ** 2))
    return distance - _CLEARANCE * jnp.log(point[-1])


def _equalities(point: Array, model: Model, start: Array) -> Array:
    return model.values(point[:-1]).g


def _inequalities_with_depth(point: Array, model: Model, start: Array) -> Array:
    return model.values(point[:-1]).h + point[-1]
