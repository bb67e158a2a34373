"""SciPy's and CasADi's solvers on the batch workloads, with exact derivatives."""

import time
import types
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.optimize

from .workloads import WORKLOADS, Workload

TOL = 1e-8
IPOPT = {"print_level": 0, "sb": "yes", "tol": TOL}
_QUIET = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}
_SQP = {
    "qpsol": "qrqp",
    "qpsol_options": _QUIET,
    "tol_pr": TOL,
    "tol_du": TOL,
    "max_iter": 200,
    "print_header": False,
    "print_iteration": False,
    "print_status": False,
}
_REFLECT = {"convexify_strategy": "eigen-reflect", "max_iter_eig": 10_000}
SETTINGS: dict[str, Any] = {
    "IPOPT": ("ipopt", {"ipopt": IPOPT}),
    "IPOPT, adaptive μ": ("ipopt", {"ipopt": IPOPT | {"mu_strategy": "adaptive"}}),
    "sqpmethod": ("sqpmethod", _SQP),
    "sqpmethod, eigen-reflect": ("sqpmethod", _SQP | _REFLECT),
    "sqpmethod, limited-memory": ("sqpmethod", _SQP | {"hessian_approximation": "limited-memory"}),
    "SLSQP": None,
}
_XP = types.SimpleNamespace(sum=casadi.sum1, sin=casadi.sin, hstack=casadi.vcat)


class Symbolic:
    """A workload as CasADi expressions."""

    def __init__(self, workload: Workload) -> None:
        size = workload.x0.size
        self.x0 = workload.x0
        self.x = casadi.SX.sym("x", size)
        self.p = casadi.SX.sym("p", workload.sample(np.random.default_rng(0), 1).size)
        self.f, self.g, self.h = (
            casadi.SX(0, 1) if function is None else function(_XP, self.x, self.p)
            for function in (workload.objective, workload.eq, workload.ineq)
        )
        self.lower, self.upper = workload.bounds or (np.full(size, -np.inf), np.full(size, np.inf))

    def over(self, outputs: list[Any], *inputs: tuple[Any, np.ndarray]) -> list[np.ndarray]:
        """Evaluate expressions for each row of the inputs."""
        function = casadi.Function(
            "rows", [symbol for symbol, _ in inputs], [casadi.densify(e) for e in outputs]
        )
        rows = [np.asarray(value).T for _, value in inputs]
        return [result.full().T for result in function.map(rows[0].shape[1]).call(rows)]

    def value_and_violation(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, g, h = self.over([self.f, self.g, self.h], (self.x, x), (self.p, p))
        excess = [
            np.abs(g).reshape(len(x), -1),
            h.reshape(len(x), -1),
            self.lower - x,
            x - self.upper,
        ]
        return f[:, 0], np.hstack(excess).max(axis=1, initial=0)

    def is_kkt_point(self, x: np.ndarray, p: np.ndarray, multipliers: Any) -> np.ndarray:
        """Check flowopt's answers with CasADi's derivatives, in the problem's own units."""
        eq, ineq, lower, upper = map(np.asarray, multipliers)
        y = casadi.SX.sym("y", eq.shape[1] + ineq.shape[1])
        lagrangian = self.f + casadi.dot(y, casadi.vertcat(self.g, self.h))
        outputs = [casadi.gradient(lagrangian, self.x), casadi.gradient(self.f, self.x), self.h]
        dual, slope, h = self.over(outputs, (self.x, x), (self.p, p), (y, np.hstack([eq, ineq])))
        slack = np.hstack([-h.reshape(ineq.shape), x - self.lower, self.upper - x])
        signed = np.hstack([ineq, lower, upper])
        error = np.hstack([dual - lower + upper, signed * np.where(signed == 0, 0, slack)])
        small = np.abs(error).max(axis=1) <= 10 * TOL * np.abs(slope).max(axis=1, initial=1)
        return small & (signed >= 0).all(axis=1) & (self.value_and_violation(x, p)[1] <= TOL)


def peer(name: str, problem: Symbolic, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function from `count` rows of parameters to their solutions."""
    if SETTINGS[name] is None:
        return _slsqp(problem)
    plugin, options = SETTINGS[name]
    constraints = casadi.vertcat(problem.g, problem.h)
    nlp = {"x": problem.x, "p": problem.p, "f": problem.f, "g": constraints}
    # `map` keeps the loop over the instances out of Python.
    solver = casadi.nlpsol("peer", plugin, nlp, options | {"print_time": False}).map(count)
    low = np.repeat([0, -np.inf], [problem.g.numel(), problem.h.numel()])
    fixed = {"x0": problem.x0, "lbx": problem.lower, "ubx": problem.upper, "lbg": low, "ubg": 0}
    return lambda p: solver(p=p.T, **fixed)["x"].full().T


def buffered(
    inputs: list[tuple[Any, np.ndarray]], expression: Any, shape: Any
) -> Callable[[], Any]:
    """Evaluate an expression at the arrays' current contents, faster than NumPy would."""
    function = casadi.Function(
        "f", [symbol for symbol, _ in inputs], [casadi.densify(expression.T)]
    )
    (buffer, evaluate), result = function.buffer(), np.zeros(shape)
    for index, (_, array) in enumerate(inputs):
        buffer.set_arg(index, memoryview(array))
    buffer.set_res(0, memoryview(result.reshape(-1)))

    def call(_alive: Any = buffer) -> np.ndarray:
        evaluate()
        return result.copy()

    return call


def _slsqp(problem: Symbolic) -> Callable[[np.ndarray], np.ndarray]:
    point, parameters = np.zeros(problem.x.numel()), np.zeros(problem.p.numel())

    def compiled(expression: Any, shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
        evaluate = buffered([(problem.x, point), (problem.p, parameters)], expression, shape)

        def call(x: np.ndarray) -> np.ndarray:
            point[:] = x
            return evaluate()

        return call

    def with_jacobian(expression: Any, shape: tuple[int, ...]) -> dict[str, Any]:
        jacobian = casadi.jacobian(expression, problem.x)
        return {"fun": compiled(expression, shape), "jac": compiled(jacobian, (*shape, point.size))}

    arguments = with_jacobian(problem.f, ()) | {"x0": problem.x0, "method": "SLSQP", "tol": TOL}
    arguments["constraints"] = [
        {"type": kind} | with_jacobian(expression, (expression.numel(),))
        for kind, expression in (("eq", problem.g), ("ineq", -problem.h))
        if expression.numel()
    ]
    if np.isfinite([problem.lower, problem.upper]).any():
        arguments["bounds"] = scipy.optimize.Bounds(problem.lower, problem.upper)

    def solve(row: np.ndarray) -> np.ndarray:
        parameters[:] = row
        return scipy.optimize.minimize(**arguments).x

    return lambda p: np.array([solve(row) for row in p])


def time_peer(name: str, workload: int, p: np.ndarray, barrier: Any) -> tuple[float, np.ndarray]:
    """In a process of its own: the best warm time for these instances, and their solutions."""
    solve, times = peer(name, Symbolic(WORKLOADS[workload]), len(p)), []
    for _ in range(3):
        barrier.wait()
        start = time.perf_counter()
        x = solve(p)
        times.append(time.perf_counter() - start)
    return min(times), x
