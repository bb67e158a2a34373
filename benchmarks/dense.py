"""Large dense models beside L-BFGS-B, MMA and IPOPT, on one core: python -m benchmarks.dense"""

import argparse
import contextlib
import functools
import io
import time
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import nlopt
import numpy as np
import scipy.optimize

import flowopt as fo

from . import dense_models as models
from .peers import IPOPT
from .smooth import _Callback
from .timing import in_new_process, peak_gigabytes, print_setting, print_table, use_one_core

jax.config.update("jax_enable_x64", True)

# Each model's size, its least known objective, and the relative accuracy that is its target.
TARGETS = {
    "deblur": (256, 106.427767, 1e-5),
    "heat_sink": (64, 1.16079, 2e-2),
    "shooting": (4000, 4.2188254, 1e-5),
    "fair_network": (100, 0.319754, 2e-2),
    "factor_portfolio": (20000, -0.14225821, 1e-5),
}
FEASIBLE = 1e-6
# A run that is shorter than this many seconds is repeated, and the best of these many counts.
_QUICK, _REPEATS = 3, 3


class Over(Exception):
    """The run is on target, or out of time."""


class Race:
    """A model's compiled functions for the peers, and a clock that stops on the target."""

    def __init__(self, name: str, limit: float) -> None:
        size, best, accuracy = TARGETS[name]
        self.model = model = getattr(models, name)(size)
        self.target, self.limit = best + accuracy * abs(best), limit
        self.problem = fo.Problem(model.objective, model.eq, model.ineq, model.bounds)
        self.lower, self.upper = (
            np.full(model.x0.size, default if side is None else side)
            for side, default in zip(model.bounds, (-np.inf, np.inf), strict=True)
        )

        def constraints(x: Any) -> Any:
            return jnp.hstack([x[:0], *(f(x) for f in (model.eq, model.ineq) if f)])

        self.equalities = model.eq(model.x0).size if model.eq else 0
        self._first = jax.jit(lambda x: (*jax.value_and_grad(model.objective)(x), constraints(x)))
        self._jacobian = jax.jit(jax.jacrev(constraints))
        self.count = len(self._jacobian(model.x0))
        self._first(model.x0)

    def seconds(self, run: Callable[["Race"], Any]) -> float:
        """Of processor time, until the first evaluation on target. Infinite if there is none."""
        times = []
        while len(times) < _REPEATS and max(times, default=0) < _QUICK:
            self.start()
            with contextlib.suppress(Over):
                run(self)
            times.append(self.arrival)
        return min(times)

    def start(self) -> None:
        self.began, self.arrival, self._last = time.process_time(), np.inf, (None, None)

    def is_over(self, f: float, violation: float) -> bool:
        elapsed = time.process_time() - self.began
        if f <= self.target and violation <= FEASIBLE:
            self.arrival = min(self.arrival, elapsed)
        return self.arrival < np.inf or elapsed > self.limit

    def evaluate(self, x: np.ndarray) -> list[np.ndarray]:
        """The objective, its gradient and the constraints."""
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), [np.asarray(part) for part in self._first(x)]
            f, _, c = self._last[1]
            excess = np.abs(c[: self.equalities]), c, self.lower - x, x - self.upper
            if self.is_over(f, max(part.max(initial=0) for part in excess)):
                raise Over
        return self._last[1]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._jacobian(x))


def flowopt(race: Race) -> None:
    def watch(now: Any) -> bool:
        return race.is_over(now.objective, now.residuals.feasibility)

    fo.solve(race.problem, race.model.x0, callback=watch)


def lbfgsb(race: Race) -> None:
    scipy.optimize.fmin_l_bfgs_b(
        lambda x: tuple(race.evaluate(x)[:2]),
        race.model.x0,
        bounds=np.column_stack([race.lower, race.upper]),
        factr=0,
        pgtol=0,
    )


def mma(race: Race) -> None:
    """It takes no equalities."""

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        f, gradient[:], _ = race.evaluate(x)
        return float(f)

    def constraints(c: np.ndarray, x: np.ndarray, jacobian: np.ndarray) -> None:
        c[:], jacobian[:] = race.evaluate(x)[2], race.jacobian(x)

    solver = nlopt.opt(nlopt.LD_MMA, race.lower.size)
    solver.set_min_objective(objective)
    solver.set_lower_bounds(race.lower)
    solver.set_upper_bounds(race.upper)
    if race.count:
        solver.add_inequality_mconstraint(constraints, np.zeros(race.count))
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(race.model.x0)


