"""Solving a model with kinks through its smooth relaxation, on any executor.

The relaxation's solution is the model's own if it is feasible there with the same Lagrangian. If it
is not, the entries to blame are left as they are and the solve is repeated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend import Array, choose, each, if_needed, is_jax, traced_once, while_loop, xp
from .._linalg.arrays import with_derivative_of, without_derivatives
from .._model.layout import Layout
from .._model.lifting import Kinks, kinks_of
from .._model.model import Duals, Model
from .._stepping.run import Observation
from .._termination.optimality import is_better, violation
from .._termination.status import Ending, was_cut_short
from .report import Outcome
from .request import Request

# Takes a model, its start, any warm multipliers, the steps that earlier attempts have spent, and
# the way from its points to the user's.
Solver = Callable[[Model, Array, Duals | None, Array, Any], Outcome]

# After this many relaxations, the model is solved as it is written.
_MOST_RELAXATIONS = 2
_ROUNDINGS = 100


def solve_lifted(
    request: Request, model: Model, x: Array, warm: Duals | None, solve: Solver
) -> Outcome:
    """The relaxation's outcome. Only the default solver lifts, and only to find a solution."""
    lifts = request.t1 is None and request.stepping._is_portable
    kinks = kinks_of(model) if lifts else None
    if kinks is None or not kinks.size:
        return solve(model, x, warm, 0, None)
    plain, x = without_derivatives((model, model.clip(x)))
    t, mask = plain.functions.apply(kinks.survey, x, np.ones(kinks.size, bool))

    @traced_once
    def attempt(mask: Array, spent: Array) -> tuple[Outcome, Observation, Array, Array]:
        relaxed = _Relaxation(plain, kinks, mask, t)
        outcome = solve(relaxed.model, relaxed.start(x), relaxed.warm(warm), spent, relaxed.restore)
        next_mask, repeats = relaxed.reviewed(outcome, request.tol)
        return outcome._replace(lifted=mask), relaxed.restore(outcome.end), next_mask, repeats

    def again(last: _Attempts) -> _Attempts:
        outcome, end, next_mask, repeats = attempt(last.next_mask, last.steps)
        trace, ending, rank = outcome.trace, outcome.ending, (end.f, end.residuals.feasibility)
        # A new attempt that is cut short may not yet have got as far as the last.
        falls_back = was_cut_short(ending) & (last.count > 0)
        falls_back &= ~is_better(*rank, *last.rank, request.tol)
        outcome, rank = choose(falls_back, (last.outcome, last.rank), (outcome, rank))
        outcome = outcome._replace(ending=ending, trace=outcome.trace._replace(steps=trace.steps))
        next_mask &= last.count + 1 < _MOST_RELAXATIONS
        return _Attempts(
            last.count + 1, repeats, next_mask, trace.steps.astype(np.int32), rank, outcome
        )

    none, blank, zero = np.int32(0), None, xp.zeros_like(x[0])
    if is_jax(mask):
        shapes = jax.eval_shape(attempt, mask, none)[0]
        blank = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), shapes)
    first = _Attempts(none, np.True_, mask, none, (zero, zero), blank)
    return while_loop(lambda last: last.repeats, again, first).outcome


def unlifted(
    model: Model,
    outcome: Outcome,
    finish: Callable[[Model, Outcome], Outcome] = lambda model, outcome: outcome,
) -> Outcome:
    """An outcome of `solve_lifted` in the user's terms. `finish` adds the derivatives."""
    if outcome.lifted is None or (kinks := kinks_of(model)) is None:
        return finish(model, outcome)
    relaxed = _Relaxation(model, kinks, outcome.lifted)
    return relaxed.restored(finish(relaxed.model, outcome))


class _Attempts(NamedTuple):
    """`steps` counts those of all, and `rank` is the objective and violation of the `outcome`."""

    count: Array
    repeats: Array
    next_mask: Array
    steps: Array
    rank: tuple[Array, Array]
    outcome: Any


