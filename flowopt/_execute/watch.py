"""Showing a run as it goes, and stopping it."""

import contextlib
import copy
import importlib.util
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import format_count, require, require_function
from .._model.model import Model
from .._model.problem import PyTree
from .._solution import Multipliers
from .._stepping.run import Observation
from .._termination.optimality import Residuals
from .._termination.status import Ending

# Work is cut into pieces of about this many seconds, between which Ctrl-C is heard.
PIECE_SECONDS = 0.2
# If pausing is itself slow, a piece lasts this many times the quickest, up to this many seconds.
_OVER_QUICKEST, _LONGEST_SECONDS = 5, 1.0
# A piece is at most this many times the last, since the cost of a step may change.
_GROWTH = 8
# Unless it is asked for, a bar appears only after this many seconds.
_BAR_DELAY = 2


class _Step(NamedTuple):
    """The fields into which a `CallbackState` unpacks."""

    x: PyTree
    objective: np.floating
    multipliers: Multipliers
    residuals: Residuals
    steps: int


class CallbackState(_Step):
    """What a `callback` is given. The fields are those of a `Solution`, in NumPy's arrays."""

    t: np.floating
    parameters: dict[str, np.ndarray]


def next_piece_size(last: int, seconds: float, allowed: float = PIECE_SECONDS) -> int:
    """Return how many units of work to do next, if the `last` number took `seconds`."""
    return int(max(1, min(_GROWTH * last, last * allowed / max(seconds, 1e-9))))


def piece_seconds(quickest: float) -> float:
    """Return how long a piece of work should last.

    A pause costs no more than the `quickest` piece so far, and must not be most of the next.
    """
    return min(max(PIECE_SECONDS, _OVER_QUICKEST * quickest), _LONGEST_SECONDS)


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """Return a context with a tqdm bar or `None`. By default terminals and notebooks get one."""
    if progress is None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        options |= {"delay": _BAR_DELAY, "leave": False}
    elif not progress:
        return contextlib.nullcontext()
    # `tqdm.auto` warns in a notebook without widgets, where text serves well.
    has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
    return tqdm(**options)


class Monitor:
    """The options of `solve` that show or stop a run, with its deadline.

    The time for `max_seconds` counts from when the monitor is made.
    """

    def __init__(
        self,
        progress: bool | None = False,
        verbose: bool = False,
        callback: Callable[[CallbackState], Any] | None = None,
        max_seconds: float | None = None,
    ) -> None:
        if callback is not None:
            require_function("callback", callback, "lambda now: now.objective < 0")
        if max_seconds is not None and max_seconds != np.inf:
            require("max_seconds", max_seconds, "a positive number or None", lambda s: s > 0)
        self.progress, self.verbose, self.callback = progress, verbose, callback
        self.deadline = None if max_seconds is None else time.perf_counter() + max_seconds
        self._cancelled = threading.Event()

    @property
    def host_options(self) -> list[str]:
        """The arguments that were given and need Python between the steps."""
        given = self.progress, self.verbose, self.callback is not None, self.deadline is not None
        names = "progress", "verbose", "callback", "max_seconds"
        return [name for name, value in zip(names, given, strict=True) if value]

    @property
    def sees_each_step(self) -> bool:
        return bool(self.verbose) or self.callback is not None

    @property
    def seconds_left(self) -> float:
        if self._cancelled.is_set():
            return 0
        return np.inf if self.deadline is None else self.deadline - time.perf_counter()

    def has_expired(self) -> bool:
        return self.seconds_left <= 0

    def cancel(self) -> None:
        """Make this monitor and its quiet copies expire at once, in every thread."""
        self._cancelled.set()

    def quiet_copy(self) -> "Monitor":
        """Return a monitor that shows nothing, and expires with this one."""
        quiet = copy.copy(self)
        quiet.progress, quiet.verbose, quiet.callback = False, False, None
        return quiet

    def require_no_host_options(self, function: str) -> None:
        """Raise an error if any argument needs Python, as none may under a transformation."""
        if self.host_options:
            raise ValueError(
                f"`{self.host_options[0]}` needs Python between the steps, so it cannot work under "
                f"`jit`, `vmap` or `grad`. Leave it out, or call `{function}` outside them. "
                "`save=True` and `max_steps` work everywhere."
            )

    def show_step(
        self,
        model: Model,
        point: Observation,
        present: Callable[[Observation], dict[str, Any]],
        steps: int,
    ) -> Ending:
        """Print a step if `verbose`, call the callback, and return `STOPPED` if it says so.

        Otherwise return `RUNNING`. The callback does not see the start, where `steps` is 0.
        `present` turns the point into the fields of a solution.
        """
        shown = present(point)
        if self.verbose:
            _print_row(model, shown, steps)
        if self.callback is None or not steps:
            return Ending.RUNNING
        parts = _copy_arrays([shown[name] for name in CallbackState._fields[:-1]])
        state = CallbackState._make([*parts, steps])
        state.t, state.parameters = _copy_arrays((shown["t"], shown["parameters"]))
        return Ending.STOPPED if self.callback(state) else Ending.RUNNING


def _copy_arrays(tree: PyTree) -> PyTree:
    """Copy the arrays, so that a callback can keep or change them."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def _print_row(model: Model, shown: dict[str, Any], steps: int) -> None:
    scalars = {name: value for name, value in shown["parameters"].items() if not np.ndim(value)}
    scalars.pop("sigma", None)
    length = scalars.pop("step", None)
    columns = {"violation": shown["residuals"].feasibility}
    columns |= {"stationarity": shown["residuals"].stationarity} | dict(list(scalars.items())[:1])
    columns |= {"t": shown["t"]} if length is None else {"length": length}
    if not steps:
        variables = format_count(model.unit.size, "variable")
        print(f"{variables}, {format_count(model.count, 'constraint')}.")
        if model.functions.summary:
            print(model.functions.summary)
        print(f"{'step':>6}{'objective':>17}" + "".join(f"{name:>13}" for name in columns))
    numbers = "".join(f"{float(value):13.2e}" for value in columns.values())
    print(f"{steps:6}{float(shown['objective']):17.8e}{numbers}", flush=True)
