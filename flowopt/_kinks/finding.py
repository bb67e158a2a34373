"""Finding the kinks in a function, and those of them that could be lifted."""

import enum
import re
from typing import Any, NamedTuple

import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from .._model.least_squares import SMOOTH
from .._tracing import constants
from .._tracing.jaxprs import (
    MOVING,
    Equation,
    Jaxpr,
    called_jaxpr,
    describe,
    dtype_of,
    equations,
    is_literal,
    is_real,
    shape_of,
    unwrap_jaxpr,
)
from .spelling import LARGE_TABLE, SENSES, TABLE

# These never decrease as an operand increases.
_RISING = frozenset(
    """add add_any cumsum exp expm1 log log1p logistic max min reduce_max reduce_min reduce_sum
    scatter-add sqrt tanh""".split()  # noqa: SIM905
)
_POWERS = frozenset({"integer_pow", "log", "pow", "rsqrt", "sqrt", "square"})
# An operand of these is needed exactly, so a kink that feeds one cannot be lifted.
_BLOCKING = frozenset({"abs", "ceil", "floor", "round", "sign", "stop_gradient"})
# On real numbers, these choose among the smooth pieces of a function. So does an operation that
# turns them into truth values or integers, unless it picks out only single points.
_SWITCHES = frozenset(
    """ceil clamp cummax cummin floor reduce_window_max reduce_window_min rem round scatter-max
    scatter-min sign sort top_k""".split()  # noqa: SIM905
)
_POINTWISE = frozenset({"eq", "is_finite", "ne"})


class Use(enum.Flag):
    """The ways in which a function's output depends on one of its intermediate values."""

    RISES = enum.auto()
    FALLS = enum.auto()
    # Which of those two it is shows only at run time.
    EITHER = enum.auto()
    # It is compared, or is otherwise needed exactly.
    BLOCKED = enum.auto()
    # It goes straight into a power, a logarithm or a divisor.
    POWERED = enum.auto()

    def negate(self) -> "Use":
        """Return the use of the negated value, in which `RISES` and `FALLS` change places."""
        swapped = Use.RISES | Use.FALLS
        return self ^ swapped if bool(self & Use.RISES) != bool(self & Use.FALLS) else self


class Kink(NamedTuple):
    """An operation that is not smooth, such as `abs`, `max` or a norm.

    Attributes:
        sense: 1 if the operation is convex, and -1 if it is concave.
        may_lift: Whether an extra variable may take its place.
        is_convex: Whether the output can only lose by the kink, whatever the point and data.
    """

    equation: Equation
    sense: int
    may_lift: bool
    is_convex: bool

    @property
    def is_in_table(self) -> bool:
        return bool({TABLE, LARGE_TABLE} & _scopes(self.equation))

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.equation.outvars[0])

    @property
    def description(self) -> str:
        name = {"sqrt": "norm"}.get(self.name, self.name.removeprefix("reduce_"))
        return describe(self.equation, "interp" if self.is_in_table else name)


def _scopes(equation: Equation) -> set[str]:
    """Return the names of the scopes in which an operation was traced."""
    return set(re.findall(r"\w+", str(equation.source_info.name_stack)))


def find_kinks(flat: Jaxpr) -> list[Kink]:
    """List the kinks in a result of `expose_kinks`, whose first input is the variables.

    A kink may be lifted unless the output is known to fall as its extra variable moves off
    it, its value is needed exactly, or it is in a large table. Nor is one with a single
    varying operand lifted if it feeds a power, log or divisor, which it smooths or guards.
    """
    jaxpr, consts = unwrap_jaxpr(flat)
    varying, producers = {jaxpr.invars[0]}, {}
    known = {
        v: np.asarray(c)
        for v, c in zip(jaxpr.constvars, consts, strict=True)
        if constants.is_numeric(c)
    }

    def value(variable: Var | Literal) -> np.ndarray | None:
        return np.asarray(variable.val) if isinstance(variable, Literal) else known.get(variable)

    def varies(variable: Var | Literal) -> bool:
        return not is_literal(variable) and variable in varying

    for equation in jaxpr.eqns:
        producers.update(dict.fromkeys(equation.outvars, equation))
        values: list[Any] = [value(variable) for variable in equation.invars]
        if any(map(varies, equation.invars)):
            varying.update(equation.outvars)
        elif equation.primitive.name in MOVING | {"neg"} and all(v is not None for v in values):
            known.update(
                zip(equation.outvars, constants.evaluate(equation, values) or [], strict=False)
            )

    uses, kinks = {v: Use.RISES for v in jaxpr.outvars if varies(v)}, []
    for equation in reversed(jaxpr.eqns):
        use = Use(0)
        for variable in equation.outvars:
            use |= uses.get(variable, Use(0))
        if not use:
            continue
        name, operands = equation.primitive.name, equation.invars
        if (
            name in SENSES
            and is_real(operands[0])
            and (name != "sqrt" or _is_sum_of_squares(operands[0], producers))
        ):
            sense = SENSES[name]
            is_choice = name.startswith("reduce") or sum(map(varies, operands)) > 1
            wrong = (Use.FALLS if sense > 0 else Use.RISES) | Use.BLOCKED
            may_lift = not use & (wrong if is_choice else wrong | Use.POWERED)
            may_lift &= LARGE_TABLE not in _scopes(equation)
            kinks.append(Kink(equation, sense, may_lift, not use & (wrong | Use.EITHER)))
        for index, operand in enumerate(operands):
            if varies(operand):
                passed = _operand_use(equation, index, use, [value(v) for v in operands])
                uses[operand] = uses.get(operand, Use(0)) | passed
    return kinks[::-1]


