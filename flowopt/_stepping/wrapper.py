"""A wrapper of any diffrax solver, which resets a flow's state and reports on each step."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._flows.base import State
from .._linalg.arrays import inf_norm
from .run import Run
from .switching import Mode


class StepReport(NamedTuple):
    """What the supervisor gets in place of a step's error. diffrax turns it all into floats.

    Attributes:
        dense: The data of the step's dense output, if the run needs that.
        slows: Whether the next steps will take far longer.
    """

    error: State
    dense: dict[str, Any] | None
    slows: Array | None


class WrappedSolver(diffrax.AbstractWrappedSolver):
    """A diffrax solver that applies the flow's reset before each step, and reports on it.

    One class does both, since diffrax sees through only one wrapper.

    Attributes:
        lasting: The first part of the solver's state, if that must outlast a pause.
        reports_path: Whether to hand the dense output to the supervisor, beside the error.
            `SaveAt(ts=)` would do the same, but checks its times through a host callback.
    """

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    lasting: Mode | Array | None
    reports_path: bool = eqx.field(static=True)

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    # diffrax sets these two on the solvers that have them.
    @property
    def root_finder(self) -> Any:
        return getattr(self.solver, "root_finder", None)

    @property
    def scan_kind(self) -> Any:
        return getattr(self.solver, "scan_kind", None)

    def error_order(self, terms: diffrax.ODETerm) -> Any:
        return self.solver.error_order(terms)

    def init(self, *arguments: Any) -> Any:  # type: ignore[override]
        state = self.solver.init(*arguments)
        return state if self.lasting is None else (self.lasting, state[1])

    def func(self, *arguments: Any) -> Any:  # type: ignore[override]
        return self.solver.func(*arguments)

    def step(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: State,
        run: Run,
        state: Any,
        made_jump: Array,
    ) -> tuple[Any, ...]:
        y, error, dense, new, result = _step(self.solver, terms, t0, t1, y0, run, state, made_jump)
        slows = new[0].is_stiff & ~state[0].is_stiff if isinstance(self.lasting, Mode) else None
        return y, StepReport(error, dense if self.reports_path else None, slows), dense, new, result


# diffrax traces a step three times, and so would each other program with the same step.
@eqx.filter_jit
def _step(
    solver: diffrax.AbstractSolver,
    terms: diffrax.ODETerm,
    t0: Array,
    t1: Array,
    y0: State,
    run: Run,
    state: Any,
    made_jump: Array,
) -> tuple[Any, ...]:
    """Apply the flow's reset to the state, if it has one, and take one step of `solver`."""
    if run.flow._traits.resets:
        y0, before = run.flow._reset(run.model, jnp.asarray(t0), y0), y0
        made_jump |= inf_norm(*jax.tree.leaves(jax.tree.map(jnp.subtract, y0, before))) > 0
    return solver.step(terms, t0, t1, y0, run, state, made_jump)
