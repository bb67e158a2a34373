"""Solutions and trajectories as pandas data frames."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced
from .._model.layout import PyTree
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
    own = {"status": status.reshape(shape), "success": solution.success, "steps": solution.steps}
    columns = _columns(solution, own | {"evaluations": solution.evaluations}, shape)
    return make_frame((_runs(shape, 1) if len(shape) > 1 else {}) | columns)


def trajectory_frame(path: "Trajectory") -> "pd.DataFrame":
    """Return a frame with a row for each real point. A batch's runs follow each other."""
    _require_values(path)
    shape, length = np.shape(path.t), np.asarray(path.length)
    names = "kkt_error", "merit", "steps", "evaluations", "hessians"
    columns = _columns(path, {name: getattr(path, name, None) for name in names}, shape)
    # `evaluate` at one time gives a trajectory without an axis for the time.
    count = shape[-1] if len(shape) > length.ndim else 1
    is_real = (np.arange(count) < length[..., None]).ravel()
    columns = _runs(length.shape, count) | columns
    return make_frame({name: values[is_real] for name, values in columns.items()})


def _require_values(record: "Solution | Trajectory") -> None:
    if is_traced(record):
        raise TypeError("`to_frame` needs values, which `jit` and `vmap` lack. Call it outside.")


def _runs(shape: tuple[int, ...], repeats: int) -> Columns:
    """Return the index of each row's run, with a column for each axis of the batch."""
    names = ["run"] if len(shape) == 1 else [f"run[{axis}]" for axis in range(len(shape))]
    return {name: np.repeat(v, repeats) for name, v in zip(names, np.indices(shape), strict=True)}


def _columns(
    record: "Solution | Trajectory", own: dict[str, PyTree], shape: tuple[int, ...]
) -> Columns:
    """Return a column for each number of a record, whose leading axes have this shape."""
    rest = {"objective": record.objective, **own, **record.residuals._asdict()}
    rest |= {"lower_bound": record.lower_bound, "upper_bound": record.upper_bound}
    after = entries_by_name(rest, "", shape)
    for name, part in record.multipliers._asdict().items():
        after |= entries_by_name(part, f"multipliers.{name}", shape)
    parameters = entries_by_name(record.parameters, "", shape)
    first = entries_by_name(record.t, "t", shape)

    variables = entries_by_name(record.x, "", shape)
    # A short name serves only if the user chose it, and it is nothing else's.
    is_named = all(name[:1].isidentifier() for name in variables)
    if not is_named or variables.keys() & {"run", *first, *after}:
        variables = entries_by_name(record.x, "x", shape)
    if parameters.keys() & {"run", *first, *variables, *after}:
        parameters = entries_by_name(record.parameters, "parameters", shape)
    return first | variables | after | parameters


def entries_by_name(tree: PyTree, root: str, shape: tuple[int, ...] = ()) -> Columns:
    """Name each entry of a pytree, as in `x[1]` or `x.speed[0, 2]`, and return its values.

    The leading axes of each leaf have this `shape`, and are flattened.
    """
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(_in_order(tree)):
        name, array = (root + "".join(map(_key_name, path))).lstrip("."), np.asarray(leaf)
        for index in np.ndindex(array.shape[len(shape) :]):
            columns[name + (str(list(index)) if index else "")] = array[(..., *index)].ravel()
    return columns


def _in_order(tree: PyTree) -> PyTree:
    """Keep the order of a dict's keys, which JAX would sort."""
    return OrderedDict(tree) if type(tree) is dict else tree


def _key_name(key: object) -> str:
    """Return one step of a path in a pytree, with a string key written as an attribute."""
    name = getattr(key, "key", None)
    return f".{name}" if isinstance(name, str) else jax.tree_util.keystr((key,))
