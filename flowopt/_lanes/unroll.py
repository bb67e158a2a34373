"""From a jaxpr to its scalar program. A branch or a loop runs under a mask of the lanes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._tracing.jaxprs import called, is_literal, opened, scan_parts, shape_of, size_of
from .._tracing.movement import index_operands
from . import factors
from .arrays import Rule, array_rule, constants, each_entry
from .elementwise import is_at
from .indexing import indexed
from .scalars import BOOL, Block, Builder, Guarded, Scalar, Unsuitable

Arrays = list[np.ndarray]

# The operations in diffrax's loops that are defined by others.
_OF_EQUINOX = frozenset(
    "maybe_set nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any".split()  # noqa: SIM905
)
_COUNTER = np.dtype(np.int32)
# A program with an array of more entries would soon prove too long.
_LARGEST_ARRAY = 25_000
# A larger matrix is left to LAPACK, which is then ready sooner and not much slower.
_LARGEST_FACTORED = 10
_KEPT_DEFINITIONS = 256


def unroll(
    build: Builder, jaxpr: Any, inputs: Sequence[Any], wanted: tuple[bool, ...] | None = None
) -> Arrays:
    """The outputs for these arrays of scalars. Those that are not `wanted` may be `None`."""
    if (plan := build.plans.get((id(jaxpr), wanted))) is None:
        plan = build.plans[id(jaxpr), wanted] = _Plan(build, jaxpr, wanted)
    values = plan.known | dict(zip(plan.inputs, inputs, strict=True))
    for rule, reads, writes, name in plan.steps:
        results = rule(*[values[key] for key in reads])
        for (key, dtype), result in zip(writes, results, strict=True):
            if dtype is not None:
                values[key] = array = np.asarray(result, object)
                if array.size and array.item(0).dtype != dtype:
                    raise Unsuitable(f"its `{name}` changes the dtype")
    return [values.get(key) for key in plan.outputs]  # type: ignore[misc]


class _Plan:
    """What the wanted outputs of a jaxpr need. Loops and shared calls go through one many times."""

    def __init__(self, build: Builder, closed: Any, wanted: tuple[bool, ...] | None) -> None:
        # Variables are known by their identities, so the jaxpr must stay alive.
        self.closed, (jaxpr, consts) = closed, opened(closed)
        self.inputs, self.outputs = [*map(id, jaxpr.invars)], [*map(id, jaxpr.outvars)]
        chosen = itertools.compress(jaxpr.outvars, wanted or itertools.repeat(True))
        needed, self.steps = {id(variable): variable for variable in chosen}, list[Any]()
        for equation in reversed(jaxpr.eqns):
            if equation.effects:
                raise Unsuitable("it has side effects")
            if any(used := tuple(id(variable) in needed for variable in equation.outvars)):
                writes = [
                    (id(variable), checked_dtype(variable) if is_used else None)
                    for variable, is_used in zip(equation.outvars, used, strict=True)
                ]
                rule, reads = _rule(build, equation, used), [*map(id, equation.invars)]
                self.steps.append((rule, reads, writes, equation.primitive.name))
                needed.update(zip(reads, equation.invars, strict=True))
        self.steps.reverse()
        given = [*zip(jaxpr.constvars, consts, strict=True)]
        given += [(variable, variable.val) for variable in needed.values() if is_literal(variable)]
        self.known = {
            id(variable): constants(build, value, checked_dtype(variable))
            for variable, value in given
            if id(variable) in needed
        }


def checked_dtype(variable: Any) -> np.dtype:
    if size_of(variable) > _LARGEST_ARRAY:
        raise Unsuitable("it holds a large array")
    return plain_dtype(variable)


def plain_dtype(variable: Any) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or dtype == np.float16:
        raise Unsuitable(f"it holds a {variable.aval}")
    return dtype


def _rule(build: Builder, equation: Any, used: tuple[bool, ...]) -> Rule:
    p = equation.params
    match equation.primitive.name:
        case "cond":
            return lambda index, *arrays: _branch(build, p["branches"], index.item(), arrays, used)
        case "while":
            return lambda *arrays: _while(build, equation, list(arrays), used)
        case "scan":
            return lambda *arrays: _scan(build, equation, list(arrays))
    if (found := definition(equation)) is not None:
        inner, taken = found
        return lambda *arrays: unroll(build, inner, [arrays[k] for k in taken], used)
    if (where := index_operands(equation)) is not None:
        return lambda *arrays: [indexed(build, equation, arrays, arrays[where])]
    return array_rule(build, equation)


def definition(equation: Any) -> tuple[Any, Sequence[int]] | None:
    """A jaxpr that does an operation's work, if there is one, and the operands that it takes."""
    p, every = equation.params, range(len(equation.invars))
    match equation.primitive.name:
        case "custom_linear_solve":
            *_, given, _, rhs = parted(list(every), *p["const_lengths"])
            return p["jaxprs"].solve, given + rhs
        case "custom_vmap_call":
            inner = p["call"]
        case "side_by_side" if not any(p["vary"]):
            inner = p["jaxpr"]
        case name if name in _OF_EQUINOX:
            inner = _defined(equation.primitive.impl, equation)
        case "lu" if _has_small_matrix(equation):
            inner = _defined(factors.lu, equation)
        # An ordinary `eigh` is left to LAPACK, since a function may depend on its vectors' signs.
        case "eigh" if _has_small_matrix(equation) and not (
            p["sort_eigenvalues"] or p["subset_by_index"]
        ):
            inner = _defined(factors.eigh, equation)
        case _:
            inner = called(equation)
    return None if inner is None else (inner, every)


