"""Sliders for a flow's parameters and its start."""

import html
import io
import math
import re
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .._analysis.comparison import Method
from .._backend import Array
from .._checks import require_function, require_instance
from .._drivers.solve import solve
from .._flows.base import Flow
from .._model.layout import Layout, flatten
from .._model.model import dtype_of, read_start
from .._model.names import named_entries
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .._tracing.closures import wrap_closures
from ._landscape import draw_landscape
from ._legend import add_legend
from ._paths import choose_plane, cut_off, draw_runs, is_unstable
from ._plane import Limits, PlaneChoice, limits_around
from ._runs import SavedRun, read_runs

if TYPE_CHECKING:
    import ipywidgets

_FlowAndStepping = tuple[Flow, Stepping | None]
# The sliders, or their values, by the names of `make_flow`'s arguments.
Values = dict[str, Any]

# A longer run would make the sliders lag.
_MAX_STEPS = 2000
# A positive range that spans this factor gets a logarithmic slider.
_WIDE = 100
# A slider has at least this many positions.
_POSITIONS = 100
# With more variables, only those on the axes get a slider.
_MOST_SLIDERS = 6
# The sliders start at the first of these fractions of their ranges that `make_flow` accepts.
_FIRST_TRIES = 0.5, 0.75, 0.25, 1.0, 0.0


def explore(
    problem: Problem,
    make_flow: Callable[..., Method],
    x0: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    t1: float | None = None,
    tol: float | None = None,
    max_steps: int = _MAX_STEPS,
    plane: PlaneChoice | None = None,
    limits: Limits | None = None,
    **ranges: "tuple[float, ...] | ipywidgets.ValueWidget",
) -> "ipywidgets.Widget":
    """Show a run in a notebook, with sliders for the flow's parameters and for the start.

    The solve is compiled once, with the sliders' values as its arguments, so a move compiles
    nothing. If the flow refuses a value, its message is shown in place of the run.

    Args:
        problem: The objective, the constraints and the bounds.
        make_flow: A function of the values by name that returns a flow, or a flow and a stepping.
            A flow's class will do. Write it with `jax.numpy`: if it needs Python numbers, as `if`
            does, then each new exponent or `lambda` that it returns is compiled.
        x0: The first start.
        args: A tuple, passed to each function of the problem after `x`.
        t1: Run to this time, and not to a solution.
        tol: The bound on the KKT residuals, as in `solve`.
        max_steps: The limit on each run's steps.
        plane: Two axes, as in `trajectories`. By default the first two variables, or a lone
            variable and the objective.
        limits: `((left, right), (bottom, top))`, which are also the ranges of the start. By default
            they leave a margin around the first run.
        **ranges: `(low, high)` or `(low, high, step)` for each argument of `make_flow`, or a widget
            of your own. A positive range of two decades or more with no step is logarithmic.

    Returns:
        A widget, which Jupyter and Colab show if it is the value of a cell.

    Raises:
        ImportError: If ipywidgets, which is in the extra `notebook`, is not installed.
        TypeError: If `problem` is no `Problem`, or `make_flow` does not take these names or returns
            no flow.
        ValueError: If a range, `plane` or `limits` is not valid, or the flow cannot take the
            problem or refuses values all over the ranges.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> widget = fo.plot.explore(problem, fo.MaxMinFlow, x0, T=(1, 1000))
    """
    widgets = _import_ipywidgets()
    require_instance("problem", problem, Problem, "flowopt.Problem(objective)")
    if not isinstance(make_flow, type):
        require_function("make_flow", make_flow, "lambda T: flowopt.MaxMinFlow(T)")
    x0, sliders = read_start(x0), _parameter_sliders(make_flow, ranges)
    start = np.array(flatten(x0, dtype_of(x0)))
    if plane is None:
        plane = (0, 1) if start.size > 1 else (0, "objective")
    options: dict[str, Any] = {"args": args, "t1": t1, "tol": tol, "max_steps": max_steps}
    make_method = _with_one_structure(make_flow)

    def solve_at_sliders() -> tuple[Solution, SavedRun]:
        method = make_method({name: slider.value for name, slider in sliders.items()})
        point = Layout.of(x0).unflatten(cast(Array, start.copy()))
        # By default a solve compiles little at first, and more once it has been repeated.
        solution = solve(problem, point, *method, save=True, compile=True, **options)
        return solution, read_runs(solution)[0]

    solution, run = solve_at_sliders()
    picture = _Picture(problem, run, args, plane, limits)
    names = named_entries("x", x0)
    spans = dict(zip(picture.view.labels, picture.limits, strict=True))
    starts = {
        index: _start_slider(
            name, start[index], spans.get(name, limits_around(run.x[:, [index]])[0])
        )
        for index, name in enumerate(names)
        if name in spans or len(names) <= _MOST_SLIDERS
    }
    image = widgets.Image(value=picture.render(run), format="png", layout={"max_width": "100%"})
    caption = widgets.HTML(_caption(solution), layout={"max_width": "600px"})

    def redraw(change: object) -> None:
        start[list(starts)] = [slider.value for slider in starts.values()]
        try:
            solution, run = solve_at_sliders()
        # Jupyter would hide the error in its log, and leave a stale picture.
        except Exception as error:
            caption.value = _paragraph(f"<b>{type(error).__name__}:</b> {html.escape(str(error))}")
            image.value = picture.render(None)
        else:
            caption.value, image.value = _caption(solution), picture.render(run)

    for slider in (*sliders.values(), *starts.values()):
        slider.observe(redraw, "value")
    heading = widgets.Label("The start", layout={"margin": "10px 0 0 100px"})
    controls = widgets.VBox([*sliders.values(), heading, *starts.values()])
    layout = {"flex_flow": "row wrap", "align_items": "flex-start"}
    return widgets.Box([controls, widgets.VBox([image, caption])], layout=layout)


