"""The key of a request, which says all that its solve computes, without tracing the solver.

flowopt's own classes are described by their names and fields. The user's code is described by its
jaxprs. Arrays and floats are inputs of the compiled code, so only their types count.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._flows.base import Flow
from .._flows.field import At, FieldFlow
from .._model.graph import trace as trace_problem
from .._model.layout import Layout, PyTree
from .._model.model import Model, build_model, dtype_of
from .._model.problem import Problem
from .._tracing.arguments import join, split
from .._tracing.building import call_with_build_settings
from .._tracing.jaxprs import Jaxpr
from .digest import PACKAGES, Digest
from .names import Uncacheable, full_name

if TYPE_CHECKING:
    from .._execute.request import Request

# The solver sees these fields of a problem only through the jaxprs of its graph.
_IN_THE_GRAPH = ("objective", "eq", "ineq")
# These fields hold pytrees of the user's, of which the solver calls nothing.
_LIKE_X = ("bounds", "interior", "scale", "warm", "x0")
# The name of the field that holds a function is its role, which says how the solver calls it.
_OF_A_NUMBER = ("eps", "r", "s", "tau", "temperature", "tolerance")
_ELEMENTWISE = ("barrier", "penalty", "phi", "theta")
# The methods that a user's flow may define, with the names of their arguments after `self`.
_FLOW_METHODS = {
    "merit": "f g h p",
    "schedule": "t",
    "initial": "f g h",
    "rates": "f g h p",
    "update": "f g h p",
}
_FIELD_METHODS = {"start": "at"} | dict.fromkeys(
    ("velocity", "multipliers", "admits", "reset"), "t at p"
)


class RequestKey:
    """The hash of a request. Making it raises `Uncacheable`, or whatever the user's code raises.

    Attributes:
        digest: The hash of what the request computes.
        graph: The traces of the problem's functions.
        structures: The user's pytrees of which a solution is made.
        has_user_code: Whether tracing the solver runs Python of the user's, besides the graph's.
    """

    def __init__(
        self,
        request: "Request",
        scope: Callable[[], AbstractContextManager[object]],
        traces_rules: bool = True,
    ) -> None:
        """Walk the request. Any code that the solver would trace again is traced in `scope()`."""
        if not jax.sharding.get_abstract_mesh().empty:
            raise Uncacheable("a mesh of devices is set")
        layout, dtype = Layout.of(request.x0), dtype_of(request.x0)
        self.graph = trace_problem(request.problem, layout, dtype, request.args)[0]
        layouts = [layout, *self.graph.layouts]
        self.structures = [part.structure for part in layouts]
        self._request, self._input_count, self._user_nodes = request, 0, list[object]()
        self.digest, self.has_user_code = Digest(traces_rules), False
        with scope():
            call_with_build_settings(self._add_request, layouts)
        self.has_user_code |= self.digest.has_rules
        # A value that was wrongly taken for an input would be left out of the key.
        if self._input_count != len(split(request)[1]):
            raise Uncacheable("its inputs cannot be told from its options")

    def _add_request(self, layouts: Sequence[Layout]) -> None:
        """Hash the problem's jaxprs, the variables' and constraints' `layouts`, and each field."""
        self.digest.add(self.graph.jaxprs, self.graph.residual_jaxpr)
        for structure, shapes in layouts:
            # Results bear these names, and a warm start is matched by them.
            names = _leaf_paths(structure.unflatten(range(structure.num_leaves)))
            self.digest.add(self._describe_structure(structure), names, shapes)
        self._add(self._request, "", False)

    def _add(self, value: Any, role: str, is_static: bool) -> None:
        """Hash a part of the request, which lies in a field that is called `role`.

        In a field that `is_static`, arrays and floats are constants of the code, and not inputs.
        """
        kind = type(value)
        if not is_static and _is_data(value, role in _LIKE_X):
            self._add_data(value)
        elif isinstance(value, Flow) and not full_name(kind):
            self._add_users_flow(value, is_static)
        elif dataclasses.is_dataclass(value) and full_name(kind, PACKAGES):
            self.digest.add(kind)
            self._add_fields(value, kind, role, is_static)
        elif callable(value) and not _is_library_function(value):
            self._add_function(value, role, is_static)
        elif kind in (tuple, list, dict):
            self.digest.add(kind.__name__, sorted(value) if kind is dict else len(value))
            for part in jax.tree.leaves(value, is_leaf=lambda part: part is not value):
                self._add(part, role, is_static)
        elif isinstance(value, tuple) and full_name(kind):
            self.digest.add(kind)
            # A tuple of ours without leaves is registered as static.
            for part in value:
                self._add(part, role, is_static or not jax.tree.leaves(value))
        else:
            self.digest.add(value)

    def _add_fields(self, value: Any, kind: type, role: str, is_static: bool) -> None:
        """Hash those of a value's fields that the class `kind` declares."""
        for field in (field for field in dataclasses.fields(kind) if field.compare):
            part, name = getattr(value, field.name), field.name
            if isinstance(value, Problem) and name in _IN_THE_GRAPH:
                self._add_problem_function(part)
                continue
            if value is self._request and name == "args":
                self._add_inputs(part)
                continue
            # A wrapper such as `Capped` calls its function as it is called itself.
            keeps_role = callable(value) or role == "events"
            own_role = role if keeps_role else name
            self._add(part, own_role, is_static or field.metadata.get("static", False))

    def _add_problem_function(self, function: object) -> None:
        """Hash what the graph may not show of a problem's function: any options of our classes."""
        for kind in _own_classes(function):
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            options = (field.name for field in fields if field.metadata.get("static"))
            self.digest.add(kind, [getattr(function, name) for name in options])
        self.digest.add(function is None)
        self._add_inputs(function)

    def _add_data(self, tree: PyTree) -> None:
        """Hash a pytree of inputs. Bounds are matched to variables by the names of its parts."""
        self.digest.add(self._describe_structure(jax.tree.structure(tree)), _leaf_paths(tree))
        self._add_inputs(tree)

    def _add_inputs(self, tree: PyTree) -> None:
        """Hash the types of the arrays and floats in a pytree, which the code takes as inputs."""
        inputs = split(tree)[1]
        self.digest.add([*map(jax.typeof, inputs)])
        self._input_count += len(inputs)

    def _describe_structure(self, structure: PyTreeDef) -> list[object]:
        """Describe a pytree's structure. A user's node is only told apart from the other nodes."""
        if (node := structure.node_data()) is None:
            return ["leaf"]
        is_plain = node[0] in (tuple, list, types.NoneType)
        is_plain |= node[0] is dict and all(type(key) in (str, int) for key in node[1])
        if not is_plain and node not in self._user_nodes:
            self._user_nodes.append(node)
        kinds = [kind.__name__ for kind in (tuple, list, dict) if issubclass(node[0], kind)]
        return [
            kinds,
            [node[1]] if is_plain else self._user_nodes.index(node),
            *map(self._describe_structure, structure.children()),
        ]

    def _add_function(self, function: Callable[..., object], role: str, is_static: bool) -> None:
        """Hash the jaxprs of a user's function, on each kind of argument that the solver passes."""
        # The solver tests for its own classes, and `MultiplierFlow` looks for a `_conjugate`.
        if _own_classes(function) or hasattr(function, "_conjugate"):
            raise Uncacheable("the solver may look into a function's class")
        request, number = self._request, self._zeros()
        equalities, inequalities = (self._zeros(layout.size) for layout in self.graph.layouts)
        sides = sum(side is not None for side in request.problem.bounds)
        with_bounds = self._zeros(inequalities.size + sides * self.graph.x.size)
        x = jax.tree.map(lambda leaf: self._zeros(*leaf.shape), request.x0)
        if role in _OF_A_NUMBER:
            calls: list[tuple[object, ...]] = [(number,)]
        elif role in _ELEMENTWISE:
            calls = [(number,), (equalities,), (inequalities,), (with_bounds,)]
        elif role == "step_sizes":
            function, calls = _called_as_by_euler(function), [(np.zeros((), int),)]
        elif role == "G":
            calls = [(equalities, with_bounds)]
        elif role == "events":
            calls = [(number, x, *request.args)]
        else:
            raise Uncacheable(f"it is not known how `{role}` is called")
        if is_static:
            # A partial is no pytree, so the function's arrays become constants of the trace.
            function = functools.partial(function)
        self._add_inputs(function)
        for arguments in calls:
            self._add_trace(lambda function, *given: function(*given), function, *arguments)

    def _add_users_flow(self, flow: Flow, is_static: bool) -> None:
        """Hash a user's subclass: what it inherits from flowopt, and the jaxprs of the rest."""
        bases, fields = _own_classes(flow), dataclasses.fields(flow)
        methods = _FLOW_METHODS | (_FIELD_METHODS if isinstance(flow, FieldFlow) else {})
        inherited = [field.name for field in dataclasses.fields(bases[0])]
        defined = _users_attributes(flow) - set(inherited)
        replaced = {name for name in defined if hasattr(bases[0], name)}
        # The traits, which are hashed, hold the value of `exact`.
        if replaced - {*methods, "exact"}:
            raise Uncacheable("a flow replaces private parts of its base")
        has_one_base = all(issubclass(bases[0], kind) for kind in bases)
        has_base_fields_first = [field.name for field in fields[: len(inherited)]] == inherited
        if is_static or not has_one_base or not has_base_fields_first:
            raise Uncacheable("a flow's inputs are not in the order of its base's")

        self.digest.add(bases, flow._traits, [field.metadata.get("static") for field in fields])
        self._add_fields(flow, bases[0], "", False)
        added = (field for field in fields[len(inherited) :] if not field.metadata.get("static"))
        self._add_inputs([getattr(flow, field.name) for field in added])

        number = self._zeros()
        _, (model, x, flow, parameters) = _trace(_fit_flow, self._request, flow, number)
        values = jax.eval_shape(Model.values, model, x)
        given = {"t": number, "p": parameters, **values._asdict()}
        for name in sorted(defined & set(methods)):
            self.digest.add(name)
            self._add_trace(_call_method, flow, name, methods[name], model, x, given)

    def _add_trace(self, function: Callable[..., object], *arguments: object) -> None:
        """Hash a function's jaxpr on these arguments, and the parts of its result that it omits."""
        self.has_user_code = True
        jaxpr, results = _trace(function, *arguments)
        (structure, static_leaves), _ = split(jax.tree.map(_as_zeros, results))
        self.digest.add(jaxpr, self._describe_structure(structure), static_leaves)

    def _zeros(self, *shape: int) -> np.ndarray:
        """Return a stand-in for an array of the solve's dtype, which takes no memory."""
        return np.broadcast_to(np.zeros((), self.graph.x.dtype), shape)


