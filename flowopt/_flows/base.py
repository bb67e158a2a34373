"""The base of all flows, which derives the field and the multipliers from a merit function."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import schedules
from .._backend import TRUE, Array
from .._model.functions import Values
from .._model.layout import flatten
from .._model.model import Duals, Model, build_model, read_start
from .._model.problem import Problem, PyTree
from .._model.rescaling import point_from_user, point_to_user, with_scale
from .._model.scale import with_estimated_units
from .._termination.status import Breach, first_ending
from ..schedules import Number, ScheduleFunction
from .size import MAX_DENSE_FLOW_SIZE, with_structure

Parameters = dict[str, Any]
# Whether some parameters balance a force within a distance of a constraint: `(p, distance, force)`.
SteepnessTest = Callable[[Parameters, Array, Array], Array]

# A schedule is looked at this many times over a run, to see whether it falls.
_LOOKS = 9


class State(NamedTuple):
    """The variables of the differential equation: `x`, and the parameters that evolve with it."""

    x: Array
    evolving: Parameters


class Traits(NamedTuple):
    """What the steppings and the stopping tests need to know of a flow.

    Attributes:
        steppings: The names of the steppings that suit the flow, the default first.
        exact: Whether the limit solves the problem. If not, the accuracy is about 1/τ, and the
            default tolerance is looser.
        matrices: `"newton"` if the field solves a Newton system, so that it is not stiff and decays
            like exp(-t); `"jacobian"` if it only forms a Jacobian.
        is_primal_dual: Whether the multipliers are state, and not estimates. `Damped` then takes
            the steps of `_newton`, in place of Newton's method on the merit.
        hessian: The `hessian` argument of `PrimalDualFlow`.
        by_field: Whether the field is given, and does not follow from the merit.
        resets: Whether the state may jump between steps, to what `_reset` returns.
    """

    steppings: tuple[str, ...] = ("Adaptive", "Euler", "Damped", "Staged")
    exact: bool = False
    matrices: Literal["jacobian", "newton"] | None = None
    is_primal_dual: bool = False
    hessian: str | None = None
    by_field: bool = False
    resets: bool = False

    @property
    def estimates(self) -> bool:
        """Whether the flow estimates its multipliers from `x`, and does not evolve them."""
        return not self.is_primal_dual

    @property
    def is_newton(self) -> bool:
        """Whether the field solves a Newton system."""
        return self.matrices == "newton"


class Flow(eqx.Module):
    """The gradient flow of a merit function, with a law for the merit's parameters.

        ẋ = -∇merit(F(x), g(x), h(x), p)

    To write your own, subclass this and define `merit`. Add `schedule` for parameters that are
    functions of time, and `initial` with `rates` or `update` for those that respond to the point.
    A flow is an `equinox.Module`, so declare its settings as fields.

    Example:
        >>> class QuadraticPenalty(fo.Flow):
        ...     def schedule(self, t):
        ...         return {"tau": jnp.exp(t)}
        ...
        ...     def merit(self, f, g, h, p):
        ...         return f + p["tau"] * (g @ g + jnp.sum(jnp.where(h < 0, 0, h) ** 2))
        >>> problem, x0, *_ = fo.examples.disc
        >>> print(fo.solve(problem, x0, QuadraticPenalty(), fo.Staged()).x.round(3))
        [0.894 0.447]
    """

    _traits: ClassVar[Traits] = Traits()

    @abc.abstractmethod
    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        """Evaluate the function that the flow descends.

        Args:
            f: The value of the objective to minimise.
            g: The vector of equalities.
            h: The vector of inequalities and then bounds. An infinite bound stands as -1.
            p: The parameters by name, from `schedule` and `initial`.

        Returns:
            A scalar.
        """

    def schedule(self, t: Array) -> Parameters:
        """Evaluate the parameters that are functions of time.

        Args:
            t: The time or, under `Staged`, the index of the stage.

        Returns:
            Their values by name. By default there are none.
        """
        return {}

    def initial(self, f: Array, g: Array, h: Array) -> Parameters:
        """Start the parameters that evolve with the point.

        Args:
            f: The objective at the start.
            g: The equalities at the start.
            h: The inequalities and bounds at the start.

        Returns:
            Their first values by name. By default there are none.
        """
        return {}

    def rates(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        """Evaluate the time derivatives of the parameters that evolve.

        Args:
            f: The value of the objective.
            g: The vector of equalities.
            h: The vector of inequalities and bounds.
            p: All the parameters by name.

        Returns:
            The derivatives by name. A parameter that is left out stands still.
        """
        return {}

    def update(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        """Move the parameters that evolve on to the next stage of `Staged`.

        Args:
            f: The objective at the end of the stage.
            g: The equalities there.
            h: The inequalities and bounds there.
            p: All the parameters of that stage by name.

        Returns:
            The new values by name. By default, one Euler step of length 1 along `rates`.
        """
        return {name: p[name] + rate for name, rate in self.rates(f, g, h, p).items()}

    def init(self, problem: Problem, x0: PyTree, args: tuple[PyTree, ...] = ()) -> PyTree:
        """Build the state from which to integrate `field`.

        Args:
            problem: The objective, the constraints and the bounds.
            x0: The start.
            args: A tuple, passed to each function of the problem after `x`.

        Returns:
            The point `x`, or `(x, parameters)` if some parameters evolve.

        Raises:
            ValueError: If the flow cannot take the problem.

        Example:
            >>> x, parameters = fo.MaxMinFlow().init(*fo.examples.disc[:2])
            >>> print(x, parameters["tau"])
            [-0.5 -0.6] 0.0
        """
        model, x = with_scale(*build_model(problem, read_start(x0), args), problem.scale)
        # Python numbers in its data would select a program, and each new one would compile.
        model = with_estimated_units(jax.tree.map(_as_array, model))
        state = self._prepare(model, x)._start(model, x, None)
        return _public(model, state._replace(x=point_to_user(model, state.x)))

    def field(self, problem: Problem, x0: PyTree) -> Callable[[Number, PyTree, PyTree], PyTree]:
        """Build the flow's vector field, to evaluate or to pass to `diffrax.ODETerm`.

        Args:
            problem: The objective, the constraints and the bounds.
            x0: A start, which gives the variables' structure and dtype.

        Returns:
            A function of `(t, state, args)` that gives the state's time derivative. The state has
                the form that `init` returns.

        Raises:
            ValueError: If the flow is defined only by stages, as `MorrisonFlow` is.

        Example:
            >>> problem, x0, *_ = fo.examples.disc
            >>> print(fo.ExteriorFlow().field(problem, x0)(0.0, x0, ()))
            [2.5 1.6]
        """
        if "Adaptive" not in self._traits.steppings:
            raise ValueError(
                f"{type(self).__name__} has no field in time. Solve it with `Staged()`."
            )
        x0 = read_start(x0)

        @eqx.filter_jit
        def compiled(t: Array, state: PyTree, args: tuple[PyTree, ...]) -> PyTree:
            model, start = with_scale(*build_model(problem, x0, args), problem.scale)
            model = with_estimated_units(model)
            model = with_structure(model, start) if self._uses_structure(model) else model
            flow = self._prepare(model, start)
            evolves = jax.eval_shape(lambda: flow._start(model, start, None)).evolving
            x, evolving = state if evolves else (state, {})
            given = State(flatten(x, model.dtype), evolving)
            return _public(model, flow._user_field(model, jnp.asarray(t, model.dtype), given))

        def field(t: Number, state: PyTree, args: tuple[PyTree, ...] | None = ()) -> PyTree:
            # Python numbers would select the program, and each new one would compile.
            t, state, args = jax.tree.map(_as_array, (t, state, args or ()))
            return compiled(t, state, args)

        return field

    def _prepare(self, model: Model, x: Array) -> Self:
        """Return the flow prepared for this problem, or raise if it cannot take it.

        An override may return a copy that stores what depends on the problem, such as
        the number of its constraints.
        """
        return self

    def _uses_structure(self, model: Model) -> bool:
        """Tell whether the field needs the model's sparsity to be found, for its matrices."""
        traits = self._traits
        return traits.is_newton and traits.estimates and model.unit.size > MAX_DENSE_FLOW_SIZE

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        """Return the first state. A flow that keeps multipliers may take them from `warm`."""
        return State(x, cast_parameters(self.initial(*model.values(x)), x.dtype))

    def _parameters(self, t: Array, state: State) -> Parameters:
        """Return all the parameters at the time `t`, both scheduled and evolving."""
        return cast_parameters(self.schedule(t), t.dtype) | state.evolving

    def _field(
        self, model: Model, t: Array, state: State, clock: Callable[[Array], Array] = lambda t: t
    ) -> State:
        """Return the state's time derivative, with the schedule read at the time `clock(t)`."""
        p, p_dot = jax.jvp(lambda t: self._parameters(clock(t), state), (t,), (jnp.ones_like(t),))
        velocity, rates = self._velocity(model, state.x, p, p_dot)
        still = jax.tree.map(jnp.zeros_like, state.evolving)
        return State(velocity, still | cast_parameters(rates, t.dtype))

    def _user_field(self, model: Model, t: Array, state: State) -> State:
        """Return `_field`, with `x` and its rate in the user's units if the model is scaled."""
        rate = self._field(model, t, state._replace(x=point_from_user(model, state.x)))
        return rate if model.scaling is None else rate._replace(x=model.scaling.variables * rate.x)

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        """Return ẋ and the evolving parameters' rates. `p_dot` holds the schedule's rates."""
        return State(-self._gradient(model, x, p), self.rates(*model.values(x), p))

    def _merit_at(self, model: Model, x: Array, p: Parameters) -> Array:
        f, g, h = model.values(x)
        return self.merit(f, g, h, p)

    def _gradient(self, model: Model, x: Array, p: Parameters) -> Array:
        return jax.grad(lambda x: self._merit_at(model, x, p))(x)

    def _slopes(self, values: Values, p: Parameters) -> Values:
        """Return the merit's derivatives with respect to f, g and h."""
        return jax.grad(lambda v: self.merit(v.f, v.g, v.h, p))(values)

    def _multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        """Return the flow's estimate of the Lagrange multipliers."""
        return self._penalty_multipliers(model, x, p)

    def _penalty_multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        """Return the multipliers that make the Lagrangian's gradient parallel to the merit's."""
        f, g, h = self._slopes(model.values(x), p)
        weight = jnp.where(f > 0, f, 1)
        return Duals(g / weight, jnp.where(model.is_present, h / weight, 0))

    def _admits(self, model: Model, x: Array, p: Parameters) -> Array:
        """Tell whether the point is in the flow's domain."""
        return TRUE

    def _reset(self, model: Model, t: Array, state: State) -> State:
        """Return the state to which the flow jumps before a step."""
        return state

    def _steepness_test(self, open_ended: bool) -> SteepnessTest | None:
        """Return a test of whether the penalty is steep enough for its schedule to pause.

        `test(p, distance, force)` tells whether the penalty balances a gradient of size `force`
        within `distance` of a constraint. `None` means that the schedule must never pause.
        A run is `open_ended` if it seeks a solution, and not the state at a given time.
        """
        return None

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array | float, Array | float]:
        """Return a lower and an upper bound on a convex problem's optimal value.

        `is_stationary` says whether the point minimises the merit, as most of the bounds require.
        A bound that the flow cannot prove is infinite.
        """
        return -jnp.inf, jnp.inf

    def _ending(self, values: Values, p: Parameters, tol: Array) -> Array:
        """Return the `Ending` if a rule of this flow's own stops the run, or else `RUNNING`.

        The rule applies to a point that is not optimal.
        """
        return first_ending()

    def _shown(self, p: Parameters) -> Parameters:
        """Return the parameters as the user sees them in a solution."""
        return p

    def _recorded_merit(self, values: Values, p: Parameters) -> Array | None:
        """Return the merit if the flow descends it, and otherwise `None`."""
        return None if self._traits.is_primal_dual else self.merit(*values, p)

    def _breach(self, start: Array, t: Array) -> Array | None:
        """Return which rule the user's schedule has broken from `start` to `t`, as a `Breach`.

        The rules are that τ starts above zero and never falls. The result is 0 if both hold,
        and `None` if the flow has no schedule to check.
        """
        return None


