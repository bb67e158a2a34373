"""The function `kkt_points`, which finds and classifies minima, saddles and maxima."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import FALSE, Array, int32
from .._checks import format_count, is_traced, require_instance
from .._drivers.multistart import cluster
from .._drivers.solve import read_request
from .._drivers.starts import sample_box
from .._execute import compiling
from .._execute.report import Criteria, Trace, judge, make_solution
from .._execute.request import Request
from .._formatting import format_point, html_table, text_table
from .._interpolation import InteriorFractions
from .._linalg.resources import dense_bytes, require_memory
from .._model.model import Duals, Model, build_model, read_start
from .._model.problem import Problem, PyTree
from .._model.rescaling import duals_from_user, point_from_user, with_scale
from .._solution import Solution
from .._stepping.run import Observation
from .._termination.estimates import residuals_at
from .._termination.optimality import violation
from .._termination.status import Ending
from .classification import classify_point
from .expansion import WeightedModel
from .kkt_newton import Iterates, find_roots

# By the size of a float: points are the same if they differ by no more than this fraction.
_DISTINCT = {8: 1e-4, 4: 2e-3}
# When maximising, the model's objective is the negative of the user's.
_OPPOSITE = {"minimum": "maximum", "maximum": "minimum"}
# A printed result lists this many points.
_LISTED = 30


class KKTPoints(NamedTuple):
    """The result of `kkt_points`, with one entry in each field for each point.

    Attributes:
        solutions: A batch of the distinct points, best first.
        index: The number of directions of negative curvature on the tangent space.
        kind: `"minimum"`, `"saddle"`, `"maximum"` or `"degenerate"`.
    """

    solutions: Solution
    index: np.ndarray  # type: ignore[assignment]
    kind: np.ndarray

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[str, list[list[str]]]:
        """Return the title and the rows that describe the points."""
        if not (count := len(self.kind)):
            return "No KKT point was found. Try a larger `count`, or another `box`.", []
        rows = [["kind", "index", "objective", "x"]]
        for row in range(min(count, _LISTED)):
            sol = self.solutions[row]
            objective = f"{float(sol.objective):.6g}"
            rows.append([self.kind[row], str(self.index[row]), objective, format_point(sol.x)])
        title = format_count(count, "KKT point")
        if count > _LISTED:
            title += f", of which these are the best {_LISTED}"
        return title, rows


def kkt_points(
    problem: Problem,
    x0: PyTree,
    *,
    box: tuple[PyTree, PyTree] | None = None,
    count: int = 256,
    seed: int = 0,
    args: tuple[PyTree, ...] = (),
) -> KKTPoints:
    """Find the minima, saddles and maxima of a small problem, and tell which each is.

    Newton's method on the KKT equations runs from many starts, as one batch. Each point that is
    returned passes the test of optimality at the default `tol`. Nothing proves that all were found.

    Args:
        problem: The objective, the constraints and the bounds, which must be smooth.
        x0: The first start, which also gives the variables' structure.
        box: `(lower, upper)`, finite and broadcast like bounds. By default the problem's bounds.
            The starts are drawn from it, and a run may end outside it.
        count: The number of starts, which are a Latin hypercube sample.
        seed: The seed of that sample.
        args: A tuple, passed to each function of the problem after `x`.

    Returns:
        A named tuple. `solutions` is a batch of the distinct points, best first, and may be empty.
            `index` counts each one's directions of negative curvature of the Lagrangian, on the
            tangent space of the active constraints. With `maximize`, that is the Lagrangian of the
            objective's negative, so a local solution always has the index 0. `kind` says what the
            point is for the objective on the feasible set: a `"minimum"`, a `"saddle"`, a
            `"maximum"`, or `"degenerate"` if second derivatives cannot decide.

    Raises:
        TypeError: If an argument has the wrong type, or is traced, as under `jit`.
        ValueError: If the box is not finite, `count` is not positive, or the dense matrices of all
            the runs would not fit in memory.

    Example:
        >>> wells = fo.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2)
        >>> found = fo.kkt_points(wells, [0.5, 0.5], box=(-2, 2))
        >>> print(found.kind, found.index)
        ['minimum' 'minimum' 'saddle'] [0 0 1]
    """
    require_instance("problem", problem, Problem, "flowopt.Problem(objective, eq, ineq, bounds)")
    if is_traced((problem, x0, box, args)) or not compiling.is_eager():
        raise TypeError(
            "`kkt_points` cannot run under `jit`, `vmap` or `grad`, since the number of its points "
            "depends on the values. Call it outside."
        )
    x0 = read_start(x0)
    request = read_request(problem, x0, None, None, args, None, None, None, False, None)
    model, _ = build_model(problem, x0, request.args)
    sample = sample_box("kkt_points", problem, x0, box, count, seed)
    order = model.unit.size + model.count + model.limits.size
    require_memory(count * dense_bytes(order, 0), "`kkt_points` is dense. Lower its `count`.")

    with np.errstate(all="ignore"):
        starts = np.clip(sample.points, model.lower, model.upper).astype(float)
        weighted = WeightedModel.of(model, sample.upper - sample.lower, starts)
        ends = find_roots(weighted, starts, seed)
        fields = ends.x, weighted.model_multipliers(ends.y), ends.steps, ends.evaluations
        given = (field.astype(model.dtype) for field in fields)
        runs = compiling.call(_judge_all, request, model, *given, work="few steps")
        best_runs, errors = _distinct_points(weighted, ends, runs)
        verdicts = [
            classify_point(weighted, ends.x[row], ends.y[row], error)
            for row, error in zip(best_runs, errors, strict=True)
        ]
    kinds = [_OPPOSITE.get(kind, kind) if problem.maximize else kind for _, kind in verdicts]
    return KKTPoints(runs[best_runs], np.array([i for i, _ in verdicts], int), np.array(kinds, str))


def _judge_all(request: Request, model: Model, *ends: Array) -> Solution:
    """Apply the test of optimality to the end of each run, and return them as a batch.

    `ends` are the points, the multipliers, the steps and the evaluations, with a row for each run.
    """
    model, _ = with_scale(model, model.start, request.problem.scale)
    criteria = Criteria.of(request, model)._replace(is_default_solver=False)

    def judge_one(x: Array, y: Array, steps: Array, evaluations: Array) -> Solution:
        duals = Duals(y[: model.eq_layout.size], y[model.eq_layout.size :])
        x, duals = point_from_user(model, x), duals_from_user(model, duals)
        duals, values = model.balance_fixed_variables(x, duals), model.values(x)
        lower = jnp.full_like(values.f, -np.inf)
        upper = jnp.where(violation(values) <= 0, values.f, np.inf)
        residuals = residuals_at(model, x, duals, criteria.tol)
        end = Observation(steps, x, values.f, duals, residuals, {}, lower, upper)
        # `judge` turns this ending into `OPTIMAL` if the point passes.
        trace = Trace(
            end,
            int32(Ending.STALLED),
            steps,
            recorded=None,
            sampled=None,
            best=None,
            was_feasible=FALSE,
            breach=None,
            evaluations=evaluations,
            crossings={},
            fractions=InteriorFractions(()),
        )
        return make_solution(request, model, judge(criteria, trace))

    return jax.lax.map(lambda run: judge_one(*run), ends)


def _distinct_points(
    weighted: WeightedModel, ends: Iterates, runs: Solution
) -> tuple[np.ndarray, list[float]]:
    """Return the best run to each distinct point, and an estimate of the error in that point."""
    distinct = _DISTINCT[weighted.model.dtype.itemsize]
    # A run that is still moving is on its way out along a tail, where any gradient is small.
    converged = dataclasses.replace(
        runs, success=np.asarray(runs.success) & (ends.error < distinct / 10)
    )
    # Distances are relative, but never to more than the box, nor to less than 1 if it is wider.
    widths = np.where(weighted.widths > 0, weighted.widths, 1)
    places = np.arcsinh(ends.x / np.minimum(widths, 1)) + ends.x / widths
    groups, best_runs = cluster(converged, places, distinct, weighted.model.maximize)
    errors = []
    for group, row in enumerate(best_runs):
        sizes = widths * weighted.sizes(ends.x[row])
        spread = np.abs(ends.x[groups == group] - ends.x[row]) / sizes
        errors.append(max(spread.max(), ends.error[row]))
    return np.array(best_runs, int), errors
