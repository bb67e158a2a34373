"""The time to a first answer, each in a new process: python -m benchmarks.first_call

The yardstick is the time to compile and run one function that gives a problem's values, gradient,
dense Jacobian and dense Hessian. The second table has the times with a cache on disk, which is
empty at first. `--parts` chooses among `times`, `cache` and `gradients`.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import flowopt as fo

from . import models
from .first_answer import CASES
from .timing import in_new_process, print_setting, print_table, timed

jax.config.update("jax_enable_x64", True)
HS71 = fo.examples.hs71
_REPEATS = 3


def _problem(model: Any) -> tuple[fo.Problem, np.ndarray]:
    if model is None:
        return HS71.problem, HS71.x0
    name, size = model
    stated = getattr(models, name)(size)
    functions = (f and functools.partial(f, models.Jax()) for f in stated[:3])
    return fo.Problem(*functions, (stated.lower, stated.upper)), stated.x0


def yardstick(model: Any) -> float:
    problem, x0 = _problem(model)

    def constraints(x: Any) -> Any:
        return jnp.hstack([jnp.asarray(f(x)) for f in (problem.eq, problem.ineq) if f])

    def everything(x: Any, y: Any) -> Any:
        hessian = jax.hessian(lambda x: problem.objective(x) + y @ constraints(x))(x)
        objective = jax.value_and_grad(problem.objective)(x)
        return objective, constraints(x), jax.jacfwd(constraints)(x), hessian

    return timed(lambda: jax.jit(everything)(x0, np.ones(jax.eval_shape(constraints, x0).size)))[0]


def _succeeding(call: Callable[[], Any]) -> float:
    seconds, result = timed(call)
    assert result.success
    return seconds


def solve(model: Any) -> float:
    return _succeeding(functools.partial(fo.solve, *_problem(model)))


def minimize(_: None) -> float:
    constraints = [
        scipy.optimize.NonlinearConstraint(lambda x: np.sum(x**2), 40, 40),
        scipy.optimize.NonlinearConstraint(np.prod, 25, np.inf),
    ]
    options = {"bounds": [(1, 5)] * 4, "constraints": constraints}
    return _succeeding(lambda: fo.minimize(HS71.problem.objective, HS71.x0, **options))


def linprog(_: None) -> float:
    rng = np.random.default_rng(0)
    program = -rng.random(40), rng.random((20, 40)), 1 + rng.random(20)
    return _succeeding(lambda: fo.linprog(*program))


def exterior(_: None) -> float:
    return _succeeding(lambda: fo.solve(HS71.problem, HS71.x0, fo.ExteriorFlow()))


def diffeqsolve(_: None) -> float:
    term = diffrax.ODETerm(fo.ExteriorFlow().field(HS71.problem, HS71.x0))
    pace = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-8)}
    return timed(lambda: diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, HS71.x0, **pace))[0]


@functools.cache
def _first(function: Callable[[Any], float], model: Any) -> float:
    return min(in_new_process(function, model) for _ in range(_REPEATS))


def times() -> None:
    cases: list[Any] = [("`solve`, HS71", solve, yardstick, None)]
    for name, size in (("rocket", 50), ("grid", 14)):
        cases.append((f"`solve`, `{name}({size})`", solve, yardstick, (name, size)))
    cases += [
        ("`minimize`, HS71 in NumPy", minimize, yardstick, None),
        ("`linprog`, 40 variables", linprog, yardstick, None),
        ("`ExteriorFlow`, HS71", exterior, diffeqsolve, None),
    ]
    rows = []
    for label, ours, peer, model in cases:
        seconds, theirs = _first(ours, model), _first(peer, model)
        rows.append(
            [label, f"{seconds:.2f}", peer.__name__, f"{theirs:.2f}", f"{seconds / theirs:.1f}"]
        )
    print_table("first_call.times", ["first call", "s", "against", "s", "ratio"], rows)


def _first_answer(case: str, folder: str, repeats: int = _REPEATS) -> dict[str, float]:
    """Return the least seconds for each part, over some processes that share this cache."""
    command = [sys.executable, "-m", "benchmarks.first_answer", case]
    variables = os.environ | {"FLOWOPT_CACHE": folder}
    runs = [json.loads(subprocess.check_output(command, env=variables)) for _ in range(repeats)]
    return {part: min(run[part] for run in runs) for part in runs[0]}


def cache() -> None:
    rows = []
    for case, label in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = _first_answer(case, folder, 1), _first_answer(case, folder)
        tracing = _first_answer(f"{case}:trace", "off", 1)["call"]
        figures = cold["call"], warm["call"], tracing, (warm["call"] - tracing) / warm["jax"]
        rows.append([label, *(f"{figure:.2f}" for figure in figures)])
    header = "first answer|cold, s|warm, s|tracing the functions, s|the rest, × `import jax`"
    print_table("first_call.cache", header.split("|"), rows)
    imports = warm["jax"], warm["flowopt"], warm["flowopt"] / warm["jax"]
    header = "`import jax`, s|then `import flowopt`, s|ratio"
    print_table("first_call.imports", header.split("|"), [[f"{each:.2f}" for each in imports]])


def _five_variables(case: tuple[bool, bool]) -> float:
    """Time a first solve or trajectory, or else the first gradient of its end by five `args`."""
    is_path, is_gradient = case
    problem = fo.Problem(
        lambda x, aim: jnp.sum((x - aim) ** 2 + x**4 / 10),
        lambda x, aim: x.sum() - 1,
        lambda x, aim: x @ x - 2,
        (0, None),
    )
    options: dict[str, Any] = {"flow": fo.ExteriorFlow(), "t1": 3.0} if is_path else {}

    def end(aim: Any) -> Any:
        return fo.solve(problem, np.full(5, 0.2), args=(aim,), **options).x[-1]

    return timed(lambda: (jax.grad(end) if is_gradient else end)(np.linspace(0, 1, 5)))[0]


def gradients() -> None:
    rows = []
    for label, is_path in (("a solution", False), ("a trajectory", True)):
        plain, gradient = (in_new_process(_five_variables, (is_path, g)) for g in (False, True))
        rows.append([label, f"{plain:.2f}", f"{gradient:.2f}", f"{gradient / plain:.1f}"])
    header = "five variables|first call, s|first `jax.grad`, s|ratio"
    print_table("first_call.gradients", header.split("|"), rows)


def main() -> None:
    parts = {part.__name__: part for part in (times, cache, gradients)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print_setting()
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