class _Relaxation:
    """A model with the entries in `mask` lifted. The extra variables and rows come last.

    `t` are the kinks' values at the start.
    """

    def __init__(self, original: Model, kinks: Kinks, mask: Array, t: Array = None) -> None:
        self.original, self.kinks, self.mask = original, kinks, mask
        self.t = np.zeros(kinks.size, original.dtype) if t is None else t
        self.model, self.size = original, original.unit.size
        if not is_jax(mask) and not mask.any():
            return
        masked = is_jax(mask) or not mask.all()
        graph = kinks.lifted(masked)
        sides = tuple(sorted({*original.sides, *[-1] * bool(kinks.is_norm.any())}))
        dtype, free = original.dtype, np.full(kinks.size, np.inf)
        rows = {
            -1: xp.concatenate(
                [original.lower, xp.where(mask & kinks.is_norm, 0, -free).astype(dtype)]
            ),
            1: xp.concatenate([original.upper, free.astype(dtype)]),
        }
        unit = xp.concatenate([original.unit, np.ones(kinks.size, dtype)])
        self.model = dataclasses.replace(
            original,
            functions=original.functions.on(graph, *[mask] * masked),  # type: ignore[attr-defined]
            limits=xp.stack([rows[side] for side in sides])
            if sides
            else xp.broadcast_to(unit, (0, unit.size)),
            start=xp.concatenate([original.start, self.t]),
            unit=unit,
            sides=sides,
            x_layout=Layout.of(unit),
            ineq_layout=graph.layouts[1],
        )

    def start(self, x: Array) -> Array:
        return x if self.model is self.original else xp.concatenate([x, self.t])

    def warm(self, duals: Duals | None) -> Duals | None:
        if duals is None:
            return None
        padded = xp.concatenate([duals.h, np.zeros(1, duals.h.dtype)])
        sources = np.full(self.model.ineq_layout.size + self.model.limits.size, duals.h.size)
        sources[self._places] = np.arange(duals.h.size)
        return Duals(duals.g, padded[sources])

    @property
    def _places(self) -> np.ndarray:
        """Where the original's inequalities and bounds lie among the relaxation's."""
        model, original = self.model, self.original
        rows = np.array([model.sides.index(side) for side in original.sides], int)
        bounds = model.ineq_layout.size + model.unit.size * rows[:, None] + np.arange(self.size)
        return np.append(np.arange(original.ineq_layout.size), bounds)

    def restore(self, point: Observation) -> Observation:
        """A point in the user's terms, with the objective and the violation of their functions."""
        x = point.x[: self.size]
        values = without_derivatives(self.original).values(without_derivatives(x))
        return point._replace(
            x=x,
            f=with_derivative_of(values.f, point.f),
            duals=Duals(point.duals.g, point.duals.h[self._places]),
            residuals=point.residuals._replace(feasibility=violation(values)),
            upper_bound=xp.where(violation(values) <= 0, values.f, np.inf),
        )

    def restored(self, outcome: Outcome) -> Outcome:
        trace = outcome.trace
        if trace.recorded is not None:
            points, work, length = trace.recorded
            trace = trace._replace(recorded=(each(self.restore, points, points.x), work, length))
        return outcome._replace(trace=trace, end=self.restore(outcome.end))

    def reviewed(self, outcome: Outcome, tol: Array) -> tuple[Array, Array]:
        """What to lift in another attempt, and whether this outcome calls for one."""
        end, ending, count = outcome.end, outcome.ending, self.original.ineq_layout.size
        x, (stated, _) = end.x[: self.size], self.model.split(end.duals.h)
        true, relaxed = self.original.values(x), self.model.values(end.x)
        y, differences = stated[:count], xp.abs(true.h[:count] - relaxed.h[:count])
        # The barriers keep each `t` a little off its kink, by as much as their own gaps allow.
        gaps = xp.sum(xp.abs(end.duals.h * relaxed.h))
        slopes = xp.abs(self.model.objective_gradient(end.x))
        rounding = _ROUNDINGS * self.model.eps * (xp.abs(true.f) + xp.sum(slopes * xp.abs(end.x)))
        allowed = 2 * gaps + tol * xp.sum(slopes * self.model.size(end.x)) + rounding
        is_tight = (xp.abs(true.f - relaxed.f) + xp.sum(y * differences) <= allowed) & (
            violation(true) <= tol
        )
        is_refuted = (ending == Ending.OPTIMAL) & ~is_tight
        is_refuted |= (ending == Ending.UNBOUNDED) & ~(true.f <= relaxed.f + allowed)
        is_refuted |= (ending == Ending.UNBOUNDED) & ~(violation(true) <= violation(relaxed) + tol)
        is_refuted &= xp.any(self.mask)

        def right_way() -> Array:
            return self.original.functions.apply(self.kinks.survey, x, self.mask)[1]  # type: ignore[attr-defined]

        failed = (ending == Ending.STALLED) | (ending == Ending.INFEASIBLE)
        right = if_needed(is_refuted | failed, right_way, self.mask)
        turned = xp.any(right != self.mask)
        repeats = is_refuted | turned | (ending == Ending.STALLED) & xp.any(self.mask)
        return right & turned, repeats
