"""Tracing a problem's functions, once for all the executors."""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.typing import ArrayLike

from .._backend import xp
from .._checks import explain_trace_errors
from .._linalg.dense import MAX_ENTRYWISE_SIZE
from .._tracing.arguments import Key, join, split
from .._tracing.building import with_build_settings
from .._tracing.guards import guard_gradients
from .._tracing.jaxprs import Jaxpr, dtype_of, equations, is_real
from .._tracing.loops import hoist_indexing
from .._tracing.sanitising import clip_gathers, copy_constants
from .layout import Layout, PyTree, flatten
from .least_squares import LeastSquares, weighted_residuals
from .modes import Function, forms_jacobians, has_only_reverse_mode, make_differentiable
from .problem import Problem

# Programs are kept for this many problems.
KEPT_PROBLEMS = 64
# A trace is far lighter. It outlasts its programs, so that a new one solves the same problem.
_KEPT_TRACES = 16 * KEPT_PROBLEMS


@jax.tree_util.register_static
class ProblemGraph:
    """The objective and the constraints, as functions of the flat variables and of some data.

    Attributes:
        x, data: The shapes of the variables, and of the arrays in `args` and in the functions.
        captured: Values that the functions close over and an outer transformation is tracing. They
            end the data, so that derivatives reach them.
        jaxprs: The traces of the objective, equalities and inequalities. Each takes `(x, *data)`.
        residual_jaxpr: The like trace of the `weighted_residuals`, if the objective has them.
        has_products: Whether a product with the Hessian can be had without forming all of it.
        derived: A cache of the programs and analyses that have been made from the graph.
    """

    def __init__(
        self,
        x: ShapeDtypeStruct,
        data: list[ShapeDtypeStruct],
        jaxprs: list[Jaxpr],
        layouts: list[Layout],
        residual_jaxpr: Jaxpr | None = None,
    ) -> None:
        self.x, self.layouts, self.derived = x, layouts, dict[object, Any]()
        self.captured: list[Array] = [
            c for j in jaxprs for c in j.consts if isinstance(c, jax.core.Tracer)
        ]
        self.data = [*map(_shape_and_dtype, data), *map(_shape_and_dtype, self.captured)]
        self.jaxprs = [self._pass_captured(jaxpr) for jaxpr in jaxprs] if self.captured else jaxprs
        if self.captured and residual_jaxpr is not None:
            residual_jaxpr = self._pass_captured(residual_jaxpr)
        self.residual_jaxpr = residual_jaxpr
        functions = [make_differentiable(self._rewrite(jaxpr)) for jaxpr in self.jaxprs]
        self.parts = [jax.jit(function) for function in functions]
        self.has_products = not any(map(forms_jacobians, functions))
        self.equalities, self.count = layouts[0].size, layouts[0].size + layouts[1].size

    def _rewrite(self, jaxpr: Jaxpr) -> Jaxpr:
        """Return the same function in the form whose derivatives are safest and quickest."""
        # A small problem is dense, and its loops are unrolled in lanes.
        plain = hoist_indexing(jaxpr) if self.x.size > MAX_ENTRYWISE_SIZE else jaxpr
        return guard_gradients(clip_gathers(plain))

    @functools.cached_property
    @with_build_settings
    def residuals(self) -> Function | None:
        """Return the weighted residuals of a fit as a function of `(x, *data)`, or else `None`.

        Without a forward mode, their Jacobian would cost a gradient for each of them. Such a fit
        is better solved as any other problem is.
        """
        if self.residual_jaxpr is None:
            return None
        function = make_differentiable(jaxpr := self._rewrite(self.residual_jaxpr))
        is_costly = forms_jacobians(function) and has_only_reverse_mode(jaxpr)
        return None if is_costly else jax.jit(function)

    def _pass_captured(self, jaxpr: Jaxpr) -> Jaxpr:
        """Retrace a function so that it takes the `captured` values as its last arguments."""
        given = len(self.data) - len(self.captured)

        def function(x: Array, *data: Array) -> Array:
            passed = dict(zip(map(id, self.captured), data[given:], strict=True))
            consts = [passed.get(id(const), const) for const in jaxpr.consts]
            return jax.core.eval_jaxpr(jaxpr.jaxpr, consts, x, *data[:given])[0]

        return jax.make_jaxpr(function)(self.x, *self.data)

    def objective(self, x: Array, data: Sequence[ArrayLike]) -> Array:
        return self.parts[0](x, *data)[0]

    def constraints(self, x: Array, data: Sequence[ArrayLike]) -> Array:
        return xp.concatenate([part(x, *data) for part in self.parts[1:]])

    def jacobian_times(self, direction: Array, x: Array, data: Sequence[ArrayLike]) -> Array:
        """Return the constraints' Jacobian J times `direction`."""
        return jax.jvp(lambda x: self.constraints(x, data), (x,), (direction,))[1]

    def transpose_times(self, y: Array, x: Array, data: Sequence[ArrayLike]) -> Array:
        """Return Jᵀy."""
        return jax.vjp(lambda x: self.constraints(x, data), x)[1](y)[0]

    def hessian_times(
        self, direction: Array, x: Array, weight: Array, y: Array, data: Sequence[ArrayLike]
    ) -> Array:
        """Return the Hessian W of weight·f + y·c times `direction`."""

        def gradient(x: Array) -> Array:
            return weight * jax.grad(self.objective)(x, data) + self.transpose_times(y, x, data)

        return jax.jvp(gradient, (x,), (direction,))[1]


class _Variant(NamedTuple):
    """The conditions of a trace: which data are weakly typed, and the mesh of devices."""

    weak: tuple[bool, ...]
    mesh: jax.sharding.AbstractMesh


