"""The result of a solve."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._analysis import frames
from ._backend import xp
from ._checks import is_traced
from ._interpolation import Interpolator
from ._model.problem import PyTree
from ._termination import display
from ._termination.listing import Report, make_report
from ._termination.optimality import Residuals
from ._termination.status import (
    AT_A_KINK,
    BREACHES,
    MESSAGES,
    TINY_VARIABLES,
    Breach,
    Ending,
    Status,
)

if TYPE_CHECKING:
    import pandas as pd

# These failures name no cause of their own, and tiny variables may be theirs.
_MAY_BE_SCALE = (
    Ending.AT_REST,
    Ending.LEFT_FEASIBLE_SET,
    Ending.MAX_STEPS,
    Ending.NO_FEASIBLE_POINT,
    Ending.PENALTY_LIMIT,
    Ending.STAGE_UNFINISHED,
    Ending.STALLED,
)

# The fields of a trajectory whose values are saved within the steps too.
SMOOTH_FIELDS = "x", "objective", "multipliers", "parameters", "merit", "kkt_error"

T = TypeVar("T")


class Multipliers(NamedTuple):
    """The Lagrange multipliers of a solution.

        ∇F + ∇g·eq + ∇h·ineq - lower + upper = 0,    with ineq, lower, upper ≥ 0

    Attributes:
        eq: The equalities' multipliers, in the structure that their function returns.
        ineq: The inequalities' multipliers, in the structure that their function returns.
        lower: The lower bounds' multipliers, in the structure of `x`.
        upper: The upper bounds' multipliers, in the structure of `x`.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> print(fo.solve(problem, x0).multipliers.ineq.round(3))
        [0.618]
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


class Constraints(NamedTuple):
    """The values of the constraints at a solution.

    Attributes:
        eq: The equalities' values, in the structure that their function returns.
        ineq: The inequalities' values, in the structure that their function returns.

    Example:
        >>> problem = fo.Problem(lambda x: (x - 1) ** 2, ineq=lambda x: {"cap": x - 3})
        >>> print(fo.solve(problem, 0.0).constraints.ineq["cap"].round(3))
        -2.0
    """

    eq: PyTree
    ineq: PyTree


