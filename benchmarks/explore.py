"""The time that `plot.explore` takes to redraw, on one core: python -m benchmarks.explore

A redraw is all that the kernel does for a move: it makes the flow, solves, draws and encodes a PNG.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import ipywidgets
import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from .timing import print_setting, print_table, timed, use_one_core

jax.config.update("jax_enable_x64", True)

MOVES = 40
CASES: list[tuple[str, fo.examples.Example, Callable[..., Any], dict[str, Any]]] = [
    ("`SafeGradientFlow`, disc", fo.examples.disc, fo.SafeGradientFlow, {"alpha": (0.1, 10)}),
    (
        "`ExteriorFlow` with a `lambda`, Rosenbrock's valley",
        fo.examples.rosenbrock_disc,
        lambda rate: fo.ExteriorFlow(lambda t: jnp.exp(rate * t)),
        {"rate": (0.2, 3)},
    ),
    (
        "`MaxMinFlow` by `Euler`, disc",
        fo.examples.disc,
        lambda T, step: (fo.MaxMinFlow(T), fo.Euler(step)),
        {"T": (1, 20), "step": (0.01, 0.2)},
    ),
]


def sliders_of(widget: ipywidgets.Widget) -> Iterator[Any]:
    if isinstance(widget, ipywidgets.FloatSlider | ipywidgets.FloatLogSlider):
        yield widget
    for child in getattr(widget, "children", ()):
        yield from sliders_of(child)


def measure(example: fo.examples.Example, make_flow: Any, ranges: dict[str, Any]) -> list[str]:
    """Move each slider in turn to a random place, and return the row of the table."""
    first, widget = timed(lambda: fo.plot.explore(example.problem, make_flow, example.x0, **ranges))
    sliders, rng, seconds, compiled = list(sliders_of(widget)), np.random.default_rng(0), [], []

    def count(event: str, duration: float, **_: object) -> None:
        compiled.append(event.startswith("/jax/core/compile"))

    jax.monitoring.register_event_duration_secs_listener(count)
    for move in range(MOVES):
        slider = sliders[move % len(sliders)]
        place = rng.uniform(slider.min, slider.max)
        began = time.perf_counter()
        slider.value = slider.base**place if hasattr(slider, "base") else place
        seconds.append(time.perf_counter() - began)
    jax.monitoring.unregister_event_duration_listener(count)
    median, longest = 1e3 * np.median(seconds), 1e3 * max(seconds)
    return [f"{first:.1f}", f"{median:.0f}", f"{longest:.0f}", str(sum(compiled))]


if __name__ == "__main__":
    use_one_core()
    print_setting()
    print_table(
        "explore.redraw",
        ["", "first picture, s", "median move, ms", "longest move, ms", "traces and compilations"],
        ([name, *measure(*case)] for name, *case in CASES),
    )
