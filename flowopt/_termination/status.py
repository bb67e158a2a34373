"""The ways in which a run can end, and the message for each."""

import enum

import numpy as np

from .._backend import Array, choose, int32, xp


class Status(enum.IntEnum):
    """The outcome of a solve. Only `OPTIMAL` is a success.

    Attributes:
        OPTIMAL: The point meets the optimality conditions within `tol`.
        PENALTY_LIMIT: The point minimises the penalty function at its cap, but does not meet `tol`.
        TIME_REACHED: The run reached `t1` before it reached a solution.
        MAX_STEPS: The run, or one of its stages, used up its steps.
        INFEASIBLE: The run saw no feasible point, and ended at a local minimum of the violation.
        UNBOUNDED: The objective falls without limit on the feasible set.
        DIVERGED: The steps blew up, or left the flow's domain.
        STALLED: No step makes progress.
        BAD_START: The functions are not finite at the start, or the flow cannot start there.
        STOPPED: The `callback` stopped the run.
        MAX_SECONDS: The run used up `max_seconds`.
        EVENT: A terminal event ended the run.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> fo.solve(problem, x0, max_steps=1).status is fo.Status.MAX_STEPS
        True
    """

    OPTIMAL = 0
    PENALTY_LIMIT = 1
    TIME_REACHED = 2
    MAX_STEPS = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    DIVERGED = 6
    STALLED = 7
    BAD_START = 8
    STOPPED = 9
    MAX_SECONDS = 10
    EVENT = 11

    def __str__(self) -> str:
        return self.name


class Ending(enum.IntEnum):
    """Why a run stopped. The tens are the status, and the units choose among its messages."""

    PAUSED = -3
    TOGGLE_CLOCK = -2
    RUNNING = -1
    OPTIMAL = 0
    PENALTY_LIMIT = 10
    TIME_REACHED = 20
    MAX_STEPS = 30
    STAGE_UNFINISHED = 31
    ALL_STEPS_TAKEN = 32
    TOO_MANY_CROSSINGS = 33
    CHATTERING = 34
    INFEASIBLE = 40
    UNBOUNDED = 50
    DIVERGED = 60
    BAD_STEP_SIZE = 61
    BAD_TEMPERATURE = 62
    VANISHING_STEPS = 63
    UNCONFIRMED = 64
    STALLED = 70
    ONLY_FEASIBLE = 71
    BOUND_TOO_HIGH = 72
    LEFT_FEASIBLE_SET = 73
    PLATEAU = 74
    AT_REST = 75
    FOLD = 76
    ROUNDING = 77
    DIFFERENCES = 78
    NO_FEASIBLE_POINT = 79
    NOT_INTERIOR = 81
    EMPTY_BOX = 82
    VALUE_NOT_FINITE = 84
    GRADIENT_NOT_FINITE = 85
    NAN_IN_ARGS = 86
    FIELD_NOT_FINITE = 87
    STOPPED = 90
    MAX_SECONDS = 100
    EVENT = 110
    # Only in solutions of format 1, whose multipliers do not mark what is not finite.
    NOT_FINITE = 80
    SLOPE_NOT_FINITE = 83


class Breach(enum.IntEnum):
    """A condition on the schedule that a run has broken. The run is made all the same."""

    ZERO_PENALTY = 1
    FALLING_PENALTY = 2
    ZERO_BARRIER = 3
    FALLING_BARRIER = 4


def first_ending(*cases: tuple[Array | bool, Ending | Array]) -> Array:
    """Return the ending of the first `(condition, ending)` that holds, or else `RUNNING`."""
    result = int32(Ending.RUNNING)
    for holds, ending in reversed(cases):
        result = choose(holds, xp.asarray(ending, np.int32), result)
    return result


def is_on_path(ending: Array) -> Array:
    """Tell whether a run to a given time ended on its trajectory, which then has a derivative."""
    by_event = (ending == Ending.EVENT) | (ending == Ending.TOO_MANY_CROSSINGS)
    return by_event | (ending == Ending.TIME_REACHED) | (ending == Ending.MAX_STEPS)


def was_cut_short(ending: Array) -> Array:
    """Tell whether a limit or a callback ended the run."""
    return (
        (ending == Ending.MAX_STEPS) | (ending == Ending.MAX_SECONDS) | (ending == Ending.STOPPED)
    )


