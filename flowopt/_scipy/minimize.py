"""The function `minimize`, with SciPy's arguments and result."""

import dataclasses
import functools
import inspect
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._backend import TRUE, Array
from .._checks import require, require_function, require_positive
from .._drivers.solve import least_tol, read_request
from .._execute.host import solve_model, solve_on_host
from .._execute.watch import CallbackState, Monitor
from .._model.first_order import MAX_DENSE_HESSIAN_SIZE
from .._model.problem import Problem
from .._solution import Multipliers, Solution
from .._termination.status import Status
from . import autodiff
from .bounds import finite_sides, read_bounds
from .choice import has_costly_factor, has_costly_products
from .constraints import (
    Constraint,
    is_quasi_newton,
    read_constraints,
    read_derivative,
    warn_unsupported,
)
from .given import ConstraintRows, FirstOrderFunctions, OracleFunctions
from .oracle import Domain, EscapedStop, Function, Linear, Matrix, Oracle, as_matrix, dense

if TYPE_CHECKING:
    from scipy.optimize import HessianUpdateStrategy, OptimizeResult

_TOL, _DIFFERENCES_TOL = 1e-8, 1e-6
_ANY_STEPS = 2**30
_STOPPED_BY_CALLBACK = 99
# Up to this many variables, a whole Hessian from `hessp` repays its calls in fewer steps.
_FEW_PRODUCTS = 50
# A run for a `tol` that cannot be met ends after this many steps that do not halve the residuals.
_PATIENCE = 20
_OPTIONS = "The options are `maxiter`, `eps`, `disp` and `verbose`."


def minimize(
    fun: Function,
    x0: ArrayLike,
    args: object = (),
    method: str | Callable[..., object] | None = None,
    jac: Function | str | bool | None = None,
    hess: "Function | str | HessianUpdateStrategy | None" = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """Minimise by the default flow in float64, with the arguments and result of SciPy's `minimize`.

    The function also serves as the `method` of `scipy.optimize.minimize`. Your functions may be
    written in NumPy or in JAX, and are called only within the bounds. Missing derivatives come from
    autodiff for a JAX function, and as a rule from finite differences for a NumPy one.

    Args:
        fun: The objective, called as `fun(x, *args)`.
        x0: The start, a vector.
        args: More arguments for `fun`, `jac`, `hess` and `hessp`.
        method: Ignored, with an `OptimizeWarning`, except that `"trust-constr"` selects that
            method's form of `callback`.
        jac: A function for the gradient, or `True` if `fun` returns it beside the value.
        hess: A function for the Hessian, or `"2-point"` to take it by differences. `BFGS()` and
            `SR1()` both mean limited-memory BFGS, which also serves if a Hessian is missing.
        hessp: A function `hessp(x, p, *args)` for the Hessian times `p`, in place of `hess`.
        bounds: A `Bounds`, or a `(min, max)` pair for each variable, with `None` for no bound.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a list of them. As
            in SciPy, a dict of the type `"ineq"` means `fun(x) >= 0`.
        tol: The bound on the KKT residuals. By default 1e-8, or 1e-6 with finite differences. If
            rounding puts a smaller one out of reach, the result is the point where progress ended,
            and succeeds if that meets the default.
        callback: Called after each step, in any of SciPy's forms. It may raise `StopIteration`.
        options: `maxiter`; `eps`, which is the step of finite differences; and `disp` or `verbose`.
            Any other draws an `OptimizeWarning`.
        **more_options: Options by keyword, as SciPy passes them to a `method`.

    Returns:
        An `OptimizeResult`. Its `status` is the value of a `Status`, or 99 if `callback` stopped
            the run, and its `solution` is flowopt's own. Its `multipliers` are as SLSQP gives them,
            and its `v`, `constr_violation`, `optimality` and `niter` as trust-constr does.

    Raises:
        TypeError: If a function is not callable or returns complex numbers, or a constraint is of
            no known kind.
        ValueError: If an argument or a function's result has the wrong shape, or a lower limit is
            above its upper limit.

    Example:
        >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
        >>> result = fo.minimize(lambda x: x @ x, [3.0, 0.0], constraints=line)
        >>> print(result.success, result.x.round(3))
        True [0.5 0.5]
    """
    require_function("fun", fun, "lambda x: x @ x")
    options = (options or {}) | more_options
    tol, max_steps = options.pop("tol", tol), options.pop("maxiter", None)
    display = any([options.pop("disp", False), options.pop("verbose", 0)])
    eps = options.pop("eps", None)
    for name in options:
        warn_unsupported(f"the option `{name}`", _OPTIONS)
    if method is not None and method is not minimize:
        warn_unsupported(f"`method={method!r}`", "It always follows `PrimalDualFlow`.")
    x0 = np.atleast_1d(dense(x0, "`x0`"))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"`x0` must be a vector, but has the shape {x0.shape}. Flatten it.")
    lower, upper = read_bounds((None, None) if bounds is None else bounds, x0.size)
    Problem(None, bounds=(lower, upper))
    domain = Domain(lower, upper, np.clip(x0, lower, upper), _read_eps(eps, x0.size))
    args = args if isinstance(args, tuple) else (args,)
    try:
        with jax.enable_x64(True):
            objective = _objective(fun, jac, hess, hessp, args, domain)
            constraints = read_constraints(constraints, domain)
            report = _read_callback(callback, method)
            job = _Job(objective, constraints, bounds is not None, hess, tol, max_steps, report)
            result = job.result(job.solve())
    except EscapedStop as escaping:
        raise escaping.__cause__ from None  # type: ignore[misc]
    if display:
        print(result.solution)
    return result


