"""Families of problems for the batch benchmark, each written once for JAX, NumPy and CasADi.

The functions take the variables and parameters as sequences of scalars or as vectors, and use only
what the three libraries share.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import flowopt as fo


class Workload(NamedTuple):
    """The functions take the array library first. `sample(rng, count)` draws the parameters.

    A control problem has `stages`: its horizon, the size of its state, and the map from a state and
    a control to the next state. Its parameters are the first state.
    """

    name: str
    objective: Callable[[Any, Any, Any], Any]
    eq: Callable[[Any, Any, Any], Any] | None
    ineq: Callable[[Any, Any, Any], Any] | None
    bounds: tuple[np.ndarray, np.ndarray] | None
    x0: np.ndarray
    sample: Callable[[np.random.Generator, int], np.ndarray]
    count: int
    stages: Any = None


def problem_of(workload: Workload) -> fo.Problem:
    functions = workload.objective, workload.eq, workload.ineq
    return fo.Problem(*(f and functools.partial(f, jnp) for f in functions), workload.bounds)


def sample(workload: Workload, count: int | None = None) -> np.ndarray:
    return workload.sample(np.random.default_rng(0), count or workload.count)


def _rosen_suzuki_constraints(xp: Any, x: Any, p: Any) -> Any:
    a, b, c, d = (x[i] for i in range(4))
    return xp.hstack([
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ])  # fmt: skip


rosen_suzuki = Workload(
    "Rosen–Suzuki",
    lambda xp, x, p: xp.sum(x * (np.array([1.0, 1, 2, 1]) * x + p)),
    None,
    _rosen_suzuki_constraints,
    None,
    np.zeros(4),
    lambda rng, count: np.array([-5, -5, -21, 7]) + rng.normal(size=(count, 4)),
    100_000,
)

hs71 = Workload(
    "HS71",
    lambda xp, x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    lambda xp, x, p: xp.hstack([xp.sum(x**2) - p[0]]),
    lambda xp, x, p: xp.hstack([p[1] - x[0] * x[1] * x[2] * x[3]]),
    (np.ones(4), np.full(4, 5.0)),
    np.array([1.0, 5, 5, 1]),
    lambda rng, count: np.array([40, 25]) * rng.uniform(0.9, 1.1, (count, 2)),
    100_000,
)


def portfolio_of(assets: int) -> Workload:
    """Seek the best expected return of a long-only portfolio with a volatility of at most 10%."""
    market = np.random.default_rng(0)
    loadings = market.normal(size=(assets, 3)) * 0.1
    covariance = loadings @ loadings.T + np.diag(market.uniform(0.1, 0.3, assets) ** 2)
    returns = market.uniform(0.02, 0.12, assets)
    return Workload(
        "portfolio",
        lambda xp, x, p: -xp.sum(p * x),
        lambda xp, x, p: xp.hstack([xp.sum(x) - 1]),
        lambda xp, x, p: xp.hstack([xp.sum(x * (covariance @ x)) / 0.1**2 - 1]),
        (np.zeros(assets), np.full(assets, np.inf)),
        np.full(assets, 1 / assets),
        lambda rng, count: returns + 0.02 * rng.normal(size=(count, assets)),
        10_000,
    )


_DT = 0.15


def _pendulum_step(xp: Any, state: Any, torque: Any) -> Any:
    speed = state[1] + _DT * (xp.sin(state[0]) - 0.1 * state[1] + torque)
    return xp.hstack([state[0] + _DT * speed, speed])


def control_of(horizon: int) -> Workload:
    """Bring an inverted pendulum upright from a given angle and speed, with a limited torque."""

    def dynamics(xp: Any, x: Any, p: Any) -> Any:
        angle, speed, torque = (x[i * horizon : (i + 1) * horizon] for i in range(3))
        last_angle, last_speed = xp.hstack([p[0], angle[:-1]]), xp.hstack([p[1], speed[:-1]])
        pull = xp.sin(last_angle) - 0.1 * last_speed + torque
        return xp.hstack([angle - last_angle - _DT * speed, speed - last_speed - _DT * pull])

    return Workload(
        "control",
        lambda xp, x, p: xp.sum(np.repeat([1.0, 0.1, 0.1], horizon) * x**2),
        dynamics,
        None,
        tuple(sign * np.repeat([np.inf, np.inf, 1.5], horizon) for sign in (-1, 1)),
        np.zeros(3 * horizon),
        lambda rng, count: rng.uniform(-1, 1, (count, 2)) * [1.2, 0.5],
        4_000,
        (horizon, 2, _pendulum_step),
    )


portfolio, control = portfolio_of(20), control_of(20)
WORKLOADS = rosen_suzuki, hs71, portfolio, control