MESSAGES = {
    Ending.OPTIMAL: "The optimality conditions hold within the tolerance.",
    Ending.PENALTY_LIMIT: (
        "The point minimises the penalty function at its cap, and that is all: it does not solve "
        "the problem within the tolerance. Raise the cap (T, or the schedule's), loosen `tol`, or "
        "use the default flow. If the violation does not fall as the cap rises, the constraints "
        "may conflict."
    ),
    Ending.TIME_REACHED: (
        "The final time was reached before the point was optimal. Raise `t1`, or leave it out."
    ),
    Ending.MAX_STEPS: (
        "The step limit was reached before the point was optimal. Raise `max_steps`, or go on from "
        "this point. But if x keeps growing, add bounds. If you chose explicit steps, they may be "
        "unstable or crawling: both happen once a penalty is large."
    ),
    Ending.STAGE_UNFINISHED: (
        "A stage did not come to rest. Raise `Staged(max_steps=)`, loosen `Staged(tolerance=)`, or "
        "use the default inner stepping."
    ),
    Ending.ALL_STEPS_TAKEN: (
        "All the steps were taken, and the last point is not optimal. For more, give a longer "
        "array of steps or, to `Stochastic` with a function for them, a larger `max_steps`."
    ),
    Ending.TOO_MANY_CROSSINGS: (
        "An event has occurred as often as its record has room for. Give a larger `max_steps`, "
        "which also sets that room, or a `direction`."
    ),
    Ending.CHATTERING: (
        "The steps have become so short that no limit on their number would do. The field jumps or "
        "is infinitely steep here, as where a flow arrives in finite time or slides along a kink. "
        "Smooth the field, or loosen `Adaptive(rtol=)` or `tol`."
    ),
    Ending.EVENT: "The terminal event {events} ended the run.",
    Ending.FIELD_NOT_FINITE: (
        "The flow's field is not finite at the start, though the problem's functions and gradients "
        "are. Look for a division by zero in the flow or its schedule. If that is a division by "
        "the time, start later, with `t0`."
    ),
    Ending.INFEASIBLE: (
        "The point is not feasible, and is a local minimum of the weighted violations. In "
        "conflict: {conflicts}. Relax one of these or, if the problem is not convex, try another "
        "start."
    ),
    Ending.UNBOUNDED: (
        "The objective falls without end on the feasible set. Look for a missing constraint or "
        "bound, or a wrong sign."
    ),
    Ending.DIVERGED: (
        "The steps blew up or left the flow's domain; x is the last good point. Use smaller step "
        "sizes, a slower schedule, or `Adaptive()`."
    ),
    Ending.BAD_STEP_SIZE: (
        "A step size is infinite, NaN or not positive, which breaks condition (4): α_s > 0 falls "
        "to zero and has an infinite sum. The index starts at s = 0, so write 1/(1 + s) for 1/s."
    ),
    Ending.BAD_TEMPERATURE: (
        "The temperature is negative or not finite at the time `t`. Time starts at 0, so write "
        "1/log(2 + t) for 1/log(t)."
    ),
    Ending.VANISHING_STEPS: (
        "The step sizes have become too small to advance t, which breaks condition (4): their sum "
        "must be infinite. Let them fall no faster than 1/(1 + s)."
    ),
    Ending.UNCONFIRMED: (
        "The GPU's kernel ended at a point that fails the optimality test outside it. Set "
        "`FLOWOPT_COMPILER=off`, and report this with the output of `python -m flowopt check`."
    ),
    Ending.STALLED: (
        "The steps no longer make progress. If x is huge, add bounds or begin with a larger "
        "penalty. Otherwise check that the functions are smooth and finite near x, and that "
        "rounding in them allows `tol`. In float32, try `jax_enable_x64`."
    ),
    Ending.NO_FEASIBLE_POINT: (
        "No feasible point was found, and the violation has stopped falling. The constraints may "
        "conflict, but that could not be shown: they may also be nearly dependent, or badly "
        "scaled, or not smooth. Look at those that `report()` shows violated, give "
        "`Problem(scale=...)`, or try another start. In float32, try `jax_enable_x64`."
    ),
    Ending.NAN_IN_ARGS: (
        "`args` holds NaN, and this is not finite at the start: {culprits}. Remove the NaN from "
        "the data, or mask it before it is used."
    ),
    Ending.ONLY_FEASIBLE: (
        "The point is feasible, but not optimal: this flow ignores the objective. State the "
        "problem with `objective=None` if that is all you need, or go on with another flow."
    ),
    Ending.BOUND_TOO_HIGH: (
        "`lower_bound` is above the optimum: x is feasible, and its objective does not exceed it. "
        "Give a lower `lower_bound`."
    ),
    Ending.VALUE_NOT_FINITE: (
        "Not finite at the start, nor at any point tried around it: {culprits}. Start where all "
        "the functions are defined, and state their domain as bounds."
    ),
    Ending.GRADIENT_NOT_FINITE: (
        "The gradient is not finite at the start, nor at any point tried around it, for: "
        "{culprits}. Look for a square root or a norm of something that is always zero, or for a "
        "`where` whose other branch is not finite."
    ),
    Ending.NOT_FINITE: (
        "The start, the objective or a constraint is not finite there; `objective` and "
        "`residuals.feasibility` show which. Start where all are defined, and state their domain "
        "as bounds."
    ),
    Ending.SLOPE_NOT_FINITE: (
        "A gradient is not finite at the start, as that of a norm or a square root is at zero. "
        "Start a little way off, or square the expression."
    ),
    Ending.LEFT_FEASIBLE_SET: (
        "The start was feasible, or a later point was, but the run left the feasible set and "
        "cannot find its way back. "
        "Begin with a larger penalty, add bounds, or use `ProjectedFlow`."
    ),
    Ending.PLATEAU: (
        "The run drifted out along a plateau, until the objective's slope was lost in rounding. "
        "There may be no minimum that way. Bound the variables, or start nearer the solution."
    ),
    Ending.ROUNDING: (
        "Rounding hides the answer: some variable is so far from zero that it cannot move finely "
        "enough to meet `tol`. Measure it from a nearer origin, or loosen `tol`. In float32, try "
        "`jax_enable_x64`."
    ),
    Ending.DIFFERENCES: (
        "Rounding hides the answer: the objective is so large beside its changes that finite "
        "differences cannot see them. Take the constant out of it, or give `jac`."
    ),
    Ending.AT_REST: (
        "The flow has come to rest at a point that is not optimal. Try another start, or the "
        "default flow."
    ),
    Ending.FOLD: (
        "The path folds: this local solution ceases to exist, and the next one is far away. To "
        "follow that one, call `track` again from this `x` with the later times."
    ),
    Ending.NOT_INTERIOR: (
        "This flow needs a start strictly inside its domain. For one inside the inequalities and "
        "bounds, call `flowopt.find_interior(problem, x0)`."
    ),
    Ending.EMPTY_BOX: "A lower bound is above its upper bound, or is NaN. Correct `bounds`.",
    Ending.STOPPED: "`callback` stopped the run before the point was optimal.",
    Ending.MAX_SECONDS: (
        "The time ran out before the point was optimal. Raise `max_seconds`, or go on from this "
        "point. A first call spends some of the time compiling."
    ),
}

