"""IPOPT, SLSQP and trust-constr on a JAX problem, and a KKT check apart from flowopt's."""

import warnings
from collections.abc import Callable
from typing import Any

import casadi
import jax
import numpy as np
import scipy.optimize

from .peers import IPOPT


class Smooth:
    """`values(x)` stacks the objective, `equalities` equalities and then inequalities ≤ 0."""

    def __init__(
        self, values: Callable[[Any], Any], equalities: int, lower: Any, upper: Any
    ) -> None:
        self.equalities, self.lower, self.upper = equalities, lower, upper
        self.count = jax.eval_shape(values, lower).size - 1
        self.low = np.repeat([0, -np.inf], [equalities, self.count - equalities])
        self.values = _on_host(values)
        self.jacobian = _on_host(jax.jacfwd(values))
        self.hessian = _on_host(jax.hessian(lambda x, weights: weights @ values(x)))

    def check(self, x: np.ndarray) -> tuple[float, float, float]:
        """The objective, the violation, and the KKT error under the best possible multipliers."""
        values, jacobian = self.values(x), self.jacobian(x)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return np.inf, np.inf, np.inf
        c = np.concatenate([values[1:], self.lower - x, x - self.upper])
        rows = np.vstack([jacobian[1:], -np.eye(x.size), np.eye(x.size)])[np.isfinite(c)]
        c = c[np.isfinite(c)]
        is_equality = np.arange(c.size) < self.equalities
        # Least squares on stationarity and complementarity together, with signs as bounds.
        matrix = np.vstack([rows.T, np.diag(np.where(is_equality, 0, np.minimum(c, 0)))])
        residual = target = np.concatenate([-jacobian[0], np.zeros(c.size)])
        if c.size:
            lengths = np.linalg.norm(matrix, axis=0)
            signs = np.where(is_equality, -np.inf, 0), np.inf
            matrix = matrix / np.where(lengths > 0, lengths, 1)
            with np.errstate(all="ignore"):
                residual = scipy.optimize.lsq_linear(matrix, target, signs, "bvls", 1e-14).fun
        violation = np.where(is_equality, np.abs(c), c).max(initial=0)
        return values[0], violation, np.abs(residual).max() / np.abs(jacobian[0]).max(initial=1)

    def ipopt(self, options: dict[str, Any]) -> Callable[..., tuple[np.ndarray, bool, int]]:
        """`(x0, factors) -> (x, success, iterations)`, for the functions times `factors`."""
        size, count = self.lower.size, self.count
        dense, triangle = casadi.Sparsity.dense, casadi.Sparsity.upper(size)
        point, factors = dense(size), dense(count + 1)

        def first_order(x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return p * self.values(x), p[:, None] * self.jacobian(x)

        def hessian(
            x: np.ndarray, p: np.ndarray, lam_f: np.ndarray, lam_g: np.ndarray
        ) -> list[Any]:
            return [self.hessian(x, p * np.concatenate([lam_f, lam_g]))[np.tril_indices(size)]]

        callbacks = {
            "nlp": ([dense(1), dense(count)], lambda x, p: np.split(p * self.values(x), [1])),
            "grad_f": ([dense(1), point], lambda x, p: [v[0] for v in first_order(x, p)]),
            "jac_g": (
                [dense(count), dense(count, size)],
                lambda x, p: [v[1:] for v in first_order(x, p)],
            ),
        }
        made = {name: _Callback(name, [point, factors], *how) for name, how in callbacks.items()}
        made["hess_lag"] = _Callback(
            "hess_lag", [point, factors, dense(1), dense(count)], [triangle], hessian
        )
        x, p = casadi.MX.sym("x", size), casadi.MX.sym("p", count + 1)
        f, g = made["nlp"](x, p)
        settings = {name: made[name] for name in ("grad_f", "jac_g", "hess_lag")} | {
            "ipopt": IPOPT | options,
            "print_time": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "show_eval_warnings": False,
        }
        solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "p": p, "f": f, "g": g}, settings)

        def solve(
            x0: np.ndarray, p: np.ndarray, _alive: Any = made
        ) -> tuple[np.ndarray, bool, int]:
            found = solver(x0=x0, p=p, lbx=self.lower, ubx=self.upper, lbg=self.low, ubg=0)
            return (
                found["x"].full().ravel(),
                solver.stats()["success"],
                solver.stats()["iter_count"],
            )

        return solve

    def scipy(self, method: str, x0: np.ndarray) -> tuple[np.ndarray, bool, int]:
        def rows(chosen: slice, low: float) -> Any:
            def hessian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
                weights = np.zeros(self.count + 1)
                weights[chosen] = y
                return self.hessian(x, weights)

            return scipy.optimize.NonlinearConstraint(
                lambda x: self.values(x)[chosen],
                low,
                0,
                lambda x: self.jacobian(x)[chosen],
                hessian,
            )

        split, end = 1 + self.equalities, 1 + self.count
        kinds = (slice(1, split), 0), (slice(split, end), -np.inf)
        # With any `gtol`, trust-constr may stop while its barrier is still large.
        options = {"ftol": 1e-10} if method == "SLSQP" else {"gtol": 0, "barrier_tol": 1e-10}
        bounded = np.isfinite([self.lower, self.upper]).any()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                result = scipy.optimize.minimize(
                    lambda x: self.values(x)[0],
                    x0,
                    method=method,
                    jac=lambda x: self.jacobian(x)[0],
                    hess=lambda x: self.hessian(x, np.eye(end)[0]),
                    bounds=scipy.optimize.Bounds(self.lower, self.upper) if bounded else None,
                    constraints=[rows(*kind) for kind in kinds if kind[0].stop > kind[0].start],
                    options=options | {"maxiter": 3000},
                )
            except ValueError:
                return x0, False, 0
        return result.x, result.success, result.nit


def _on_host(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function)
    return lambda *arguments: np.array(compiled(*arguments))


class _Callback(casadi.Callback):
    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], function: Any) -> None:
        super().__init__()
        self.inputs, self.outputs, self.function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self.inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self.outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = [np.zeros(0) if part is None else np.frombuffer(part) for part in arguments]
        for result, value in zip(results, self.function(*given), strict=True):
            if result is not None:
                np.frombuffer(result)[:] = np.ravel(value, order="F")
        return 0