def _own_classes(value: object) -> list[type]:
    """Return those of flowopt's classes of which the value is an instance, the nearest first."""
    return [kind for kind in type(value).__mro__ if full_name(kind)]


def _users_attributes(flow: Flow) -> set[str]:
    """Return the names of a flow's fields, and of all that the user's classes define."""
    users_classes = (kind for kind in type(flow).__mro__ if not full_name(kind))
    names = {name for kind in users_classes for name in vars(kind)}
    # A field that holds a function replaces a method too, though no class has it.
    names |= {field.name for field in dataclasses.fields(flow)}
    return {name for name in names if not name.startswith("__") and name != "_abc_impl"}


def _leaf_paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _is_library_function(function: object) -> bool:
    """Tell whether a function is from a package whose version is in the key."""
    return isinstance(function, types.FunctionType) and bool(full_name(function, PACKAGES))


def _is_data(value: object, may_be_pytree: bool) -> bool:
    """Tell whether a value is an input of the compiled code, or else a pytree of nothing else."""
    (structure, leaves), inputs = split(value)
    return 0 < len(inputs) == len(leaves) and (may_be_pytree or structure.node_data() is None)


def _as_zeros(leaf: object) -> object:
    """Replace a shape by an array, which `split` takes for an input. Leave any other leaf."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape)
    return leaf


def _trace(function: Callable[..., object], *arguments: object) -> tuple[Jaxpr, PyTree]:
    """Return a function's jaxpr and results, with the arrays of both as inputs and outputs."""
    key, inputs = split(jax.tree.map(_as_zeros, arguments))
    keys = []

    def flat(*inputs: jax.Array) -> list[jax.Array]:
        static, outputs = split(function(*join(key, [*inputs])))
        keys.append(static)
        return outputs

    jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*inputs)
    return jaxpr, join(keys[0], shapes)


def _called_as_by_euler(step_sizes: Callable[[jax.Array], object]) -> Callable[..., object]:
    """Return step sizes as a pytree that calls them as `Euler` does: on a float, or else an int."""

    def call(step_sizes: Callable[[jax.Array], object], index: jax.Array) -> object:
        try:
            return step_sizes(index.astype(float))
        except (TypeError, IndexError):
            return step_sizes(index)

    return jax.tree_util.Partial(call, step_sizes)


def _fit_flow(request: "Request", flow: Flow, t: jax.Array) -> tuple[object, ...]:
    """Return the model, a point, the flow that is fitted to them, and its parameters."""
    model, x = build_model(request.problem, request.x0, request.args)
    flow = flow._prepare(model, x)
    parameters = flow._parameters(t, flow._start(model, x, None))
    return model, x, flow, flow._shown(parameters) if isinstance(flow, FieldFlow) else parameters


def _call_method(
    flow: Flow, name: str, signature: str, model: Model, x: jax.Array, given: dict[str, object]
) -> object:
    """Call a flow's method on the arguments that the words of its `signature` name."""
    arguments = (At(model, x) if word == "at" else given[word] for word in signature.split())
    return getattr(flow, name)(*arguments)