BREACHES = {
    Breach.ZERO_PENALTY: (
        "τ(0) is not positive, which breaks condition (8): 0 < τ ≤ dτ/dt. Start the schedule above "
        "zero, as `schedules.Exponential()` does."
    ),
    Breach.FALLING_PENALTY: (
        "τ falls, which breaks condition (8): 0 < τ ≤ dτ/dt. The penalty is τS, so give a schedule "
        "that rises, such as `schedules.Exponential()`."
    ),
    Breach.ZERO_BARRIER: (
        "τ(0) is not positive, which breaks condition (22): τ > 0 rises without bound. The barrier "
        "is divided by τ, so start the schedule above zero, as `schedules.Exponential()` does."
    ),
    Breach.FALLING_BARRIER: (
        "τ falls, which breaks condition (22): τ > 0 rises without bound. The barrier is divided "
        "by τ, so give a schedule that rises, such as `schedules.Exponential()`."
    ),
}

TINY_VARIABLES = (
    "Some variables are tiny: {names}. If that is their natural scale, as it often is in SI units, "
    "give their typical sizes as `Problem(scale=...)`."
)

AT_A_KINK = (
    "The run failed at a kink that was not lifted: {kink}. Only the default solver lifts one, and "
    "only where a larger `abs`, `max` or norm, or a smaller `min`, can never help the objective or "
    "an inequality; a table must be convex in that sense. Solve each smooth piece as its own "
    "problem, write |u| as p + n with u = p - n, p, n ≥ 0 and p·n = 0, or round the kink off, as "
    "in sqrt(u² + ε²)."
)