def ipopt(race: Race, history: int) -> None:
    size, count, dense = race.lower.size, race.count, casadi.Sparsity.dense

    def evaluate(x: np.ndarray, *wanted: int) -> list[np.ndarray]:
        # CasADi would swallow `Over`. IPOPT gives up on values that are not finite.
        with contextlib.suppress(Over):
            if not race.is_over(np.inf, np.inf):
                return [race.evaluate(x)[k] if k < 3 else race.jacobian(x) for k in wanted]
        return [np.full((1, size, count, count * size)[k], np.nan) for k in wanted]

    shapes, inputs = (
        (dense(1), dense(size), dense(count), dense(count, size)),
        [dense(size), dense(0)],
    )
    made = {
        name: _Callback(name, inputs, [shapes[k] for k in ks], lambda x, _, ks=ks: evaluate(x, *ks))
        for name, ks in (("nlp", (0, 2)), ("grad_f", (0, 1)), ("jac_g", (2, 3)))
    }
    x, p = casadi.MX.sym("x", size), casadi.MX.sym("p", 0)
    f, g = made["nlp"](x, p)
    options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": history}
    settings = {name: made[name] for name in ("grad_f", "jac_g")} | {
        "ipopt": IPOPT | options | {"bound_relax_factor": 0, "tol": 1e-12},
        "print_time": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "show_eval_warnings": False,
    }
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "p": p, "f": f, "g": g}, settings)
    low = np.where(np.arange(count) < race.equalities, 0, -np.inf)
    race.start()
    with contextlib.redirect_stderr(io.StringIO()):
        solver(x0=race.model.x0, lbx=race.lower, ubx=race.upper, lbg=low, ubg=0)


def compare(name: str, limit: float) -> tuple[list[Any], float]:
    """A row of the table, and the quickest peer's time over flowopt's."""
    race = Race(name, limit)
    sol = fo.solve(race.problem, race.model.x0)
    assert sol.objective <= race.target and sol.residuals.feasibility <= FEASIBLE
    ours = race.seconds(flowopt)
    times = [
        None if race.count else race.seconds(lbfgsb),
        None if race.equalities else race.seconds(mma),
        min(race.seconds(functools.partial(ipopt, history=history)) for history in (6, 20)),
    ]
    cells = ["" if t is None else f"over {limit:g}" if t > limit else f"{t:.2f}" for t in times]
    ratio = min(limit, *filter(None, times)) / ours
    ending = f"{sol.status.name} in {int(sol.steps)}"
    return [f"`{name}({TARGETS[name][0]})`", ending, f"{ours:.2f}", *cells, f"{ratio:.1f}"], ratio


def growth(side: int) -> list[str]:
    model = models.deblur(side)
    problem = fo.Problem(model.objective, bounds=model.bounds)
    fo.solve(problem, model.x0, callback=lambda now: True)
    began = time.process_time()
    sol = fo.solve(problem, model.x0)
    step = (time.process_time() - began) / int(sol.steps) / side**2
    ending = f"{sol.status.name} in {int(sol.steps)}"
    return [f"{side**2:,}", ending, f"{1e9 * step:.0f}", f"{peak_gigabytes():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS))
    parser.add_argument("--limit", type=float, default=20, help="seconds for each run")
    parser.add_argument("--million", action="store_true", help="deblur up to a million variables")
    options = parser.parse_args()
    use_one_core()
    print_setting()
    if options.million:
        header = "variables", "steps", "ns a step and variable", "peak GB"
        print_table("dense.growth", header, (in_new_process(growth, side) for side in (256, 1024)))
        return
    rows, ratios = zip(*(compare(name, options.limit) for name in options.names), strict=True)
    mean = ["geometric mean", *[""] * 5, f"{np.exp(np.mean(np.log(ratios))):.1f}"]
    header = "model|steps|flowopt, s|L-BFGS-B|MMA|IPOPT|× the quickest peer"
    print_table("dense.race", header.split("|"), [*rows, mean])


if __name__ == "__main__":
    main()
