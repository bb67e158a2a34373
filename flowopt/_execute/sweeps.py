"""Finding which parameters of a flow or a stepping vary over a batch."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._flows.base import Flow
from .._flows.multiplier import MultiplierFlow
from .._stepping.base import Stepping
from .._stepping.options import Stochastic

# A flow and its stepping.
Method = tuple[Flow, Stepping | None]

# The fields that hold a function of the time, or of the step's index.
_SCHEDULES = {"tau", "r", "s", "eps", "schedule", "step_sizes", "temperature", "tolerance"}


class Parameter(NamedTuple):
    """A parameter with more axes than a single run takes.

    Attributes:
        place: Among the leaves of the method.
        is_certain: False if the axis may be that of the constraints.
    """

    place: int
    name: str
    size: int
    is_certain: bool


class _Entry(eqx.Module):
    """One instance's part of a schedule that returns a value for each."""

    function: Callable[[Any], Any] = eqx.field(static=True)
    index: Any

    def __call__(self, t: Any) -> Any:
        return jnp.asarray(self.function(t))[self.index]


def find_parameters(method: Method) -> list[Parameter]:
    """Return the parameters that may be meant to vary."""
    found = []
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(method)):
        if (field := _field(method, path)) is None:
            continue
        if callable(leaf):
            shape, rank = _result_shape(leaf) if field.name in _SCHEDULES else (), 0
        else:
            shape, rank = np.shape(leaf), field.metadata.get("rank", _declared_rank(field))
        if rank is not None and len(shape) > rank:
            has_rows = callable(leaf) or field.name in ("start", "value")
            is_doubtful = (
                has_rows
                and len(shape) == 1
                and path[0].idx == 0
                and _may_have_values_per_constraint(method)
            )
            name = ("flow", "stepping")[path[0].idx] + jax.tree_util.keystr(path[1:])
            found.append(Parameter(place, name, shape[0], not is_doubtful))
    return found


def require_single(method: Method) -> None:
    """Refuse a parameter that has several values, as only a batch may."""
    for parameter in find_parameters(method):
        if parameter.is_certain:
            raise ValueError(
                f"`{parameter.name}` has {parameter.size} values, and must be a scalar in one "
                "solve. To try each of them, use `solve_batch`."
            )


def select_varying(
    found: list[Parameter], sizes: set[int], count: Callable[[], int]
) -> list[Parameter]:
    """Return the parameters whose first axis runs over the batch.

    An uncertain one does if its length is among the known batch `sizes`, and is not the
    constraints' `count`. If it is both, this warns and leaves the parameter out.
    """
    sizes = sizes | {parameter.size for parameter in found if parameter.is_certain}
    varying = []
    for parameter in found:
        fits = not sizes or parameter.size in sizes
        if parameter.is_certain or fits and parameter.size != count():
            varying.append(parameter)
        elif fits and parameter.size > 1:
            warnings.warn(
                f"`{parameter.name}` is taken to have a value for each constraint. To vary it over "
                "the batch, give it as a column: `values[:, None]`.",
                stacklevel=4,
            )
    return varying


def expand_for_batch(method: Method, varying: list[Parameter], size: int) -> tuple[Method, Method]:
    """Return the method ready for a batch, and a tree that marks its varying leaves.

    A varying schedule gets an index for each instance. A `Stochastic` stepping with a shared
    key gets a stream of random numbers for each.
    """
    leaves, structure = jax.tree.flatten(method)
    mask: list[Any] = [False] * len(leaves)
    for parameter in varying:
        leaf, mask[parameter.place] = leaves[parameter.place], True
        if callable(leaf):
            leaves[parameter.place] = _Entry(leaf, np.arange(parameter.size, dtype=np.int32))
    (flow, stepping), (of_flow, of_stepping) = (
        jax.tree.unflatten(structure, part) for part in (leaves, mask)
    )
    if isinstance(stepping, Stochastic) and not of_stepping._key:
        stepping = eqx.tree_at(lambda s: s._stream, stepping, np.arange(size, dtype=np.uint32))
        of_stepping = eqx.tree_at(lambda s: s._stream, of_stepping, True)
    return (flow, stepping), (of_flow, of_stepping)


def _field(method: Method, path: Any) -> dataclasses.Field | None:
    """Return the field that holds a leaf, if only fields lead to it."""
    owner: Any = method[path[0].idx]
    names = [getattr(key, "name", "") for key in path[1:]]
    for name in names[:-1]:
        owner = getattr(owner, name, None)
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return next((field for field in fields if field.name == names[-1]), None)


def _declared_rank(field: dataclasses.Field) -> int | None:
    """Return 0 for a field that is declared as a float. Any other array of a user's is shared."""
    return 0 if field.type in (float, "float") else None


def _may_have_values_per_constraint(method: Method) -> bool:
    """Tell whether a vector in this flow may hold a value for each constraint.

    That is so for `MultiplierFlow`, and for any flow of the user's own.
    """
    kind = type(method[0])
    return kind is MultiplierFlow or not kind.__module__.startswith("flowopt.")


def _result_shape(function: Callable[..., Any]) -> tuple[int, ...]:
    try:
        return jax.eval_shape(lambda t: jnp.asarray(function(t)), 0.0).shape
    except Exception:
        # If it is a schedule at all, the run will say what is wrong with it.
        return ()