def _with_one_structure(make_flow: Callable[..., Method]) -> Callable[[Values], _FlowAndStepping]:
    """Return a function that makes the method, so that all the values share one compiled solve.

    A new `lambda` or exponent would select a new program. So `make_flow` is traced once, and the
    values become arrays in its result. One that cannot be traced is called plainly.
    """
    is_traceable = True

    @eqx.filter_jit
    def traced(values: Values) -> _FlowAndStepping:
        flow, stepping = wrap_closures(_make_method(make_flow, values))
        # A schedule that needs Python numbers should fail here, and not in the solve.
        flow.schedule(jax.numpy.zeros(()))
        return flow, stepping

    def make(values: Values) -> _FlowAndStepping:
        nonlocal is_traceable
        # A flow checks its arguments only if they are not traced.
        plain = _make_method(make_flow, values)
        if is_traceable:
            arrays = {k: np.asarray(v) if type(v) in (int, float) else v for k, v in values.items()}
            try:
                return traced(arrays)
            except TypeError:
                is_traceable = False
        return plain

    return make


class _Picture:
    """A landscape that is drawn once, over which each run is drawn anew."""

    def __init__(
        self,
        problem: Problem,
        first: SavedRun,
        args: tuple[PyTree, ...],
        plane: PlaneChoice,
        limits: Limits | None,
    ) -> None:
        # A figure of pyplot's would also be shown by the notebook, below the widget.
        self._canvas = FigureCanvasAgg(Figure(figsize=(6, 4), dpi=100, layout="compressed"))
        ax = self._canvas.figure.add_subplot()
        if is_unstable(first):
            # Only the first steps of a run that blows up say where to look.
            first = first.first_points(3)
        self.view = choose_plane(problem, [first], [True], args, plane, None)
        curve = self.view.locate(first.trajectory)
        self.limits = draw_landscape(ax, self.view, limits, curve)
        draw_runs(ax, [first], [curve], None)
        ax.locator_params(nbins=6)
        add_legend(ax)
        # These are the run, its start and its end, which stay out of the background.
        self._lines = ax.lines[-3:]
        for line in self._lines:
            line.set_animated(True)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(self._canvas.figure.bbox)

    def render(self, run: SavedRun | None) -> bytes:
        """Return the picture with this run, or with none, as a PNG."""
        self._canvas.restore_region(self._background)
        if run is not None:
            curve = self.view.locate(run.trajectory)
            parts = cut_off(curve, self.limits), curve[:1], curve[-1:]
            for line, part in zip(self._lines, parts, strict=True):
                line.set_data(*part.T)
                self._canvas.figure.draw_artist(line)
        file = io.BytesIO()
        pixels = Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")
        pixels.save(file, "png", compress_level=1)
        return file.getvalue()


