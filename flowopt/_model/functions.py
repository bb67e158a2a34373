"""The interface through which the solver and the stopping tests evaluate a problem."""

import abc
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

from .._backend import FALSE, Array, T
from .._linalg.system import Derivatives

if TYPE_CHECKING:
    from .graph import ProblemGraph


class Values(NamedTuple):
    """The objective f, the equalities g, and the inequalities h, which may end with the bounds."""

    f: Array
    g: Array
    h: Array


class Evaluation(NamedTuple):
    """The objective, the constraints c = (g, h), the objective's gradient and that of y·c."""

    f: Array
    c: Array
    gradient: Array
    constraint_gradient: Array


class Functions(abc.ABC):
    """The objective to minimise and the constraints, on one flat vector."""

    # Whether `derivatives` leaves the Hessian for the solver to estimate.
    is_first_order = False
    # Whether `products` costs about as much as a gradient does.
    has_products = True
    # Whether gradients are costly, and are too inexact for the optimality test until `sharpen`.
    is_rough = False
    # Whether the constraints' slopes are finite differences, and so have only half the digits.
    has_differences = False

    @property
    def is_fit(self) -> bool:
        """Tell whether the objective is a least-squares fit that gains by `gauss_newton`.

        The answer holds only after `prepare_derivatives`.
        """
        return False

    @abc.abstractmethod
    def __call__(self, x: Array) -> Values: ...

    @abc.abstractmethod
    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        """Return the values and gradients. Without `y`, `constraint_gradient` is meaningless."""

    @abc.abstractmethod
    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        """Return the Jacobian and the Hessian of `derivatives` times `move`, forming neither."""

    @abc.abstractmethod
    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        """Return the Jacobian of c and the Hessian of weight·f + y·c, in units of `size`."""

    def gauss_newton(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        """Return the `derivatives` with the Gauss–Newton JᵀJ for the Hessian of f."""
        raise NotImplementedError

    def residual_curvature(self, x: Array, move: Array) -> Array:
        """Return a fit's Jᵀ times the second derivative of its residuals along `move`."""
        raise NotImplementedError

    def sharpen(self) -> None:
        """Make all later gradients accurate."""
        raise NotImplementedError

    def hides_slopes(self, x: Array, tol: Array) -> Array:
        """Tell whether rounding in the objective makes its gradient less accurate than √tol."""
        return FALSE

    def apply(self, function: Callable[..., T], *arrays: object) -> T:
        """Return `function(data, *arrays)`, where `data` are the arrays that the graph takes.

        Only functions that were traced to a `ProblemGraph` support this.
        """
        raise NotImplementedError

    def with_graph(self, graph: "ProblemGraph", *more: Array) -> "Functions":
        """Return functions of the same kind for `graph`, with `more` appended to the data."""
        raise NotImplementedError

    def prepare_derivatives(self, x: Array) -> "Functions":
        """Return these functions, ready to give `derivatives`. Refuse those that would not fit."""
        return self

    @property
    def graph_and_form(self) -> tuple["ProblemGraph", Hashable] | None:
        """Return the graph and a key for the form of `derivatives`, or `None` without a graph."""
        return None

    @property
    def summary(self) -> str:
        """Describe how the derivatives are stored, once they have been prepared."""
        return ""