def trace(
    problem: Problem, layout: Layout, dtype: np.dtype, args: tuple
) -> tuple[ProblemGraph, list[ArrayLike]]:
    """Return the graph for variables of this layout, and its data.

    Every route gets the same graph, so what the functions close over is read once. The cache of
    `jit` would not do: it traces again under the settings with which a whole solve is compiled.
    """
    key, data = split((problem.objective, problem.eq, problem.ineq, args))
    types = [_shape_and_dtype(leaf) for leaf in data]
    signature = tuple((v.shape, v.dtype) for v in types), jax.dtypes.canonicalize_dtype(float)
    graphs = _graphs(key, signature, problem.maximize, layout, dtype)
    variant = _Variant(tuple(v.weak_type for v in types), jax.sharding.get_abstract_mesh())
    if variant not in graphs:
        known = (old for kind, old in [*graphs.items()] if _can_reuse(old, kind, variant))
        found = next(known, None) or _new_graph(key, types, problem.maximize, layout, dtype)
        graphs.setdefault(variant, found)
    graph = graphs[variant]
    _keep_programs(graph)
    return graph, [*data, *graph.captured]


@functools.lru_cache(_KEPT_TRACES)
def _graphs(*signature: Hashable) -> dict[_Variant, ProblemGraph]:
    """Return the cached dictionary of one problem's graphs, which the caller fills."""
    return {}


@functools.lru_cache(KEPT_PROBLEMS)
def _keep_programs(graph: ProblemGraph) -> object:
    """Mark the graph as recently used, so that its compiled programs are kept.

    When the returned token is evicted from this function's cache, `graph.derived` is
    cleared.
    """
    token = _Token()
    weakref.finalize(token, graph.derived.clear)
    return token


class _Token:
    """An object that can be weakly referenced, unlike a plain `object`."""


@with_build_settings
def _new_graph(
    key: Key, types: list[ShapeDtypeStruct], maximize: bool, layout: Layout, dtype: np.dtype
) -> ProblemGraph:
    """Trace the objective and the constraints, and negate an objective that is maximised."""
    x, layouts = ShapeDtypeStruct((layout.size,), dtype), list[Layout]()

    def part(index: int, x: Array, *data: Array) -> Array:
        *functions, args = join(key, list(data))
        name = ("objective", "eq", "ineq")[index]
        output = _call(name, functions[index], layout.unflatten(x), args)
        layouts.append(Layout.of(output))
        flat = jnp.asarray(flatten(output, dtype))
        return -flat if maximize and not index else flat

    def residuals(x: Array, *data: Array) -> Array:
        objective, *_, args = join(key, list(data))
        return weighted_residuals(objective, layout.unflatten(x), *args).astype(dtype)

    traces = (jax.make_jaxpr(functools.partial(part, index))(x, *types) for index in range(3))
    jaxprs = [copy_constants(jaxpr) for jaxpr in traces]
    is_fit = isinstance(join(key, list(types))[0], LeastSquares) and not maximize
    fit = copy_constants(jax.make_jaxpr(residuals)(x, *types)) if is_fit else None
    return ProblemGraph(x, types, jaxprs, layouts[1:], fit)


def _can_reuse(graph: ProblemGraph, traced: _Variant, wanted: _Variant) -> bool:
    """Tell whether a graph that was traced under one variant is also right for another."""
    # A Python number and an array's entry differ only in how they mix with another precision.
    fits_data = traced.weak == wanted.weak or _has_one_precision(graph)
    return fits_data and (traced.mesh.empty or traced.mesh == wanted.mesh)


def _has_one_precision(graph: ProblemGraph) -> bool:
    """Tell whether all the real values in the graph have the same float type."""
    operations = (equation for part in graph.jaxprs for equation in equations(part.jaxpr))
    variables = (v for equation in operations for v in (*equation.invars, *equation.outvars))
    return len({dtype_of(v) for v in variables if is_real(v)}) <= 1


def _shape_and_dtype(leaf: ArrayLike | ShapeDtypeStruct) -> ShapeDtypeStruct:
    if isinstance(leaf, ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    return ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _call(name: str, function: Callable[..., PyTree] | None, x: PyTree, args: tuple) -> PyTree:
    """Call one of the user's functions, and check what it returns."""
    if function is None:
        return np.zeros(() if name == "objective" else 0)
    if isinstance(function, LeastSquares):
        _require_signature("residuals", function.residuals, args)
    _require_signature(name, function, args)
    with explain_trace_errors(f"`{name}`"):
        output = function(x, *args)
    if output is None:
        raise TypeError(f"`{name}` returned None. Return its value.")
    for leaf in jax.tree.leaves(output):
        if not eqx.is_array_like(leaf) or jnp.result_type(leaf).kind in "bc":
            raise TypeError(
                f"`{name}` must return real numbers, but returned {leaf!r}. "
                "For a condition such as `a <= b`, return `a - b`."
            )
    if name == "objective" and Layout.of(output).size != 1:
        shapes = ", ".join(map(str, Layout.of(output).shapes))
        raise ValueError(
            f"`objective` must return one scalar, but returned the shape {shapes}. Sum it, perhaps."
        )
    is_sequence = type(output) in (list, tuple)
    return jnp.asarray(output) if is_sequence and all(map(_is_scalar, output)) else output


def _is_scalar(value: object) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def _require_signature(name: str, function: Callable[..., object], args: tuple) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args)
    except TypeError as error:
        raise TypeError(
            f"`{name}` is called as `{name}(x, *args)` with {len(args)} args, but takes "
            f"{signature}. Every function of the problem receives all of `args`."
        ) from error