class _Job:
    """One call of `minimize`, which may take several runs of the solver."""

    def __init__(
        self,
        objective: Oracle,
        constraints: list[Constraint],
        has_bounds: bool,
        hess: object,
        tol: float | None,
        maxiter: float | None,
        callback: "_Callback | None",
    ) -> None:
        self.objective, self.constraints, self.domain = objective, constraints, objective.domain
        self.sources = [objective, *(constraint.source for constraint in constraints)]
        sides = (np.concatenate([[], *(c[side] for c in constraints)]) for side in (2, 3))
        self.rows, self.callback = ConstraintRows.between(*sides), callback
        if tol is not None:
            require("tol", tol, "a finite number, at least 0", lambda tol: tol >= 0)
        self.tol, self.max_steps = tol, _read_count(maxiter)
        self.hess, self.steps, self.began = hess, 0, time.perf_counter()
        self.has_bounds, self.is_costly = has_bounds, False
        # Why the callback stopped the run, and what to add to the solution's message.
        self.stopped = self.remark = ""

    def solve(self) -> Solution:
        """Solve the problem, with autodiff for missing derivatives where that is worthwhile.

        This gives the oracles new derivative functions. If a traced function then disagrees
        with the user's own at the solution, they are restored and the solve is repeated.
        """
        lacking = [s for s in self.sources if isinstance(s, Oracle) and not s.is_exact]
        if self.domain.is_coarse:
            # Autodiff would see the flat treads of a rounded function, which `eps` is to step over.
            return self._run(None)
        givens = {oracle: (*oracle.given[1:], oracle.product) for oracle in lacking}
        jaxprs = {oracle: jaxpr for oracle in lacking if (jaxpr := autodiff.try_trace(oracle))}
        is_whole = all(isinstance(source, Linear) or source in jaxprs for source in self.sources)
        lifts = is_whole and any(map(autodiff.has_kinks, jaxprs.values()))
        wanted = [oracle for oracle in jaxprs if lifts or autodiff.is_worth_tracing(oracle)]
        traces = {o: f for o in wanted if (f := autodiff.verify_trace(o, jaxprs[o])) is not None}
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

    def _run(self, traces: dict[Oracle, Function] | None) -> Solution:
        """Run the solver, and run it again at the default `tol` if a smaller one was not met.

        If `traces` gives a JAX function for each oracle, these are solved as a `Problem`, so
        that kinks such as `abs` are reformulated. This adds to `steps` and sets `remark`.
        """
        lower, upper, x0, _ = self.domain
        kind = (
            FirstOrderFunctions if traces is None and self._estimates_hessian() else OracleFunctions
        )
        functions, least = kind(self.sources, self.rows), least_tol(x0.dtype)
        objective, eq, ineq = (None,) * 3 if traces is None else functions.as_jax(traces)
        problem = Problem(objective, eq, ineq, finite_sides(lower, upper))
        default = _TOL if all(source.is_exact for source in self.sources) else _DIFFERENCES_TOL

        def run(
            tol: float, start: Solution | None, *tests: Callable[[CallbackState], bool]
        ) -> Solution:
            tests = (self._report, *tests) if self.callback else tests
            watch = Monitor(
                None, callback=(lambda now: any(t(now) for t in tests)) if tests else None
            )
            request = read_request(problem, x0, None, None, (), tol, None, None, False, start)
            if self.max_steps is not None:
                request = dataclasses.replace(request, max_steps=self.max_steps - self.steps)
            if traces is None:
                solution = solve_model(request, *functions.model(x0, problem.bounds), watch)
            else:
                solution = solve_on_host(request, watch)
            self.steps += int(solution.steps)
            return solution

        asked, self.remark = default if self.tol is None else self.tol, ""
        solution = run(asked, None) if asked >= least else run(least, None, _stall_test(default))
        # No run could have met a `tol` below the least, so `maxiter` is not to blame there.
        is_cut_short = self.steps == self.max_steps and asked >= least
        if solution.success or asked >= default or self.stopped or is_cut_short:
            return solution
        # In SciPy a tiny `tol` asks for as much as can be had. A success keeps its multipliers.
        success: Array = TRUE
        settled = run(default, dataclasses.replace(solution, success=success))
        if not settled.success:
            return solution
        self.remark = f" It meets a `tol` of {default:g}; {asked:g} could not be reached."
        return settled

    def _estimates_hessian(self) -> bool:
        """Tell whether to use limited-memory BFGS in place of the Hessian.

        It is used if `hess` asks for it, or if a Hessian is missing or would cost too much.
        A string `hess` asks for differences, and so rules it out.
        """
        if is_quasi_newton(self.hess) or callable(self.hess) or isinstance(self.hess, str):
            functions, x0 = OracleFunctions(self.sources, self.rows), self.domain.x0
            return (
                is_quasi_newton(self.hess)
                or callable(self.hess)
                and has_costly_factor(functions, x0)
            )
        size, oracles = self.domain.x0.size, [s for s in self.sources if isinstance(s, Oracle)]
        if self.objective.given[2] is None and self.objective.product is not None:
            return size > _FEW_PRODUCTS
        is_lacking = any(oracle.given[2] is None for oracle in oracles)
        return size > MAX_DENSE_HESSIAN_SIZE or self.is_costly or is_lacking

    def _report(self, now: CallbackState) -> bool:
        """Call the user's callback, and tell whether it stops the run.

        If it does, the reason is stored in `stopped`.
        """
        from scipy.optimize import OptimizeResult

        assert self.callback is not None
        state = OptimizeResult(x=now.x, fun=float(now.objective))
        state.constr_violation = state.maxcv = float(now.residuals.feasibility)
        if self.callback.is_trust_constr:
            state.update(self._lagrangian(now.x, now.multipliers))
        state.update(self._counts(self.steps + now.steps))
        try:
            if self.callback.function(state) and self.callback.is_trust_constr:
                self.stopped = "`callback` returned True."
        except StopIteration:
            self.stopped = "`callback` raised `StopIteration`."
        return bool(self.stopped)

    def _counts(self, steps: int) -> dict[str, float]:
        """Return the result's fields that count steps, calls and seconds."""
        calls, seconds = self.objective.calls, time.perf_counter() - self.began
        counts = {"nfev": calls[0], "njev": calls[1], "nhev": calls[2]}
        return {"nit": steps, "niter": steps, **counts, "execution_time": seconds}

    def _lagrangian(
        self, x: np.ndarray, multipliers: Multipliers
    ) -> dict[str, np.ndarray | list[np.ndarray] | float]:
        """Return the fields that trust-constr has for the Lagrangian and its parts."""
        eq, ineq, lower, upper = multipliers
        functions, y = OracleFunctions(self.sources, self.rows), np.concatenate([eq, ineq])
        _, _, gradient, constraint_gradient = functions.evaluate(x, y)
        total, weights = (
            gradient + constraint_gradient - lower + upper,
            functions.constraint_weights(y),
        )
        order = np.argsort([constraint.place for constraint in self.constraints])
        return {
            "grad": gradient,
            "lagrangian_grad": total,
            "optimality": float(np.abs(total).max()),
            "constr": [functions.sources[k].value(x).copy() for k in order] + [x] * self.has_bounds,
            "v": [weights[k] for k in order] + [upper - lower] * self.has_bounds,
        }

    def _slsqp_multipliers(self, eq: np.ndarray, ineq: np.ndarray) -> np.ndarray:
        """Return the equalities' multipliers and then the inequalities', in SLSQP's order."""
        places = np.array([constraint.place for constraint in self.constraints], int)
        sizes = np.array([constraint.source.size for constraint in self.constraints], int)
        owners = np.repeat(places, sizes)[self.rows.entry]
        is_inequality = np.arange(owners.size) >= eq.size
        # SciPy moves the inequalities of a constraint that has both kinds behind all the others.
        is_moved = is_inequality & np.isin(owners, owners[: eq.size])
        return np.concatenate([-eq, ineq])[np.lexsort((owners, is_moved, is_inequality))]

    def result(self, solution: Solution) -> "OptimizeResult":
        """Return the solution as SciPy's `OptimizeResult`."""
        from scipy.optimize import OptimizeResult

        status, message = int(solution.status), solution.message.replace("max_steps", "maxiter")
        message += self.remark
        if self.stopped:
            status, message = _STOPPED_BY_CALLBACK, self.stopped
        parts = self._lagrangian(solution.x, solution.multipliers)
        violation = float(solution.residuals.feasibility)
        return OptimizeResult(
            x=solution.x,
            fun=float(solution.objective),
            jac=parts["grad"],
            success=status == Status.OPTIMAL,
            status=status,
            message=message,
            **self._counts(self.steps),
            maxcv=violation,
            constr_violation=violation,
            multipliers=self._slsqp_multipliers(*solution.multipliers[:2]),
            **parts,
            solution=solution,
        )