# Plain dataclasses, since binding a method of an `equinox.Module` takes longer than a small solve.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Point:
    """The fields that a solution shares with each point of a trajectory."""

    t: Array
    x: PyTree
    objective: Array
    multipliers: Multipliers
    residuals: Residuals
    parameters: dict[str, Array]
    lower_bound: Array
    upper_bound: Array

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(_Point):
    """The saved points of a run, with time as the first axis of each field.

    Under `jit` and in a batch only the first `length` points are real, and the rest repeat the end.

    Attributes:
        t: The times.
        x: The points, in the structure of `x0`.
        objective: The objective at each point.
        multipliers: The flow's own estimates of the multipliers.
        residuals: The KKT residuals. A growing penalty magnifies the integrator's error in the
            multipliers, so under `Adaptive` these come from a least-squares fit if that is better.
        parameters: The flow's parameters by name, such as `"tau"`.
        lower_bound: The lower bound on a convex problem's optimum that each point proves, or -∞.
        upper_bound: The upper bound that each point proves, or ∞.
        length: The number of real points.
        merit: The function that the flow descends, with the parameters of that time; `None` if it
            descends none. When maximising, it is made from the objective's negative.
        kkt_error: The largest entry of the KKT residual, in the problem's own units: of the
            Lagrangian's gradient, the violations, and the products of the inequalities and bounds
            with their multipliers. It takes fitted multipliers as `residuals` do.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> path = fo.solve(problem, x0, fo.ExteriorFlow(), save=True).trajectory
        >>> print(path.x[0], path.x[-1].round(3))
        [-0.5 -0.6] [0.894 0.447]
    """

    length: Array
    merit: Array | None = dataclasses.field(default=None, kw_only=True)
    # The steps taken before each point, which is not known at given times.
    _steps: Array | None = dataclasses.field(default=None, kw_only=True)
    kkt_error: Array | None = dataclasses.field(default=None, kw_only=True)
    _evaluations: Array | None = dataclasses.field(default=None, kw_only=True)
    # The `SMOOTH_FIELDS` at these fractions of the step that ends at each point.
    _between: dict[str, PyTree] | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _shares: tuple[float, ...] = dataclasses.field(
        default=(), kw_only=True, repr=False, metadata={"static": True}
    )

    # Unlike a plain property, this lets `Stages` have a field of the same name.
    @functools.cached_property
    def evaluations(self) -> Array | None:
        """The evaluations up to each point, counted as in `Solution.evaluations`."""
        return self._evaluations

    def evaluate(self, times: ArrayLike | Sequence[float]) -> "Trajectory":
        """Evaluate a run that was saved by `save=True` at any times.

        The points are those of the solver's dense output, as with `save=times`. The objective, the
        multipliers and the other fields are interpolated to the same order, except the scaled
        `residuals` and a penalty flow's `kkt_error`, which are estimated from the ends of the step.
        `Damped` and `Staged` have only
        straight lines between their steps.

        Args:
            times: A time, or a vector of them in any order. A batch shares them.

        Returns:
            The trajectory at those times. In a batch and under `jit`, a point is NaN if it lies
                outside the run, or in a stretch whose steps were thinned.

        Raises:
            ValueError: If the steps were not saved or, for a single run, a point would be NaN.

        Example:
            >>> bowl = fo.Problem(lambda x: x**2 / 2)
            >>> path = fo.solve(bowl, 1.0, fo.ExteriorFlow(), save=True).trajectory
            >>> print(path.evaluate([1.0, 2.0]).x.round(5), np.exp([-1, -2]).round(5))
            [0.36788 0.13534] [0.36788 0.13534]
        """
        if self._steps is None or self.kkt_error is None:
            raise ValueError(
                "`evaluate` needs every step with its dense output, and this trajectory has only "
                "some points. Solve with `save=True`."
            )
        if np.ndim(times) > 1:
            raise ValueError(
                f"`times` must be a number or a vector, but has {np.ndim(times)} axes."
            )
        convert = jax.numpy.asarray if is_traced((self, times)) else np.asarray
        path, wanted = jax.tree.map(convert, self), convert(times, self.t.dtype).reshape(-1)
        with np.errstate(all="ignore"):
            found = path._interpolate(wanted)
        if not np.ndim(times):
            axis = self.t.ndim - 1
            found = jax.tree.map(lambda v: v.squeeze(axis) if v.ndim > axis else v, found)
        return jax.device_put(found) if convert is np.asarray else found

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the points for pandas, which is in the extra `notebook`.

        Returns:
            A row for each real point, and a column for each number, such as `"t"`, `"x[1]"` or
                `"objective"`. A batch's runs follow each other, numbered in the column `"run"`.

        Raises:
            ImportError: If pandas is not installed.
            TypeError: Under `jit` or `vmap`, where the values are not known yet.

        Example:
            >>> problem, x0, *_ = fo.examples.disc
            >>> list(fo.solve(problem, x0, save=True).trajectory.to_frame())[:4]
            ['t', 'x[0]', 'x[1]', 'objective']
        """
        return frames.trajectory_frame(self)

    def _interpolate(self, times: Array) -> "Trajectory":
        """Do the work of `evaluate`, for a vector of times."""
        assert self._steps is not None and self._evaluations is not None
        at = Interpolator(self.t, self._steps, self._shares, times)
        if self.t.ndim == 1 and not is_traced(at.is_known) and not at.is_known.all():
            if not at.is_inside.all():
                raise ValueError(
                    f"The run goes from t = {self.t[0]:g} to {self.t[-1]:g}, and `times` holds "
                    f"{times[~at.is_inside][0]:g}. For a longer run, raise `t1` or `max_steps`."
                )
            raise ValueError(
                "This long run was thinned, so the path between its points is not known. Give "
                "`max_steps`, which makes room for up to 65,535 steps, or use `save=times`."
            )

        def interpolate(name: str) -> PyTree:
            rows = getattr(self, name)
            if self._between and name in self._between:
                return jax.tree.map(at.polynomial, rows, self._between[name])
            return jax.tree.map(at.geometric if name == "kkt_error" else at.polynomial, rows)

        smooth = {name: interpolate(name) for name in SMOOTH_FIELDS}
        # A polynomial may overshoot where one of these comes to rest at zero.
        signed = smooth["kkt_error"], smooth["multipliers"][1:]
        smooth["kkt_error"], sides = jax.tree.map(lambda v: xp.maximum(v, 0), signed)
        smooth["multipliers"] = Multipliers(smooth["multipliers"].eq, *sides)
        return Trajectory(
            **smooth,
            t=xp.broadcast_to(times, at.is_known.shape),
            residuals=jax.tree.map(at.geometric, self.residuals),
            lower_bound=at.latest(self.lower_bound),
            upper_bound=at.latest(self.upper_bound),
            length=xp.full_like(self.length, len(times)),
            _evaluations=at.after(self._evaluations),
        )

    def _cut(self) -> Self:
        """Return the trajectory without its padding, if its length is known."""
        if is_traced(self.length) or np.ndim(self.length):
            return self
        length = int(np.asarray(self.length))
        return self if length == len(self.t) else _take(self, slice(length))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stages(Trajectory):
    """The end of each stage of a `Staged` run, with the stage as the first axis of each field.

    Attributes:
        t: The number of each stage, counted from 1.
        x: The point at which it ended.
        objective: The objective there.
        multipliers: The flow's estimates of the multipliers there.
        residuals: The KKT residuals there.
        parameters: The parameters that the stage held, by name.
        lower_bound: The lower bound on a convex problem's optimum that the stage proves, or -∞.
        upper_bound: The upper bound that it proves, or ∞.
        length: The number of real stages. Under `jit` and in a batch, the rest repeat the last.
        merit: The function that the stage minimised, at its end.
        kkt_error: The largest entry of the KKT residual there, in the problem's own units.
        steps: The stage's inner steps.
        evaluations: Its evaluations of the merit with its gradient. For an implicit Runge-Kutta
            solver, the count leaves out the solver's Newton iterations.
        hessians: Its evaluations of the merit's Hessian.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> stages = fo.solve(problem, x0, fo.MultiplierFlow(), fo.Staged()).stages
        >>> print(stages.t[:3], f"{stages.lower_bound[-1]:.3f}")
        [1. 2. 3.] 0.764
    """

    steps: Array
    evaluations: Array = dataclasses.field()
    hessians: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(_Point):
    """The result of a solve, which is a pytree.

    That of `solve_batch` has a leading axis in each field. It has a length, and can be indexed by
    an integer, a slice or a mask.

    Attributes:
        x: The point, in the structure of `x0`. After a failure, the best or last good one.
        objective: The objective at `x`.
        multipliers: The Lagrange multipliers. If `INFEASIBLE`, the weights of the conflict.
        residuals: How far `x` and the multipliers are from the optimality conditions.
        success: Whether the status is `OPTIMAL`.
        steps: The accepted steps; with `Staged`, the stages.
        t: The final time.
        parameters: The flow's final parameters by name, such as `"tau"`.
        lower_bound: A lower bound on a convex problem's optimum that the method proves, or -∞.
        upper_bound: An upper bound that the method proves, or ∞.
        trajectory: The run's points, if `save` asked for them.
        stages: The record of a `Staged` run.
        events: For each of the `events` by name, a `Trajectory` of its crossings. Under `jit` and
            in a batch only the first `length` are real.
        evaluations: Of the field, in accepted and rejected steps. A stiff solver's Jacobians and
            Newton iterations are not counted. `Damped` and `Staged` count the merit with its
            gradient, and the default solver the points at which it took derivatives. The result
            of `track` has none.
        constraints: The constraints' values at `x`; `None` if an earlier release stored this.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0)
        >>> print(sol.success, sol.x.round(3), f"{sol.objective:.3f}")
        True [0.894 0.447] 0.764
        >>> sol.message
        'The optimality conditions hold within the tolerance.'
    """

    success: Array
    steps: Array
    trajectory: Trajectory | None
    stages: Stages | None
    _ending: Array
    # The index of the kink at which the run failed, or -1, and the names of them all.
    _kink: Array | None = None
    _kinks: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    _is_tracked: bool = dataclasses.field(default=False, metadata={"static": True})
    # A `Breach`, or 0.
    _breach: Array | None = None
    events: dict[str, Trajectory] | None = dataclasses.field(default=None, kw_only=True)
    evaluations: Array | None = dataclasses.field(default=None, kw_only=True)
    constraints: Constraints | None = dataclasses.field(default=None, kw_only=True)
    # The flat lower and upper bounds, and the `Activity` of each constraint and bounded variable.
    _bounds: tuple[Array | None, Array | None] | None = dataclasses.field(
        default=None, kw_only=True
    )
    _activity: Array | None = dataclasses.field(default=None, kw_only=True)
    # With `scale`, that of each flat variable, and the sizes of the objective and the constraints.
    _scale: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def status(self) -> Any:
        """The run's `Status`; under `jit` and in a batch, an array of the statuses' values."""
        if is_traced(self._ending):
            return self._ending // 10
        codes = np.asarray(self._ending) // 10
        return codes if codes.ndim else Status(int(codes))

    @property
    def message(self) -> Any:
        """What happened and what to try, as a string; for a batch, a list of them.

        Raises:
            TypeError: Under `jit` or `vmap`, where the status is not known yet.
        """
        if is_traced(self._ending):
            raise TypeError(
                "`message` is not known under `jit` or `vmap`. Return the solution first."
            )
        if np.ndim(self._ending):
            return [instance.message for instance in self]
        if self._is_tracked and not self.success:
            return f"The path ends at t = {float(self.t):.6g}. {self._reason}"
        if self._breach is None or not self._breach:
            return self._reason
        # The usual remedies for these three would lead away from the cause.
        is_explained = self.status in (Status.PENALTY_LIMIT, Status.STALLED, Status.UNBOUNDED)
        breach = BREACHES[Breach(int(self._breach))]
        return breach if is_explained else f"{self._reason} {breach}"

    @property
    def _reason(self) -> str:
        """The message for the run's ending, with the names of what caused it filled in."""
        text = MESSAGES[Ending(int(self._ending))]
        if self._kink is not None and self._kink >= 0:
            return AT_A_KINK.format(kink=self._kinks[int(self._kink)])
        if self.status is Status.EVENT and self.events:
            ended = [name for name, path in self.events.items() if self.t in path.t[-1:]]
            return text.format(events=" or ".join(map(repr, ended)))
        if self.status is Status.INFEASIBLE:
            return text.format(conflicts=display.nonzero_entries(self.multipliers))
        if int(self._ending) in _MAY_BE_SCALE and (names := display.tiny_variables(self)):
            return f"{text} {TINY_VARIABLES.format(names=names)}"
        return (
            text.format(culprits=display.name_nonfinite_parts(self))
            if "{culprits}" in text
            else text
        )

    def report(self) -> Report:
        """List the variables and constraints by name, with their limits and multipliers.

        Each row says whether its constraint or bound is active, inactive or violated. A long array
        is summarised by its ranges, and so is a batch.

        Returns:
            A table, which prints as text and shows as HTML in a notebook.

        Raises:
            TypeError: Under `jit` or `vmap`, where the values are not known yet.

        Example:
            >>> problem = fo.Problem(lambda x: (x["a"] - 2) ** 2, bounds=(None, {"a": 1}))
            >>> print(fo.solve(problem, {"a": 0.0}).report())  # doctest: +ELLIPSIS
            OPTIMAL after ...
            variable  value  lower  upper  multiplier  status
            a             1             1           2  active (upper)
        """
        return make_report(self)

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the solution for pandas, which is in the extra `notebook`.

        Returns:
            A row for each instance, and a column for each number, such as `"x[1]"` or
                `"objective"`. The column `"status"` holds the name of the `Status`.

        Raises:
            ImportError: If pandas is not installed.
            TypeError: Under `jit` or `vmap`, where the values are not known yet.

        Example:
            >>> problem, x0, *_ = fo.examples.disc
            >>> print(fo.solve(problem, x0).to_frame().loc[0, "x[1]"].round(3))
            0.447
        """
        return frames.solution_frame(self)

    def __len__(self) -> int:
        if not np.ndim(self._ending):
            raise TypeError("This solution is no batch. Its point is `.x`.")
        return len(self._ending)

    def __bool__(self) -> bool:
        raise TypeError("A solution has no truth value. Test its `.success`.")

    def __getitem__(self, index: int | slice | list[int] | np.integer | np.ndarray | Array) -> Self:
        if not is_traced(index):
            index = np.arange(len(self))[index]
        return _take(self, index)._cut()

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) else display.as_text(self)

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) else display.as_html(self)

    def _map_records(self, function: Callable[[Trajectory], PyTree]) -> Self:
        """Return a copy with `function` applied to its trajectory, its stages and its events."""
        records = {"trajectory": self.trajectory, "stages": self.stages}
        changed = {name: function(record) for name, record in records.items() if record is not None}
        if self.events:
            changed["events"] = {name: function(path) for name, path in self.events.items()}
        return dataclasses.replace(self, **changed) if changed else self

    def _cut(self) -> Self:
        """Return the solution without the padding in its records."""
        return self._map_records(Trajectory._cut)


def _take(tree: T, index: int | slice | list[int] | np.integer | np.ndarray | Array) -> T:
    """Index the first axis of each leaf that has one.

    Concrete arrays are indexed in NumPy, since JAX would compile for each new shape.
    """
    convert = jax.numpy.asarray if is_traced((tree, index)) else np.asarray
    taken = jax.tree.map(lambda leaf: convert(leaf)[index] if leaf.ndim else leaf, tree)
    return jax.device_put(taken) if convert is np.asarray else taken
