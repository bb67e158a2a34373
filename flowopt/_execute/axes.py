"""Finding which arrays of a request vary over a batch."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from .._checks import is_traced
from .._model.graph import ProblemGraph, trace
from .._model.layout import Layout, PyTree
from .._model.model import dtype_of
from .._model.prefixes import child_names, key_name, match_prefix, require_known_keys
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
        bounds_vary = tuple(_extra_axis("bounds", side, ranks) for side in request.problem.bounds)
        mask = eqx.tree_at(lambda mask: mask.problem.bounds, mask, bounds_vary)
    if request.problem.scale is not None:
        scale_varies = _extra_axis("scale", request.problem.scale, ranks)
        mask = eqx.tree_at(lambda mask: mask.problem.scale, mask, scale_varies)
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
    """Return an axis for each leaf of `x0`, and for each leaf of `args`.

    A dict by itself names entries of the dicts in `args`, and shares the start.
    """
    x0, args = trees
    prefixes = (None, in_axes) if isinstance(in_axes, dict) else in_axes
    prefixes = prefixes if isinstance(prefixes, tuple | list) else (prefixes, prefixes)
    mismatch = (
        f"`in_axes` {in_axes!r} does not match `(x0, args)`. Give an integer or None for each, "
        "such as `(None, 0)`, or one for each of the args, such as `(None, (0, None))`. To vary "
        "one entry of a dict in `args`, name it: `in_axes={'load': 0}`."
    )
    is_whole = all(isinstance(axis, int | np.integer) for axis in jax.tree.leaves(prefixes))
    if len(prefixes) != 2 or not is_whole:
        raise ValueError(mismatch)
    try:
        of_args = _axes_by_key(prefixes[1], args) if isinstance(prefixes[1], dict) else prefixes[1]
        return [_leaf_axes(prefixes[0], "x0", x0), _leaf_axes(of_args, "args", args)]
    except ValueError as error:
        raise ValueError(f"{error} {mismatch}") from None


def _axes_by_key(axes: dict, args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """Return the axes for each of the `args`, from a dict that names entries of any of them."""
    keys = [child_names(arg) for arg in args]
    require_known_keys("in_axes", axes, "args", [key for own in keys for key in own])
    return tuple({key: axes[key] for key in own if key in axes} or None for own in keys)


def _leaf_axes(prefix: PyTree, name: str, tree: PyTree) -> list[int | None]:
    return [
        None if axis is None else axis.__index__()
        for _, axis, part in match_prefix("in_axes", prefix, name, tree)
        for _ in jax.tree.leaves(part)
    ]


def _batch_first(name: str, axes: list[int | None], tree: PyTree) -> PyTree:
    def move(place: tuple[KeyPath, PyTree], axis: int | None) -> PyTree:
        path, leaf = place
        if axis is None:
            return leaf
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            by_key = " To vary only some entries of a dict, name them: `in_axes={'load': 0}`."
            raise ValueError(
                f"`in_axes` batches `{name}{keystr(path)}` along axis {axis}, but it holds a value "
                f"of shape {np.shape(leaf)}. Stack one for each instance, or share it with None."
                + by_key
                * any(key_name(key) is not None for key in path)
            )
        return leaf if axis == 0 else (jnp if is_traced(leaf) else np).moveaxis(leaf, axis, 0)

    places, structure = jax.tree.flatten_with_path(tree)
    return jax.tree.unflatten(structure, map(move, places, axes))


def _extra_axis(name: str, setting: PyTree, ranks: PyTree) -> PyTree:
    """Tell which bounds or scales vary over a batch: those with more axes than their variables."""
    varies = {
        tuple(map(_step, path)): value.ndim > max(jax.tree.leaves(rank), default=value.ndim)
        for path, value, rank in match_prefix(name, setting, "x0", ranks)
        if value is not None
    }
    return jax.tree.map_with_path(lambda path, _: varies[tuple(map(_step, path))], setting)


def _step(key: object) -> object:
    """Return a step of a path in a form that is the same for a dict's key and a field's name."""
    return key if (name := key_name(key)) is None else name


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
