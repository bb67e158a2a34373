"""The limited-memory BFGS estimate of the Lagrangian's Hessian, in the user's units."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from ..._backend import Array, choose, if_needed, xp
from ..._linalg.low_rank import LimitedMemory, SecantPairs
from ..._model.functions import Evaluation
from ..._model.model import Model
from ..._termination.point import EvaluatedPoint
from ..kkt import KKT, Point
from ..line_search import Evaluated, Trial
from .truncated import StepChoice

# More pairs save few steps, even on small problems, and cost as their square.
_PAIRS = 10
# A pair may lower the curvature along its step to this fraction, and no further (Powell, 1978).
_LEAST_CURVATURE = 0.2
# One pair changes an entry of the diagonal by at most this fraction, beside the others.
_LEARNING_RATE = 0.4
# Terms sᵢyᵢ of both signs show coupling, which must not be taken for a variable's own curvature. So
# the rate falls as this power of their sum over that of their magnitudes.
_SEPARABILITY_POWER = 4


class Secants(NamedTuple):
    """What quasi-Newton steps remember.

    Attributes:
        x, gradient: The last point, and the Lagrangian's gradient there with the new multipliers.
        evaluated: What the line search has evaluated, as a rule at the next point.
        choice: When a step is to be Newton's.
    """

    pairs: SecantPairs
    x: Array
    gradient: Array
    evaluated: Evaluated | None
    choice: StepChoice

    @classmethod
    def first(cls, model: Model, x: Array, objective_weight: Array) -> "Secants":
        pairs, zero = (
            SecantPairs.none(_PAIRS, _first_diagonal(model, objective_weight)),
            xp.zeros_like(x),
        )
        nowhere = Evaluated(zero + np.nan, zero[0], xp.broadcast_to(zero[0], model.count), zero)
        evaluated = None if model.functions.is_rough else nowhere
        return cls(pairs, x, zero, evaluated, StepChoice.first(zero[0]))


def evaluate_with_estimate(
    kkt: KKT, point: Point, last: Secants, is_fresh: Array
) -> EvaluatedPoint:
    """Evaluate a point, and attach the BFGS estimate updated with the step that led to it.

    If the point `is_fresh`, so that a new path begins there, the estimate starts anew.
    """
    model, known = kkt.model, None
    if last.evaluated is not None:
        is_new = xp.any(last.evaluated.x != point.x)
        found = if_needed(is_new, lambda: model.functions.evaluate(point.x)[:3], last.evaluated[1:])
        known = Evaluation(*found, cast(Array, None))
    here = kkt.evaluate_point(point, known)
    change = xp.where(model.is_free, here.gradient + here.constraint_gradient - last.gradient, 0)
    pairs = add_pair(last.pairs, here.x - last.x, change)
    order, initial = if_needed(
        is_fresh,
        lambda: (0 * pairs.order, _first_diagonal(model, kkt.weights.objective)),
        (pairs.order, pairs.initial),
    )
    return _with_pairs(here, pairs._replace(order=order, initial=initial))


def sharpen_gradients(kkt: KKT, point: Point, rough: EvaluatedPoint) -> EvaluatedPoint:
    """Switch the model to more accurate finite differences, and evaluate the point again.

    The optimality test needs those. The estimate of the Hessian is kept from `rough`.
    """
    kkt.model.functions.sharpen()
    return _with_pairs(kkt.evaluate_point(point), _pairs_at(rough))


def secants_after(kkt: KKT, here: EvaluatedPoint, found: Trial, choice: StepChoice) -> Secants:
    """Return what is remembered of the step from `here` to `found`."""
    gradient = here.gradient + here.derivatives.transpose_times(kkt.multipliers(found.point))
    return Secants(_pairs_at(here), here.x, gradient, found.evaluated, choice)


def add_pair(pairs: SecantPairs, step: Array, change: Array) -> SecantPairs:
    """Add the `change` in the gradient over a `step`, damped so that B stays positive definite."""
    own = pairs.initial * step**2

    def damp() -> Array:
        expected = pairs.times(step)
        old, new = xp.sum(step * expected), xp.sum(step * change)
        fraction = xp.where(
            new < _LEAST_CURVATURE * old, (1 - _LEAST_CURVATURE) * old / (old - new), 1
        )
        return fraction * change + (1 - fraction) * expected

    # A product with B is dear, and seldom needed unless the diagonal too expects far more.
    change = if_needed(xp.sum(step * change) < _LEAST_CURVATURE * xp.sum(own), damp, change)
    seen = change**2 / pairs.initial
    # The diagonal is scaled so that s and y are equally long in its norms. Each entry then moves
    # towards |yᵢ / sᵢ|, as far as that variable took more than an average part in either.
    scale = xp.sqrt(xp.sum(seen) / xp.sum(own))
    own, seen, terms = own / xp.mean(own), seen / xp.mean(seen), step * change
    rate = _LEARNING_RATE * (xp.sum(terms) / xp.sum(xp.abs(terms))) ** _SEPARABILITY_POWER
    initial = scale * pairs.initial * (1 + rate * (seen - own) / (seen + own + 1))
    least = float(np.finfo(step.dtype).tiny) ** 0.5
    is_sound = (xp.sum(terms) > least) & xp.all((initial > least) & (initial < 1 / least))
    zero = xp.zeros_like(step)
    return pairs.after(*choose(is_sound, (step, change, initial), (zero, zero, pairs.initial)))


def _first_diagonal(model: Model, objective_weight: Array) -> Array:
    """Return the diagonal with which the first step moves a variable by about its unit."""
    return 1 / (objective_weight * model.unit**2)


def _pairs_at(here: EvaluatedPoint) -> SecantPairs:
    assert isinstance(here.derivatives, LimitedMemory) and here.derivatives.pairs is not None
    return here.derivatives.pairs


def _with_pairs(here: EvaluatedPoint, pairs: SecantPairs) -> EvaluatedPoint:
    assert isinstance(here.derivatives, LimitedMemory)
    derivatives = dataclasses.replace(here.derivatives, pairs=pairs, weight=xp.ones_like(here.f))
    return here._replace(derivatives=derivatives)
