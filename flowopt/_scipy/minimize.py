"""`minimize`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._checks import require, require_function
from .._drivers.solve import least_tol, read_request
from .._execute.host import solve_model, solve_on_host
from .._execute.watch import Now, Watch
from .._model.first_order import LARGEST_DENSE
from .._model.problem import Problem
from .._solution import Solution
from .._termination.status import Status
from . import autodiff
from .bounds import finite_sides, read_bounds
from .choice import has_costly_factor, has_costly_products
from .constraints import Constraint, given, is_update, read_constraints, warn_unsupported
from .given import Given, GivenFirstOrder, Rows
from .oracle import Domain, Escaping, Linear, Oracle, as_matrix

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TOL, _DIFFERENCES_TOL = 1e-8, 1e-6
_ANY_STEPS = 2**30
_STOPPED_BY_CALLBACK = 99
# Up to this many variables, a whole Hessian from `hessp` repays its calls in fewer steps.
_FEW_PRODUCTS = 50


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """`scipy.optimize.minimize` by flowopt's default flow, in float64. It also serves as `method=`.

    The functions may be written in NumPy or in JAX, and are called only within the bounds. Missing
    derivatives come from autodiff for a JAX function, and as a rule from finite differences for a
    NumPy one; `tol` is then 1e-6 by default, and otherwise 1e-8. The options are `maxiter`, and
    `disp` or `verbose`. Any other, and a `method`, draws an `OptimizeWarning`.

    The steps are quasi-Newton ones if a Hessian is missing, or if `hess` is `BFGS()` or `SR1()`,
    both of which mean limited-memory BFGS. `hess="2-point"` takes each Hessian by differences.

    The result's `status` is the value of a `Status`, or 99 if `callback` raised `StopIteration`,
    and its `solution` is flowopt's own. Its `multipliers` are as SLSQP gives them, and its `v`,
    `constr_violation`, `optimality` and `niter` as trust-constr does.
    """
    require_function("fun", fun, "lambda x: x @ x")
    options = (options or {}) | more_options
    tol, max_steps = options.pop("tol", tol), options.pop("maxiter", None)
    display = any([options.pop("disp", False), options.pop("verbose", 0)])
    for name in options:
        warn_unsupported(f"the option `{name}`", "The options are `maxiter`, `disp` and `verbose`.")
    if method is not None and method is not minimize:
        warn_unsupported(f"`method={method!r}`", "It always follows `PrimalDualFlow`.")
    x0 = np.atleast_1d(np.array(x0, np.float64))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"`x0` must be a vector, but has the shape {x0.shape}. Flatten it.")
    lower, upper = read_bounds((None, None) if bounds is None else bounds, x0.size)
    Problem(None, bounds=(lower, upper))
    domain = Domain(lower, upper, np.clip(x0, lower, upper))
    args = args if isinstance(args, tuple) else (args,)
    try:
        with jax.enable_x64(True):
            objective = _objective(fun, jac, hess, hessp, args, domain)
            constraints = read_constraints(constraints, domain)
            job = _Job(objective, constraints, hess, tol, max_steps, callback)
            result = job.result(job.solve(), has_bounds=bounds is not None)
    except Escaping as escaping:
        raise escaping.__cause__ from None  # type: ignore[misc]
    if display:
        print(result.solution)
    return result


class _Job:
    def __init__(
        self,
        objective: Oracle,
        constraints: list[Constraint],
        hess: Any,
        tol: Any,
        maxiter: Any,
        callback: Any,
    ) -> None:
        self.objective, self.constraints, self.domain = objective, constraints, objective.domain
        self.sources = [objective, *(constraint.source for constraint in constraints)]
        sides = (np.concatenate([[], *(c[side] for c in constraints)]) for side in (2, 3))
        self.rows, self.report = Rows.between(*sides), _reporter(callback)
        if tol is not None:
            require("tol", tol, "a finite number, at least 0", lambda tol: tol >= 0)
        self.tol, self.max_steps = tol, _read_count(maxiter)
        self.hess, self.steps, self.stopped = hess, 0, False

    def solve(self) -> Solution:
        """By JAX's derivatives where they are wanted, and again without if a trace proves false."""
        lacking = [s for s in self.sources if isinstance(s, Oracle) and not s.is_exact]
        givens = {oracle: (*oracle.given[1:], oracle.product) for oracle in lacking}
        jaxprs = {oracle: jaxpr for oracle in lacking if (jaxpr := autodiff.traced(oracle))}
        is_whole = all(isinstance(source, Linear) or source in jaxprs for source in self.sources)
        lifts = is_whole and any(map(autodiff.has_kinks, jaxprs.values()))
        wanted = [oracle for oracle in jaxprs if lifts or autodiff.is_worth_tracing(oracle)]
        traces = {o: f for o in wanted if (f := autodiff.trusted(o, jaxprs[o])) is not None}
        for oracle, function in traces.items():
            autodiff.differentiate(oracle, function)
        sizes = self.domain.x0.size, self.rows.entry.size
        self.is_costly = has_costly_products([jaxprs[oracle] for oracle in traces], *sizes)
        solution = self._run(traces if lifts and len(traces) == len(wanted) else None)
        if self.stopped or all(autodiff.agrees(*pair, solution.x) for pair in traces.items()):
            return solution
        for oracle in traces:
            oracle.differentiate(*givens[oracle])
        return self._run(None)

    def _run(self, traces: dict[Oracle, Any] | None) -> Solution:
        """With `traces` for all the functions they are solved as a `Problem`, which lifts kinks."""
        lower, upper, x0 = self.domain
        kind = GivenFirstOrder if traces is None and self._estimates_hessian() else Given
        functions, least = kind(self.sources, self.rows), least_tol(x0.dtype)
        objective, eq, ineq = (None,) * 3 if traces is None else functions.traced(traces)
        problem = Problem(objective, eq, ineq, finite_sides(lower, upper))
        default = _TOL if all(source.is_exact for source in self.sources) else _DIFFERENCES_TOL
        # A `tol` that rounding forbids asks for as much as can be had.
        tol = default if self.tol is None or self.tol < least else self.tol
        watch = Watch(None, callback=self.report and self._report)
        request = read_request(problem, x0, None, None, (), tol, None, None, False, None)
        budget = request.max_steps if self.max_steps is None else self.max_steps
        request = dataclasses.replace(request, max_steps=budget - self.steps)
        if traces is None:
            solution, _ = solve_model(request, *functions.model(x0, problem.bounds), watch)
        else:
            solution, _ = solve_on_host(request, watch)
        self.steps += int(solution.steps)
        return solution

    def _estimates_hessian(self) -> bool:
        """Whether the steps are quasi-Newton ones: as `hess` says, or else if that is cheaper."""
        if is_update(self.hess) or callable(self.hess) or isinstance(self.hess, str):
            functions, x0 = Given(self.sources, self.rows), self.domain.x0
            return is_update(self.hess) or callable(self.hess) and has_costly_factor(functions, x0)
        size, oracles = self.domain.x0.size, [s for s in self.sources if isinstance(s, Oracle)]
        if self.objective.given[2] is None and self.objective.product is not None:
            return size > _FEW_PRODUCTS
        is_lacking = any(oracle.given[2] is None for oracle in oracles)
        return size > LARGEST_DENSE or self.is_costly or is_lacking

    def _report(self, now: Now) -> bool:
        self.stopped = self.report(now, self.steps + now.steps)
        return self.stopped

    def result(self, solution: Solution, has_bounds: bool) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        status, message = int(solution.status), solution.message.replace("max_steps", "maxiter")
        if self.stopped:
            status, message = _STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
        x, (eq, ineq, lower, upper), rows = solution.x, solution.multipliers, self.rows
        functions, y = Given(self.sources, rows), np.concatenate([eq, ineq])
        _, _, gradient, constraint_gradient = functions.evaluate(x, y)
        places = np.array([constraint.place for constraint in self.constraints], int)
        v = [functions.per_source(y)[index] for index in np.argsort(places)]
        owners = np.repeat(places, np.diff(functions.ends))[rows.entry]
        order = np.lexsort((owners, np.arange(y.size) >= eq.size))
        violation = float(solution.residuals.feasibility)
        return OptimizeResult(
            x=x,
            fun=float(solution.objective),
            jac=gradient,
            success=status == Status.OPTIMAL,
            status=status,
            message=message,
            nit=self.steps,
            niter=self.steps,
            nfev=self.objective.calls[0],
            njev=self.objective.calls[1],
            nhev=self.objective.calls[2],
            maxcv=violation,
            constr_violation=violation,
            optimality=float(np.abs(gradient + constraint_gradient - lower + upper).max()),
            multipliers=np.concatenate([-eq, ineq])[order],
            v=v + [upper - lower] * has_bounds,
            solution=solution,
        )


