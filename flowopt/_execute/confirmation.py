"""The final test of optimality, in XLA's code, for a run that a GPU's kernel has made.

A flow's kernel only takes the steps, and the whole verdict is made here. The default solver needs
its verdict to choose among attempts at kinks, so it is the kernel's, and a success is tested again.
"""

import dataclasses
from typing import NamedTuple

from .._backend import TRUE, Array, choose, int32, only_if, xp
from .._kinks.lifting import kinks_of
from .._kinks.relaxation import Relaxation
from .._linalg.arrays import without_derivatives
from .._model import first_order
from .._model.model import Duals, Model
from .._termination.estimates import multipliers_and_residuals
from .._termination.optimality import OptimalityTest, Residuals, meets_tolerance
from .._termination.point import EvaluatedPoint
from .._termination.status import Ending
from .kernel_check import Check
from .report import Criteria, Outcome, Trace, judge
from .request import Request

# The two tests round differently, so a residual that passed in one may be a little over `tol` here.
_MARGIN = 2


class SearchResult(NamedTuple):
    """The end of a search, and the units in which it measured the variables."""

    unit: Array
    outcome: Outcome


def check_of(request: Request, model: Model) -> Check:
    """Return the test by which XLA verifies the `SearchResult` of a GPU's kernel.

    It tests a success of the default solver again, and judges any other run in full.
    """
    criteria = Criteria.of(request, model)
    if criteria.is_default_solver:
        return Check(lambda found: found, _confirm_found, (criteria, request.flow._traits.hessian))
    return Check(lambda found: (found.unit, found.outcome.trace), _judge_trace, criteria)


def confirm(criteria: Criteria, hessian: str | None, outcome: Outcome) -> Outcome:
    """Test an `OPTIMAL` outcome again, and make its ending `UNCONFIRMED` if it fails.

    The test allows twice `tol`, since it rounds differently from the solver's own.
    """
    (model, tol, *_), end = without_derivatives((criteria, outcome.end))

    def fails() -> Array:
        solved, is_tight = model, TRUE
        if outcome.relaxation is not None and (kinks := kinks_of(model)) is not None:
            relaxed = Relaxation(model, kinks, *outcome.relaxation)
            solved, is_tight = relaxed.model, relaxed.is_tight(end, _MARGIN * tol)
        residuals = _residuals(solved, hessian, end.x, end.duals, tol)
        return ~(meets_tolerance(residuals, _MARGIN * tol) & is_tight)

    is_refuted = only_if(outcome.ending == Ending.OPTIMAL, fails)
    return outcome._replace(ending=choose(is_refuted, int32(Ending.UNCONFIRMED), outcome.ending))


def _judge_trace(criteria: Criteria, end: tuple[Array, Trace]) -> SearchResult:
    unit, trace = end
    return SearchResult(unit, judge(criteria._replace(model=criteria.model.with_unit(unit)), trace))


def _confirm_found(given: tuple[Criteria, str | None], found: SearchResult) -> SearchResult:
    (criteria, hessian), (unit, outcome) = given, found
    criteria = criteria._replace(model=criteria.model.with_unit(unit))
    return SearchResult(unit, confirm(criteria, hessian, outcome))


def _residuals(model: Model, hessian: str | None, x: Array, duals: Duals, tol: Array) -> Residuals:
    """Return the residuals as the default solver measures them, without its Newton decrement."""
    functions = first_order.prepare_derivatives(model.functions, x, hessian)
    model = dataclasses.replace(model, functions=functions)
    if functions.is_first_order:
        return multipliers_and_residuals(model, x, duals, tol)[1]
    here, free = EvaluatedPoint.at(model, x, duals), model.is_free.astype(x.dtype)
    exact = functions.derivatives(x, xp.ones_like(tol), here.y, free)
    return OptimalityTest(model, here._replace(derivatives=exact), tol).residuals
