"""The function `solve`, which checks its arguments and hands them to an executor."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import xp
from .._checks import is_traced, require, require_count, require_instance, require_positive
from .._execute.choice import execute
from .._execute.planner import ambient_context
from .._execute.request import Request
from .._execute.watch import CallbackState, Monitor
from .._flows.base import Flow
from .._flows.primal_dual import PrimalDualFlow
from .._model.model import dtype_of, read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping, traits_of
from .._stepping.clock import far_time
from .._stepping.damped import Damped
from .._stepping.events import Event, EventFunction, read_events
from .._stepping.options import Adaptive, Euler, Stochastic
from .._stepping.staged import Staged
from .._tracing.closures import wrap_closures
from ..schedules import Number
from .zero_derivatives import warn_if_differentiated

_DEFAULT_FLOW = PrimalDualFlow()
_DEFAULT_STEPPINGS = {"Adaptive": Adaptive(), "Damped": Damped(), "Staged": Staged()}
_KINDS = {"Adaptive": Adaptive, "Damped": Damped, "Euler": Euler, "Staged": Staged}
# By the size of a float, for flows that are exact in the limit and for those accurate to 1/τ.
_DEFAULT_TOL = {8: (1e-8, 1e-6), 4: (1e-4, 1e-3)}
_CAPACITY = 4095
_LARGEST_CAPACITY = 65535
# Without `max_steps`, an event's record has room for this many crossings.
_CROSSINGS = 256
# A clock that is rounded by more than this at its start distorts ordinary steps.
_COARSEST_CLOCK = 1e-5


def solve(
    problem: Problem,
    x0: PyTree,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    tol: Number | None = None,
    t1: Number | None = None,
    max_steps: int | None = None,
    save: bool | Sequence[float] | np.ndarray | jax.Array = False,
    warm_start: Solution | None = None,
    compile: bool | None = None,
    progress: bool | None = None,
    verbose: bool = False,
    callback: Callable[[CallbackState], object] | None = None,
    max_seconds: float | None = None,
    t0: Number = 0.0,
    events: Mapping[str, Event | EventFunction] | None = None,
) -> Solution:
    """Solve `problem` from `x0`, by following `flow` with `stepping`.

    Numerical failure never raises: look at the solution's `success`, `status` and `message`. The
    function works under `jit`, `vmap` and `grad`.

    Args:
        problem: The objective, the constraints and the bounds.
        x0: The start: an array, a list of numbers or a pytree of arrays. It sets the dtype.
        flow: The method. By default `PrimalDualFlow()`.
        stepping: How the flow is advanced. By default the flow's own choice.
        args: A tuple, passed to each function of the problem after `x`. Pass here whatever changes
            between calls: as under `jit`, a global is read once, when the function is compiled.
        tol: The bound on the KKT residuals. By default 1e-8, or 1e-6 for flows whose accuracy is
            1/τ; in float32, 1e-4 and 1e-3.
        t1: Run to this time, and not to a solution. Derivatives are then those of the trajectory.
        max_steps: The limit on the accepted steps of the whole solve. By default 3,000 for the
            default solver, 500 for `Staged` and for `Damped` with another flow, and else 100,000.
            An array of step sizes is taken to its end.
        save: `True` keeps the start and every accepted step in `trajectory`, thinning a long run.
            An array of times keeps those, and runs to the last.
        warm_start: An earlier solution, whose point and multipliers replace `x0`. Its constraints
            may differ, and are then matched by name, or else by position.
        compile: `False` runs the solver from Python, which gives the first answer soonest. `True`
            compiles the whole solve, which is faster from the second call on. By default a problem
            moves from the one to the other when it has been solved often enough to repay that.
            Under `jit` or `vmap` the solve is always compiled, and when watched it never is.
        progress: Whether to show a bar. By default, on long runs in terminals and notebooks.
        verbose: Print the structure that was found, how the solve runs, and a row for each step.
        callback: Called after each accepted step with an object that has its `t`, `x`,
            `objective`, `multipliers`, `residuals`, `parameters` and `steps`. A true result ends
            the run as `STOPPED`.
        max_seconds: End the run as `MAX_SECONDS` once the call has taken this long.
        t0: The time at the start of a trajectory, at least 0.
        events: Functions `f(t, x, *args)` by name, or an `Event` for each. The points at which they
            cross zero are kept in the solution's `events`. This and `t0` need a stepping that
            follows the trajectory, such as `Adaptive` or `Euler`.

    Returns:
        The `Solution`, with the point, its multipliers and residuals, and the status.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument is out of range, the stepping does not suit the flow, the flow
            cannot take the problem, or an option that needs Python between the steps, such as
            `callback`, is used under `jit`, `vmap` or `grad`.

    Example:
        >>> problem = fo.Problem(lambda x, aim: jnp.sum((x - aim) ** 2), bounds=(0, 1))
        >>> sol = fo.solve(problem, [0.5, 0.5], args=(np.array([0.25, 3.0]),))
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.25 1.  ]
    """
    watch = Monitor(progress, verbose, callback, max_seconds)
    if compile is not None and not isinstance(compile, bool | np.bool_):
        raise TypeError(f"`compile` must be True, False or None, but is {compile!r}.")
    x0 = read_start(x0)
    options = tol, t1, max_steps, save, warm_start, t0, events
    request = read_request(problem, x0, flow, stepping, args, *options)
    return execute(request, compile, watch)


def read_request(
    problem: Problem,
    x0: PyTree,
    flow: Flow | None,
    stepping: Stepping | None,
    args: tuple[PyTree, ...],
    tol: Number | None,
    t1: Number | None,
    max_steps: int | None,
    save: bool | Sequence[float] | np.ndarray | jax.Array,
    warm_start: Solution | None,
    t0: Number = 0.0,
    events: Mapping[str, Event | EventFunction] | None = None,
) -> Request:
    """Check the arguments of `solve`, and fill in the defaults."""
    require_instance("problem", problem, Problem, "flowopt.Problem(objective, eq, ineq, bounds)")
    is_given = flow is not None or stepping is not None
    flow, stepping = _read_method(flow, stepping)
    if is_given:
        flow, stepping = wrap_closures((flow, stepping))
    if isinstance(stepping, Stochastic) and stepping.sample is not None:
        problem = wrap_closures(problem)
    traits = traits_of(stepping, flow)
    max_steps = traits.length if max_steps is None else max_steps
    capacity = min(traits.max_steps + 1, _CAPACITY)
    has_limit = max_steps is not None
    if max_steps is None:
        max_steps = traits.max_steps
    else:
        require_count("max_steps", max_steps)
        max_steps = min(int(max_steps), traits.length or 2**30)
        capacity = min(max_steps + 1, _LARGEST_CAPACITY)
    times, t1 = _read_times(save, t1)
    start, named = _read_start_time(t0, t1 if times is None else times[0]), read_events(events)
    if (start is not None or named) and not traits.follows_flow:
        raise ValueError(
            f"`{'events' if named else 't0'}` needs a trajectory in time, and the `t` of "
            f"`{type(stepping).__name__}` only counts its steps. Pass `stepping=Adaptive()` or "
            "another flow, or watch the steps by a `callback`."
        )
    if start is not None and not is_traced(start):
        _warn_if_coarse(float(start), dtype_of(x0))
    named = wrap_closures(named) if named else named
    if t1 is None and traits.is_planned:
        t1 = far_time(dtype_of(x0))
    if t1 is None and (is_given or named) and is_traced((flow, stepping, x0, problem, args, named)):
        start_point = x0 if is_given and traits.follows_flow else None
        warn_if_differentiated((flow, stepping), start_point, (problem, args), named)
    warm = None
    if warm_start is not None:
        require_instance("warm_start", warm_start, Solution, "flowopt.solve(problem, x0)")
        warm = warm_start.x, warm_start.multipliers, warm_start.success
    return Request(
        problem=problem,
        x0=x0,
        args=read_args(args),
        warm=warm,
        flow=flow,
        stepping=stepping,
        tol=cast("jax.Array | float", _read_tol(tol, flow, dtype_of(x0))),
        t1=cast("jax.Array | float | None", t1),
        times=cast("jax.Array | None", times),
        max_steps=max_steps,
        capacity=capacity,
        save_steps=times is None and bool(save),
        keep_stages=isinstance(stepping, Staged),
        context=ambient_context(),
        t0=cast("jax.Array | float | None", start),
        events=named,
        crossings=(capacity if has_limit else _CROSSINGS) if named else 0,
    )


def _read_method(flow: Flow | None, stepping: Stepping | None) -> tuple[Flow, Stepping]:
    """Return the flow and the stepping, with their defaults, and refuse a pair that do not fit."""
    flow = _DEFAULT_FLOW if flow is None else flow
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    if stepping is None:
        return flow, _DEFAULT_STEPPINGS[flow._traits.steppings[0]]
    require_instance("stepping", stepping, Stepping, "flowopt.Adaptive(solver=diffrax.Tsit5())")
    if not any(isinstance(stepping, _KINDS[name]) for name in flow._traits.steppings):
        raise ValueError(
            f"`stepping` {type(stepping).__name__} makes no sense with this {type(flow).__name__}. "
            f"Use {' or '.join(flow._traits.steppings)}."
        )
    return flow, stepping


def read_args(args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """Check the user's `args`, and turn its integers and pandas series into arrays."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple, but is a {type(args).__name__}. For one, write `args=(a,)`."
        )
    if not args:
        return args
    return jax.tree.map(_read_arg, args)


