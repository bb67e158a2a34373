"""A strictly feasible start."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import is_traced
from .._devices import on_cpu
from .._execute import compiling, single
from .._execute.plan import choose_plan
from .._execute.planner import request_stats
from .._execute.request import Request
from .._linalg.arrays import largest
from .._model.model import Model, build_model, read_start
from .._model.problem import Problem, PyTree
from .._tracing.arguments import split
from .solve import read_request, solve

_CLEARANCE = 0.1


def find_interior(problem: Problem, x0: PyTree, *, args: tuple[Any, ...] = ()) -> PyTree:
    """A point near `x0` with `eq = 0`, `ineq < 0` and strictly within the bounds.

    `ProjectedFlow` and `NewtonFlow` need such a start. An `x0` that is one is returned as it is.

    Raises:
        ValueError: If none is found. Under `jit` or `vmap` the result is NaN instead, which
            `solve` reports as `BAD_START`.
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
    model, start = build_model(request.problem, request.x0, request.args)

    def is_interior(x: Array) -> Array:
        _, g, h = model.values(x)
        return (largest(g) <= request.tol) & jnp.all(h < 0) & jnp.all(jnp.isfinite(g))

    bounds = jnp.append(model.lower, 0), jnp.append(model.upper, 1)
    auxiliary = Problem(_distance_and_depth, _equalities, _deepened, bounds)
    x = solve(auxiliary, jnp.append(start, _CLEARANCE), args=(model, start)).x[:-1]
    x = jnp.where(is_interior(start), start, x)
    return model.x_layout.unflatten(jnp.where(is_interior(x), x, jnp.nan)), is_interior(x)


def _distance_and_depth(point: Array, model: Model, start: Array) -> Array:
    # The logarithm buys some depth at any price, so the constraints' units do not matter.
    distance = jnp.sqrt(1 + jnp.sum(((point[:-1] - start) / jnp.maximum(jnp.abs(start), 1)) ** 2))
    return distance - _CLEARANCE * jnp.log(point[-1])


def _equalities(point: Array, model: Model, start: Array) -> Array:
    return model.values(point[:-1]).g


def _deepened(point: Array, model: Model, start: Array) -> Array:
    return model.values(point[:-1]).h + point[-1]
