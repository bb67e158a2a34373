"""The step in XLA that verifies and completes the result of a GPU's kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
from jax import Array

from .._model.graph import KEPT_PROBLEMS
from .._tracing.arguments import Key, join
from .._tracing.building import call_with_build_settings


class Check(NamedTuple):
    """A function that XLA applies to the output of a GPU's kernel, to verify and complete it.

    Attributes:
        select: Picks out of a result the part that the kernel must compute.
        function: Takes `given` and that part, and returns the whole result.
        given: The other data that `function` needs, such as the model and the tolerance.
    """

    select: Callable[[Any], Any]
    function: Callable[[Any, Any], Any]
    given: Any

    def flatten(self, key: Key, places: Sequence[int], result: Any) -> "FlatCheck":
        """Return this check in a form that works on flat lists of operands and results.

        `result` gives the structure of the results. `key` and `places` are as in `FlatCheck`.
        """
        leaves, structure = jax.tree.flatten(result)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        selected, part = jax.tree.flatten(self.select(numbered))
        return FlatCheck(self.function, key, tuple(places), tuple(selected), part)


class FlatCheck(NamedTuple):
    """A `Check` on the flat operands and results of the primitive in `side_by_side`.

    It is traced only if a kernel is used.

    Attributes:
        key: The static part of `Check.given`, from `_tracing.arguments.split`.
        places: The indices of the arrays of `Check.given` among the operands.
        selected: The indices of the results that the kernel computes.
        structure: The pytree structure of those results.
    """

    function: Callable[[Any, Any], Any]
    key: Key
    places: tuple[int, ...]
    selected: tuple[int, ...]
    structure: Any

    def apply(self, operands: Sequence[Array], part: Sequence[Array]) -> list[Array]:
        """Run the check on the `part` that the kernel computed, and return all the results."""
        given = join(self.key, [operands[k] for k in self.places])
        found = call_with_build_settings(
            self.function, given, jax.tree.unflatten(self.structure, part)
        )
        return jax.tree.leaves(found)


@functools.lru_cache(KEPT_PROBLEMS)
def with_outputs(jaxpr: Any, selected: tuple[int, ...] | None) -> Any:
    """Return a jaxpr with only the `selected` outputs, or with all of them for `None`.

    The result is cached, since the compiler looks up a jaxpr's code by the object's identity.
    """

    def part(*operands: Array) -> list[Array]:
        results = jax.extend.core.jaxpr_as_fun(jaxpr)(*operands)
        return results if selected is None else [results[k] for k in selected]

    return jax.make_jaxpr(part)(*jaxpr.in_avals)