def _read_arg(leaf: PyTree) -> PyTree:
    if hasattr(leaf, "columns") and hasattr(leaf, "to_numpy"):
        raise TypeError(
            "`args` holds a data frame, which JAX cannot trace. Pass `frame.to_numpy()`, or "
            "`dict(frame)` to keep the names of its columns."
        )
    # Integers would otherwise select the program, and each new one would compile.
    return np.asarray(leaf) if type(leaf) is int or hasattr(leaf, "to_numpy") else leaf


def least_tol(dtype: np.dtype) -> float:
    """Return the smallest `tol` that a solve in this dtype accepts."""
    return 4 * float(np.finfo(dtype).eps)


def _read_tol(tol: Number | None, flow: Flow, dtype: np.dtype) -> Number:
    """Return `tol` checked against the dtype, or the default for the flow and the dtype."""
    if tol is None:
        return _DEFAULT_TOL[dtype.itemsize][not flow._traits.exact]
    require_positive("tol", tol)
    least = least_tol(dtype)
    if not is_traced(tol) and tol < least:
        remedy = (
            'Call `jax.config.update("jax_enable_x64", True)` and start from a float64 `x0`, or use'
            if dtype == np.float32
            else "No dtype is finer than that of `jax_enable_x64`, so use"
        )
        raise ValueError(f"`tol` {tol:g} is beyond {dtype}. {remedy} a `tol` above {least:.0e}.")
    return 1.0 * tol


