"""The limits of size above which a flow uses sparsity, draws a warning, or is refused."""

import dataclasses
import warnings

from .._backend import Array
from .._linalg.sparse import Sparsity
from .._model.cost import dense_work
from .._model.model import Model

# Up to this many variables dense matrices cost less than compiling the sparse steps.
MAX_DENSE_FLOW_SIZE = 300
# The multiplications in about a second. A run evaluates its field a thousand times.
_MOST_WORK = 2e10

REMEDY = (
    "The default flow takes large models. So do `ExteriorFlow`, `MaxMinFlow` and `MultiplierFlow`: "
    "sparse ones by default, and any with explicit steps, which form no matrix: "
    "`Euler(step_sizes)` or `Adaptive(solver=diffrax.Tsit5())`."
)


def with_structure(model: Model, x: Array) -> Model:
    """Return the model with its sparsity found, so that it can give sparse or banded matrices."""
    try:
        return dataclasses.replace(
            model, functions=model.functions.prepare_derivatives(model.clip(x))
        )
    except ValueError as error:
        raise ValueError(f"{error} {REMEDY}") from None


def has_structure(model: Model) -> bool:
    """Tell whether the model's sparsity has been looked for, as `with_structure` does."""
    return getattr(model.functions, "structure", None) is not None


def is_sparse(model: Model) -> bool:
    """Tell whether the model stores its derivatives as sparse or banded matrices."""
    return getattr(model.functions, "form", None) is not None


def require_quick(name: str, work: float, cause: str) -> None:
    """Raise `ValueError` if one evaluation of a flow's field would take too long.

    `work` counts its multiplications. The flow's `name` and the `cause` go in the message.
    """
    if work > _MOST_WORK:
        raise ValueError(
            f"{name} does not scale to this problem: {cause}, at about {work:.0e} multiplications "
            f"for each evaluation of the field, and the limit is {_MOST_WORK:.0e}. {REMEDY}"
        )


def dense_cost(model: Model) -> tuple[float, str]:
    """Return the multiplications that factoring the Newton matrix takes, and the reason.

    The reason is a phrase for a message. The count is 0 unless the matrix is dense or its
    sparse factor fills in heavily. It is also 0 if sparsity has not been looked for.
    """
    if isinstance(form := getattr(model.functions, "form", None), Sparsity):
        analysis = form.factoriser.analysis
        # The factor of a long, thin model is large, but costs little for each of its entries.
        work = analysis.work if form.factoriser.prefers_feral else 0
        return work, f"its sparse factor fills in to {analysis.entries:,} entries"
    if is_sparse(model) or not has_structure(model):
        return 0, ""
    size, cause = model.unit.size, model.functions.structure.why_dense  # type: ignore[attr-defined]
    return dense_work(size, model.count), f"it factors a dense matrix of order {size:,}, as {cause}"


def warn_if_slow(name: str, work: float, cause: str) -> None:
    """Warn of a method whose matrix takes too many multiplications, `work`, for each step.

    Such a method is not refused: it needs the matrix only once a step, or where the flow is stiff.
    """
    if work > _MOST_WORK:
        warnings.warn(
            f"{name} will be slow on this problem: {cause}, at about {work:.0e} multiplications a "
            f"step. {REMEDY}",
            stacklevel=2,
        )