class ScheduledFlow(Flow):
    """A flow with the one parameter τ(t), which is eᵗ if `tau` is `None`."""

    tau: ScheduleFunction | None = None
    # For a τ that starts at zero, and for one that falls.
    _breaches: ClassVar = Breach.ZERO_PENALTY, Breach.FALLING_PENALTY

    def schedule(self, t: Array) -> Parameters:
        return {"tau": jnp.exp(t) if self.tau is None else self.tau(t)}

    def _steepness_test(self, open_ended: bool) -> SteepnessTest | None:
        return self._is_steep_enough if may_freeze(self.tau, open_ended) else None

    def _breach(self, start: Array, t: Array) -> Array | None:
        if self.tau is None or isinstance(self.tau, schedules.Constant):
            return None
        times = start + (t - start) * np.linspace(0, 1, _LOOKS, dtype=t.dtype)
        tau = jax.vmap(self.tau)(times).astype(t.dtype)
        falls = jnp.any(tau[1:] < tau[:-1] * (1 - float(jnp.finfo(t.dtype).eps) ** 0.5))
        from_zero, falling = map(int, self._breaches)
        return jnp.where(jnp.all(tau[0] > 0), jnp.where(falls, falling, 0), from_zero)

    @abc.abstractmethod
    def _is_steep_enough(self, p: Parameters, distance: Array, force: Array) -> Array:
        """Tell whether the penalty's slope reaches `force` at this `distance` from a constraint."""


