"""Finding which arrays of a request vary over a batch."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._model.graph import ProblemGraph, trace
from .._model.layout import Layout, PyTree
from .._model.model import dtype_of
from . import sweeps
from .request import Request


class Batch(eqx.Module):
    """A request in two parts: the leaves with a leading batch axis, and the rest."""

    varying: Request
    shared: Request

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.varying)[0])

    def first_instance(self) -> tuple[Request, Request]:
        """Return the shared part, and the first instance's own."""
        return self.shared, jax.tree.map(lambda leaf: leaf[0, ...], self.varying)


def split_batch(request: Request, in_axes: PyTree) -> Batch:
    """Part a request into what varies over the batch, with its axis first, and the rest."""
    method: sweeps.Method = request.flow, request.stepping
    parameters = sweeps.find_parameters(method)
    if isinstance(in_axes, int) and _is_one_start(request, parameters):
        in_axes = None
    x0_axes, args_axes = _broadcast_axes(in_axes, (request.x0, request.args))
    x0, args = (
        _batch_first(name, axes, tree)
        for name, axes, tree in (("x0", x0_axes, request.x0), ("args", args_axes, request.args))
    )
    request = dataclasses.replace(request, x0=x0, args=args)
    x0_varies, args_vary = (
        jax.tree.unflatten(jax.tree.structure(tree), [axis is not None for axis in axes])
        for axes, tree in ((x0_axes, x0), (args_axes, args))
    )
    ranks = jax.tree.map(lambda leaf, varies: leaf.ndim - varies, x0, x0_varies)
    mask = jax.tree.map(lambda _: False, request)
    mask = dataclasses.replace(mask, x0=x0_varies, args=args_vary)
    if request.problem.bounds[0] is not None or request.problem.bounds[1] is not None:
        bounds_vary = tuple(_extra_axis(side, ranks) for side in request.problem.bounds)
        mask = eqx.tree_at(lambda mask: mask.problem.bounds, mask, bounds_vary)
    if request.warm is not None:
        is_batch = np.ndim(request.warm[2]) > 0
        warm_varies = jax.tree.map(lambda _: is_batch, request.warm)
        mask = dataclasses.replace(mask, warm=warm_varies)
    varying, shared = eqx.partition(request, mask)
    sizes = _sizes(varying)

    def count() -> int:
        first = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), varying)
        return _graph(eqx.combine(first, shared)).count

    parameters = sweeps.select_varying(parameters, set(sizes.values()), count)
    size = _one_size(sizes | {parameter.name: parameter.size for parameter in parameters})
    method, varies = sweeps.expand_for_batch(method, parameters, size)
    request, mask = (
        dataclasses.replace(tree, flow=flow, stepping=stepping)
        for tree, (flow, stepping) in ((request, method), (mask, varies))
    )
    return Batch(*eqx.partition(request, mask))


def _graph(request: Request) -> ProblemGraph:
    return trace(request.problem, Layout.of(request.x0), dtype_of(request.x0), request.args)[0]


def _is_one_start(request: Request, parameters: list[sweeps.Parameter]) -> bool:
    """Tell whether a batch varies only the method's parameters, so that `x0` is shared.

    That needs no `args`, an `x0` of vectors that the problem accepts whole, and a parameter
    that cannot be read as having an entry for each variable or constraint.
    """
    is_vector = all(leaf.ndim <= 1 for leaf in jax.tree.leaves(request.x0))
    if not parameters or request.args or not is_vector:
        return False
    try:
        graph = _graph(request)
    except (TypeError, ValueError, IndexError):
        return False
    return any(
        parameter.is_certain or parameter.size not in (graph.count, graph.x.size)
        for parameter in parameters
    )


def _broadcast_axes(in_axes: PyTree, trees: tuple[PyTree, PyTree]) -> list[list[int | None]]:
    """Return an axis for each leaf of `x0`, and for each leaf of `args`."""
    is_pair = isinstance(in_axes, tuple | list)
    try:
        prefixes = in_axes if is_pair else (in_axes, in_axes)
        return [_leaf_axes(prefix, tree) for prefix, tree in zip(prefixes, trees, strict=True)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`in_axes` {in_axes!r} does not match `(x0, args)`. Give an integer or None for each, "
            "such as `(None, 0)`, or one for each of the args, such as `(None, (0, None))`."
        ) from error


def _leaf_axes(prefix: PyTree, tree: PyTree) -> list[int | None]:
    axes: list[int | None] = []

    def extend(axis: PyTree, part: PyTree) -> None:
        axes.extend([None if axis is None else axis.__index__()] * len(jax.tree.leaves(part)))

    if not all(isinstance(axis, int | np.integer) for axis in jax.tree.leaves(prefix)):
        raise TypeError
    jax.tree.map(extend, prefix, tree, is_leaf=lambda axis: axis is None)
    return axes


def _batch_first(name: str, axes: list[int | None], tree: PyTree) -> PyTree:
    def move(leaf: PyTree, axis: int | None) -> PyTree:
        if axis is None:
            return leaf
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"`in_axes` batches `{name}` along axis {axis}, but it holds a value of shape "
                f"{np.shape(leaf)}. Stack one for each instance, or share it with None."
            )
        return leaf if axis == 0 else (jnp if is_traced(leaf) else np).moveaxis(leaf, axis, 0)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(move, leaves, axes))


def _extra_axis(side: PyTree, ranks: PyTree) -> PyTree:
    """Tell which bounds vary over the batch: those with more axes than their variables."""
    if side is None:
        return None
    try:
        return jax.tree.map(
            lambda bound, rank: bound.ndim > max(jax.tree.leaves(rank)), side, ranks
        )
    except ValueError as error:
        raise ValueError("`bounds` differ from `x0` in structure. Give them its own.") from error


def _sizes(varying: Request) -> dict[str, int]:
    return {
        jax.tree_util.keystr(path).lstrip("."): len(leaf)
        for path, leaf in jax.tree.leaves_with_path(varying)
    }


def _one_size(sizes: dict[str, int]) -> int:
    """Return the batch size on which all the `sizes` agree, or raise `ValueError`."""
    if not sizes:
        raise ValueError(
            "`in_axes` batches nothing. Batch `x0`, `args`, `bounds` or a parameter of the flow, "
            "or use `solve`."
        )
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The batch sizes differ: {sizes}. Make them equal, or share what is common with None "
            "in `in_axes`: `in_axes=(None, 0)` shares the start."
        )
    if not (size := max(sizes.values())):
        raise ValueError("The batch is empty. Give `x0` or `args` at least one instance.")
    return size
