"""A function's dataflow graph, whose scalars are numbers, or columns along a long axis."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..buffers import BYTE
from ..frontend.elementwise import constants, convert
from ..ir import Builder, Scalar, Unsupported
from ..operations import BOOL
from .layout import (
    LONG,
    ArrayType,
    Shape,
    collapse,
    is_wide,
    loop_axis,
    standard_strides,
    strides_along,
)
from .library import copy_in_order
from .memory import constant_block
from .runtime import PythonCallback

INDEX = np.dtype(np.int32)
# An array of more columns is better left to a compiler that nests its loops.
_MOST_COLUMNS = 2048


class Buffer:
    """A block of reference-counted memory, which is complete once its `stores` are done.

    Attributes:
        source: A buffer with its initial contents. That memory is reused if nothing else needs it.
        origin: The call that returned it, or `None` for an input, and the slot.
        constant: The array that holds it for as long as the code lasts.
    """

    __slots__ = ("constant", "type", "origin", "source", "stores")

    def __init__(
        self,
        kind: ArrayType,
        source: "Buffer | None" = None,
        origin: "tuple[Call | None, int] | None" = None,
        constant: np.ndarray | None = None,
    ) -> None:
        self.type, self.source, self.origin, self.constant = kind, source, origin, constant
        self.stores: list[Store] = []


class Access(NamedTuple):
    """The entries start + offset + k·stride of a buffer, for k below `length`.

    A length of 0 means a single number.
    """

    buffer: Buffer
    start: int
    stride: int
    length: int
    offset: Scalar | None


class Store:
    """A write to memory. Its `op`, if any, combines the value with what is there."""

    __slots__ = ("access", "op", "value")

    def __init__(self, access: Access, value: Scalar, op: str | None) -> None:
        self.access, self.value, self.op = access, value, op


class Call:
    """A plain call of one function, a branch among several, or a loop over one.

    Attributes:
        arguments, results: The numbers and buffers that pass in and out, by slot.
        selector: For a branch, the index of the function to call.
        state: For a loop, the first slot of the arguments that each iteration's results replace.
    """

    def __init__(self, functions: Sequence[Any], arguments: dict[int, Scalar | Buffer]) -> None:
        self.functions, self.arguments = functions, arguments
        self.selector: Scalar | None = None
        self.state: int | None = None
        self.results: dict[int, Scalar | Buffer] = {}


class View(NamedTuple):
    """An array within a buffer, counted in entries. The `shift` is known only at run time."""

    buffer: Buffer
    start: int
    strides: Shape
    shift: Scalar | None = None


class Array:
    """An array in one or more forms: as `known` values, as a `view` of memory, or as `entries`.

    Attributes:
        entries: Scalars that broadcast to the shape. Along `axis`, each is a whole column.
        flat: For a wide array, one column of all its entries, in the order of the standard strides.
    """

    __slots__ = ("axis", "dtype", "entries", "flat", "known", "shape", "standard", "view")

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        entries: Any = None,
        axis: int | None = None,
        view: View | None = None,
        known: Any = None,
    ) -> None:
        self.shape, self.dtype, self.entries, self.axis = shape, dtype, entries, axis
        self.view, self.known, self.standard = view, known, list[Buffer]()
        self.flat: Scalar | None = None

    @classmethod
    def from_values(cls, value: ArrayLike, dtype: DTypeLike | None = None) -> "Array":
        """Return the array whose values are these constants."""
        known = np.asarray(value, dtype)
        return cls(known.shape, known.dtype, known=known)

    @property
    def type(self) -> ArrayType:
        return ArrayType(self.shape, self.dtype)

    @property
    def extent(self) -> Shape:
        """The shape, with 1 for the axes along which it is seen not to vary."""
        if self.entries is not None:
            return tuple(
                self.shape[k] if k == self.axis else n for k, n in enumerate(self.entries.shape)
            )
        strides = self.known.strides if self.view is None else self.view.strides
        return tuple(n if s or not n else 1 for n, s in zip(self.shape, strides, strict=True))


class Dataflow:
    """The loads, operations, stores and calls of one function.

    Its methods also convert arrays from one form to another.
    """

    def __init__(self, max_operations: int) -> None:
        self.build = Builder(max_operations)
        self._loads: dict[Access, Scalar] = {}
        self._reductions: dict[tuple[str, Scalar, int], Scalar] = {}
        self._constants: dict[Hashable, Buffer] = {}

    def columns(self, array: Array, axis: int | None) -> np.ndarray:
        """Return an array's entries as scalars, each of which is a whole column along `axis`.

        If `axis` is `None`, each is one number. Axes along which the array does not vary have
        length 1. An array that is held in another form may be stored and loaded again.
        """
        axis = None if axis is None or not array.shape or array.extent[axis] == 1 else axis
        if array.entries is not None and array.axis == axis:
            return array.entries
        shape = collapse(array.extent, axis)
        if math.prod(shape) > _MOST_COLUMNS:
            raise Unsupported("it holds an array with several long axes")
        if array.known is not None:
            return self._known_columns(array.known[tuple(map(slice, array.extent))], axis)
        view, length = self.view(array), 0 if axis is None else array.shape[axis]
        return _object_array(map(self.load, _column_accesses(view, shape, axis, length)), shape)

    def broadcast_columns(self, array: Array, axis: int | None) -> np.ndarray:
        """Return the `columns`, broadcast along the other axes."""
        shape = collapse(array.shape, axis)
        if math.prod(shape) > _MOST_COLUMNS:
            raise Unsupported("it holds an array with several long axes")
        return np.broadcast_to(self.columns(array, axis), shape)

    def _known_columns(self, values: np.ndarray, axis: int | None) -> np.ndarray:
        """Return the columns of a constant array."""
        if axis is None:
            return constants(self.build, values, values.dtype)
        rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        return _object_array(map(self.constant_column, rows), collapse(values.shape, axis))

    def constant_column(self, values: np.ndarray) -> Scalar:
        """Return a column of these values: a constant if all are equal, or else a load."""
        if values.tobytes() == values[:1].tobytes() * len(values):
            return self.build.constant(values[0], values.dtype)
        return self.load(Access(self._constant_buffer(values), 0, 1, len(values), None))

    def _constant_buffer(self, values: np.ndarray) -> Buffer:
        key = values.shape, values.dtype, values.tobytes()
        if key not in self._constants:
            self._constants[key] = Buffer(ArrayType(*key[:2]), constant=constant_block(values))
        return self._constants[key]

    def load(self, access: Access) -> Scalar:
        """Return the number or column at an access. Each is loaded only once."""
        dtype = access.buffer.type.dtype
        if access not in self._loads:
            operands = () if access.offset is None else (access.offset,)
            self._loads[access] = _special_scalar(
                "load", BYTE if dtype == BOOL else dtype, operands, access
            )
        return convert(self.build, self._loads[access], dtype)

    def store(self, access: Access, value: Scalar, op: str | None = None) -> None:
        """Add a store to a buffer. `op`, if any, combines the value with what is there."""
        self.build.count += 1
        stored = convert(self.build, value, BYTE) if value.dtype == BOOL else value
        access.buffer.stores.append(Store(access, stored, op))

    def reduction(self, op: str, column: Scalar, length: int) -> Scalar:
        """Return the number to which `op` reduces a column of this length."""
        key = op, column, length
        if key not in self._reductions:
            self._reductions[key] = _special_scalar("reduce", column.dtype, (column,), (op, length))
        return self._reductions[key]

    def view(self, array: Array) -> View:
        """Return an array's view of memory, and first store the array if it has none."""
        if array.view is None:
            extent = array.extent
            if array.known is not None:
                buffer = self._constant_buffer(array.known[tuple(map(slice, extent))])
                strides = standard_strides(extent)
            else:
                buffer, strides = Buffer(ArrayType(extent, array.dtype)), standard_strides(extent)
                compact = Array(extent, array.dtype, array.entries, array.axis)
                self.write(View(buffer, 0, strides), compact)
            strides = tuple(s if n > 1 else 0 for s, n in zip(strides, extent, strict=True))
            array.view = View(buffer, 0, strides)
        return array.view

    def write(self, target: View, array: Array) -> None:
        """Store an array's entries in a view of the same shape."""
        if is_wide(array.shape) and target.strides == standard_strides(array.shape):
            whole = Access(target.buffer, target.start, 1, math.prod(array.shape), target.shift)
            self.store(whole, self.flat(array))
            return
        axis = array.axis if array.axis is not None else loop_axis(array.shape)
        if array.entries is not None and axis is not None and array.entries.shape[axis] > 1:
            axis = None
        values, length = (
            self.broadcast_columns(array, axis),
            0 if axis is None else array.shape[axis],
        )
        for pair in zip(
            _column_accesses(target, values.shape, axis, length), values.flat, strict=True
        ):
            self.store(*pair)

    def copy(self, array: Array, axis: int | None) -> View:
        """Copy an array to a buffer of its own, in which `axis` is contiguous."""
        is_filled = math.prod(array.extent) == 1 and axis == loop_axis(array.shape)
        if is_wide(array.shape) and not is_filled:
            return View(self._copy_by_numpy(array, axis), 0, strides_along(array.shape, axis))
        view = View(Buffer(array.type), 0, strides_along(array.shape, axis))
        self.write(view, array)
        return view

    def _copy_by_numpy(self, array: Array, axis: int | None) -> Buffer:
        """Copy a wide array by a call to NumPy, so that `axis` is contiguous."""
        (buffer, start, strides, shift), (shape, dtype) = self.view(array), array.type
        order = sorted(range(len(shape)), key=lambda k: k == axis)
        transpose = functools.partial(copy_in_order, array.type, start, strides, order)
        if shift is None:
            shift = self.build.constant(0, np.dtype(np.int64))
        # A buffer of any shape can be passed as a long vector.
        whole = ArrayType((max(math.prod(buffer.type.shape), LONG),), dtype)
        result = ArrayType((math.prod(shape),), dtype)
        call = Call(
            [PythonCallback(transpose, [whole, ArrayType((), shift.dtype)], [result])],
            {0: buffer, 1: shift},
        )
        call.results[0] = result_buffer = Buffer(array.type, origin=(call, 0))
        return result_buffer

    def broadcast(self, array: Array, shape: Shape) -> Array:
        """Broadcast an array to a shape, along the axes where it does not vary."""
        if array.shape == shape:
            return array
        extent = array.extent or (1,) * len(shape)
        if math.prod(extent) == 1:
            return Array(shape, array.dtype, self.columns(array, None).reshape(extent))
        view = self.view(array)
        strides = tuple(s if n > 1 else 0 for s, n in zip(view.strides, extent, strict=True))
        return Array(shape, array.dtype, view=view._replace(strides=strides))

    def flat(self, array: Array) -> Scalar:
        """Return all of a wide array's entries as one column, in the standard order.

        An array that is seen not to vary along any axis gives a single number instead.
        """
        if math.prod(array.extent) == 1:
            return self.columns(array, None).item()
        if array.flat is None:
            array.flat = self.load(Access(self.buffer(array), 0, 1, math.prod(array.shape), None))
        return array.flat

    def from_flat(self, shape: Shape, column: Scalar) -> Array:
        """Return the wide array of this shape whose entries, in standard order, are `column`.

        The store that this adds is dead code unless something reads the array's memory.
        """
        kind = ArrayType(shape, column.dtype)
        array = array_in_buffer(buffer := Buffer(kind), kind)
        self.store(Access(buffer, 0, 1, math.prod(shape), None), column)
        array.flat = column
        return array

    def buffer(self, array: Array) -> Buffer:
        """Return a buffer that holds just this array, with the standard strides."""
        if not array.standard:
            is_whole = array.extent == array.shape
            view = self.view(array) if is_whole else None
            if view is None or not _is_standard(view, array.type):
                view = self.copy(array, loop_axis(array.shape))
            array.standard.append(view.buffer)
        return array.standard[0]

    def to_slots(self, array: Array) -> list[Any]:
        """List the values by which a call passes an array: its buffer if long, or its entries."""
        if array.type.is_long:
            return [self.buffer(array)]
        return list(self.broadcast_columns(array, None).flat) if array.type.slots else []

    def from_slots(self, kind: ArrayType, call: Call | None, first: int) -> Array:
        """Return the array that a call's results hold from the slot `first` on.

        Its parts are also recorded in `call.results`. If `call` is `None`, the slots are those
        of the function's own inputs.
        """
        parts: list[Any] = [
            Buffer(kind, origin=(call, slot))
            if kind.is_long
            else _special_scalar("slot", kind.dtype, (), (call, slot))
            for slot in range(first, first + kind.slots)
        ]
        if call is not None:
            call.results.update(enumerate(parts, first))
        return (
            array_in_buffer(parts[0], kind)
            if kind.is_long
            else Array(*kind, _object_array(parts, kind.shape))
        )