def _objective(fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple, domain: Domain) -> Oracle:
    @functools.lru_cache(maxsize=1)
    def both(point: bytes) -> Any:
        return fun(np.frombuffer(point).copy(), *args)

    def product(x: np.ndarray, weights: np.ndarray, move: np.ndarray) -> np.ndarray:
        return weights[0] * as_matrix(hessp(x, move, *args))

    def weighted(x: np.ndarray, weights: np.ndarray) -> Any:
        return weights[0] * as_matrix(hessian(x))  # type: ignore[misc]

    hessian = None if is_update(hess) else given("hess", hess, *args)
    value, gradient = lambda x: fun(x, *args), None if jac is True else given("jac", jac, *args)
    if jac is True:
        value, gradient = (lambda x, part=part: both(x.tobytes())[part] for part in (0, 1))
    second = (weighted, None) if hessian else (None, None if hessp is None else product)
    oracle = Oracle("the objective", domain, value, gradient, *second)
    if oracle.size != 1:
        raise ValueError(
            f"`fun` must return one scalar, but returned {oracle.size}. Sum them, perhaps."
        )
    return oracle


def _reporter(callback: Any) -> Any:
    """Call `callback` in whichever of SciPy's three forms it has, and say whether to stop."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return None
    require_function("callback", callback, "lambda x: print(x)")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:
        parameters = {}
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def report(now: Now, steps: int) -> bool:
        state = OptimizeResult(x=now.x, fun=float(now.objective), nit=steps, niter=steps)
        state.constr_violation = float(now.residuals.feasibility)
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=state)
            elif len(required) != 2:
                callback(now.x)
            else:
                return bool(callback(now.x, state))
        except StopIteration:
            return True
        return False

    return report


def _read_count(maxiter: Any) -> int | None:
    if maxiter is None or maxiter == np.inf:
        return None if maxiter is None else _ANY_STEPS
    require("maxiter", maxiter, "a whole number, at least 0", lambda n: (n >= 0) & (n % 1 == 0))
    return int(min(maxiter, _ANY_STEPS))
