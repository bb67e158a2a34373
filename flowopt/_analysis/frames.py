"""Solutions and trajectories as pandas data frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced
from .._model.layout import PyTree
from .._model.names import named_entries
from .._termination.status import Status

if TYPE_CHECKING:
    import pandas as pd

    from .._solution import Solution, Trajectory

Columns = dict[str, np.ndarray]


def make_frame(columns: Mapping[str, ArrayLike]) -> "pd.DataFrame":
    """Return a data frame with these columns, or raise `ImportError` without pandas."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            '`to_frame` needs pandas: run `pip install ".[notebook]"` in the checkout.'
        ) from error
    return pd.DataFrame(columns)


def solution_frame(solution: "Solution") -> "pd.DataFrame":
    """Return a frame with a row for each instance of a batch, or with one for a single solution."""
    _require_values(solution)
    shape = np.shape(solution.success)
    status = np.array([Status(code).name for code in np.ravel(solution.status)], str)
    fields = {name: getattr(solution, name) for name in ("success", "steps", "evaluations")}
    columns = _columns(solution, {"status": status.reshape(shape), **fields}, len(shape))
    # With one axis, the frame's own index numbers the runs.
    return make_frame(_run_indices(shape, 1) | columns if len(shape) > 1 else columns)


def trajectory_frame(path: "Trajectory") -> "pd.DataFrame":
    """Return a frame with a row for each real point. A batch's runs follow each other."""
    _require_values(path)
    shape, length = np.shape(path.t), np.asarray(path.length)
    names = "kkt_error", "merit", "steps", "evaluations", "hessians"
    columns = _columns(path, {name: getattr(path, name, None) for name in names}, len(shape))
    # `evaluate` at one time gives a trajectory without an axis for the time.
    count = shape[-1] if len(shape) > length.ndim else 1
    is_real = (np.arange(count) < length[..., None]).ravel()
    columns = _run_indices(length.shape, count) | columns
    return make_frame({name: values[is_real] for name, values in columns.items()})


def _require_values(record: "Solution | Trajectory") -> None:
    if is_traced(record):
        raise TypeError("`to_frame` needs values, which `jit` and `vmap` lack. Call it outside.")


def _run_indices(shape: tuple[int, ...], repeats: int) -> Columns:
    """Return the index of each row's run, with a column for each axis of the batch."""
    names = ["run"] if len(shape) == 1 else [f"run[{axis}]" for axis in range(len(shape))]
    return {name: np.repeat(v, repeats) for name, v in zip(names, np.indices(shape), strict=True)}


def _columns(
    record: "Solution | Trajectory", own_fields: dict[str, PyTree], batch_axes: int
) -> Columns:
    """Return a column for each number in the fields that all records share, and in `own_fields`."""

    def entries(trees: Mapping[str, PyTree], prefix: str = "") -> Columns:
        columns: Columns = {}
        for name, tree in trees.items():
            columns |= named_entries(prefix + name, tree, "dotted", batch_axes)
        return columns

    bounds = {"lower_bound": record.lower_bound, "upper_bound": record.upper_bound}
    fields = {"objective": record.objective, **own_fields, **record.residuals._asdict(), **bounds}
    results = entries(fields) | entries(record.multipliers._asdict(), "multipliers.")
    taken = {"run", "t", *results}

    # Variables and parameters go by the user's names alone, unless those would hide a column.
    variables = entries({"": record.x})
    if not all(name[:1].isidentifier() for name in variables) or variables.keys() & taken:
        variables = entries({"x": record.x})
    parameters = entries(record.parameters)
    if parameters.keys() & {*taken, *variables}:
        parameters = entries(record.parameters, "parameters.")
    return entries({"t": record.t}) | variables | results | parameters