def read_tau(tau: Number | ScheduleFunction | None) -> ScheduleFunction | None:
    """Return the argument `tau` as a schedule, or `None` for the default."""
    return None if tau is None else schedules._read("tau", tau)


def may_freeze(schedule: ScheduleFunction | None, open_ended: bool) -> bool:
    """Tell whether the solver may freeze a schedule once the penalty is steep enough.

    It may always freeze the default, `None`. It may freeze a user's schedule only if that
    is not `Constant` or `Capped`, and the run is `open_ended`: it has no final time.
    """
    is_bounded = isinstance(schedule, schedules.Constant | schedules.Capped)
    return schedule is None or (open_ended and not is_bounded)


def cast_parameters(parameters: Parameters, dtype: np.dtype) -> Parameters:
    """Return the parameters as arrays of this dtype."""
    return {name: jnp.asarray(value).astype(dtype) for name, value in parameters.items()}


def _as_array(leaf: PyTree) -> PyTree:
    """Convert a Python `int` or `float` to an array, and return any other leaf as it is."""
    return jnp.asarray(leaf) if type(leaf) in (int, float) else leaf


def _public(model: Model, state: State) -> PyTree:
    """Return a state in the user's structure, as `Flow.init` describes it."""
    x = model.x_layout.unflatten(state.x)
    return (x, state.evolving) if state.evolving else x