def _defined(function: Callable[..., Any], equation: Any) -> Any:
    avals = (variable.aval for variable in equation.invars)
    return _traced(function, tuple(equation.params.items()), *avals)


@functools.lru_cache(_KEPT_DEFINITIONS)
def _traced(function: Callable[..., Any], parameters: Any, *avals: Any) -> Any:
    return jax.make_jaxpr(functools.partial(function, **dict(parameters)))(*avals)


def _has_small_matrix(equation: Any) -> bool:
    shape = shape_of(equation.invars[0])
    return len(shape) == 2 and 0 < min(shape) <= max(shape) <= _LARGEST_FACTORED


def parted(arrays: list[Any], *lengths: int) -> list[list[Any]]:
    edges = [0, *itertools.accumulate(lengths), len(arrays)]
    return [arrays[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]


def entries(arrays: Sequence[np.ndarray]) -> list[Scalar]:
    return [entry for array in arrays for entry in array.flat]


def _shaped(scalars: list[Scalar], like: Arrays) -> Arrays:
    parts = parted(scalars, *(array.size for array in like))
    return [np.array(part, object).reshape(a.shape) for part, a in zip(parts, like, strict=False)]


def _branch(
    build: Builder, branches: Any, index: Scalar, operands: Sequence[Any], used: tuple[bool, ...]
) -> Sequence[Any]:
    if index.value is not None:
        return unroll(build, branches[np.clip(index.value, 0, len(branches) - 1)], operands, used)
    outer, taken, true = build.block, [], constants(build, True, BOOL)
    for position, jaxpr in enumerate(branches):
        chosen = is_at(build, index, position, len(branches))
        block = Block(build.apply("and", outer.mask, chosen))
        with build.within(block):
            # Within a branch its condition is known.
            given = [true if not a.ndim and a[()] is chosen else a for a in operands]
            results = list(itertools.compress(unroll(build, jaxpr, given, used), used))
        taken.append((block, entries(results)))
    # What all the branches agree on needs no variable.
    merged = [
        cases[0] if all(case is cases[0] for case in cases) else build.variable(cases[0].dtype)
        for cases in zip(*(values for _, values in taken), strict=True)
    ]
    for position, (block, values) in enumerate(taken):
        pairs = [
            (new, value) for new, value in zip(merged, values, strict=True) if new is not value
        ]
        if not position and not opened(branches[0])[0].eqns:
            build.assign(pairs)
            continue
        with build.within(block):
            build.assign(_masked(build, block.mask, pairs) if position else pairs)
        outer.statements.append(Guarded(block.mask, block, repeats=False))
    shaped = iter(_shaped(merged, results))
    return [next(shaped) if is_used else None for is_used in used]


def _masked(build: Builder, mask: Scalar, pairs: Any) -> list[tuple[Scalar, Scalar]]:
    return [(old, build.apply("select", mask, new, old)) for old, new in pairs if new is not old]


def _while(build: Builder, equation: Any, arrays: Arrays, wanted: Sequence[bool]) -> Arrays:
    p = equation.params
    tested, used, start = parted(arrays, p["cond_nconsts"], p["body_nconsts"])

    def holds(state: Arrays) -> np.ndarray:
        return unroll(build, p["cond_jaxpr"], tested + state)[0]

    def turn(state: Arrays) -> Arrays:
        after = unroll(build, p["body_jaxpr"], used + state)
        if not shape_of(opened(p["cond_jaxpr"])[0].outvars[0]):
            return after
        # Under `vmap` each part of the state has a condition of its own.
        choose, goes_on = functools.partial(build.apply, "select"), holds(state)
        return [
            each_entry(choose, goes_on.T, a.T, b.T).T for a, b in zip(after, state, strict=True)
        ]

    def unfinished(state: Arrays) -> Scalar:
        return functools.reduce(functools.partial(build.apply, "or"), holds(state).flat)

    return _loop(build, equation, unfinished, turn, start, wanted)


def _loop(
    build: Builder,
    equation: Any,
    unfinished: Callable[[Arrays], Scalar],
    turn: Callable[[Arrays], Arrays],
    start: Arrays,
    wanted: Sequence[bool],
) -> Arrays:
    """The constant entries of arrays are supposed to stay so, until a trial of the body refutes it.

    So the terms of an infinite bound, or the zeros of a factor, are dropped in loops too.
    """
    begins, first, count = unfinished(start), entries(start), build.count
    in_array = [array.ndim > 0 for array in start for _ in range(array.size)]
    changing = build.changing[id(equation)]
    changing |= {k for k, entry in enumerate(first) if entry.value is None or not in_array[k]}
    changing |= set() if build.seeks_constants else set(range(len(first)))
    while True:
        body, build.count = Block(build.variable(BOOL), build.block), count
        state = [build.variable(v.dtype) if k in changing else v for k, v in enumerate(first)]
        with build.within(body):
            after = turn(_shaped(state, start))
            goes_on, new = build.apply("and", body.mask, unfinished(after)), entries(after)
        if begins.value and goes_on.value is not None:
            return turn(start)
        refuted = {k for k, entry in enumerate(new) if entry is not state[k]} - changing
        if not refuted:
            break
        changing |= refuted
    with build.within(body):
        # A lane that has finished need keep only what is wanted. A value that is itself an old
        # entry goes through a select in any case, so that it is read before it is overwritten.
        kept, old = set(entries([*itertools.compress(_shaped(state, start), wanted)])), set(state)
        pairs = [
            (entry, build.apply("select", body.mask, value, entry))
            if entry in kept or value.value is None and value in old
            else (entry, value)
            for entry, value in zip(state, new, strict=True)
            if value is not entry
        ]
        build.assign([*pairs, (body.mask, goes_on)], at_once=True)
    entered = body.mask, build.apply("and", build.block.mask, begins)
    build.assign([*((state[k], first[k]) for k in sorted(changing)), entered])
    build.block.statements.append(Guarded(body.mask, body, repeats=True))
    return _shaped(state, start)


def is_unrolled(scan: Any) -> bool:
    """Unrolling makes a counter constant, which is worth its length only if the counter indexes."""
    fixed, carried = scan_parts(scan)
    has_rows = len(scan.invars) > fixed + carried or len(scan.outvars) > carried
    return has_rows or _slices(scan.params["jaxpr"])


def _slices(jaxpr: Any) -> bool:
    """Whether it slices at a computed place, other than in a loop of its own."""
    for equation in opened(jaxpr)[0].eqns:
        inner = called(equation)
        if equation.primitive.name.startswith("dynamic") or inner is not None and _slices(inner):
            return True
    return False


def _scan(build: Builder, equation: Any, arrays: Arrays) -> Arrays:
    p, (fixed, carried) = equation.params, scan_parts(equation)
    length, (used, state, rows) = p["length"], parted(arrays, fixed, carried)
    if not is_unrolled(equation):
        one, end = (build.constant(number, _COUNTER) for number in (1, length))
        return _loop(
            build,
            equation,
            lambda now: build.apply("lt", now[0].item(), end),
            lambda now: [
                np.asarray(build.apply("add", now[0].item(), one)),
                *unroll(build, p["jaxpr"], used + now[1:]),
            ],
            [constants(build, 0, _COUNTER), *state],
            [False] + [True] * carried,
        )[1:]
    outputs = [np.empty(shape_of(variable), object) for variable in equation.outvars[carried:]]
    for index in range(length)[:: -1 if p["reverse"] else 1]:
        results = unroll(build, p["jaxpr"], used + state + [row[index, ...] for row in rows])
        state = results[:carried]
        for output, result in zip(outputs, results[carried:], strict=True):
            output[index, ...] = result
    return state + outputs
