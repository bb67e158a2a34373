"""A hash of values and jaxprs that is the same in every process. It refuses what it cannot read."""

import dataclasses
import enum
import hashlib
import itertools
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._tracing.interpreter import bind
from .._tracing.jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    JaxprLike,
    OpenJaxpr,
    is_literal,
    is_real,
    unwrap_jaxpr,
)
from .names import Uncacheable, full_name

# Their versions are in the key, so the name of one of their classes or functions says what it does.
PACKAGES = frozenset({"diffrax", "flowopt", "jax", "lineax", "optimistix"})
# Custom derivatives are traced to this order.
# A stiff step of a Newton flow takes third derivatives, and no solve takes more. One is to spare.
_ORDERS = 4
# A rule that is told which tangents are zero is traced for each choice, with up to this many.
_MOST_TANGENTS = 3
_ATOMS = (types.NoneType, bool, int, float, complex, str, bytes)
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Digest:
    """A running hash. Unless it `traces_rules`, it leaves out custom derivatives.

    Attributes:
        has_rules: Whether a jaxpr had a custom derivative. That is Python, which runs again later.
    """

    def __init__(self, traces_rules: bool = True) -> None:
        self._orders = _ORDERS if traces_rules else 0
        self._hash, self.has_rules = hashlib.sha256(), False
        # The jaxprs are kept alive, so that no other takes an `id`.
        self._jaxprs: dict[tuple[int, int], tuple[JaxprLike, bytes]] = {}

    def hexdigest(self) -> str:
        return self._hash.hexdigest()

    def add(self, *values: object) -> None:
        """Hash some values, or raise `Uncacheable`."""
        self._hash.update(repr(self._describe(values, self._orders)).encode())

    def _describe(self, value: Any, orders: int) -> object:
        """Return a nest of lists and atoms that says all about a value.

        Custom rules are followed to derivatives of so many `orders`.
        """
        kind = type(value)
        if kind in _ATOMS:
            return value
        if isinstance(value, enum.Enum):
            return [kind.__qualname__, value.name]
        if isinstance(value, Jaxpr | OpenJaxpr):
            if (id(value), orders) not in self._jaxprs:
                text = repr(self._describe_jaxpr(value, orders))
                self._jaxprs[id(value), orders] = value, hashlib.sha256(text.encode()).digest()
            return ["jaxpr", self._jaxprs[id(value), orders][1]]
        if isinstance(value, np.dtype) and value.kind in "biufc":
            return ["dtype", value.str]
        if isinstance(value, jax.core.ShapedArray):
            return ["aval", value.shape, str(value.dtype), value.weak_type]
        if isinstance(value, dict):
            return ["dict", *(self._describe(pair, orders) for pair in value.items())]
        if isinstance(value, tuple | list):
            return [kind.__qualname__, *(self._describe(part, orders) for part in value)]
        if isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
            return _describe_array(value)
        if isinstance(value, type | types.FunctionType) and (name := full_name(value, PACKAGES)):
            return ["name", name]
        if dataclasses.is_dataclass(value) and (name := full_name(kind, PACKAGES)):
            fields = (field.name for field in dataclasses.fields(value) if field.compare)
            return [name, *(self._describe(getattr(value, field), orders) for field in fields)]
        if _is_unspecified_sharding(value):
            return ["anywhere"]
        raise Uncacheable(f"it holds a {kind.__name__}")

    def _describe_jaxpr(self, closed: JaxprLike, orders: int) -> list[object]:
        """Describe a jaxpr with its constants. Its variables are numbered as they appear."""
        (jaxpr, consts), numbers = unwrap_jaxpr(closed), dict[Atom, int]()
        if jaxpr.effects:
            raise Uncacheable("a function has side effects")

        def define(variables: Sequence[Atom]) -> list[object]:
            """Number new variables, and describe their types."""
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return [self._describe(variable.aval, orders) for variable in variables]

        def read(variables: Sequence[Atom]) -> list[object]:
            """Describe operands: a literal by its value, and a variable by its number."""
            return [
                [self._describe(v.aval, orders), _describe_array(v.val)]
                if is_literal(v)
                else numbers[v]
                for v in variables
            ]

        parts = [[*map(_describe_array, consts)], define(jaxpr.constvars), define(jaxpr.invars)]
        for equation in jaxpr.eqns:
            # Scopes mark some operations for the search for kinks.
            head = [equation.primitive.name, str(equation.source_info.name_stack)]
            options = self._describe(sorted(self._parameters(equation, orders).items()), orders)
            rules = [self._describe(rule, orders - 1) for rule in _trace_rules(equation, orders)]
            parts.append([*head, options, rules, read(equation.invars), define(equation.outvars)])
        return [*parts, read(jaxpr.outvars)]

    def _parameters(self, equation: Equation, orders: int) -> dict[str, object]:
        """Return an equation's parameters, without a function's name or its rules."""
        name, params = equation.primitive.name, equation.params
        if name in _CUSTOM_DERIVATIVES:
            self.has_rules = True
            return {key: params[key] for key in ("call_jaxpr", "num_consts", "symbolic_zeros")}
        if name == "scan":
            # From JAX 0.11, two trees of a private class say which values are carried.
            return params | {key: repr(params[key]) for key in ("ft_in", "ft_out") if key in params}
        return {key: value for key, value in params.items() if (name, key) != ("jit", "name")}


