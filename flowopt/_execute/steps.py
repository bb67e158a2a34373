"""Taking a task's steps in a traced program, and the derivative of a run to a given time.

With few inputs, the derivative is a forward pass for each. That is an ordinary loop, which compiles
many times sooner than one that can be reversed, and runs in lanes. With many, the loop is reversed.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.layout import PyTree, flatten_with_inverse
from .._stepping.base import Progress, Y
from .._termination.optimality import meets_tolerance
from .._termination.status import Ending, is_on_path
from .._tracing.building import with_build_settings
from .derivatives import with_zeros, zero_unless
from .plan import Context, ProblemStats
from .report import Trace, read_trace
from .side_by_side import side_by_side
from .task import Task

# Each number costs a forward pass, so beyond this many the one reversed pass is worth compiling.
_FEW_INPUTS = 16

# A trace, or with each direction the pair of the result so far and its derivative.
_Derivatives = PyTree
# The mode of differentiation that a loop must allow, if any.
_Mode = Literal["forward", "reverse"] | None


def run_task(task: Task, pause: Array | None, mode: _Mode = None) -> Trace:
    """Take all the steps of a task, or the first `pause` of them."""
    start = task.start(mode == "reverse")
    # JAX cannot map the derivative of `_as_mapped`.
    now = task.advance(start if mode else _as_mapped(start), pause, mode == "reverse")
    ending = jnp.where(now.ending == Ending.RUNNING, int(Ending.MAX_STEPS), now.ending)
    return read_trace(task, now._replace(ending=ending))


@jax.custom_batching.custom_vmap
def _as_mapped(state: Progress[Y]) -> Progress[Y]:
    """Return the state unchanged, but under `vmap` give every leaf the batch axis.

    Otherwise `vmap` goes through a loop's body again whenever more of it proves mapped.
    """
    return state


@_as_mapped.def_vmap
def _map_all(size: int, mapped: list[PyTree], state: Progress[Y]) -> tuple[Progress[Y], PyTree]:
    state = jax.tree.map(lambda v, has: v if has else lax.broadcast(v, [size]), state, mapped[0])
    return state, jax.tree.map(lambda _: True, state)


@eqx.filter_custom_jvp
def run_to_time(
    task: Task,
    pause: Array | None,
    stats: ProblemStats,
    context: Context,
    bases: tuple[Task, ...],
) -> _Derivatives:
    """Run to the final time, and take a derivative along each direction of each basis in turn.

    A basis is a stack of directions, and adds a first axis to the result.
    """

    def run(directions: tuple[Task, ...]) -> _Derivatives:
        work = functools.partial(
            _differentiate, task, directions, pause, "forward" if bases else None
        )
        return side_by_side(work, stats, context, has_derivative=bool(bases))

    return _map_over(run, bases)


def _map_over(
    function: Callable[[tuple[Task, ...]], _Derivatives], bases: tuple[Task, ...]
) -> _Derivatives:
    """Call a function on each choice of one direction from every basis."""
    if not bases:
        return function(())
    return lax.map(
        lambda last: _map_over(lambda rest: function((*rest, last)), bases[:-1]), bases[-1]
    )


def _differentiate(
    task: Task, directions: tuple[Task, ...], pause: Array | None, mode: _Mode
) -> _Derivatives:
    if not directions:
        return run_task(task, pause, mode)
    rest = functools.partial(_differentiate, directions=directions[:-1], pause=pause, mode=mode)
    found, change = eqx.filter_jvp(rest, (task,), directions[-1:])
    return found, with_zeros(found, change)


@run_to_time.def_jvp
@with_build_settings
def _path_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Derivatives, _Derivatives]:
    (task, pause, stats, context, bases), tangent = primals, tangents[0]
    from .._stepping.integration import Integrator

    if not isinstance(task.stepper, Integrator):
        raise ValueError(
            "A run to `t1` cannot be differentiated with `Damped` or `Staged`, whose steps do not "
            "follow the trajectory. Use `Adaptive` or `Euler`, or leave `t1` out for the "
            "derivative of the solution."
        )
    # Masking both ends keeps a failed instance's NaN out of either mode of differentiation.
    if 0 < sum(leaf.size for leaf in jax.tree.leaves(tangent)) <= _FEW_INPUTS:
        weights, unflatten = flatten_with_inverse(tangent)
        basis = jax.vmap(unflatten)(jnp.eye(weights.size, dtype=weights.dtype))
        found, columns = run_to_time(task, pause, stats, context, (*bases, basis))
        found = jax.tree.map(lambda leaf: leaf[0], found)
        sound, factor = _soundness(task, found)
        weights = zero_unless(sound, weights).astype(task.model.dtype)
        change = jax.tree.map(lambda rows: jnp.tensordot(weights, rows, 1), columns)
    else:
        sound, factor = _soundness(task, run_to_time(task, pause, stats, context, ()))
        tangent = zero_unless(sound, tangent)
        found, change = _map_over(
            lambda directions: _differentiate(task, (*directions, tangent), pause, "reverse"), bases
        )
        # `vmap` maps every result of `side_by_side`, and JAX needs this rule's to be mapped alike.
        # `where` would pass over an empty array.
        found = jax.tree.map(lambda v: lax.select(lax.broadcast(sound, v.shape), v, v), found)
    return found, zero_unless(sound, jax.tree.map(lambda leaf: factor * leaf, change))


def _soundness(task: Task, found: _Derivatives) -> tuple[Array, Array]:
    """Tell whether a run has not failed, and return a factor that is NaN if it has no derivative.

    A path that has arrived in finite time is no failure, but its last steps are not smooth.
    """
    while not isinstance(found, Trace):
        found = found[0]
    ending, residuals = jax.tree.map(lambda v: v.ravel()[0], (found.ending, found.end.residuals))
    is_smooth = is_on_path(ending)
    has_arrived = ~is_smooth & meets_tolerance(residuals, task.tol)
    return is_smooth | has_arrived, jnp.where(has_arrived, jnp.nan, 1).astype(task.tol.dtype)
