"""Flows that are given by their vector field."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import xp
from .._linalg.arrays import matmul
from .._linalg.dense import add_diagonal, semidefinite_solver
from .._linalg.resources import dense_bytes, require_memory
from .._model.functions import Values
from .._model.model import Duals, Model
from .base import Flow, Parameters, State, Traits, cast_parameters

# The private hooks get the time among the parameters, under a name that no state would have.
_TIME = "the time"

T = TypeVar("T")


class At:
    """The problem at a point, on flat vectors, as the methods of a `FieldFlow` are given it.

    flowopt makes these, and `moved` makes one for another point. Only what a flow uses is computed.
    If the problem has a `scale`, all is in the scaled units, so that `x` is divided by it.

    Args:
        model: flowopt's internal form of the problem.
        x: The point.

    Attributes:
        x: The variables.
        f: The value of the objective to minimise.
        g: The vector of equalities.
        h: The vector of inequalities, without the bounds.
        lower: The lower bounds, infinite where there is none.
        upper: The upper bounds, infinite where there is none.

    Example:
        >>> class Descent(fo.FieldFlow):
        ...     def velocity(self, t, at, state):
        ...         return -at.gradient, {}
        >>> problem, x0, *_ = fo.examples.disc
        >>> print(Descent().field(problem, x0)(0.0, x0, ()))
        [2.5 1.6]
    """

    def __init__(self, model: Model, x: Array) -> None:
        self._model, self.x, self.lower, self.upper = model, x, model.lower, model.upper
        self.f, self.g, self.h = model.functions(x)

    def moved(self, x: Array) -> "At":
        """Evaluate the problem at another point. Differentiate through this for any derivative.

        Args:
            x: The other point, a flat vector.

        Returns:
            The problem at `x`.
        """
        return At(self._model, x)

    @functools.cached_property
    def gradient(self) -> Array:
        """The gradient of `f`."""
        return self._model.objective_gradient(self.x)

    @functools.cached_property
    def jacobian(self) -> Array:
        """The dense Jacobian, with a row for each entry of `g` and then of `h`.

        Raises:
            ValueError: If it would not fit in memory.
        """
        require_memory(
            dense_bytes(self._model.count, self.x.size),
            "This flow forms a dense Jacobian. Use the default flow, which finds sparsity.",
        )
        return jax.jacrev(lambda x: xp.concatenate(self._model.functions(x)[1:]))(self.x)

    @property
    def excess(self) -> Array:
        """The bounds as inequalities: `lower - x`, then `x - upper`, with -1 for no bound."""
        sides = xp.concatenate([self.lower - self.x, self.x - self.upper])
        return jnp.where(jnp.isfinite(xp.concatenate([self.lower, self.upper])), sides, -1)


class FieldFlow(Flow):
    """A flow given by its vector field, with any state of its own.

    Subclass this and define `velocity`. The flow works with `Adaptive` and `Euler`.

    Attributes:
        exact: Whether a point of rest solves the problem. Set it to `False` for a finite penalty.

    Example:
        >>> class SaddlePoint(fo.FieldFlow):
        ...     def start(self, at):
        ...         return {"y": jnp.zeros_like(at.g)}
        ...
        ...     def velocity(self, t, at, state):
        ...         return -at.gradient - state["y"] @ at.jacobian, {"y": at.g}
        >>> line = fo.Problem(lambda x: x @ x, eq=lambda x: x.sum() - 1)
        >>> print(fo.solve(line, [0.0, 0.0], SaddlePoint()).x.round(3))
        [0.5 0.5]
    """

    exact: ClassVar[bool] = True

    @abc.abstractmethod
    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        """Evaluate the vector field.

        Args:
            t: The time.
            at: The problem at the present point.
            state: The present values of the arrays that `start` returned.

        Returns:
            The velocity ẋ, and a dict of the state's rates. What is left out stands still.
        """

    def start(self, at: At) -> Parameters:
        """Build the flow's own state at t = 0.

        Args:
            at: The problem at the start.

        Returns:
            A dict of arrays. By default it is empty.
        """
        return {}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        """Estimate the constraints' multipliers. flowopt derives those of the bounds from them.

        Args:
            t: The time.
            at: The problem at the present point.
            state: The flow's own state.

        Returns:
            A multiplier for each row of `at.jacobian`. By default they are a least-squares fit that
                leaves the slack constraints out.
        """
        room = jnp.minimum(at.x - at.lower, at.upper - at.x) / at._model.size(at.x)
        weighted = at.jacobian * jnp.minimum(room**2, 1)[None]
        slack = xp.concatenate([jnp.zeros_like(at.g), jnp.minimum(at.h, 0)])
        solve = semidefinite_solver(add_diagonal(matmul(weighted, at.jacobian.T), slack**2))
        return solve(-matmul(weighted, at.gradient))

    def admits(self, t: Array, at: At, state: Parameters) -> Array | bool:
        """Tell whether the point is in the flow's domain. A step that leaves it is refused.

        Args:
            t: The time.
            at: The problem at the point.
            state: The flow's own state.

        Returns:
            A Boolean scalar. By default every point is admitted.
        """
        return True

    def reset(self, t: Array, at: At, state: Parameters) -> Parameters:
        """Make parts of the state jump before a step.

        Args:
            t: The time.
            at: The problem at the present point.
            state: The flow's own state.

        Returns:
            New values by name. By default there are none.
        """
        return {}

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        """Evaluate a function that the flow descends. Define this only to have its values saved.

        Args:
            f: The value of the objective to minimise.
            g: The vector of equalities.
            h: The vector of inequalities and then bounds. An infinite bound stands as -1.
            p: The flow's own state.

        Returns:
            A scalar, for `trajectory.merit`. By default it is `f`, and is not saved.
        """
        return f

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        resets = type(self).reset is not FieldFlow.reset
        return Traits(("Adaptive", "Euler"), exact=self.exact, by_field=True, resets=resets)

    def _call(
        self, method: Callable[[Array, At, Parameters], T], model: Model, x: Array, p: Parameters
    ) -> T:
        """Call one of the public methods with its `(t, at, state)`."""
        return method(p[_TIME], At(model, x), self._shown(p))

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        return State(x, cast_parameters(self.start(At(model, x)), x.dtype))

    def _parameters(self, t: Array, state: State) -> Parameters:
        return state.evolving | {_TIME: t}

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        found = self._call(self.velocity, model, x, p)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], dict)):
            raise TypeError(
                f"`{type(self).__name__}.velocity` must return ẋ and a dict of the state's rates. "
                "With no state, write `return x_dot, {}`."
            )
        shapes = {name: jnp.shape(value) for name, value in (self._shown(p) | {"x": x}).items()}
        for name, rate in (found[1] | {"x": found[0]}).items():
            if jnp.shape(rate) != shapes.get(name):
                raise ValueError(
                    f"`{type(self).__name__}.velocity` gives {name!r} a rate of shape "
                    f"{jnp.shape(rate)}. Match `at.x` and what `start` returns: {shapes}."
                )
        return State(jnp.asarray(found[0], x.dtype), found[1])

    def _multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        """Call `multipliers`, and derive the bounds' multipliers from its result.

        Negative multipliers of inequalities become 0. A bound within one variable's size of `x`
        takes up the part of the Lagrangian's gradient that pushes `x` against it.
        """
        y = self._call(self.multipliers, model, x, p) if model.count else x[:0]
        g, h = jnp.split(jnp.asarray(y, x.dtype), [model.eq_layout.size])
        h = jnp.maximum(h, 0)
        found = model.functions.evaluate(x, xp.concatenate([g, h]))
        near = model.signs * (model.limits - x[None]) <= model.size(x)[None]
        push = jnp.maximum(-model.signs * (found.gradient + found.constraint_gradient)[None], 0)
        return Duals(g, xp.concatenate([h, jnp.where(near, push, 0).ravel()]))

    def _admits(self, model: Model, x: Array, p: Parameters) -> Array:
        return jnp.asarray(self._call(self.admits, model, x, p))

    def _reset(self, model: Model, t: Array, state: State) -> State:
        changes = self.reset(t, At(model, state.x), state.evolving)
        return State(state.x, state.evolving | cast_parameters(changes, t.dtype))

    def _recorded_merit(self, values: Values, p: Parameters) -> Array | None:
        is_stated = type(self).merit is not FieldFlow.merit
        return self.merit(*values, self._shown(p)) if is_stated else None

    def _shown(self, p: Parameters) -> Parameters:
        return {name: value for name, value in p.items() if name != _TIME}