def _describe_array(value: object) -> list[object]:
    """Describe an array or a number by its shape, its dtype and a hash of its entries."""
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        getattr(value, "dtype", bool), jax.dtypes.extended
    ):
        raise Uncacheable("a function closes over a tracer or a random key")
    if (array := np.asarray(value)).dtype.hasobject:
        raise Uncacheable(f"it holds a {type(value).__name__}")
    entries = hashlib.sha256(array.ravel().view(np.uint8).data if array.nbytes else b"")
    return ["array", array.shape, str(array.dtype), entries.digest()]


def _is_unspecified_sharding(value: object) -> bool:
    """Tell whether a value is one of JAX's ways of saying that an array may lie anywhere."""
    mesh = value.mesh if isinstance(value, jax.sharding.NamedSharding) else value
    if isinstance(mesh, jax.sharding.Mesh | jax.sharding.AbstractMesh):
        return mesh.empty
    return (full_name(type(value), {"jax"}) or "").endswith(":UnspecifiedValue")


def _trace_rules(equation: Equation, orders: int) -> Iterator[Jaxpr]:
    """Yield the jaxprs of an equation's custom derivative, which its parameters do not show."""
    if equation.primitive.name not in _CUSTOM_DERIVATIVES or not orders:
        return
    first = equation.params["num_consts"]
    real = tuple(k for k, v in enumerate(equation.invars) if k >= first and is_real(v))
    subsets = [real] if real else []
    if equation.params["symbolic_zeros"]:
        if len(real) > _MOST_TANGENTS:
            raise Uncacheable("a custom derivative has too many cases")
        subsets = [c for n in range(len(real)) for c in itertools.combinations(real, n + 1)]
    inputs = [variable.aval for variable in equation.invars]
    for differentiated in subsets:
        yield jax.make_jaxpr(_derivative(equation, differentiated))(*inputs)


def _derivative(equation: Equation, differentiated: Sequence[int]) -> Callable[..., object]:
    """Return a function that applies an equation's rule, for the operands with these indices."""

    def derivative(*operands: jax.Array) -> object:
        def function(*varied: jax.Array) -> list[jax.Array]:
            given = dict(enumerate(operands)) | dict(zip(differentiated, varied, strict=True))
            pairs = zip(bind(equation, [*given.values()]), equation.outvars, strict=True)
            return [result for result, variable in pairs if is_real(variable)]

        # A value that is computed inside stands for a tangent, and so differs from every operand.
        primals = [operands[k] for k in differentiated]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, primals, [*map(jax.lax.optimization_barrier, primals)])
        results, backward = jax.vjp(function, *primals)
        return results, backward([*map(jax.lax.optimization_barrier, results)])

    return derivative