def _stall_test(tol: float) -> Callable[[CallbackState], bool]:
    """Return a callback that tells whether a run within `tol` has stopped improving.

    It has if its largest residual has not halved in `_PATIENCE` steps. The callback
    remembers the earlier steps, so each run needs its own.
    """
    least, step = np.inf, 0

    def has_stalled(now: CallbackState) -> bool:
        nonlocal least, step
        if (error := max(now.residuals)) < least / 2:
            least, step = cast(float, error), now.steps
        return bool(error <= tol and now.steps >= step + _PATIENCE)

    return has_stalled


def _objective(
    fun: Function,
    jac: object,
    hess: object,
    hessp: Function | None,
    args: tuple[object, ...],
    domain: Domain,
) -> Oracle:
    """Return the oracle of the objective, from the forms in which SciPy takes its derivatives."""

    @functools.lru_cache(maxsize=1)
    def both(point: bytes) -> Any:
        return fun(np.frombuffer(point).copy(), *args)

    def product(x: np.ndarray, weights: np.ndarray, move: np.ndarray) -> np.ndarray:
        assert hessp is not None
        return weights[0] * as_matrix(hessp(x, move, *args), "The result of `hessp`")

    def weighted(x: np.ndarray, weights: np.ndarray) -> Matrix:
        assert hessian is not None
        return weights[0] * as_matrix(hessian(x), "The result of `hess`")

    hessian = None if is_quasi_newton(hess) else read_derivative("hess", hess, *args)
    value, gradient = (
        lambda x: fun(x, *args),
        None if jac is True else read_derivative("jac", jac, *args),
    )
    if jac is True:
        value, gradient = (lambda x, part=part: both(x.tobytes())[part] for part in (0, 1))
    second = (weighted, None) if hessian else (None, None if hessp is None else product)
    oracle = Oracle("the objective", domain, value, gradient, *second)
    if oracle.size != 1:
        raise ValueError(
            f"`fun` must return one scalar, but returned {oracle.size}. Sum them, perhaps."
        )
    return oracle


