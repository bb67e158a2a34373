"""A problem on one flat vector, as flows and steppings see it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from .._backend import Array, host_cached_property, if_needed, xp
from .._linalg.arrays import without_derivatives
from .functions import Functions, Values
from .graph import ProblemGraph, trace
from .large_constants import pass_large_constants
from .layout import Layout, PyTree, flatten
from .prefixes import broadcast_setting
from .problem import Problem, gather_numbers
from .traced import TracedFunctions

_STATIC = {"static": True}
_EPSILONS = {4: float(np.finfo(np.float32).eps), 8: float(np.finfo(np.float64).eps)}


class Duals(NamedTuple):
    """One multiplier for each equality in `g`, and for each inequality and bound in `h`."""

    g: Array
    h: Array


class Scaling(NamedTuple):
    """The factors that convert a scaled model's quantities to the user's.

    Attributes:
        variables: The scale of each variable.
        functions: The size of the objective, and then that of each constraint.
        limits: The model's `limits`, as the user gave them.
    """

    variables: Array
    functions: Array
    limits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A problem on one flat vector: minimise f subject to g = 0 and h ≤ 0, with `args` bound.

    Every array that it depends on is a pytree leaf.

    Attributes:
        functions: The objective and the constraints, without the bounds.
        limits: The bounds on the variables, with a row for each side that was given.
        start: The `x0` that was given, moved within the bounds.
        unit: The typical magnitude of each variable, which serves as its `size` while it is near
            zero or near its start.
        sides: -1 for the row of lower limits and 1 for that of upper limits.
        scaling: If the model is not in the user's units, the way back to them. See `rescaling`.
    """

    functions: Functions
    limits: Array
    start: Array
    unit: Array
    sides: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    x_layout: Layout = dataclasses.field(metadata=_STATIC)
    eq_layout: Layout = dataclasses.field(metadata=_STATIC)
    ineq_layout: Layout = dataclasses.field(metadata=_STATIC)
    maximize: bool = dataclasses.field(metadata=_STATIC)
    scaling: Scaling | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.unit.dtype

    @property
    def eps(self) -> float:
        return _EPSILONS[self.unit.dtype.itemsize]

    @property
    def count(self) -> int:
        """Return the number of constraints, without the bounds."""
        return self.eq_layout.size + self.ineq_layout.size

    @host_cached_property
    def signs(self) -> np.ndarray:
        """Return `sides` as a column, which broadcasts against `limits`."""
        return np.array(self.sides, self.dtype).reshape(-1, 1)

    @host_cached_property
    def lower(self) -> Array:
        return self.limits[0] if -1 in self.sides else xp.full_like(self.unit, -np.inf)

    @host_cached_property
    def upper(self) -> Array:
        return self.limits[-1] if 1 in self.sides else xp.full_like(self.unit, np.inf)

    @host_cached_property
    def is_free(self) -> Array:
        """Mark the variables that are not fixed by their bounds."""
        return self.lower < self.upper

    @host_cached_property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.count) < self.eq_layout.size

    @property
    def is_present(self) -> Array:
        """Mark the entries of `h` that are real constraints: all but the infinite bounds."""
        stated = np.ones(self.ineq_layout.size, bool)
        return xp.concatenate([stated, xp.isfinite(self.limits).ravel()])

    def values(self, x: Array) -> Values:
        """Return the objective and the constraints, with the bounds at the end of `h`."""
        f, g, h = self.functions(x)
        return Values(f, g, xp.concatenate([h, self.bound_values(x).ravel()]))

    def bound_values(self, x: Array) -> Array:
        """Return the bounds as inequalities, laid out like `limits`. An infinite one gives -1."""
        return xp.where(xp.isfinite(self.limits), self.signs * (x[None] - self.limits), -1)

    def bound_gradient(self, z: Array) -> Array:
        """Return the gradient of the bounds, weighted by their multipliers."""
        match self.sides:
            case (_, _):
                return z[1] - z[0]
            case (side,):
                return side * z[0]
        return xp.zeros_like(self.unit)

    def objective_gradient(self, x: Array) -> Array:
        return self.functions.evaluate(x).gradient

    def constraint_gradient(self, x: Array, duals: Duals) -> Array:
        """Return the gradient of the constraints and bounds, weighted by their multipliers."""
        stated, bounds = self.split(duals.h)
        held = self.bound_gradient(xp.where(xp.isfinite(self.limits), bounds, 0))
        return (
            self.functions.evaluate(x, xp.concatenate([duals.g, stated])).constraint_gradient + held
        )

    def balance_fixed_variables(self, x: Array, duals: Duals) -> Duals:
        """Set the multipliers of each fixed variable's bounds to balance the gradient there."""
        if len(self.sides) < 2:
            return duals
        stated, z = self.split(duals.h)

        def held() -> Array:
            found = self.functions.evaluate(x, xp.concatenate([duals.g, stated]))
            push = -self.signs * (found.gradient + found.constraint_gradient)[None]
            return xp.where(self.is_free[None], z, xp.maximum(push, 0))

        z = if_needed(~xp.all(self.is_free), held, z)
        return Duals(duals.g, xp.concatenate([stated, z.ravel()]))

    def with_unit(self, unit: Array) -> "Model":
        """Return a copy of the model with this `unit`. Nothing is rescaled."""
        return dataclasses.replace(self, unit=unit)

    def offset(self, x: Array) -> Array:
        """Return each variable, measured from zero or from its start, whichever is nearer."""
        return xp.where(xp.abs(x - self.start) < xp.abs(x), x - self.start, x)

    def size(self, x: Array) -> Array:
        """Return each variable's scale at `x`, which is the magnitude of its `offset`.

        The scale is never below the smaller of the variable's `unit` and max(|x|, 1).
        """
        return xp.maximum(xp.abs(self.offset(x)), xp.minimum(self.unit, xp.maximum(xp.abs(x), 1)))

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def constraint_multipliers(self, duals: Duals) -> Array:
        """Return the multipliers of the constraints in one vector, without those of the bounds."""
        return xp.concatenate([duals.g, self.split(duals.h)[0]])

    def split(self, entries: Array) -> tuple[Array, Array]:
        """Split an array that is laid out like `h` into inequalities and rows of bounds."""
        count = self.ineq_layout.size
        return entries[:count], entries[count:].reshape(self.limits.shape)


