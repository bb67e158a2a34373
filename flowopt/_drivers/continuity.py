"""The test of whether a corrected point of `track` lies on the branch that was predicted.

The test looks at the shape of the problem between the two points. So it depends neither on the
variables' origin and units, nor on a constant in the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._backend import Array, xp
from .._checks import is_traced
from .._kinks.spelling import may_have_kinks
from .._linalg.arrays import inf_norm, quasirandom_vector, without_derivatives
from .._model.graph import ProblemGraph
from .._model.layout import flatten
from .._model.rescaling import ScaledGraph
from .._solution import Solution
from .._tracing.building import with_build_settings

# The segment between the points is sampled in this many pieces, and their box at this many points.
_PIECES, _BOX_POINTS = 16, 4
# A function is nearly linear if it leaves its chord by at most this fraction of its variation. A
# cubic with two turning points on the segment leaves it by over 0.19.
_BEND = 0.1
# A slope counts as rising if it falls back by at most this fraction of its rise, as beside a kink.
_FALL = 0.01
# A constraint has become active if its multiplier has grown by this factor.
_GROWTH = 100
# An error is taken to be at most this many roundings.
_ROUNDINGS = 100


class Correction(NamedTuple):
    """What lies between a predicted point and the solution that was found from it.

    Attributes:
        is_continuous: Whether the problem's shape there leaves no room for a second solution.
        gain: The difference of the objective between the two points.
        slopes: The sizes of the entries of the objective's gradient at the solution, each
            times its variable's scale.
    """

    is_continuous: Array
    gain: Array
    slopes: Array


def examine_correction(
    graph: ProblemGraph,
    data: list[ArrayLike],
    solutions: tuple[Solution, Solution, Solution],
    is_suspect: Array,
    tol: Array | float,
) -> Correction:
    """Test whether a step of `track` stayed on the same branch of solutions.

    `solutions` holds the last, the predicted and the corrected solution. `is_suspect`
    marks the variables that the correction has moved by enough to matter. The compiled
    test is cached in `graph.derived`.
    """
    last, guess, found = solutions
    assert found._bounds is not None
    dtype = graph.x.dtype
    lower, upper = (
        np.full(graph.x.shape, absent, dtype) if side is None else side
        for side, absent in zip(found._bounds, (-np.inf, np.inf), strict=True)
    )
    points = flatten(found.x, dtype), flatten(guess.x, dtype), flatten(last.x, dtype), lower, upper
    multipliers = flatten(found.multipliers, dtype), flatten(last.multipliers, dtype)
    if _examine_scaled not in graph.derived:
        graph.derived[_examine_scaled] = jax.jit(
            with_build_settings(lambda *given: _examine_scaled(graph, *given))
        )
    arguments = found._scale, data, points, multipliers, is_suspect, xp.asarray(tol, dtype)
    correction = graph.derived[_examine_scaled](*without_derivatives(arguments))
    return correction if is_traced(correction) else jax.device_get(correction)


def _examine_scaled(
    graph: ProblemGraph,
    scale: tuple[Array, Array] | None,
    data: list[ArrayLike],
    points: tuple[Array, ...],
    multipliers: tuple[Array, Array],
    is_suspect: Array,
    tol: Array | float,
) -> Correction:
    """Call `_examine_segments` in the units of the variables' scales and the functions' sizes."""
    if scale is None:
        return _examine_segments(graph, data, points, multipliers, is_suspect, tol)
    variables, sizes = scale
    units = jnp.concatenate([sizes[1:], variables, variables]) / sizes[0]
    found = _examine_segments(
        ScaledGraph.of(graph).graph,
        [*data, *scale],
        tuple(point / variables for point in points),
        (multipliers[0] * units, multipliers[1] * units),
        is_suspect,
        tol,
    )
    return found._replace(gain=sizes[0] * found.gain, slopes=sizes[0] * found.slopes)


def _examine_segments(
    graph: ProblemGraph,
    data: list[ArrayLike],
    points: tuple[Array, ...],
    multipliers: tuple[Array, Array],
    is_suspect: Array,
    tol: Array | float,
) -> Correction:
    """Test the segments from the new solution to the prediction and to the last solution.

    The step is continuous if the first passes. The second must pass too, unless the
    prediction was much nearer to the new solution than the last solution is.
    """
    x, guess, last, lower, upper = points
    found = jax.lax.map(
        lambda end: _examine_segment(
            graph, data, (x, end, lower, upper), multipliers, is_suspect, tol
        ),
        jnp.stack([guess, last]),
    )
    # A poor prediction may itself have crossed the ridge between two minima.
    is_predicted = inf_norm(guess - x) <= _BEND * inf_norm(last - x)
    is_continuous = found.is_continuous[0] & (is_predicted | found.is_continuous[1])
    return Correction(is_continuous, found.gain[0], found.slopes[0])


def _examine_segment(
    graph: ProblemGraph,
    data: list[ArrayLike],
    points: tuple[Array, Array, Array, Array],
    multipliers: tuple[Array, Array],
    is_suspect: Array,
    tol: Array | float,
) -> Correction:
    """Sample the problem from the solution `x` to `end`, for signs of a second solution.

    The segment passes if the Lagrangian's slope along it rises or is nearly linear, both
    in total and in each suspect variable, and the active constraints are nearly linear.
    A falling total slope fails if an inequality has just become active.
    """
    (x, end, lower, upper), (y, old_y) = points, multipliers
    move, eps = jnp.clip(end, lower, upper) - x, np.finfo(x.dtype).eps

    def sample(offset: Array) -> tuple[Array, Array, Array, Array]:
        point = jnp.clip(x + offset, lower, upper)
        f, gradient = jax.value_and_grad(graph.objective)(point, data)
        c, transposed = jax.vjp(lambda point: graph.constraints(point, data), point)
        return f, c, gradient, gradient + transposed(y[: graph.count])[0]

    # A constraint is level along a tangent, so its variation is measured in the box as well.
    fractions = np.linspace(0, 1, _PIECES + 1, dtype=x.dtype)[:, None]
    in_box = [move * (1 + quasirandom_vector(x, seed)) / 2 for seed in range(_BOX_POINTS)]
    nudge = _ROUNDINGS * eps * x * quasirandom_vector(x)
    f, c, gradients, lagrangian = jax.lax.map(
        sample, jnp.vstack([fractions * move[None], *in_box, nudge])
    )

    def errors(values: Array, terms: Array) -> Array:
        """Estimate the rounding error in each column, from the last sample's tiny nudge."""
        return jnp.abs(values[-1] - values[0]) + _ROUNDINGS * eps * terms

    slopes = jnp.abs(gradients[0])
    noise = errors(lagrangian, slopes + jnp.abs(lagrangian[0]))
    # Each variable is judged alone too, since one that moves far could hide another's fold.
    terms, term_noise = lagrangian * move[None], noise * jnp.abs(move)
    is_regular = _is_linear(terms, term_noise) | _is_rising(terms, term_noise)
    # Along a kink the gradient's entries jump to and fro, and only their sum means anything.
    is_regular |= any(map(may_have_kinks, graph.jaxprs))

    is_active = jnp.maximum(y, old_y) > jnp.sqrt(tol) * inf_norm(y, slopes)
    is_inequality = np.arange(y.size) >= graph.equalities
    binds = (is_active | ~is_inequality)[: graph.count]
    is_flat = _is_linear(c, errors(c, jnp.abs(c[0])) + tol)

    # Across its active constraints the Lagrangian may well curve downwards.
    slope, slope_noise = terms[: _PIECES + 1].sum(1, keepdims=True), term_noise.sum(keepdims=True)
    has_entered = jnp.any(is_inequality & is_active & (y > _GROWTH * old_y))
    is_one_basin = _is_rising(slope, slope_noise) | _is_linear(slope, slope_noise) & ~has_entered

    is_continuous = is_one_basin[0] & jnp.all(is_regular | ~is_suspect) & jnp.all(is_flat | ~binds)
    return Correction(is_continuous, jnp.nan_to_num(jnp.abs(f[_PIECES] - f[0]), posinf=0), slopes)


def _is_linear(samples: Array, noise: Array) -> Array:
    """Tell for each column whether its samples along the segment are nearly linear."""
    changes = samples - samples[:1]
    fractions = np.linspace(0, 1, _PIECES + 1, dtype=samples.dtype)[:, None]
    bend = jnp.abs(changes[: _PIECES + 1] - fractions * changes[_PIECES][None]).max(0)
    return bend <= _BEND * jnp.abs(changes).max(0) + noise


def _is_rising(samples: Array, noise: Array) -> Array:
    """Tell for each column whether its samples along the segment rise."""
    along = samples[: _PIECES + 1]
    fall = (jax.lax.cummax(along) - along).max(0)
    return fall <= _FALL * (along[-1] - along[0]) + noise