class _Callback(NamedTuple):
    """A user's callback, as a function of the state.

    If it `is_trust_constr`, the state has that method's fields, and a true result stops the run.
    """

    function: Callable[["OptimizeResult"], object]
    is_trust_constr: bool


def _read_callback(callback: Callable[..., object] | None, method: object) -> _Callback | None:
    """Wrap `callback` as a function of the state, whichever of SciPy's forms it has.

    Its signature and `method` decide among `callback(x)`, `callback(x, state)` and
    `callback(intermediate_result)`.
    """
    if callback is None:
        return None
    require_function("callback", callback, "lambda x: print(x)")
    is_named = isinstance(method, str) and method.lower() == "trust-constr"
    try:
        signature = inspect.signature(callback)
    except ValueError:
        return _Callback(lambda state: callback(state.x.copy()), False)

    def takes(count: int) -> bool:
        try:
            signature.bind(*[None] * count)
        except TypeError:
            return False
        return True

    if set(signature.parameters) == {"intermediate_result"}:
        return _Callback(lambda state: callback(intermediate_result=state), is_named)
    if takes(2) and (is_named or not takes(1)):
        return _Callback(lambda state: callback(state.x.copy(), state), True)
    return _Callback(lambda state: callback(state.x.copy()), False)


def _read_eps(eps: ArrayLike | None, size: int) -> np.ndarray:
    """Return the step of finite differences for each variable, or zeros for the default."""
    if eps is None:
        return np.zeros(size)
    require_positive("eps", eps, scalar=False)
    if np.shape(eps) not in ((), (1,), (size,)):
        raise ValueError(f"`eps` must be a scalar or have {size} entries, but is {eps!r}.")
    return np.broadcast_to(dense(eps), size)


def _read_count(maxiter: float | None) -> int | None:
    """Check `maxiter` and return it as an `int` of at most 2³⁰, or `None` if not given."""
    if maxiter is None or maxiter == np.inf:
        return None if maxiter is None else _ANY_STEPS
    require("maxiter", maxiter, "a whole number, at least 0", lambda n: (n >= 0) & (n % 1 == 0))
    return int(min(maxiter, _ANY_STEPS))