def read_start(x0: PyTree) -> PyTree:
    """Check `x0`, and return it as a pytree of real arrays."""

    def read(leaf: object) -> Array | np.ndarray:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"`x0` must hold real float32 or float64 numbers, but holds {leaf!r}.")
        return array

    x0 = read(x0) if isinstance(x0, np.ndarray | jax.Array) else gather_numbers(x0)
    x0 = jax.tree.map(read, x0)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("`x0` is empty. Give a starting value for each variable.")
    return x0


def dtype_of(x0: PyTree) -> np.dtype:
    """Return the widest float type in `x0`, or JAX's default if it holds only integers."""
    floats = [leaf.dtype for leaf in jax.tree.leaves(x0) if leaf.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(max(floats, default=float))
    if dtype.itemsize < 4:
        raise TypeError(f"`x0` is {dtype}, which is too coarse. Cast it to float32 or float64.")
    return dtype


def build_model(
    problem: Problem,
    x0: PyTree,
    args: tuple[object, ...],
    make_functions: Callable[[ProblemGraph, list[ArrayLike]], Functions] = TracedFunctions,
) -> tuple[Model, Array]:
    """Return the model of a problem, with units of 1, and its flat start.

    Both are in the user's units. `with_scale` converts them to those of the problem's `scale`.
    """
    graph, data = trace(problem, Layout.of(x0), dtype_of(x0), args)
    functions = make_functions(*pass_large_constants(graph, data))
    model, x = assemble_model(functions, graph.layouts, problem, x0, graph.x.dtype)
    # The type of these arrays decides whether NumPy or JAX runs the solver.
    library = jax.numpy if isinstance(functions, TracedFunctions) else np
    limits, start, unit, x = map(library.asarray, (model.limits, model.start, model.unit, x))
    return dataclasses.replace(model, limits=limits, start=start, unit=unit), x


def assemble_model(
    functions: Functions, layouts: list[Layout], problem: Problem, x0: PyTree, dtype: np.dtype
) -> tuple[Model, Array]:
    """Return a model with these functions and the problem's bounds, and its flat start."""
    x = flatten(x0, dtype)
    rows = {
        sign: broadcast_setting("bounds", side, x0, dtype, sign * np.inf)
        for sign, side in zip((-1, 1), problem.bounds, strict=True)
        if side is not None
    }
    limits = xp.stack(list(rows.values())) if rows else cast(Array, np.zeros((0, x.size), dtype))
    eq, ineq = layouts
    shapes = tuple(rows), Layout.of(x0), eq, ineq
    model = Model(functions, limits, x, xp.ones_like(x), *shapes, problem.maximize)
    return dataclasses.replace(model, start=without_derivatives(model.clip(x))), x


def flat_bounds(
    bounds: tuple[PyTree, PyTree], x0: PyTree, dtype: np.dtype, name: str = "bounds"
) -> tuple[Array, Array]:
    """Return the lower and upper bounds like the flat variables, with infinities for none."""
    lower, upper = bounds
    return (
        broadcast_setting(name, lower, x0, dtype, -np.inf),
        broadcast_setting(name, upper, x0, dtype, np.inf),
    )
