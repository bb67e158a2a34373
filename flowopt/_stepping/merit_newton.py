"""Newton's method on a flow's merit function, through Hauser's augmented system."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from .._backend import choose, xp
from .._flows.base import Flow, Parameters, State, cast_parameters
from .._flows.hessian import MeritHessian
from .._flows.size import has_structure
from .._linalg.arrays import inf_norm, matmul
from .._linalg.blocks import jacfwd_in_blocks
from .._linalg.dense import add_diagonal, diagonal, lu_solver
from .._linalg.inertia import bounded_solve
from .._linalg.system import Dense
from .._model.layout import Layout, flatten
from .._model.model import Model
from .._termination.status import Ending, first_ending
from .run import Run

# A step moves no variable by more than this many times its size.
_LONGEST_MOVE = 100.0
# The clock runs on until some scheduled parameter has changed by this factor.
_PARAMETER_FACTOR = 5.0
# The first inertia correction, as a fraction of the objective's curvature.
_FIRST_SHIFT = 1e-4
# A step whose curvature is off by this fraction gets this many steps of conjugate gradients.
_INEXACT, _MOST_IMPROVEMENTS = 1e-3, 10


class MeritIterate(NamedTuple):
    """The state of a run.

    Attributes:
        clock: The time at which the flow's schedule is read.
        centred: 1 if the point is near the path of the present parameters, and else 0.
        step: The length of the last step.
    """

    state: State
    clock: Array
    centred: Array
    step: Array
    evaluations: Array
    ending: Array

    @property
    def x(self) -> Array:
        return self.state.x


def start(state: State) -> MeritIterate:
    zero = jnp.zeros((), state.x.dtype)
    return MeritIterate(state, zero, zero, zero, zero + 1, jnp.int32(Ending.RUNNING))


def newton_step(model: Model, flow: Flow, x: Array, p: Parameters) -> Array:
    """Return the Newton step for the merit m(v(x)), where v = (f, g, h) has the Jacobian J.

    The Hessian is W + JᵀDJ, with W = Σ m'ᵢ∇²vᵢ and D = m''. Its condition number grows with the
    penalty in D, so this solves W d + Jᵀξ = 0, DJ d - ξ = -m' instead, each row scaled by its D:
    system (10) of Hauser, The Penalty Function Method (2006). W is shifted where the Hessian is
    indefinite.
    """
    if has_structure(model):
        return _structured_step(model, flow, x, p)
    layout, size, eps = Layout.of(model.values(x)), model.size(x), model.eps

    def values(move: Array) -> Array:
        return flatten(model.values(x + size * move), x.dtype)

    def merit(v: Array) -> Array:
        f, g, h = layout.unflatten(v)
        return flow.merit(f, g, h, p)

    here = jnp.zeros_like(x)
    slopes, stiffness = jax.grad(merit)(values(here)), jax.hessian(merit)(values(here))
    jacobian = jacfwd_in_blocks(values)(here)
    curvature = jacfwd_in_blocks(jax.grad(lambda move: jnp.sum(slopes * values(move))))(here)

    heights = jnp.abs(diagonal(stiffness)) * jnp.sum(jacobian**2, axis=1)
    scale = inf_norm(
        curvature, slopes[0] * jacobian[0], eps**0.5 * jnp.where(slopes[0] == 0, heights, 0)
    )
    scale = jnp.where(scale > 0, scale, 1)
    # The sign of the curvature shows just as well under a penalty that rounding can resolve.
    softened = jnp.minimum(1, scale / (eps**0.5 * heights)) ** 0.5
    pulled = softened[:, None] * jacobian
    test = (curvature + matmul(pulled.T, matmul(stiffness, pulled))) / scale
    none = here[:0]
    trial = Dense(test[:, :0], test).system(here, none)
    shift = bounded_solve(trial, here, none, jnp.asarray(_FIRST_SHIFT, x.dtype), 1.0).delta

    rows = 1 / jnp.maximum(jnp.abs(diagonal(stiffness)) / scale, 1)
    system = jnp.block([
        [add_diagonal(curvature / scale, 2 * shift + eps**0.75), jacobian.T],
        [rows[:, None] * matmul(stiffness, jacobian) / scale, -jnp.diag(rows)],
    ])  # fmt: skip
    rhs = xp.concatenate([here, -rows * slopes / scale])
    return size * lu_solver(system)(rhs)[: x.size]


def _structured_step(model: Model, flow: Flow, x: Array, p: Parameters) -> Array:
    """Return the step of `newton_step`, computed from the model's sparse or banded system.

    That system holds only the diagonal of D. Conjugate gradients make up for the rest, such
    as the term in f of Morrison's merit.
    """
    size, eps = model.size(x), model.eps
    hessian, weight = MeritHessian.at(model, flow, x, p, size), flow._slopes(model.values(x), p).f
    curvature, penalty = hessian.norms()
    slope = weight * size * model.objective_gradient(x)
    scale = inf_norm(curvature, slope, eps**0.5 * jnp.where(weight == 0, penalty, 0))
    scale = jnp.where(scale > 0, scale, 1)

    def gradient(move: Array) -> Array:
        return size * flow._gradient(model, x + size * move, p) / scale

    here, none = jnp.zeros_like(x), 0 * hessian.ones
    system, rhs = hessian.times(1 / scale).system(eps**0.75), -gradient(here)
    first = jnp.asarray(_FIRST_SHIFT, x.dtype)
    factor, shift, move, *_ = bounded_solve(system, rhs, none, first, _LONGEST_MOVE)

    def product(move: Array) -> Array:
        return jax.jvp(gradient, (here,), (move,))[1] + (shift + eps**0.75) * move

    def improve() -> Array:
        def precondition(rhs: Array) -> Array:
            return system.solve(factor, rhs, none)[0]

        better, _ = cg(product, rhs, tol=_INEXACT**2, maxiter=_MOST_IMPROVEMENTS, M=precondition)
        return jnp.where(jnp.sum(rhs * better) > 0, better, move)

    gain = jnp.sum(rhs * move)
    is_inexact = jnp.abs(jnp.sum(move * product(move)) - gain) > _INEXACT * gain
    return size * lax.cond(is_inexact, improve, lambda: move)


@eqx.filter_jit
def advance(run: Run, now: MeritIterate, longest: Array) -> MeritIterate:
    """Move the parameters on if the point is near their path, then take one step."""
    model, flow = run.model, run.flow
    state, clock = now.state, now.clock
    if run.rest_tol is None:
        state, clock = choose(now.centred > 0, _next_parameters(run, state, clock), (state, clock))
    x, p = state.x, run.parameters(clock, state)
    move = newton_step(model, flow, x, p)
    move = move / jnp.maximum(1, inf_norm(move / model.size(x)) / _LONGEST_MOVE)
    values = model.values(x)
    slopes, height = flow._slopes(values, p), flow.merit(*values, p)
    gain = -jnp.sum(flow._gradient(model, x, p) * move)
    noise = 10 * model.eps * (jnp.abs(height) + jnp.abs(slopes.f * values.f))

    def is_resolved(step: Array) -> Array:
        return step * inf_norm(move / model.size(x)) > 2 * model.eps

    def shorten(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, _, count = search
        trial = x + step / 2 * move
        lower = flow._merit_at(model, trial, p) <= height - 1e-4 * step / 2 * gain + noise
        return step / 2, lower & run.admits(clock, state._replace(x=trial)), count + 1

    step, found, evaluations = lax.while_loop(
        lambda search: ~search[1] & is_resolved(search[0]),
        shorten,
        (2 * longest, jnp.array(False), now.evaluations),
    )
    step = jnp.where(found, step, 0)
    state = state._replace(x=jnp.where(found, x + step * move, x))
    # Steps that the merit cannot tell from rounding may wander; the gradient then decides.
    before, after = (inf_norm(flow._gradient(model, point, p)) for point in (x, state.x))
    stuck = ~found | (gain <= noise) & ~(after < before / 2)
    gap = jnp.sum(jnp.abs(slopes.g * values.g)) + jnp.sum(jnp.abs(slopes.h * values.h))
    centred = stuck | (gain <= gap / 10)

    speed = jnp.where(stuck, 0, jnp.inf).astype(x.dtype)
    ending = run.check_step(clock, state, x, speed)
    final = jnp.array(True)
    for name, value in run.parameters(*_next_parameters(run, state, clock)[::-1]).items():
        final &= jnp.all(value == p[name])
    ending = first_ending((ending != Ending.RUNNING, ending), (stuck & final, Ending.STALLED))
    return MeritIterate(state, clock, centred.astype(x.dtype), step, evaluations, ending)


def _next_parameters(run: Run, state: State, clock: Array) -> tuple[State, Array]:
    """Return the state with its evolving parameters updated, and a later schedule time.

    That is the time by which some scheduled parameter has changed fivefold, if any does.
    """
    p = run.parameters(clock, state)
    updated = cast_parameters(run.flow.update(*run.model.values(state.x), p), clock.dtype)

    def too_short(span: Array) -> Array:
        later = run.parameters(clock + span, state)
        growth = jnp.abs(flatten(later, clock.dtype) / flatten(p, clock.dtype))
        changed = jnp.any((growth >= _PARAMETER_FACTOR) | (growth <= 1 / _PARAMETER_FACTOR))
        return ~changed & (span < 1e3 * (1 + clock))

    span = lax.while_loop(too_short, lambda span: 1.5 * span, jnp.full_like(clock, 0.1))
    later = jnp.minimum(clock + span, float(jnp.finfo(clock.dtype).max) ** 0.5)
    return state._replace(evolving=state.evolving | updated), later
