"""What the solver and the stopping tests ask of a problem's functions, whoever computes it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._linalg.system import Derivatives


class Values(NamedTuple):
    """The objective, the equalities, and the inequalities, which the bounds may follow."""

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
    # Whether gradients are dear, and are too rough for the optimality test until `sharpen`.
    is_rough = False
    # Whether the constraints' slopes are finite differences, and so have only half the digits.
    has_differences = False

    @abc.abstractmethod
    def __call__(self, x: Array) -> Values: ...

    @abc.abstractmethod
    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        """Without `y`, the `constraint_gradient` is not to be used."""

    @abc.abstractmethod
    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        """The two matrices of `derivatives` times `move`, without forming them."""

    @abc.abstractmethod
    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        """The Jacobian of c and the Hessian of weight·f + y·c, per `size` of each variable."""

    def sharpen(self) -> None:
        """Give accurate gradients from now on."""
        raise NotImplementedError

    def hides_slopes(self, x: Array, tol: Array) -> Array:
        """Whether rounding in the objective leaves its gradient worth less than √tol."""
        return np.False_

    def apply(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(data, *arrays)`, for a function that belongs to the graph, if there is one."""
        raise NotImplementedError

    def prepared(self, x: Array) -> "Functions":
        """These functions, ready to give `derivatives`; it refuses those that would not fit."""
        return self

    @property
    def home(self) -> tuple[Any, Any] | None:
        """Their graph, if they have one, and what decides the form of their `derivatives`."""
        return None

    @property
    def summary(self) -> str:
        """How the derivatives are stored, if they have been `prepared`."""
        return ""
