"""The statement of a problem."""

import numbers
import operator
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from .._checks import is_traced, require_function
from .prefixes import children, is_leaf, key_name

PyTree = Any


class Problem(eqx.Module):
    """A problem: minimise `objective` subject to `eq = 0`, `ineq <= 0` and `bounds`.

    Each function is called as `f(x, *args)`, and must be written in JAX.

    Args:
        objective: A function that returns a scalar. `None` asks only for a feasible point.
        eq: A function whose values must be zero. It returns a scalar, an array or any pytree.
        ineq: A function whose values must be at most zero, with results like those of `eq`.
        bounds: `(lower, upper)`, each broadcast against `x0`. `None` or an infinity means no bound.
            If `x0` is a dict, each side may be a dict that leaves keys out. A SciPy `Bounds` serves
            too.
        maximize: Maximise instead. The multipliers are then those of minimising `-objective`.
        scale: Each variable's typical size, broadcast against `x0` as a bound is. `None`, or a key
            that is left out, means 1. The solver and its tests then work on `x / scale`, and
            measure each function by its change over the scales. Results are in your own units.

    Raises:
        TypeError: If a function is not callable, `bounds` or `scale` holds anything but real
            numbers and `None`, or `maximize` is not a Boolean.
        ValueError: If `bounds` is not one pair, holds NaN, or has a lower bound above its upper, or
            if a scale is not finite and positive.

    Example:
        >>> area = fo.Problem(jnp.prod, eq=lambda x: x.sum() - 4, bounds=(0, None), maximize=True)
        >>> print(fo.solve(area, [1.0, 3.0]).x.round(3))
        [2. 2.]
    """

    objective: Callable[..., PyTree] | None
    eq: Callable[..., PyTree] | None
    ineq: Callable[..., PyTree] | None
    bounds: tuple[PyTree, PyTree]
    maximize: bool = eqx.field(static=True)
    scale: PyTree = None

    def __init__(
        self,
        objective: Callable[..., PyTree] | None,
        eq: Callable[..., PyTree] | None = None,
        ineq: Callable[..., PyTree] | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
        maximize: bool = False,
        scale: PyTree = None,
    ) -> None:
        if objective is not None:
            require_function("objective", objective, "lambda x: x @ x")
        for name, function in (("eq", eq), ("ineq", ineq)):
            if function is not None:
                require_function(name, function, "lambda x: [first(x), second(x)]")
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"`maximize` must be True or False, but is {maximize!r}.")
        self.objective = objective
        self.eq = eq
        self.ineq = ineq
        self.bounds = _read_bounds(bounds)
        self.maximize = bool(maximize)
        self.scale = _read_scale(scale)


def gather_numbers(tree: PyTree) -> PyTree:
    """Turn each list of numbers in a pytree, nested or not, into one array."""

    def gather(node: PyTree) -> PyTree:
        if not _is_numbers(node):
            return node
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)

    return jax.tree.map(gather, tree, is_leaf=_is_numbers)


def _is_numbers(node: object) -> bool:
    return _shape_of_numbers(node) is not None


def _shape_of_numbers(node: PyTree) -> tuple[int, ...] | None:
    """Return the shape of a rectangular nest of lists or tuples of numbers, or else `None`."""
    if type(node) not in (list, tuple) or not node:
        return None
    if all(_is_number(item, in_list=type(node) is list) for item in node):
        return (len(node),)
    inner, *others = {_shape_of_numbers(item) for item in node}
    return None if others or inner is None else (len(node), *inner)


def _is_number(item: object, in_list: bool) -> bool:
    """Tell whether an item of a list or tuple counts as a number, and not as an array."""
    # A tuple of arrays is a pytree, but `jit` turns Python numbers into weakly typed arrays.
    return isinstance(item, numbers.Number) or (
        getattr(item, "shape", None) == () and (in_list or getattr(item, "weak_type", False))
    )


