"""Flows that are given by their vector field."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import xp
from .._linalg.arrays import matmul
from .._linalg.dense import add_diagonal, semidefinite_solver
from .._linalg.resources import dense_bytes, require_memory
from .._model.functions import Values
from .._model.model import Duals, Model
from .base import Flow, Parameters, State, Traits, cast

# The private hooks get the time among the parameters, under a name that no state would have.
_TIME = "the time"


class At:
    """The problem at a point, on flat vectors. Only what a flow uses is computed.

    Attributes:
        x: The variables.
        f, g, h: The objective to minimise, the equalities, and the inequalities without the bounds.
        lower, upper: The bounds, infinite where there is none.
    """

    def __init__(self, model: Model, x: Array) -> None:
        self._model, self.x, self.lower, self.upper = model, x, model.lower, model.upper
        self.f, self.g, self.h = model.functions(x)

    def moved(self, x: Array) -> "At":
        """The problem at another point. Differentiate through this for any other derivative."""
        return At(self._model, x)

    @functools.cached_property
    def gradient(self) -> Array:
        return self._model.objective_gradient(self.x)

    @functools.cached_property
    def jacobian(self) -> Array:
        """A dense row for each entry of `g`, and then of `h`."""
        require_memory(
            dense_bytes(self._model.count, self.x.size),
            "This flow forms a dense Jacobian. Use the default flow, which finds sparsity.",
        )
        return jax.jacrev(lambda x: xp.concatenate(self._model.functions(x)[1:]))(self.x)

    @property
    def excess(self) -> Array:
        """`lower - x` and then `x - upper`, with the constant -1 for an infinite bound."""
        sides = xp.concatenate([self.lower - self.x, self.x - self.upper])
        return jnp.where(jnp.isfinite(xp.concatenate([self.lower, self.upper])), sides, -1)


class FieldFlow(Flow):
    """A flow given by its vector field, with any state of its own.

    Subclass this and define `velocity`. In each method `at` is the problem at the present point, an
    `At`, and `state` is the dict of arrays that `start` began.

    Attributes:
        exact: Whether a point of rest solves the problem. Set it to `False` for a finite penalty.
    """

    exact: ClassVar[bool] = True

    @abc.abstractmethod
    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        """ẋ, and the rates of the state; what is left out stands still."""

    def start(self, at: At) -> Parameters:
        """The state at t = 0."""
        return {}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        """An estimate for each row of `at.jacobian`. Those of the bounds follow from them.

        By default they are a least-squares fit that leaves the slack constraints out.
        """
        room = jnp.minimum(at.x - at.lower, at.upper - at.x) / at._model.size(at.x)
        weighted = at.jacobian * jnp.minimum(room**2, 1)[None]
        slack = xp.concatenate([jnp.zeros_like(at.g), jnp.minimum(at.h, 0)])
        solve = semidefinite_solver(add_diagonal(matmul(weighted, at.jacobian.T), slack**2))
        return solve(-matmul(weighted, at.gradient))

    def admits(self, t: Array, at: At, state: Parameters) -> Array | bool:
        """Whether the point is in the flow's domain. A step that leaves it is refused."""
        return True

    def reset(self, t: Array, at: At, state: Parameters) -> Parameters:
        """New values for parts of the state, which jumps to them before each step."""
        return {}

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        """Such a flow need descend no function. If yours does, state it here to have it saved."""
        return f

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        resets = type(self).reset is not FieldFlow.reset
        return Traits(("Adaptive", "Euler"), exact=self.exact, by_field=True, resets=resets)

    def _call(self, method: Callable[..., Any], model: Model, x: Array, p: Parameters) -> Any:
        return method(p[_TIME], At(model, x), self._shown(p))

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        return State(x, cast(self.start(At(model, x)), x.dtype))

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
        return State(state.x, state.evolving | cast(changes, t.dtype))

    def _descended(self, values: Values, p: Parameters) -> Array | None:
        is_stated = type(self).merit is not FieldFlow.merit
        return self.merit(*values, self._shown(p)) if is_stated else None

    def _shown(self, p: Parameters) -> Parameters:
        return {name: value for name, value in p.items() if name != _TIME}
