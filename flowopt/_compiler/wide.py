"""A scalar program for an accelerator: each number is one of JAX's arrays, over all the instances.

Every operation is then elementwise and of one shape, so XLA fuses them into a few kernels. Under
`vmap` each sum, product or slice of an instance's small arrays would tend to start another.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype

from .._tracing.jaxprs import Jaxpr
from .frontend.unroll import scalar_program
from .ir import Scalar
from .schedule import Parts, Region, walk

# XLA takes about two seconds over each thousand operations.
_MOST_OPERATIONS = 20_000
# A branch makes the host wait. One of fewer steps than this, and with no loop, runs under its mask.
_WORTH_A_BRANCH = 600

# The operations that `lax` names otherwise.
_OPERATIONS: dict[str, Callable[..., Array]] = {
    "and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor, "not": lax.bitwise_not,
    "log2": jnp.log2,
    "roundeven": functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
}  # fmt: skip

Values = dict[Scalar, Array]


class Wide:
    """A batch as elementwise JAX code. The inputs that `vary` have an axis over the instances."""

    def __init__(self, jaxpr: Jaxpr, target: None, vary: Sequence[bool]) -> None:
        # XLA itself moves out of a loop what its turns share.
        program = scalar_program(jaxpr, _MOST_OPERATIONS, hoists=False)
        self._vary, self._dtypes = vary, [aval.dtype for aval in jaxpr.out_avals]
        self._inputs, self._outputs, self._parts = program.inputs, program.outputs, program.parts

    def __call__(self, *operands: Array) -> list[Array]:
        first = operands[self._vary.index(True)]
        # Constants are made like this, so that they are sharded as the batch is.
        count, blank = len(first), jnp.sum(first, range(1, first.ndim), bool)
        given: dict[Any, Array] = {
            stored[place]: array[:, *place] if varies else _filled(blank, array[place], array.dtype)
            for stored, array, varies in zip(self._inputs, operands, self._vary, strict=True)
            for place in np.ndindex(stored.shape)
        }
        values = _Run(blank, _reads(self._parts)).after(self._parts, given)
        return [
            jnp.stack([values[entry] for entry in stored.flat], 1).reshape(count, *stored.shape)
            if stored.size
            else jnp.zeros((count, *stored.shape), dtype)
            for stored, dtype in zip(self._outputs, self._dtypes, strict=True)
        ]


class _Run:
    """Traces the parts of a program, in all of which each scalar has so many `reads`."""

    def __init__(self, blank: Array, reads: collections.Counter[Scalar]) -> None:
        self._blank, self._reads = blank, reads

    def after(self, parts: Parts, before: Values) -> Values:
        values = dict(before)
        for part in parts:
            if isinstance(part, Region):
                values |= (self._loop if part.repeats else self._branch)(part, values)
                continue
            for step in part.steps:
                if isinstance(step, tuple):
                    values[step[0]] = self._read(step[1], values)
                else:
                    values[step] = _computed(step, [self._read(v, values) for v in step.operands])
        return values

    def _read(self, value: Scalar, values: Values) -> Array:
        """A variable that only a skipped branch assigns is zero, and no instance uses it."""
        if value in values:
            return values[value]
        return _filled(self._blank, 0 if value.value is None else value.value, value.dtype)

    def _loop(self, region: Region, values: Values) -> Values:
        carried = [variable for variable in _assigned(region.parts) if variable in values]

        def now(state: list[Array]) -> Values:
            return values | dict(zip(carried, state, strict=True))

        def turn(state: list[Array]) -> list[Array]:
            return [*map(self.after(region.parts, now(state)).__getitem__, carried)]

        start = [values[variable] for variable in carried]
        return now(lax.while_loop(lambda state: now(state)[region.mask].any(), turn, start))

    def _branch(self, region: Region, values: Values) -> Values:
        inside = list(walk(region.parts))
        has_loop = any(isinstance(part, Region) and part.repeats for part in inside)
        if not has_loop and len(inside) < _WORTH_A_BRANCH:
            return self.after(region.parts, values)
        # XLA copies each result of a branch that is skipped, so those of one dtype are stacked.
        own, groups = _reads(region.parts), collections.defaultdict[Any, list[Scalar]](list)
        for variable in _assigned(region.parts):
            if self._reads[variable] > own[variable]:
                groups[variable.dtype].append(variable)

        def run() -> list[Array]:
            found = self.after(region.parts, values)
            return [jnp.stack([found[variable] for variable in group]) for group in groups.values()]

        def skip() -> list[Array]:
            zeros = (
                (_filled(self._blank, 0, dtype), len(group)) for dtype, group in groups.items()
            )
            return [lax.broadcast(zero, [rows]) for zero, rows in zeros]

        is_wanted = self._read(region.mask, values).any()
        return {
            variable: lax.select(is_wanted, stack[row], self._read(variable, values))
            for group, stack in zip(groups.values(), lax.cond(is_wanted, run, skip), strict=True)
            for row, variable in enumerate(group)
        }


def _filled(like: Array, value: Any, dtype: np.dtype) -> Array:
    return lax.full_like(like, value, canonicalize_dtype(dtype))


def _assigned(parts: Parts) -> list[Scalar]:
    return list(dict.fromkeys(step[0] for step in walk(parts) if type(step) is tuple))


def _reads(parts: Parts) -> collections.Counter[Scalar]:
    found = collections.Counter[Scalar]()
    for step in walk(parts):
        if isinstance(step, Region):
            found[step.mask] += 1
        else:
            found.update(step[1:] if isinstance(step, tuple) else step.operands)
    return found


def _computed(value: Scalar, operands: list[Array]) -> Array:
    if value.op == "convert":
        return lax.convert_element_type(operands[0], canonicalize_dtype(value.dtype))
    if value.op == "bitcast":
        return lax.bitcast_convert_type(operands[0], value.dtype)
    return (_OPERATIONS.get(value.op) or getattr(lax, value.op))(*operands)
