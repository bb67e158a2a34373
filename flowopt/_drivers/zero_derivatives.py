"""Warnings of the derivatives that are zero in a solve without `t1`."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp

from .._model.problem import PyTree


@eqx.filter_custom_jvp
def warn_if_differentiated(method: PyTree, x0: PyTree, data: PyTree, events: PyTree) -> jax.Array:
    """Warn, when differentiated, that only the solution's dependence on `data` is followed.

    A derivative in `x0` draws a warning only if there is none in `data`, since a loop that starts
    each solve from the last has both. The result is a dummy zero.
    """
    return jnp.zeros(())


@warn_if_differentiated.def_jvp
def _warn(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[jax.Array, jax.Array]:
    """Give the warnings of `warn_if_differentiated`, as that function's JVP rule."""
    in_method, in_start, in_data, in_events = (bool(jax.tree.leaves(part)) for part in tangents)
    if in_method or in_start and not in_data:
        name = "the parameters of the flow and the stepping" if in_method else "`x0`"
        warnings.warn(
            f"The derivative with respect to {name} is zero, because without `t1` it is that of "
            "the problem's solution. Give `t1` for the derivative of the trajectory.",
            stacklevel=2,
        )
    if primals[-1] and (in_data or in_events):
        warnings.warn(
            "The derivatives of `events` are zero, because without `t1` only the problem's "
            "solution is differentiated. Give a `t1` beyond the events.",
            stacklevel=2,
        )
    return jnp.zeros(()), jnp.zeros(())
