"""One process's first answer, for `first_call`: python -m benchmarks.first_answer CASE

It imports nothing before it starts the clock, and prints the seconds of each part as JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

CASES = {
    "batch": "a batch of 512, HS71",
    "flow": "`ExteriorFlow`, HS71",
    "controller": "the car's controller, `compile=True`",
}


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def measure(case: str) -> dict[str, float]:
    """Time the imports and the first answer or, for "CASE:trace", the tracing of its functions."""
    seconds, (case, _, only_traces) = {}, case.partition(":")
    seconds["jax"], jax = _timed(lambda: __import__("jax"))
    seconds["flowopt"], fo = _timed(lambda: __import__("flowopt"))
    jax.config.update("jax_enable_x64", True)
    import numpy as np

    from . import vehicles

    (problem, x0, *_), args = fo.examples.hs71, ()
    if case == "controller":
        car = vehicles.Car
        problem, x0, args = vehicles.in_jax(car), vehicles.guess(car), (car.start,)
    starts = np.add(fo.examples.hs71.x0, np.linspace(0, 0.1, 512)[:, None])
    calls = {
        "batch": lambda: fo.solve_batch(problem, starts),
        "flow": lambda: fo.solve(problem, x0, fo.ExteriorFlow()),
        "controller": lambda: fo.solve(problem, x0, args=args, compile=True),
    }
    if only_traces:
        functions = filter(None, (problem.objective, problem.eq, problem.ineq))
        seconds["call"], _ = _timed(lambda: [jax.make_jaxpr(f)(x0, *args) for f in functions])
    else:
        seconds["call"], found = _timed(lambda: jax.block_until_ready(calls[case]()))
        assert np.all(found.success)
    return seconds


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
