"""The size that each variable is taken to have while it is near zero."""

from .._backend import Array, traced_once, xp
from .._linalg.arrays import largest, scattered, without_derivatives
from .model import Model

# Evidence overrules the start only if it differs by more than this factor.
_MARGIN = 100


def with_units(model: Model, x0: Array) -> Model:
    return model.in_units(_units(*without_derivatives((model, x0))))


@traced_once
def _units(model: Model, x0: Array) -> Array:
    """1, or less for a variable that starts small or lies in a narrow box."""
    # Beside the start, where a slope is not zero by chance.
    x = model.clip(x0 * (1 + scattered(x0) / 100))
    f, g, h = model.functions(x)
    excess = xp.concatenate([g, xp.maximum(h, 0)])
    _, _, slopes, pulls = model.functions.evaluate(x, excess)
    beside = model.clip(x * (1 + scattered(x, 1) / 100))
    bends = 100 * (model.objective_gradient(beside) - slopes)

    # A small start may be only rounding. Then the variable has far to go before it matters to the
    # objective, before its slope changes, or before the constraints are met.
    to_matter = largest(f, slopes * x) / xp.abs(slopes)
    to_bend = xp.abs(x * slopes / bends)
    to_comply = xp.where(pulls == 0, 0, largest(excess) ** 2 / xp.abs(pulls))
    hint = xp.maximum(xp.abs(x0), xp.maximum(xp.maximum(to_matter, to_bend), to_comply) / _MARGIN)
    width = model.upper - model.lower
    unit = xp.where((x0 != 0) & (hint < 1), hint, 1)
    return xp.where(width > 0, xp.minimum(unit, width), unit)
