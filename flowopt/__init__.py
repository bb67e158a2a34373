"""Constrained optimisation by following differential equations."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import examples, lp, penalties, schedules, step_sizes
from ._analysis.comparison import compare_flows
from ._analysis.kkt_points import kkt_points
from ._analysis.linearize import linearize
from ._covariance import covariance
from ._drivers.batch import solve_batch
from ._drivers.interior import find_interior
from ._drivers.multistart import multistart
from ._drivers.solve import solve
from ._drivers.track import track
from ._flows.accelerated import AcceleratedFlow
from ._flows.barrier_projection import BarrierProjectionFlow
from ._flows.base import Flow
from ._flows.exponential import ExponentialFlow
from ._flows.exterior import ExteriorFlow
from ._flows.feasibility import FeasibilityFlow
from ._flows.field import At, FieldFlow
from ._flows.max_min import MaxMinFlow
from ._flows.morrison import MorrisonFlow
from ._flows.multiplier import MultiplierFlow
from ._flows.newton import NewtonFlow
from ._flows.primal_dual import PrimalDualFlow
from ._flows.projected import ProjectedFlow
from ._flows.safe_gradient import SafeGradientFlow
from ._model.least_squares import LeastSquares
from ._model.problem import Problem
from ._scipy.linprog import linprog
from ._scipy.minimize import minimize
from ._solution import Constraints, Multipliers, Solution, Stages, Trajectory
from ._stepping.adaptive import Adaptive
from ._stepping.damped import Damped
from ._stepping.euler import Euler
from ._stepping.events import Event
from ._stepping.rosenbrock import Rodas4
from ._stepping.staged import Staged
from ._stepping.stochastic import Stochastic
from ._termination.optimality import Residuals
from ._termination.status import Status

__all__ = [
    "track",
    "AcceleratedFlow",
    "At",
    "BarrierProjectionFlow",
    "FieldFlow",
    "SafeGradientFlow",
    "Adaptive",
    "Constraints",
    "Damped",
    "Euler",
    "Event",
    "ExponentialFlow",
    "ExteriorFlow",
    "FeasibilityFlow",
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
]

# A pickle names a class by its module, and only the public one is there to stay.
for _stored in (Constraints, Multipliers, Residuals, Solution, Stages, Status, Trajectory):
    _stored.__module__ = __name__


def __getattr__(name: str) -> _ModuleType:
    # `plot` needs matplotlib, so it is imported on first use.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'flowopt' has no attribute {name!r}")
