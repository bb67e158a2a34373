"""The walk through a jaxpr that all back ends share."""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import Atom, Equation, Jaxpr, JaxprLike, is_literal, shape_of, unwrap_jaxpr
from ..ir import Scalar, Unsupported
from .primitives import definition

Value = TypeVar("Value")
# For each result of an equation or a jaxpr, whether anything reads it.
Used = tuple[bool, ...]
# A rule returns an equation's results for its operands. Those that are not used may be `None`.
Rule = Callable[..., Sequence[Any]]


class _Step(NamedTuple):
    """A live equation. Each of its `writes` is a key, a shape and a dtype, or `None` if unused."""

    rule: Rule
    reads: list[int]
    writes: list[tuple[int, tuple[int, ...], np.dtype] | None]
    name: str


class _LiveCode(NamedTuple):
    """The part of a jaxpr that some of its outputs need.

    A variable's key is its `id`, so the jaxpr is kept alive too.
    """

    jaxpr: JaxprLike
    inputs: list[int]
    constants: dict[int, Any]
    steps: list[_Step]
    outputs: list[int]


class Translator(abc.ABC, Generic[Value]):
    """A walk that removes dead code, inlines calls and checks types.

    A subclass says what a `Value` is.
    """

    def __init__(self) -> None:
        # A loop's body, or a function with several callers, is gone through many times.
        self._live: dict[tuple[int, Used | None], _LiveCode] = {}

    def translate(
        self, jaxpr: JaxprLike, inputs: Sequence[Value], used: Used | None = None
    ) -> list[Value]:
        """Return the outputs for these inputs. Those that are not `used` may be `None`."""
        if (code := self._live.get((id(jaxpr), used))) is None:
            code = self._live[id(jaxpr), used] = self._live_code(jaxpr, used)
        values = code.constants | dict(zip(code.inputs, inputs, strict=True))
        for rule, reads, writes, name in code.steps:
            for write, result in zip(writes, rule(*[values[key] for key in reads]), strict=True):
                if write is not None:
                    key, shape, dtype = write
                    values[key] = value = self.as_value(result)
                    if not self.has_type(value, shape, dtype):
                        raise Unsupported(f"its `{name}` changes the type")
        return [values.get(key) for key in code.outputs]  # type: ignore[misc]

    @abc.abstractmethod
    def constant(self, values: ArrayLike, dtype: np.dtype) -> Value:
        """Return the value that stands for a known array."""

    @abc.abstractmethod
    def scalar(self, value: Value) -> Scalar:
        """Return the only entry of a value."""

    @abc.abstractmethod
    def has_type(self, value: Value, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        """Tell whether a value has this shape and dtype."""

    @abc.abstractmethod
    def primitive_rule(self, equation: Equation) -> Rule:
        """Return the rule for a primitive that holds no jaxpr."""

    @abc.abstractmethod
    def branch(
        self, branches: Sequence[Jaxpr], index: Scalar, operands: Sequence[Value], used: Used
    ) -> Sequence[Value | None]:
        """Translate a `cond` whose index is not known."""

    @abc.abstractmethod
    def while_loop(self, equation: Equation, used: Used, *operands: Value) -> Sequence[Value]:
        """Translate a `while`, and return its final state."""

    @abc.abstractmethod
    def scan(self, equation: Equation, *operands: Value) -> Sequence[Value]:
        """Translate a `scan`, and return its final state and its stacked outputs."""

    def call(
        self, jaxpr: JaxprLike, operands: Sequence[Value], used: Used
    ) -> Sequence[Value | None]:
        """Translate a call, by default inline."""
        return self.translate(jaxpr, operands, used)

    def as_value(self, result: Any) -> Value:
        """Bring a rule's result into the form of a value."""
        return result

    def dtype_of(self, variable: Atom) -> np.dtype:
        """Return the dtype of a variable, or raise `Unsupported` if no value can stand for it."""
        return plain_dtype(variable)

    def _live_code(self, closed: JaxprLike, used: Used | None) -> _LiveCode:
        """Find the equations and constants that the `used` outputs need, and choose their rules."""
        jaxpr, consts = unwrap_jaxpr(closed)
        wanted = itertools.compress(jaxpr.outvars, used or itertools.repeat(True))
        needed, steps = {id(variable): variable for variable in wanted}, list[_Step]()
        for equation in reversed(jaxpr.eqns):
            if equation.effects:
                raise Unsupported("it has side effects")
            if any(own := tuple(id(variable) in needed for variable in equation.outvars)):
                writes = [
                    (id(variable), shape_of(variable), self.dtype_of(variable)) if is_used else None
                    for variable, is_used in zip(equation.outvars, own, strict=True)
                ]
                reads = [*map(id, equation.invars)]
                steps.append(
                    _Step(self.rule(equation, own), reads, writes, equation.primitive.name)
                )
                needed.update(zip(reads, equation.invars, strict=True))
        known: list[tuple[Atom, ArrayLike]] = [*zip(jaxpr.constvars, consts, strict=True)]
        known += [(variable, variable.val) for variable in needed.values() if is_literal(variable)]
        constants = {
            id(variable): self.constant(value, self.dtype_of(variable))
            for variable, value in known
            if id(variable) in needed
        }
        inputs, outputs = [*map(id, jaxpr.invars)], [*map(id, jaxpr.outvars)]
        return _LiveCode(closed, inputs, constants, steps[::-1], outputs)

    def rule(self, equation: Equation, used: Used) -> Rule:
        """Return the function that translates an equation, given its operands."""
        match equation.primitive.name:
            case "cond":
                return functools.partial(self._cond, equation.params["branches"], used)
            case "while":
                return functools.partial(self.while_loop, equation, used)
            case "scan":
                return functools.partial(self.scan, equation)
        if (found := definition(equation)) is None:
            return self.primitive_rule(equation)
        inner, taken = found
        return lambda *operands: self.call(inner, [operands[k] for k in taken], used)

    def _cond(
        self, branches: Sequence[Jaxpr], used: Used, index: Value, *operands: Value
    ) -> Sequence[Value | None]:
        """Translate a `cond`. If its index is constant, only the chosen branch is translated."""
        if (selector := self.scalar(index)).value is None:
            return self.branch(branches, selector, operands, used)
        return self.translate(
            branches[np.clip(selector.value, 0, len(branches) - 1)], operands, used
        )


def plain_dtype(variable: Atom) -> np.dtype:
    """Return the dtype of a jaxpr's variable, or raise `Unsupported` if LLVM has none like it."""
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or dtype == np.float16:
        raise Unsupported(f"it holds a {variable.aval}")
    return dtype


def split_list(items: Sequence[Value], *lengths: int) -> list[list[Value]]:
    """Cut a list into parts of these lengths, and a last part with the rest."""
    edges = [0, *itertools.accumulate(lengths), len(items)]
    return [list(items[start:stop]) for start, stop in itertools.pairwise(edges)]


def with_gaps(results: Sequence[Value], used: Used) -> list[Value | None]:
    """Return a list with the `results` where `used` is true, and `None` elsewhere."""
    remaining = iter(results)
    return [next(remaining) if is_used else None for is_used in used]
