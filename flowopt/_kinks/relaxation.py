"""A model with its kinks lifted, and the checks that its solution is the original's."""

import dataclasses

import numpy as np

from .._backend import Array, if_needed, is_jax, xp
from .._linalg.arrays import with_derivative_of, without_derivatives
from .._model.layout import Layout
from .._model.model import Duals, Model
from .._model.perturbation import SHARE, both_ways
from .._stepping.run import Observation
from .._termination.optimality import violation
from .._termination.status import Ending
from .lifting import Kinks

_ROUNDINGS = 100


class Relaxation:
    """A model with the entries in `mask` lifted. The extra variables and rows come last.

    `t` are the kinks' values at the start.
    """

    def __init__(self, original: Model, kinks: Kinks, mask: Array, t: Array = None) -> None:
        self.original, self.kinks, self.mask = original, kinks, mask
        self.t = np.zeros(kinks.size, original.dtype) if t is None else t
        self.model, self.size = original, original.unit.size
        if not kinks.size or not is_jax(mask) and not mask.any():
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

    def reviewed(self, end: Observation, ending: Array, tol: Array) -> tuple[Array, Array]:
        """What to lift in another attempt, and whether this end calls for one."""
        count = self.original.ineq_layout.size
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
            return self.original.functions.apply(self.kinks.survey, x, self.mask)

        failed = (ending == Ending.STALLED) | (ending == Ending.INFEASIBLE)
        right = if_needed(is_refuted | failed, right_way, self.mask)
        turned = xp.any(right != self.mask)
        repeats = is_refuted | turned | (ending == Ending.STALLED) & xp.any(self.mask)
        return right & turned, repeats

    def concave_kink(self, end: Observation, tol: Array) -> tuple[Array, Array, Array]:
        """Whether a restored solution sits on one, a start beyond it, and what to lift then."""
        model, x = self.original, end.x
        y, reach = Duals(end.duals.g, model.split(end.duals.h)[0]), tol**0.75
        found = x, both_ways(model, x, reach), self.mask, y, tol**0.5
        is_on_one, side, cancelling = model.functions.apply(self.kinks.concave, *found)
        return is_on_one, x + side * both_ways(model, x, SHARE), self.mask & ~cancelling