def array_in_buffer(buffer: Buffer, kind: ArrayType) -> Array:
    """Return the array in a buffer with the standard strides."""
    return Array(*kind, view=View(buffer, 0, standard_strides(kind.shape)))


def _is_standard(view: View, kind: ArrayType) -> bool:
    """Tell whether a view covers its whole buffer, with the standard strides."""
    wanted = zip(view.strides, standard_strides(kind.shape), kind.shape, strict=True)
    is_all = not view.start and view.shift is None and view.buffer.type.bytes == kind.bytes
    return is_all and all(own == usual or n == 1 for own, usual, n in wanted)


def _column_accesses(view: View, shape: Shape, axis: int | None, length: int) -> list[Access]:
    """List an access for each column of a view, or for each number if `axis` is `None`."""
    stride = 0 if axis is None else view.strides[axis]
    offsets = itertools.product(
        *([k * step for k in range(n)] for n, step in zip(shape, view.strides, strict=True))
    )
    return [Access(view.buffer, view.start + sum(o), stride, length, view.shift) for o in offsets]


def _special_scalar(
    op: str, dtype: np.dtype, operands: tuple[Scalar, ...], place: object
) -> Scalar:
    """Return a load, a reduction or a slot's number, whose details are kept in its `place`."""
    scalar = Scalar(op, dtype, operands)
    scalar.place = place
    return scalar


def _object_array(scalars: Iterable[Scalar], shape: Shape) -> np.ndarray:
    return np.array(list(scalars), object).reshape(shape)


# A body adds a function's work to a graph, and returns its outputs for some inputs.
Body = Callable[[Dataflow, list[Array]], list[Array]]
