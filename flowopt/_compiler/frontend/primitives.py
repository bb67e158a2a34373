"""The table of JAX's primitives that the compiler knows. Every back end reads it."""

import enum
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax

from ..._tracing.jaxprs import ELEMENTWISE, Equation, Jaxpr, JaxprLike, called_jaxpr, shape_of
from ..ir import Unsupported
from . import factors

# A larger matrix is left to LAPACK, which is then ready sooner and not much slower.
_LARGEST_FACTORED = 10
_KEPT_DEFINITIONS = 256


class Category(enum.Enum):
    """The kinds of primitive, each of which the back ends treat by one rule."""

    IDENTITY = enum.auto()
    ELEMENTWISE = enum.auto()
    # These rearrange one array, mostly without copying it.
    VIEW = enum.auto()
    # These copy their operands' entries to fixed places.
    COPY = enum.auto()
    # These read or write at indices, which are operands too.
    INDEX = enum.auto()
    SCATTER = enum.auto()
    REDUCE = enum.auto()
    ACCUMULATE = enum.auto()
    # Each of these has a rule of its own.
    OTHER = enum.auto()


class Primitive(NamedTuple):
    """An entry of the table.

    The `combiner` is the operation on scalars by which it reduces, accumulates or scatters.
    """

    category: Category
    combiner: str | None = None


_NAMES = {
    Category.ELEMENTWISE: " ".join(ELEMENTWISE) + " bitcast_convert_type le_to lgamma log2 lt_to",
    Category.IDENTITY: "copy device_put optimization_barrier reshard sharding_constraint "
    "stop_gradient",
    Category.VIEW: "broadcast_in_dim reshape rev slice split squeeze transpose unstack",
    Category.COPY: "concatenate pad stack tile",
    Category.INDEX: "dynamic_slice dynamic_update_slice gather",
    Category.SCATTER: "scatter",
    Category.OTHER: "argmax argmin cholesky dot_general empty empty2 host_call iota lu "
    "platform_index sort triangular_solve",
}
_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_LOGIC = {"and": "and", "or": "or"}

PRIMITIVES: dict[str, Primitive] = {
    **{name: Primitive(category) for category, names in _NAMES.items() for name in names.split()},
    **{f"reduce_{k}": Primitive(Category.REDUCE, op) for k, op in (_COMBINERS | _LOGIC).items()},
    **{f"cum{k}": Primitive(Category.ACCUMULATE, op) for k, op in _COMBINERS.items()},
    # JAX's versions differ in the hyphen.
    **{
        f"scatter{hyphen}{op}": Primitive(Category.SCATTER, op)
        for hyphen in "-_"
        for op in ("add", "sub", "mul", "max", "min")
    },
}

# The primitives in diffrax's loops whose implementations can be traced.
_OF_EQUINOX = frozenset(
    "maybe_set nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any".split()  # noqa: SIM905
)


def classify(equation: Equation) -> Primitive:
    """Return the table's entry for an equation, or raise `Unsupported`."""
    name = equation.primitive.name
    is_custom_scatter = name == "scatter" and equation.params["update_jaxpr"] is not None
    changes_shape = name == "bitcast_convert_type" and (
        shape_of(equation.invars[0]) != shape_of(equation.outvars[0])
    )
    if name not in PRIMITIVES or is_custom_scatter or changes_shape:
        raise unsupported(equation)
    return PRIMITIVES[name]


def unsupported(equation: Equation) -> Unsupported:
    """Return the error that says that the compiler lacks an equation's primitive."""
    return Unsupported(f"it uses `{equation.primitive.name}`")


def definition(equation: Equation) -> tuple[JaxprLike, Sequence[int]] | None:
    """Return a jaxpr to translate in place of an equation, or `None` if there is none.

    The jaxpr comes with the positions of the equation's operands that it takes.
    """
    p, every = equation.params, range(len(equation.invars))
    match equation.primitive.name:
        case "custom_linear_solve":
            *before, given, _ = counts = tuple(p["const_lengths"])
            return p["jaxprs"].solve, [*every[sum(before) :][:given], *every[sum(counts) :]]
        case "custom_vmap_call":
            inner = p["call"]
        case "side_by_side" if not any(p["vary"]):
            inner = p["jaxpr"]
        case name if name in _OF_EQUINOX:
            inner = _trace_like(equation.primitive.impl, equation)
        case "lu" if _has_small_matrix(equation):
            inner = _trace_like(factors.lu, equation)
        # An ordinary `eigh` is left to LAPACK, since a function may depend on its vectors' signs.
        case "eigh" if _has_small_matrix(equation) and not (
            p["sort_eigenvalues"] or p["subset_by_index"]
        ):
            inner = _trace_like(factors.eigh, equation)
        case _:
            inner = called_jaxpr(equation)
    return None if inner is None else (inner, every)


def _trace_like(function: Callable[..., object], equation: Equation) -> Jaxpr:
    """Trace a function on the operands and the parameters of an equation."""
    avals = (variable.aval for variable in equation.invars)
    return _trace(function, tuple(equation.params.items()), *avals)


@functools.lru_cache(_KEPT_DEFINITIONS)
def _trace(
    function: Callable[..., object], parameters: tuple[tuple[str, Hashable], ...], *avals: Hashable
) -> Jaxpr:
    return jax.make_jaxpr(functools.partial(function, **dict(parameters)))(*avals)


def _has_small_matrix(equation: Equation) -> bool:
    shape = shape_of(equation.invars[0])
    return len(shape) == 2 and 0 < min(shape) <= max(shape) <= _LARGEST_FACTORED
