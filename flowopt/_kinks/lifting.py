"""A graph's kinks, lifted into extra variables and smooth inequalities.

A convex kink k(u), such as `abs` or `max`, is replaced by a variable t with k(u) ≤ t: one
inequality for each linear piece, or ‖u‖²/t ≤ t and the bound t ≥ 0 for a norm. A concave one is
bounded from below likewise.

Each entry has a fraction: 1 if it is lifted, and 0 if it is not. A kink of huge weight would need
multipliers as huge, so only a small fraction of it is lifted. That is still an exact penalty.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, xp
from .._linalg.arrays import (
    epsilon,
    inf_norm,
    probe_vector,
    quasirandom_vector,
    without_derivatives,
)
from .._model.graph import ProblemGraph
from .._model.layout import Layout
from .._model.model import Duals, Model
from .._model.rescaling import round_sizes, sample_magnitudes, sample_point
from .._tracing.building import with_build_settings
from .._tracing.interpreter import bind, interpret
from .._tracing.jaxprs import Equation, dtype_of, shape_of
from .finding import Kink, find_kinks, has_switches
from .spelling import expose_kinks, may_have_kinks

_OBJECTIVE, _EQ, _INEQ = range(3)
# A kink must enter every inequality the right way. That is tried under this many weightings, each
# spread over this many powers of e.
_WEIGHTINGS, _SPREAD = 4, 8
# Whether a kink enters the right way depends on which of those around it are lifted, to this depth.
_NESTING = 3
# A point is at a kink if, on either side, the slopes differ by this fraction.
_BENT = 0.1
# Kinks cancel if they leave less than this fraction of one of them.
_CANCELLED = 1e-2
# One move may chance to run along a kink, so the distance to it is measured with this many.
_PROBES = 3
# A lifted term that exceeds its function by this power of the machine epsilon must cancel against
# another, and its rounding would hide the solution.
_SWAMPING_POWER = -0.4
# A lifted weight exceeds the other slopes by at most these factors, in the objective and in the
# inequalities. The second is lower, since the weight multiplies what its rows are violated by.
_STEEPEST = 1e6, 1e3


class Kinks:
    """All the kinks of a graph. The entries of those that may be lifted lie in one vector `t`."""

    @with_build_settings
    def __init__(self, graph: ProblemGraph) -> None:
        self.base = graph
        self.flat = [expose_kinks(j) if may_have_kinks(j) else j for j in graph.jaxprs]
        found = [find_kinks(j) if may_have_kinks(j) else [] for j in self.flat]
        found[_EQ] = [kink._replace(may_lift=False, is_convex=False) for kink in found[_EQ]]
        self.all = [kink for kinks in found for kink in kinks]
        self._lifts_objective = any(kink.may_lift for kink in found[_OBJECTIVE])
        self.may_be_concave = not all(kink.is_convex for kink in self.all)
        self.has_switches = any(map(has_switches, self.flat))
        self.liftable = [kink for kink in self.all if kink.may_lift]
        sizes = [math.prod(kink.shape) for kink in self.liftable]
        ends = np.cumsum(sizes, dtype=int)
        self._spans = {
            id(k.equation): slice(e - n, e)
            for k, n, e in zip(self.liftable, sizes, ends, strict=True)
        }
        self.size = sum(sizes)
        self.senses = np.repeat([kink.sense for kink in self.liftable], sizes)
        self.is_norm = np.repeat([kink.name == "sqrt" for kink in self.liftable], sizes) > 0
        self._is_in_table = np.repeat([kink.is_in_table for kink in self.liftable], sizes)
        self._by_equation = {id(kink.equation): kink for kink in self.all}

    @functools.cached_property
    def row_entries(self) -> np.ndarray:
        """Return the entry of `t` that each of the extra inequalities bounds."""
        parts = []
        for kink in self.liftable:
            entries = np.arange(self.size)[self._spans[id(kink.equation)]].reshape(kink.shape)
            if kink.name.startswith("reduce"):
                entries = np.expand_dims(entries, tuple(kink.equation.params["axes"]))
                parts.append(np.broadcast_to(entries, shape_of(kink.equation.invars[0])))
            else:
                parts += [entries] * (1 if kink.name == "sqrt" else 2)
        return np.concatenate([part.ravel() for part in parts])

    def lifted(self, masked: bool, scaled: bool = False) -> ProblemGraph:
        """Return the cached graph on `(x, t)` in which the variables `t` replace the kinks.

        If `masked`, the graph takes one more datum: the fraction of each entry that is lifted. If
        `scaled`, it then takes the unit in which each entry of `t` is measured.
        """
        if (key := (type(self), masked, scaled)) not in self.base.derived:
            self.base.derived[key] = self._build_lifted_graph(masked, scaled)
        return self.base.derived[key]

    @with_build_settings
    def _build_lifted_graph(self, masked: bool, scaled: bool) -> ProblemGraph:
        base, size = self.base, self.base.x.size

        def part(index: int, point: Array, *data: Array) -> Array:
            x, t = point[:size], point[size:]
            data, units = (data[:-1], data[-1]) if scaled else (data, None)
            data, fractions = (data[:-1], data[-1]) if masked else (data, None)
            if index == _EQ:
                return base.parts[_EQ](x, *data)
            f, rows = self._evaluate(_OBJECTIVE, x, data, t, fractions, units)
            if index == _OBJECTIVE:
                return f
            h, more = self._evaluate(_INEQ, x, data, t, fractions, units)
            return xp.concatenate([h, *rows, *more])

        point = jax.ShapeDtypeStruct((size + self.size,), base.x.dtype)
        data = base.data + [jax.ShapeDtypeStruct((self.size,), base.x.dtype)] * (masked + scaled)
        jaxprs = [
            jax.make_jaxpr(functools.partial(part, index))(point, *data) for index in range(3)
        ]
        layouts = [base.layouts[0], Layout.of(jaxprs[_INEQ].out_avals[0])]
        fit = None
        # A lifted kink of the objective is not in its residuals.
        if (residuals := base.residuals) is not None and not self._lifts_objective:
            given = len(base.data)
            fit = jax.make_jaxpr(lambda v, *data: residuals(v[:size], *data[:given]))(point, *data)
        return ProblemGraph(point, data, jaxprs, layouts, fit)

    def _evaluate(
        self,
        index: int,
        x: Array,
        data: Sequence[Array],
        t: Array,
        fractions: Array | None,
        units: Array | None,
        nudge: Array | None = None,
    ) -> tuple[Array, list[Array]]:
        """Evaluate function `index` with `t` in place of its liftable kinks.

        Return its value, and the values of the extra inequalities that bound `t`. `nudge` is
        added to each lifted value, so that a caller can differentiate with respect to it. With
        `units`, all three are measured in those.
        """
        rows: list[Array] = []

        def lift(equation: Equation, operands: list[Array]) -> list[Array] | None:
            if (span := self._spans.get(id(equation))) is None:
                return None
            kink = self._by_equation[id(equation)]
            own = t[span].reshape(kink.shape).astype(dtype_of(equation.outvars[0]))
            fraction = (
                None if fractions is None else fractions[span].reshape(kink.shape).astype(own.dtype)
            )
            unit = None if units is None else units[span].reshape(kink.shape).astype(own.dtype)
            value, bounding = _lift(kink, _in_unit(kink, operands, unit), own, fraction)
            rows.extend(row.ravel().astype(x.dtype) for row in bounding)
            if nudge is not None:
                value += nudge[span].reshape(kink.shape).astype(value.dtype)
            return [value if unit is None else unit * value]

        return interpret(self.flat[index], [x, *data], lift)[0], rows

    def _outputs(
        self, x: Array, data: Sequence[Array], nudges: list[Array] | None = None
    ) -> tuple[list[Array], list[Array]]:
        """Return the three functions and the kinks' values, with any `nudges` added to those."""
        values, places = {}, {id(kink.equation): k for k, kink in enumerate(self.all)}

        def keep(equation: Equation, operands: list[Array]) -> list[Array] | None:
            if (place := places.get(id(equation))) is None:
                return None
            (values[place],) = bind(equation, operands)
            return [values[place] + (0 if nudges is None else nudges[place])]

        outputs = [interpret(jaxpr, [x, *data], keep)[0] for jaxpr in self.flat]
        return outputs, [values[place] for place in range(len(self.all))]

    def _join_liftable(self, parts: list[Array]) -> Array:
        """Lay out one array for each kink like `t`, leaving out the kinks that are not liftable."""
        pairs = zip(self.all, parts, strict=True)
        return xp.concatenate([parts[0].ravel()[:0], *(v.ravel() for k, v in pairs if k.may_lift)])

    def values(self, data: Sequence[Array], x: Array) -> Array:
        """Return the `t` that equals the kinks' values at `x`."""
        return self._join_liftable(self._outputs(x, data)[1]).astype(x.dtype)

    def _pieces(self, data: Sequence[Array], x: Array) -> list[Array]:
        """Return the smooth pieces of each liftable kink, with a row for each of its entries."""
        found = {}

        def keep(equation: Equation, operands: list[Array]) -> None:
            if id(equation) not in self._spans:
                return
            kink = self._by_equation[id(equation)]
            if kink.name.startswith("reduce"):
                axes = tuple(equation.params["axes"])
                pieces = jnp.moveaxis(operands[0], axes, range(-len(axes), 0))
            else:
                # A norm, like `abs`, is at its kink where it meets its own negative.
                value = jnp.sqrt(operands[0]) if kink.name == "sqrt" else operands[0]
                pair = operands if len(operands) == 2 else [value, -value]
                pieces = jnp.stack([jnp.broadcast_to(piece, kink.shape) for piece in pair], -1)
            size = math.prod(kink.shape)
            found[id(equation)] = pieces.reshape(size, pieces.size // max(size, 1)).astype(x.dtype)

        for index in (_OBJECTIVE, _INEQ):
            interpret(self.flat[index], [x, *data], keep)
        return [found[id(kink.equation)] for kink in self.liftable]

    def measure(self, data: Sequence[Array], start: Array, lower: Array, upper: Array) -> Array:
        """Return a unit for each entry of `t`: the change of its pieces over the scales."""

        def sample(seed: Array) -> tuple[Array, Array]:
            x = sample_point(start, lower, upper, jnp.ones_like(start), seed)
            _, slopes = jax.jvp(lambda x: self._pieces(data, x), (x,), (probe_vector(x, seed),))
            changes = jnp.concatenate([jnp.abs(v).max(axis=1, initial=0) for v in slopes])
            return changes, x[:0]

        return round_sizes(sample_magnitudes(sample)[0])

    def count_active(self, data: Sequence[Array], x: Array, t: Array, reach: Array) -> Array:
        """Count, for each entry of `t`, the smooth pieces of its kink that are active.

        A piece is active if its slack to `t` is no more than the pieces change when each
        variable moves by about `reach`.
        """
        points = jnp.stack([x, *(x + reach * probe_vector(x, seed) for seed in range(_PROBES))])
        found = []
        for kink, pieces in zip(
            self.liftable, jax.lax.map(lambda x: self._pieces(data, x), points), strict=True
        ):
            changes = jnp.where(jnp.isinf(pieces[:1]), 0, jnp.abs(pieces[1:] - pieces[:1]))
            slacks = kink.sense * (t[self._spans[id(kink.equation)], None] - pieces[0])
            # Where a move leaves the domain, the distance is NaN and counts as near.
            is_far = slacks > jnp.max(changes, axis=(0, 2), initial=0)[:, None]
            found.append(jnp.sum(~is_far, axis=1, dtype=np.int32))
        return jnp.concatenate(found)

    def choose_fractions(
        self,
        data: Sequence[Array],
        x: Array,
        t: Array,
        size: Array,
        allowed: Array,
        is_needed: Array,
        units: Array | None,
    ) -> Array:
        """Return the fraction to lift of each `allowed` entry, from how it enters at `(x, t)`.

        The fraction is zero if a function would gain when the entry left its kink. It is also zero
        if the entry's rounding would swamp the objective, unless the entry `is_needed`. `size` is
        the scale of each variable, and `units` are those in which `t` is to be lifted.
        """
        allowed, t = allowed & jnp.isfinite(t), jnp.where(jnp.isfinite(t), t, 0)
        t = t if units is None else t / units
        # The slopes at the apex of a norm are taken just beside it.
        beside = jnp.where(self.is_norm & (t == 0), 1, t)

        def revise(_: Array, fractions: Array) -> Array:
            whole = (fractions > 0).astype(x.dtype)

            def outputs(x: Array, nudge: Array) -> tuple[Array, Array]:
                (f, rows), (h, more) = (
                    self._evaluate(i, x, data, beside, whole, units, nudge)
                    for i in (_OBJECTIVE, _INEQ)
                )
                return f, xp.concatenate([h, *rows, *more])

            (f, h), transposed = jax.vjp(outputs, x, jnp.zeros_like(t))

            def effects(weighting: Array) -> tuple[Array, Array]:
                """Return a weighted sum's largest scaled slope in x, and its slope in each kink.

                `weighting` chooses the weights. A kink's slope is negative if it enters the wrong
                way.
                """
                # The objective comes first, then the user's inequalities, then all of them.
                is_stated = (weighting == 1) & (np.arange(h.size) < self.base.layouts[1].size)
                weights = jnp.where(
                    weighting > 1,
                    jnp.exp(_SPREAD * quasirandom_vector(h, weighting - 1)),
                    is_stated,
                )
                smooth, slopes = transposed((jnp.ones_like(f) * (weighting == 0), weights))
                return inf_norm(smooth * size), self.senses * slopes

            smooth, found = jax.lax.map(effects, jnp.arange(_WEIGHTINGS + 2))
            # A knot at which the slope does not change is no kink.
            is_straight = self._is_in_table & jnp.all(found == 0, axis=0)
            most = epsilon(x) ** _SWAMPING_POWER * jnp.maximum(jnp.abs(f[0]), 1)
            swamps = ~is_needed & (jnp.abs(found[0] * t) > most)
            is_fit = allowed & ~jnp.any(found < 0, axis=0) & ~is_straight & ~swamps
            limits = map(
                _limit_fractions, jnp.where(is_fit[None], found[:2], 0), smooth[:2], _STEEPEST
            )
            return jnp.where(is_fit, jnp.minimum(*limits), 0).astype(x.dtype)

        # The smooth slopes are right only in a round after the wrong entries have gone.
        rounds = min(len(self.liftable), _NESTING) + 1
        return jax.lax.fori_loop(0, rounds, revise, allowed.astype(x.dtype))

    def _jumps(self, data: Sequence[Array], x: Array, move: Array) -> list[Array]:
        """Return the second difference of each kink's value over `x - move`, `x`, `x + move`.

        An entry is zero unless its slopes on the two sides differ by the fraction `_BENT`.
        """
        points, jumps = jnp.stack([x, x + move, x - move]), []
        for here, *sides in jax.lax.map(lambda point: self._outputs(point, data)[1], points):
            up, down = (side - here for side in sides)
            is_bent = jnp.abs(up + down) > _BENT * (jnp.abs(up) + jnp.abs(down))
            jumps.append(jnp.where(is_bent, up + down, 0))
        return jumps

    def _is_lifted(self, kink: Kink, mask: Array) -> Array | np.ndarray:
        span = self._spans.get(id(kink.equation))
        return np.zeros(kink.shape, bool) if span is None else mask[span].reshape(kink.shape) > 0

    def nearest(self, data: Sequence[Array], x: Array, move: Array, mask: Array) -> Array:
        """Return the index in `all` of the first unlifted kink within `move` of `x`, or -1.

        It need not be the closest one. `mask` marks the entries of `t` that are lifted.
        """
        pairs = zip(self.all, self._jumps(data, x, move), strict=True)
        found = jnp.array([jnp.any((jump != 0) & ~self._is_lifted(k, mask)) for k, jump in pairs])
        return jnp.where(jnp.any(found), jnp.argmax(found), -1).astype(jnp.int32)

    def find_concave(
        self,
        data: Sequence[Array],
        x: Array,
        move: Array,
        mask: Array,
        y: Duals,
        fraction: Array,
        most: Array,
    ) -> tuple[Array, Array, Array]:
        """Look for a kink that is not lifted, and bends the Lagrangian down within `move` of `x`.

        The gradient there is that of one side, so the test of optimality proves nothing. A bend
        counts if it is this `fraction` of the objective's change, or more than `most`.

        Returns:
            Whether there is one, the sign of `move` that crosses it, and the lifted entries that
            merely cancel such kinks.
        """

        def lagrangian(x: Array, nudges: list[Array]) -> Array:
            f, g, h = self._outputs(x, data, nudges)[0]
            return jnp.sum(f) + jnp.sum(y.g * g) + jnp.sum(y.h * h)

        jumps = self._jumps(data, x, move)
        slopes = jax.grad(lagrangian, 1)(x, jax.tree.map(jnp.zeros_like, jumps))
        bends = [jnp.where(j == 0, 0, slope * j) for slope, j in zip(slopes, jumps, strict=True)]
        least = fraction * jnp.sum(jnp.abs(jax.grad(self.base.objective)(x, data) * move))
        least = jnp.fmin(least, most)
        depths = [
            jnp.where((bend < -least) & ~self._is_lifted(kink, mask), -bend, 0)
            for kink, bend in zip(self.all, bends, strict=True)
        ]
        cancelling = []
        for kink, bend in zip(self.all, bends, strict=True):
            alike = [k for k, other in enumerate(self.all) if other.shape == kink.shape]
            net, depth = (sum(parts[k] for k in alike) for parts in (bends, depths))
            cancels = jnp.any((jnp.abs(net) < _CANCELLED * depth) & (bend > 0))
            cancelling.append(jnp.full(kink.shape, cancels))

        # On the side that the gradient describes, the kinks' values are as it predicts.
        def weighted(x: Array) -> Array | int:
            pairs = zip(self._outputs(x, data)[1], depths, jumps, strict=True)
            return sum(jnp.sum(value * jnp.sign(depth * jump)) for value, depth, jump in pairs)

        slope = jax.jvp(weighted, (x,), (move,))[1]
        ahead, behind = jax.lax.map(weighted, jnp.stack([x + move, x - move]))
        side = jnp.where(ahead - behind >= 2 * slope, 1, -1).astype(x.dtype)
        return cast(Array, sum(map(jnp.sum, depths)) > 0), side, self._join_liftable(cancelling)


def kinks_of(model: Model) -> Kinks | None:
    """Return the kinks of a model, or `None` if its functions are not traced."""
    if (graph := getattr(model.functions, "graph", None)) is None:
        return None
    if Kinks not in graph.derived:
        graph.derived[Kinks] = Kinks(graph)
    return graph.derived[Kinks]


def _limit_fractions(weights: Array, smooth: Array, factor: float) -> Array:
    """Return the fraction of each weight to lift, so that it is at most `factor` times `smooth`.

    `smooth` is the largest slope of the smooth terms.
    """
    least = jnp.min(jnp.where(weights > 0, weights, np.inf))
    most = factor * jnp.fmax(jnp.where(smooth > 0, smooth, least), 1)
    return jnp.where(weights > most, most / weights, 1)


def _in_unit(kink: Kink, operands: list[Array], unit: Array | None) -> list[Array]:
    """Return the operands for which a kink gives its value divided by `unit`."""
    if unit is None:
        return operands
    unit = jnp.expand_dims(unit, tuple(kink.equation.params.get("axes", ())))
    return [v / unit / unit if kink.name == "sqrt" else v / unit for v in operands]


def kink_units(model: Model, kinks: Kinks) -> Array | None:
    """Return the units of a scaled model's extra variables, or `None` if it is not scaled."""
    if model.scaling is None or not kinks.size:
        return None
    plain = without_derivatives(model)
    return plain.functions.apply(kinks.measure, plain.start, plain.lower, plain.upper)


def _lift(
    kink: Kink, operands: list[Array], t: Array, fraction: Array | None
) -> tuple[Array, list[Array]]:
    """Return the value that replaces a kink, and the inequalities that tie `t` to it.

    A `fraction` of 0 gives the kink itself, and inequalities of -1. With a partial fraction, the
    rest of a `max` or `min` stays, since a solution lies on its gentle side. The rest of
    an `abs` or a norm is left out: both its sides are steep, and it is 0 at a solution.
    """

    def masked(yes: Array | float, no: Array | float, axes: tuple[int, ...] = ()) -> Array:
        if fraction is None:
            return cast(Array, yes)
        return jnp.where(jnp.expand_dims(fraction > 0, axes), yes, no)

    if kink.name == "sqrt":
        (squares,), positive = operands, masked(t, 1)
        value = t if fraction is None else masked(fraction * t, jnp.sqrt(masked(1, squares)))
        return value, [masked(squares / positive - positive, -1)]
    axes = tuple(kink.equation.params.get("axes", ()))
    pieces = [operands[0], -operands[0]] if kink.name == "abs" else operands
    rows = [kink.sense * (piece - jnp.expand_dims(t, axes)) for piece in pieces]
    # A piece at infinity, as in a `clip` from one side, bounds nothing.
    rows = [
        masked(jnp.where(jax.lax.stop_gradient(row) == -jnp.inf, -1, row), -1, axes) for row in rows
    ]
    if fraction is None:
        return t, rows
    (own,) = bind(kink.equation, operands)
    rest = 0 if kink.name == "abs" else jnp.where(fraction < 1, own, 0)
    return masked(rest + fraction * (t - rest), own), rows
