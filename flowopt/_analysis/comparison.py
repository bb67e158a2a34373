"""The function `compare_flows`, which runs several flows on a set of examples."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._checks import format_count, require_instance, require_positive
from .._drivers.solve import read_request, solve
from .._execute.watch import progress_bar
from .._flows.base import Flow
from .._formatting import html_table, text_table
from .._model.model import read_start
from .._solution import Solution
from .._stepping.base import Stepping
from ..examples import ALL, Example
from .frames import make_frame

if TYPE_CHECKING:
    import pandas as pd

Method = Flow | tuple[Flow, Stepping]


class Row(NamedTuple):
    """One flow's run on one example. `compare_flows` describes the fields."""

    example: str
    flow: str
    status: str
    solved: bool
    error: float
    steps: int
    evaluations: int
    message: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare_flows`, whose docstring describes the fields."""

    rows: list[Row]
    solutions: dict[tuple[str, str], Solution]

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows as a pandas data frame."""
        return make_frame({name: [getattr(row, name) for row in self.rows] for name in Row._fields})

    def ratios(self, cost: str = "evaluations") -> dict[str, np.ndarray]:
        """Return each flow's `cost` on each example, as a multiple of the least that solved it.

        This is Dolan and Moré's performance ratio. It is infinite where the flow failed.
        """
        if cost not in ("evaluations", "steps"):
            raise ValueError(f'`cost` must be "evaluations" or "steps", but is {cost!r}.')
        costs = collections.defaultdict[str, list[float]](list)
        for row in self.rows:
            costs[row.flow].append(max(getattr(row, cost), 1) if row.solved else np.inf)
        least = np.min(list(costs.values()), axis=0)
        return {flow: own / np.where(least < np.inf, least, 1) for flow, own in costs.items()}

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[str, list[list[str]]]:
        """Return a title that counts what each flow solved, and the rows."""
        ratios = self.ratios()
        counts = ", ".join(f"{flow} {np.isfinite(own).sum()}" for flow, own in ratios.items())
        table = [[name for name in Row._fields if name != "message"]]
        for row in self.rows:
            figures = [f"{row.error:.1e}", f"{row.steps:,}", f"{row.evaluations:,}"]
            if (row.example, row.flow) not in self.solutions:
                figures = [""] * len(figures)
            table.append(
                [row.example, row.flow, row.status, "yes" if row.solved else "no", *figures]
            )
        total = format_count(len(self.rows) // len(ratios), "example")
        title = f"Solved, of {total}: {counts}"
        reasons = {row.message: None for row in self.rows if row.status == "REFUSED"}
        return "\n".join([title, *(f"REFUSED: {reason}" for reason in reasons)]), table


def compare_flows(
    flows: Mapping[str, Method] | Sequence[Method],
    examples: Mapping[str, Example] | Sequence[str] | None = None,
    *,
    accuracy: float = 1e-3,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each flow on each example from its start, and tabulate how they did.

    Each pair compiles, which takes a few seconds. `plot.profile` draws the result.

    Args:
        flows: A dict of flows by label, or a list, which is labelled by their classes. In place of
            a flow you may give `(flow, stepping)`.
        examples: Names from `examples.ALL`, or a dict of `Example` by name. By default all.
        accuracy: A run has solved its example if its error is at most this, whatever its status.
        tol: The tolerance of each solve. By default each flow's own.
        max_steps: The limit on the steps of each solve. By default that of `solve`.
        progress: Whether to show a bar. By default, in terminals and notebooks.

    Returns:
        An object that prints as a table. Its `rows` have the fields `example`, `flow`, `status`,
            `solved`, `error`, `steps`, `evaluations` and `message`, and `to_frame()` gives them to
            pandas. The error is the larger of the violation and the objective's distance from the
            known one, relative to that if it exceeds 1. A flow that raises an error for a problem
            has the status `"REFUSED"`, with that error as its message. `solutions[example, flow]`
            is any other run's `Solution`, and `ratios(cost)` gives the performance ratios.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If there is no flow or no example, a name is unknown, an option is out of range,
            or a stepping does not suit its flow.

    Example:
        >>> flows = {"safe": fo.SafeGradientFlow(), "Newton": fo.NewtonFlow()}
        >>> table = fo.compare_flows(flows, ["disc", "circle"])
        >>> [row.status for row in table.rows]
        ['OPTIMAL', 'OPTIMAL', 'OPTIMAL', 'REFUSED']
    """
    methods, chosen = _read_flows(flows), _read_examples(examples)
    require_positive("accuracy", accuracy)
    pairs = list(itertools.product(chosen.items(), methods.items()))
    # A mistake in the arguments must raise, and not be taken for a flow's refusal.
    for example, (flow, stepping) in itertools.product(chosen.values(), methods.values()):
        problem, x0 = example.problem, read_start(example.x0)
        read_request(problem, x0, flow, stepping, (), tol, None, max_steps, False, None)

    rows, solutions = [], {}
    with progress_bar(progress, total=len(pairs), unit="run") as bar:
        for (name, example), (label, method) in pairs:
            try:
                sol = solve(
                    example.problem,
                    example.x0,
                    *method,
                    tol=tol,
                    max_steps=max_steps,
                    progress=False,
                )
            except Exception as refusal:  # A user's flow may raise anything.
                message = f"{type(refusal).__name__}: {refusal}"
                rows.append(Row(name, label, "REFUSED", False, np.nan, 0, 0, message))
            else:
                solutions[name, label], error = sol, _error(example, sol)
                counts = int(sol.steps), int(np.asarray(sol.evaluations))
                solved = bool(error <= accuracy)
                rows.append(Row(name, label, sol.status.name, solved, error, *counts, sol.message))
            if bar is not None:
                bar.update()
    return Comparison(rows, solutions)


def _error(example: Example, sol: Solution) -> float:
    """Return the larger of the objective's relative error and the violation.

    The error in x is left out, since an example may have several optimal points.
    """
    excess = abs(float(sol.objective) - example.objective) / max(abs(example.objective), 1)
    return float(np.maximum(excess, float(sol.residuals.feasibility)))


def _read_flows(
    flows: Mapping[str, Method] | Sequence[Method],
) -> dict[str, tuple[Flow, Stepping | None]]:
    """Return each flow and its stepping under a label of its own."""
    if not isinstance(flows, Mapping | list | tuple):
        raise TypeError(f"`flows` must be a list or a dict of flows, but is {flows!r}.")
    if not flows:
        raise ValueError("`flows` is empty. Give at least one.")
    methods, seen = {}, collections.Counter[str]()
    for key, method in flows.items() if isinstance(flows, Mapping) else ((None, m) for m in flows):
        flow, stepping = (
            method if isinstance(method, tuple) and len(method) == 2 else (method, None)
        )
        require_instance("flows", flow, Flow, "[flowopt.ExteriorFlow()]")
        label = type(flow).__name__ if key is None else str(key)
        seen[label] += 1
        unique_label = label if seen[label] == 1 else f"{label} {seen[label]}"
        methods[unique_label] = cast(Flow, flow), stepping
    return methods


def _read_examples(examples: Mapping[str, Example] | Sequence[str] | None) -> Mapping[str, Example]:
    """Return the chosen examples by name."""
    if examples is None:
        return ALL
    if not isinstance(examples, Mapping):
        if not isinstance(examples, list | tuple) or not all(isinstance(n, str) for n in examples):
            raise TypeError(
                '`examples` must be a list of names, such as `["disc", "hs71"]`, or a dict of '
                "`Example` by name."
            )
        if unknown := [name for name in examples if name not in ALL]:
            raise ValueError(f"There is no example {unknown[0]!r}. Choose from {', '.join(ALL)}.")
        examples = {name: ALL[name] for name in examples}
    if not examples:
        raise ValueError("`examples` is empty. Give at least one.")
    for example in examples.values():
        require_instance("examples", example, Example, '{"disc": flowopt.examples.disc}')
    return examples
