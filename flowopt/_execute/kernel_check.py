"""The work that XLA does after a GPU's kernel, as `side_by_side` carries it."""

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
    """What XLA does after a GPU's kernel, so that the kernel does not have the last word.

    Attributes:
        select: Picks out of a result the part that the kernel must compute.
        function: Takes `given` and that part, and returns the whole result.
    """

    select: Callable[[Any], Any]
    function: Callable[[Any, Any], Any]
    given: Any

    def bind(self, key: Key, places: Sequence[int], result: Any) -> "BoundCheck":
        """Return this check in a form that works on flat lists of operands and results.

        `result` gives the structure of the results. `key` and `places` are as in `BoundCheck`.
        """
        leaves, structure = jax.tree.flatten(result)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        selected, part = jax.tree.flatten(self.select(numbered))
        return BoundCheck(self.function, key, tuple(places), tuple(selected), part)


class BoundCheck(NamedTuple):
    """A `Check` on the primitive's operands and results. It is traced only if a kernel is used.

    Attributes:
        key, places: What `split` makes of `given`, and where its arrays are among the operands.
        selected, structure: The places of the selected part among the results, and its structure.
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
    """Return a jaxpr with only some of the outputs. The compiler knows it by its identity."""

    def part(*operands: Array) -> list[Array]:
        results = jax.extend.core.jaxpr_as_fun(jaxpr)(*operands)
        return results if selected is None else [results[k] for k in selected]

    return jax.make_jaxpr(part)(*jaxpr.in_avals)
