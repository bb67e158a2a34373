"""Turning a run's points into the fields that users see, and its records into trajectories.

A program leaves each record as it was written. Putting it in order is done outside our own machine
code: in NumPy for concrete values, where it costs only the rows that were used, or else by XLA.
"""

import dataclasses
from typing import Any, Literal, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, is_jax, map_and_stack, xp
from .._model.model import Model
from .._solution import SMOOTH_FIELDS, Multipliers, Solution, Stages, Trajectory
from .._stepping.recorder import Record
from .._stepping.run import Observation
from .answers import in_user_units

Kind = Literal["steps", "samples", "stages", "crossings"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class UnreadPath:
    """A record that stands in a `Solution` for the trajectory that it will become.

    Attributes:
        model: Only as much of the model as converts a point to the user's units and structure.
        fractions: Where the values between the saved steps lie within them.
        most: The number of given times, if the record is of samples.
    """

    record: Record
    model: Model
    kind: Kind = dataclasses.field(metadata={"static": True})
    fractions: tuple[float, ...] = dataclasses.field(metadata={"static": True})
    most: int | None = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        record: Record,
        model: Model,
        kind: Kind,
        fractions: tuple[float, ...] = (),
        most: int | None = None,
    ) -> Self:
        unused = ["functions", "start", "unit", *["limits"] * (model.scaling is None)]
        dropped: dict[str, Any] = dict.fromkeys(unused)
        return cls(record, dataclasses.replace(model, **dropped), kind, fractions, most)

    def read(self) -> Trajectory:
        """Return the trajectory, or a batch of them.

        The record's first entry is no stage or crossing. Its last is no sample, but pads them.
        """
        first = int(self.kind in ("stages", "crossings"))
        points, steps, length = self.record.read(first, self.most)
        fields = path_fields(*self._unscale(points), length - (self.kind == "samples"))
        if self.kind in ("samples", "crossings"):
            return Trajectory(**fields)
        if self.kind == "stages":
            assert points.work is not None
            work = xp.moveaxis(points.work.astype(np.int32), -1, 0)
            counts = dict(zip(("steps", "evaluations", "hessians"), work, strict=True))
            return Stages(**fields, **counts)
        between = None
        if points.between is not None:
            inner = user_fields(*self._unscale(points._replace(**points.between._asdict())))
            inner |= {"merit": points.between.merit, "kkt_error": points.between.kkt_error}
            between = {name: inner[name] for name in SMOOTH_FIELDS if inner[name] is not None}
        return Trajectory(**fields, _steps=steps, _between=between, _shares=self.fractions)

    def _unscale(self, points: Observation) -> tuple[Model, Observation]:
        """Return a model and points for `user_fields`, which cannot take a batch of scales."""
        model, points = self.model, points._replace(between=None)
        if model.scaling is None or points.t.ndim == 1:
            return model, points
        if len(points.t):
            points = map_and_stack(lambda own: in_user_units(*own), (model, points), points.t)
        return dataclasses.replace(model, scaling=None), points


def is_unread(node: object) -> bool:
    return isinstance(node, UnreadPath)


def read_paths(solution: Solution) -> Solution:
    """Return a solution, or a batch of them, with a trajectory for each `UnreadPath`."""
    return solution._map_records(lambda path: path.read() if isinstance(path, UnreadPath) else path)


def read_paths_on_host(solution: Solution) -> Solution:
    """Do the work of `read_paths` in NumPy for a concrete solution, and return JAX's arrays."""

    def read(path: Trajectory | UnreadPath) -> Trajectory:
        if not isinstance(path, UnreadPath):
            return path
        found = jax.tree.map(np.asarray, path).read()
        # Samples have the same shapes in every call, and `jit` moves small arrays far sooner.
        return _to_jax_arrays(found) if path.kind == "samples" else jax.device_put(found)

    return solution._map_records(read)


@jax.jit
def _to_jax_arrays(path: Trajectory) -> Trajectory:
    """Return a path of NumPy's arrays as JAX's. Each new set of shapes is compiled."""
    return path


def path_fields(model: Model, points: Observation, length: Array) -> dict[str, Any]:
    """Convert a stack of saved points to the fields of a `Trajectory`."""
    assert points.evaluations is not None
    evaluations = xp.where(points.evaluations > 0, points.evaluations, 0).astype(np.int32)
    own = {"merit": points.merit, "kkt_error": points.kkt_error, "_evaluations": evaluations}
    return user_fields(model, points) | own | {"length": length.astype(np.int32)}


def user_fields(model: Model, point: Observation) -> dict[str, Any]:
    """Convert an observation, or a stack of them, to the fields of a `Solution`.

    Vectors regain the user's units and structure, and a maximised objective regains its sign.
    """
    point = in_user_units(model, point)
    count, size = model.ineq_layout.size, point.x.shape[-1]
    h = point.duals.h
    sides = {
        side: h[..., count + row * size : count + (row + 1) * size]
        for row, side in enumerate(model.sides)
    }
    # The zeros of absent bounds would be a third of a batch's paths. As a view they take no memory.
    broadcast = jnp.broadcast_to if is_jax(point.x) else np.broadcast_to
    zeros = cast(Array, broadcast(np.zeros((), point.x.dtype), point.x.shape))
    lower, upper = (sides.get(side, zeros) for side in (-1, 1))
    values = point.f, point.lower_bound, point.upper_bound
    f, *bounds = (-values[0], -values[2], -values[1]) if model.maximize else values
    return {
        "t": point.t,
        "x": model.x_layout.unflatten(point.x),
        "objective": f,
        "multipliers": Multipliers(
            model.eq_layout.unflatten(point.duals.g),
            model.ineq_layout.unflatten(h[..., :count]),
            model.x_layout.unflatten(lower),
            model.x_layout.unflatten(upper),
        ),
        "residuals": point.residuals,
        "parameters": point.parameters,
        "lower_bound": bounds[0],
        "upper_bound": bounds[1],
    }