def has_switches(flat: Jaxpr) -> bool:
    """Tell whether a result of `expose_kinks` may have kinks or jumps that `find_kinks` misses.

    They come from comparisons, as in a `where`, and from kinks within loops and branches.
    """
    jaxpr, nested = unwrap_jaxpr(flat)[0], _SWITCHES | SENSES.keys() - {"sqrt"}
    varying = {jaxpr.invars[0]}

    def is_among(equation: Equation, names: frozenset[str]) -> bool:
        """Tell whether an operation on reals is in `names`, or turns them into discrete values.

        Tests that pick out single points, such as `==`, do not count as discrete.
        """
        name = equation.primitive.name
        types = [getattr(v.aval, "dtype", float) for v in equation.outvars[:1]]
        is_discrete = any(not jnp.issubdtype(dtype, jnp.inexact) for dtype in types)
        is_discrete &= name not in _POINTWISE and called_jaxpr(equation) is None
        return (name in names or is_discrete) and any(map(is_real, equation.invars))

    for equation in jaxpr.eqns:
        if any(not is_literal(v) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            inner = jax.extend.core.jaxprs_in_params(equation.params)
            is_switch = is_among(equation, _SWITCHES) or any(
                is_among(within, nested) and SMOOTH not in _scopes(within)
                for body in inner
                for within in equations(body)
            )
            if is_switch and TABLE not in _scopes(equation):
                return True
    return False


def _is_sum_of_squares(variable: Var | Literal, producers: dict[Var, Equation]) -> bool:
    """Tell whether a variable is a sum of squares, so that its root is a norm."""
    pending = [variable]
    while pending:
        if isinstance(variable := pending.pop(), Literal):
            if np.any(variable.val):
                return False
        elif (producer := producers.get(variable)) is None:
            return False
        elif (name := producer.primitive.name) in (
            "add",
            "reduce_sum",
            "reshape",
            "broadcast_in_dim",
            "squeeze",
        ):
            pending += producer.invars
        elif not (
            name == "square"
            or name == "integer_pow"
            and producer.params["y"] == 2
            or name == "mul"
            and producer.invars[0] is producer.invars[1]
            or name == "dot_general"
            and producer.invars[0] is producer.invars[1]
            and len(set(producer.params["dimension_numbers"][0])) == 1
            and not shape_of(variable)
        ):
            return False
    return True


def _operand_use(equation: Equation, index: int, use: Use, values: list[np.ndarray | None]) -> Use:
    """Return the use of an operand, from that of the result and the constant operands' values."""
    name = equation.primitive.name
    if name in _BLOCKING or not any(
        jnp.issubdtype(dtype_of(v), jnp.inexact) for v in equation.outvars
    ):
        return Use.BLOCKED
    if name in MOVING:
        return use
    is_powered = name in _POWERS or (name, index) == ("div", 1)
    is_powered |= name in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]
    use = use & ~Use.POWERED | (Use.POWERED if is_powered else Use(0))
    factor = (
        values[1 - index] if name in ("mul", "dot_general") or (name, index) == ("div", 0) else None
    )
    if name in _RISING or (name, index) == ("sub", 0) or factor is not None and np.all(factor >= 0):
        return use
    if name in ("neg", "sub") or factor is not None and np.all(factor <= 0):
        return use.negate()
    return use & (Use.BLOCKED | Use.POWERED) | Use.EITHER
