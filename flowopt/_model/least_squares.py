"""An objective that is a sum of squares, or of robust losses."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._checks import as_floats, require_function, require_positive
from .layout import PyTree, flatten

# This scope marks comparisons across which a function keeps its slope, so that they are no kinks.
SMOOTH = "flowopt_smooth"


class Loss(NamedTuple):
    """A loss, as functions of the residuals r and the scale s, for SciPy's ρ and z = (r/s)².

    Attributes:
        value: s²ρ(z), which is r² for a small residual.
        weight: ρ'(z), by which the loss discounts a residual.
    """

    value: Callable[[Array, Array], Array]
    weight: Callable[[Array, Array], Array]


# The call keeps its scope when the function around it is traced again.
@jax.jit
def _clip(r: Array, s: Array) -> Array:
    """Limit `r` to [-s, s], by comparisons that the search for kinks passes over."""
    with jax.named_scope(SMOOTH):
        return jnp.asarray(lax.select(r > s, s, lax.select(r < -s, -s, r)))


def _huber(r: Array, s: Array) -> Array:
    """Return r² where |r| ≤ s, and 2s|r| - s² beyond."""
    clipped = _clip(r, jnp.full_like(r, s))
    return clipped * (2 * r - clipped)


LOSSES = {
    "linear": Loss(lambda r, s: r**2, lambda r, s: jnp.ones_like(r)),
    # SciPy's 2(√(1 + z) - 1) would lose the digits of a small residual.
    "soft_l1": Loss(
        lambda r, s: 2 * r**2 / (1 + jnp.sqrt(1 + (r / s) ** 2)),
        lambda r, s: 1 / jnp.sqrt(1 + (r / s) ** 2),
    ),
    "huber": Loss(_huber, lambda r, s: s / jnp.maximum(jnp.abs(r), s)),
    "cauchy": Loss(
        lambda r, s: s**2 * jnp.log1p((r / s) ** 2), lambda r, s: 1 / (1 + (r / s) ** 2)
    ),
    "arctan": Loss(
        lambda r, s: s**2 * jnp.arctan((r / s) ** 2), lambda r, s: 1 / (1 + (r / s) ** 4)
    ),
}


class LeastSquares(eqx.Module):
    """An objective that is half the sum of the residuals' losses, as SciPy's `cost` is.

    It is called as `objective(x, *args)`, so it serves wherever an objective does. If it is the
    `objective` of a `Problem` itself, the default solver takes Gauss-Newton steps, and `covariance`
    gives the uncertainty of the fit.

    Args:
        residuals: A function `residuals(x, *args)` that returns an array or any pytree of them.
        loss: `"linear"` for plain squares, or one of SciPy's robust losses: `"soft_l1"`, `"huber"`,
            `"cauchy"` and `"arctan"`, which discount an outlier more and more.
        f_scale: The size of residual from which a robust loss discounts it.

    Raises:
        TypeError: If `residuals` is not a function, or `f_scale` is not a number.
        ValueError: If there is no such `loss`, or `f_scale` is not positive.

    Example:
        >>> t, y = np.arange(4.0), np.array([1.0, 3.1, 4.9, 7.0])
        >>> line = fo.LeastSquares(lambda p: p[0] + p[1] * t - y)
        >>> print(fo.solve(fo.Problem(line), np.zeros(2)).x.round(2))
        [1.03 1.98]
    """

    residuals: Callable[..., PyTree]
    loss: str = eqx.field(static=True)
    f_scale: float | Array

    def __init__(
        self,
        residuals: Callable[..., PyTree],
        loss: str = "linear",
        f_scale: float | Array = 1.0,
    ) -> None:
        require_function("residuals", residuals, "lambda p: model(p, t) - y")
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(
                f"`loss` must be one of {', '.join(map(repr, LOSSES))}, but is {loss!r}. For a "
                "loss of your own, write the objective as a plain sum."
            )
        require_positive("f_scale", f_scale)
        self.residuals, self.loss, self.f_scale = residuals, loss, as_floats(f_scale)

    def __call__(self, x: PyTree, *args: object) -> Array:
        """Return half the sum of the losses at `x`."""
        r = flat_residuals(self, x, *args)
        return jnp.sum(LOSSES[self.loss].value(r, jnp.asarray(self.f_scale, r.dtype))) / 2


def flat_residuals(fit: LeastSquares, x: PyTree, *args: object) -> Array:
    """Check what the `residuals` return, and join it into one vector."""
    leaves = jax.tree.leaves(fit.residuals(x, *args))
    for leaf in leaves:
        if not eqx.is_array_like(leaf) or jnp.result_type(leaf).kind in "bc":
            raise TypeError(
                f"`residuals` must return real numbers, but returned {leaf!r}. For complex "
                "residuals `r`, return `(r.real, r.imag)`."
            )
    if not any(map(jnp.size, leaves)):
        raise ValueError("`residuals` returned no numbers. Return one for each observation.")
    return jnp.asarray(flatten(leaves, jnp.result_type(float, *leaves)))


def weighted_residuals(fit: LeastSquares, x: PyTree, *args: object) -> Array:
    """Return the residuals times the roots of their weights D, which count as constants.

    With these for r, and their Jacobian for J, the objective's gradient is Jᵀr and its
    Gauss-Newton Hessian is JᵀJ. The loss's own curvature is left out, since it is negative.
    """
    r = flat_residuals(fit, x, *args)
    if fit.loss == "linear":
        return r
    weights = LOSSES[fit.loss].weight(*lax.stop_gradient((r, jnp.asarray(fit.f_scale, r.dtype))))
    return jnp.sqrt(weights) * r
