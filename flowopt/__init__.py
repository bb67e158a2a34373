"""Constrained optimisation by following differential equations."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import penalties, schedules, step_sizes
from ._drivers.solve import solve
from ._flows.base import Flow
from ._flows.field import At, FieldFlow
from ._flows.primal_dual import PrimalDualFlow
from ._model.least_squares import LeastSquares
from ._model.problem import Problem
from ._solution import Constraints, Multipliers, Solution, Stages, Trajectory
from ._stepping.damped import Damped
from ._stepping.events import Event
from ._stepping.options import Adaptive, Euler, Stochastic
from ._stepping.staged import Staged
from ._termination.optimality import Residuals
from ._termination.status import Status

if _TYPE_CHECKING:
    from . import examples, lp
    from . import plot as plot
    from ._analysis.comparison import compare_flows
    from ._analysis.kkt_points import kkt_points
    from ._analysis.linearize import linearize
    from ._covariance import covariance
    from ._drivers.batch import solve_batch
    from ._drivers.interior import find_interior
    from ._drivers.multistart import multistart
    from ._drivers.track import track
    from ._flows.accelerated import AcceleratedFlow
    from ._flows.barrier_projection import BarrierProjectionFlow
    from ._flows.exponential import ExponentialFlow
    from ._flows.exterior import ExteriorFlow
    from ._flows.feasibility import FeasibilityFlow
    from ._flows.max_min import MaxMinFlow
    from ._flows.morrison import MorrisonFlow
    from ._flows.multiplier import MultiplierFlow
    from ._flows.newton import NewtonFlow
    from ._flows.projected import ProjectedFlow
    from ._flows.safe_gradient import SafeGradientFlow
    from ._scipy.linprog import linprog
    from ._scipy.minimize import minimize
    from ._stepping.rosenbrock import Rodas4

# A plain solve needs none of these, so each is imported on first use, from the module given here.
_LAZY = {
    "AcceleratedFlow": "._flows.accelerated",
    "BarrierProjectionFlow": "._flows.barrier_projection",
    "ExponentialFlow": "._flows.exponential",
    "ExteriorFlow": "._flows.exterior",
    "FeasibilityFlow": "._flows.feasibility",
    "MaxMinFlow": "._flows.max_min",
    "MorrisonFlow": "._flows.morrison",
    "MultiplierFlow": "._flows.multiplier",
    "NewtonFlow": "._flows.newton",
    "ProjectedFlow": "._flows.projected",
    "Rodas4": "._stepping.rosenbrock",
    "SafeGradientFlow": "._flows.safe_gradient",
    "compare_flows": "._analysis.comparison",
    "covariance": "._covariance",
    "examples": ".examples",
    "find_interior": "._drivers.interior",
    "kkt_points": "._analysis.kkt_points",
    "linearize": "._analysis.linearize",
    "linprog": "._scipy.linprog",
    "lp": ".lp",
    "minimize": "._scipy.minimize",
    "multistart": "._drivers.multistart",
    "plot": ".plot",
    "solve_batch": "._drivers.batch",
    "track": "._drivers.track",
}

__all__ = [
    "AcceleratedFlow",
    "Adaptive",
    "At",
    "BarrierProjectionFlow",
    "Constraints",
    "Damped",
    "Euler",
    "Event",
    "ExponentialFlow",
    "ExteriorFlow",
    "FeasibilityFlow",
    "FieldFlow",
    "Flow",
    "LeastSquares",
    "MaxMinFlow",
    "MorrisonFlow",
    "MultiplierFlow",
    "Multipliers",
    "NewtonFlow",
    "PrimalDualFlow",
    "Problem",
    "ProjectedFlow",
    "Residuals",
    "Rodas4",
    "SafeGradientFlow",
    "Solution",
    "Staged",
    "Stages",
    "Status",
    "Stochastic",
    "Trajectory",
    "compare_flows",
    "covariance",
    "examples",
    "find_interior",
    "kkt_points",
    "linearize",
    "linprog",
    "lp",
    "minimize",
    "multistart",
    "penalties",
    "schedules",
    "solve",
    "solve_batch",
    "step_sizes",
    "track",
]

# A pickle names a class by its module, and only the public one is there to stay.
for _stored in (Constraints, Multipliers, Residuals, Solution, Stages, Status, Trajectory):
    _stored.__module__ = __name__


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A type checker would take any name for granted if it saw this.
if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'flowopt' has no attribute {name!r}")
        module = _importlib.import_module(_LAZY[name], __name__)
        globals()[name] = module if _LAZY[name] == f".{name}" else getattr(module, name)
        return globals()[name]
