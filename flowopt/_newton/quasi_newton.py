"""The limited-memory estimate of the Lagrangian's Hessian, in the variables' units."""

import dataclasses
from typing import NamedTuple

from .._backend import Array, xp
from .._linalg.low_rank import LimitedMemory, Pairs
from .._model.model import Model
from .._termination.site import Site


class Secants(NamedTuple):
    """The pairs, the last point, and the Lagrangian's gradient there with the new multipliers."""

    pairs: Pairs
    x: Array
    gradient: Array

    @classmethod
    def first(cls, model: Model, x: Array, objective_weight: Array) -> "Secants | None":
        """The first step moves a variable by about its unit. An exact Hessian needs none."""
        if not model.functions.is_first_order:
            return None
        return cls(Pairs.none(x, 1 / objective_weight), x, xp.zeros_like(x))


def estimated(model: Model, site: Site, last: Secants | None) -> tuple[Site, Pairs | None]:
    """The site with an estimate for its Hessian, if it lacks one, and the pairs of that."""
    if last is None:
        return site, None
    assert isinstance(site.derivatives, LimitedMemory)
    unit = xp.where(model.is_free, model.unit, 1)
    change = xp.where(model.is_free, site.gradient + site.constraint_gradient - last.gradient, 0)
    pairs = last.pairs.after((site.x - last.x) / unit, change * unit)
    stretch, weight = site.derivatives.stretch / unit, xp.ones_like(site.f)
    derivatives = dataclasses.replace(site.derivatives, pairs=pairs, stretch=stretch, weight=weight)
    return site._replace(derivatives=derivatives), pairs


def remembered(site: Site, pairs: Pairs | None, y: Array) -> Secants | None:
    """For a step from `site` that ends with the multipliers `y`."""
    if pairs is None:
        return None
    return Secants(pairs, site.x, site.gradient + site.derivatives.transpose_times(y))