def _read_start_time(t0: Number, first: Number | None) -> Number | None:
    """Check `t0` against the `first` later time that was given, and return it unless it is zero."""
    if type(t0) in (int, float) and t0 == 0:
        return None
    require("t0", t0, "a finite time, at least 0", lambda t0: t0 >= 0)
    if first is not None and not is_traced((t0, first)) and first < t0:
        raise ValueError(f"`t1` and the times in `save` must not lie before `t0` = {t0:g}.")
    return 1.0 * t0


def _warn_if_coarse(t0: float, dtype: np.dtype) -> None:
    if (rounding := t0 * float(np.finfo(dtype).eps)) > _COARSEST_CLOCK:
        warnings.warn(
            f"In {dtype}, the times after `t0` = {t0:g} are rounded by {rounding:.0e}, and so is "
            "every step. The last may grow by a hundred times that. Measure time from a nearer "
            "origin, or use float64.",
            stacklevel=4,
        )


def _read_times(
    save: bool | Sequence[float] | np.ndarray | jax.Array, t1: Number | None
) -> tuple[np.ndarray | jax.Array | None, Number | None]:
    """Return the times to save at and the final time, each of which may be `None`."""
    if t1 is not None:
        require("t1", t1, "a finite time, at least 0, or None", lambda t1: t1 >= 0)
        t1 = 1.0 * t1
    if save is None or isinstance(save, bool | np.bool_):
        return None, t1
    times = jnp.asarray(save) if is_traced(save) else np.asarray(save)
    if isinstance(save, numbers.Number | str) or times.ndim != 1 or not times.size:
        raise ValueError(f"`save` must be True, False or a 1-D array of times, but is {save!r}.")
    wanted = "finite times, at least 0 and in increasing order"
    require("save", times, wanted, lambda t: (t >= 0) & (t[1:] >= t[:-1]).all(), scalar=False)
    if t1 is not None and not is_traced((t1, times)) and times[-1] > t1 * (1 + 1e-6):
        raise ValueError(f"`save` goes on to {times[-1]:g}, past `t1` = {t1:g}. Leave `t1` out.")
    return (times, times[-1]) if t1 is None else (xp.minimum(times, t1), t1)