def _read_bounds(bounds: PyTree) -> tuple[PyTree, PyTree]:
    """Check the user's `bounds`, and return the lower and the upper side as arrays or `None`."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        # SciPy's `Bounds` keeps a scalar as an array of one entry.
        bounds = tuple(np.reshape(v, ()) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    if isinstance(bounds, dict):
        key = next(iter(bounds), "name")
        raise ValueError(
            "`bounds` must be one pair `(lower, upper)`, and not a dict of pairs. Give each side a "
            f"dict, which may leave keys out: `({{{key!r}: low}}, {{{key!r}: high}})`. If you have "
            "`pairs = {name: (low, high)}`, pass "
            "`({k: v[0] for k, v in pairs.items()}, {k: v[1] for k, v in pairs.items()})`."
        )
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be one pair `(lower, upper)`, such as `([0, 0, 0], [1, 2, None])`. "
            "If you have a pair for each variable, pass `tuple(zip(*pairs))`."
        )
    if _resembles_pairs(bounds):
        fixed = list(bounds[0]) == list(bounds[1])
        warnings.warn(
            "`bounds` is read as `(lower, upper)`, and not as SciPy's pair for each variable"
            + (f", so this fixes x at {tuple(bounds[0])}" if fixed else "")
            + ". For pairs, pass `tuple(zip(*pairs))`. To silence this, pass two arrays.",
            stacklevel=6,
        )
    lower, upper = _read_side(bounds[0], -np.inf), _read_side(bounds[1], np.inf)
    if lower is not None and upper is not None and not is_traced((lower, upper)):
        _require_ordered(lower, upper)
    return lower, upper


def _resembles_pairs(bounds: PyTree) -> bool:
    """Tell whether the user may have meant `bounds` as a `(min, max)` for two variables.

    Both sides must be increasing pairs, and either both be tuples or share an entry.
    """

    def is_pair(side: PyTree) -> bool:
        if type(side) not in (tuple, list) or len(side) != 2:
            return False
        low, high = -np.inf if side[0] is None else side[0], np.inf if side[1] is None else side[1]
        return isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high

    if not all(map(is_pair, bounds)):
        return False
    return all(type(side) is tuple for side in bounds) or any(map(operator.eq, *bounds))


def _read_side(side: PyTree, absent: float) -> PyTree:
    """Return one side of the bounds as arrays, with the infinity `absent` for each inner `None`."""

    def check(where: str, array: np.ndarray) -> None:
        if np.any(is_bad := np.isnan(array) | (array == -absent)):
            raise ValueError(
                f"`bounds` holds a NaN, or {-absent} on the wrong side{_place(where, is_bad)}. "
                f"Use None or {absent} there for no bound."
            )

    return _read_numbers("bounds", side, absent, check)


def _read_scale(scale: PyTree) -> PyTree:
    """Check the user's `scale`, and return it as arrays, with 1 for each inner `None`."""

    def check(where: str, array: np.ndarray) -> None:
        if np.any(is_bad := ~((array > 0) & (array < np.inf))):
            raise ValueError(
                f"`scale` must be finite and positive, but is {array[is_bad][0]:g}"
                f"{_place(where, is_bad)}. Give the magnitude that the variable typically has."
            )

    return _read_numbers("scale", scale, 1.0, check)


def _read_numbers(
    name: str, given: PyTree, absent: float, check: Callable[[str, np.ndarray], None]
) -> PyTree:
    """Return a setting of the variables as arrays of floats, with `absent` for each inner `None`.

    `check` is called with the path and the values of each array that is not traced.
    """
    if given is None:
        return None
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()

    def read(path: KeyPath, leaf: PyTree) -> PyTree:
        if is_traced(leaf):
            return leaf
        if np.asarray(leaf).dtype.kind not in "fiu":
            raise TypeError(
                f"`{name}{keystr(path)}` must hold real numbers or None, but holds {leaf!r}."
            )
        check(keystr(path), array := np.asarray(leaf, float))
        return array

    filled = jax.tree.map(lambda v: absent if v is None else v, given, is_leaf=lambda v: v is None)
    return jax.tree.map_with_path(read, gather_numbers(filled))


def _place(where: str, is_bad: np.ndarray) -> str:
    """Name the first marked entry of the variables at the path `where`, if they have a name."""
    index = str(np.argwhere(is_bad)[0].tolist()) if is_bad.ndim else ""
    return f" for x{where}{index}" if where or index else ""


def _require_ordered(lower: PyTree, upper: PyTree, path: KeyPath = ()) -> None:
    """Refuse a lower bound above its upper bound.

    Either side may be a prefix of the other, or leave out keys that the other has.
    """
    where = keystr(path)
    mismatch = ValueError(
        f"The lower and upper `bounds` differ in shape{f' for x{where}' if where else ''}. "
        "Give each that of `x0`, or a scalar."
    )
    if lower is None or upper is None:
        return
    if not is_leaf(lower) or not is_leaf(upper):
        for step, low, high in _paired_children(lower, upper, mismatch):
            _require_ordered(low, high, path + step)
        return
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError as error:
        raise mismatch from error
    if np.any(is_crossed := np.asarray(lower > upper)):
        advice = "" if where else " For SciPy's pairs, pass `tuple(zip(*pairs))`."
        raise ValueError(
            f"`bounds` has a lower bound above its upper bound{_place(where, is_crossed)}: "
            f"{lower[is_crossed][0]:g} > {upper[is_crossed][0]:g}. The order is `(lower, upper)`, "
            f"each for all the variables.{advice}"
        )


def _paired_children(
    lower: PyTree, upper: PyTree, mismatch: ValueError
) -> list[tuple[KeyPath, PyTree, PyTree]]:
    """Return the parts that both sides of the bounds have, each after its step of the path."""
    if is_leaf(lower):
        return [(step, lower, high) for step, high in children(upper)[0]]
    if is_leaf(upper):
        return [(step, low, upper) for step, low in children(lower)[0]]
    (lows, structure), (highs, other) = children(lower), children(upper)
    if isinstance(lower, dict) or isinstance(upper, dict):
        named = {key_name(step[0]): high for step, high in highs}
        return [(step, low, named.get(key_name(step[0]))) for step, low in lows]
    if structure != other:
        raise mismatch
    return [(step, low, high) for (step, low), (_, high) in zip(lows, highs, strict=True)]
