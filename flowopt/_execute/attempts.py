"""The attempts at a model with kinks, on any executor.

The relaxation's solution is the model's own if it is feasible there with the same Lagrangian. If it
is not, or if the run fails, the solve is repeated with other entries lifted, and at last with none.
It is also repeated, from the other side, if the solution sits on a concave kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from .._backend import (
    FALSE,
    TRUE,
    Array,
    choose,
    if_needed,
    int32,
    is_jax,
    trace_once,
    while_loop,
    xp,
)
from .._kinks.lifting import kink_units, kinks_of
from .._kinks.relaxation import Relaxation, RetryPlan, SuspectedKink
from .._linalg.arrays import without_derivatives
from .._model.model import Duals, Model
from .._stepping.run import Observation
from .._termination.optimality import is_better
from .._termination.status import Ending, was_cut_short
from .report import Outcome
from .request import Request

# Takes a model, its start, any warm multipliers, the steps that earlier attempts have spent, and
# the way from its points to the user's.
Restore = Callable[[Observation], Observation] | None
Solver = Callable[[Model, Array, Duals | None, Array, Restore], Outcome]

# After this many relaxations have been refuted, the model is solved as it is written.
_MOST_REFUTED = 3
# A run that is still finding lower points beyond concave kinks gives up after this many attempts.
_MOST_ATTEMPTS = 6
# A second solution that is higher by more than this many tolerances is at another point.
_SAME_VALUE = 100


class _Attempts(NamedTuple):
    """What the attempts so far have found, and how the next one starts.

    Attributes:
        steps: Of them all.
        rank: The objective and the violation of the `outcome`.
        doubted: The objective of a solution on a concave kink, which the next attempt checks.
    """

    made: Array
    refuted: Array
    repeats: Array
    x: Array
    fractions: Array
    steps: Array
    rank: tuple[Array, Array]
    doubted: Array
    outcome: Any


def solve_lifted(
    request: Request, model: Model, x: Array, warm: Duals | None, solve: Solver
) -> Outcome:
    """Solve a model with its kinks lifted, and return the outcome in the relaxation's terms.

    Only the default solver lifts kinks, and only when it seeks a solution.
    """
    lifts = request.t1 is None and request.traits.is_default_solver
    kinks, tol = kinks_of(model) if lifts else None, cast(Array, request.tol)
    if kinks is None or not (kinks.size or kinks.may_be_concave or kinks.has_switches):
        return solve(model, x, warm, cast(Array, 0), None)
    plain, x = without_derivatives((model, model.clip(x) if kinks.size else x))
    fractions, zero = cast(Array, np.zeros(0, x.dtype)), xp.zeros_like(x[0])
    if kinks.size:
        t, every = plain.functions.apply(kinks.values, x), np.ones(kinks.size, bool)
        found = x, t, plain.size(x), every, ~every, kink_units(plain, kinks)
        fractions = plain.functions.apply(kinks.choose_fractions, *found)

    @trace_once
    def attempt(
        x: Array, fractions: Array, spent: Array
    ) -> tuple[Outcome, tuple[Array, Array], RetryPlan, SuspectedKink]:
        """Solve one relaxation, and check whether its solution is the model's own.

        Return the outcome, its objective and violation, the plan for a retry if the
        relaxation is refuted, and any concave kink on which the solution seems to sit.
        """
        t = plain.functions.apply(kinks.values, x) if kinks.size else None
        relaxed = Relaxation(plain, kinks, fractions, t)
        restore = relaxed.restore if kinks.size else None
        outcome = solve(
            relaxed.model, relaxed.extend_start(x), relaxed.extend_multipliers(warm), spent, restore
        )
        end, retry = outcome.end, RetryPlan(FALSE, fractions, x)
        is_optimal = outcome.ending == Ending.OPTIMAL
        if kinks.size:
            end, retry = relaxed.restore(end), relaxed.plan_retry(x, end, outcome.ending, tol)
            outcome = outcome._replace(lifted=fractions, relaxation=(fractions, cast(Array, t)))
        if kinks.size and is_jax(x):
            # A derivative needs only the extra variables at their kinks. Others may have drifted.
            is_idle = is_optimal & (relaxed.count_active_pieces(outcome.end.x, tol) < 2)
            outcome = outcome._replace(lifted=fractions * ~is_idle)
        is_solved, doubt = is_optimal & ~retry.repeats, SuspectedKink(FALSE, fractions, x)
        if kinks.may_be_concave:
            doubt = if_needed(is_solved, lambda: relaxed.find_concave_kink(end, tol), doubt)
        if kinks.has_switches:
            is_solved &= ~doubt.repeats
            doubt = if_needed(
                is_solved, lambda: relaxed.find_concave_switch(outcome.end, tol), doubt
            )
        if kinks.may_be_concave or kinks.has_switches:
            doubt = if_needed(
                doubt.repeats, lambda: relaxed.confirm_kink(doubt, outcome.end, tol), doubt
            )
        return outcome, (end.f, end.residuals.feasibility), retry, doubt

    def again(last: _Attempts) -> _Attempts:
        """Make one more attempt, and decide whether another follows and where it starts."""
        outcome, rank, retry, doubt = attempt(last.x, last.fractions, last.steps)
        is_doubted, ending, steps = doubt.repeats, outcome.ending, outcome.trace.steps
        evaluations = outcome.trace.evaluations
        is_refuted = retry.repeats & (
            xp.any(last.fractions > 0) | (last.refuted + 1 < _MOST_REFUTED)
        )
        # Coming back to the same value from the other side shows that the kink is held there.
        rise, level = rank[0] - last.doubted, xp.abs(rank[0])
        is_back = (-tol * level <= rise) & (rise <= _SAME_VALUE * tol * xp.maximum(level, 1))
        is_doubted = is_doubted & (doubt.is_proved | ~is_back)
        # If it is not held, the barriers of the lifted kinks may have carried the run back.
        rest = doubt.fractions * ~is_back
        gives_up = is_doubted & (last.made + 1 >= _MOST_ATTEMPTS)
        ending = xp.where(gives_up, int32(Ending.STALLED), ending)
        # A new attempt that is cut short may not yet have got as far as the last.
        falls_back = was_cut_short(ending) & (last.made > 0) & ~is_better(rank, last.rank, tol)
        outcome, rank = choose(falls_back, (last.outcome, last.rank), (outcome, rank))
        refuted = last.refuted + is_refuted
        trace = outcome.trace._replace(steps=steps, evaluations=evaluations)
        return _Attempts(
            last.made + 1,
            refuted,
            is_refuted | is_doubted & ~gives_up,
            choose(is_doubted, doubt.x, retry.x),
            choose(is_doubted, rest, retry.fractions * (refuted < _MOST_REFUTED)),
            steps.astype(np.int32),
            rank,
            xp.where(is_doubted, rank[0], np.inf),
            outcome._replace(ending=ending, trace=trace),
        )

    none, blank = int32(0), None
    if is_jax(x):
        shapes = jax.eval_shape(attempt, x, fractions, none)[0]
        blank = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), shapes)
    first = _Attempts(none, none, TRUE, x, fractions, none, (zero, zero), zero + np.inf, blank)
    return while_loop(lambda last: last.repeats, again, first).outcome


def restore_outcome(
    model: Model,
    outcome: Outcome,
    finish: Callable[[Model, Outcome], Outcome] = lambda model, outcome: outcome,
) -> Outcome:
    """Return an outcome of `solve_lifted` in the user's terms. `finish` adds the derivatives."""
    if outcome.lifted is None or (kinks := kinks_of(model)) is None:
        return finish(model, outcome)
    relaxed = Relaxation(model, kinks, outcome.lifted)
    outcome = outcome._replace(end=relaxed.drop_unlifted_multipliers(outcome.end))
    trace, end, *_ = outcome = finish(relaxed.model, outcome)
    if trace.recorded is not None:
        trace = trace._replace(recorded=trace.recorded.map(relaxed.restore))
    return outcome._replace(trace=trace, end=relaxed.restore(end))