def _import_ipywidgets() -> Any:
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError(
            '`plot.explore` needs ipywidgets: run `pip install ".[notebook]"` in the checkout.'
        ) from error
    return ipywidgets


def _make_method(make_flow: Callable[..., Method], values: Values) -> _FlowAndStepping:
    """Call `make_flow`, and return its flow with its stepping, which may be `None`."""
    made = make_flow(**values)
    flow, stepping = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(flow, Flow):
        raise TypeError(
            f"`make_flow` must return a flow, or a flow and a stepping, but returned {made!r}."
        )
    return flow, stepping


def _parameter_sliders(make_flow: Callable[..., Method], ranges: Values) -> Values:
    """Return a widget for each range, at values that `make_flow` accepts if any are found."""
    for fraction in _FIRST_TRIES:
        sliders = {name: _slider(name, given, fraction) for name, given in ranges.items()}
        try:
            _make_method(make_flow, {name: slider.value for name, slider in sliders.items()})
        except (ValueError, ArithmeticError):
            continue
        break
    return sliders


def _slider(name: str, given: Any, fraction: float) -> "ipywidgets.ValueWidget":
    """Return the user's widget, or a slider that stands at this fraction of the user's range."""
    widgets = _import_ipywidgets()
    if isinstance(given, widgets.ValueWidget):
        given.description = given.description or name
        return given
    is_numbers = isinstance(given, tuple | list | np.ndarray) and all(
        isinstance(end, Real) and math.isfinite(end) for end in given
    )
    is_range = is_numbers and len(given) in (2, 3) and given[0] < given[1]
    if not (is_range and all(step > 0 for step in given[2:])):
        raise ValueError(
            f"`{name}` must be `(low, high)` or `(low, high, step)`, with low < high and step "
            f"> 0, or a widget, but is {given!r}."
        )
    low, high, *steps = map(float, given)
    style = {"description": name, "readout_format": ".3g"}
    if not steps and 0 < _WIDE * low <= high:
        low, high = math.log10(low), math.log10(high)
        value, step = 10 ** (low + fraction * (high - low)), (high - low) / _POSITIONS
        return widgets.FloatLogSlider(value, min=low, max=high, step=step, **style)
    step = steps[0] if steps else (high - low) / _POSITIONS
    value = low + step * round(fraction * (high - low) / step)
    return widgets.FloatSlider(value, min=low, max=high, step=step, **style)


def _start_slider(name: str, value: float, span: np.ndarray) -> "ipywidgets.FloatSlider":
    """Return a slider that covers the span in round steps, one of which is exactly `value`."""
    value, step = float(value), 10.0 ** math.floor(math.log10(np.ptp(span) / _POSITIONS))
    below, above = (step * max(math.floor(gap / step), 0) for gap in (span - value) * [-1, 1])
    return _import_ipywidgets().FloatSlider(
        value,
        min=value - below,
        max=value + above,
        step=step,
        description=name,
        readout_format=".4g",
        style={"description_width": "80px" if len(name) < 12 else "initial"},
    )


def _caption(solution: Solution) -> str:
    """Return the caption of a run, in HTML."""
    text = (
        f"<b>{solution.status}</b> at t = {solution.t:.4g}, after {solution.steps:,} steps. "
        f"The objective is {solution.objective:.6g}."
    )
    return _paragraph(text if solution.success else f"{text}<br>{html.escape(solution.message)}")


def _paragraph(text: str) -> str:
    """Return some HTML as a block, with the names that a message puts in backticks as code."""
    return '<div style="line-height: 1.4">' + re.sub("`(.+?)`", r"<code>\1</code>", text) + "</div>"
