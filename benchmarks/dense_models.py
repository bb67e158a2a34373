"""Large models with a cheap gradient and a dense Hessian. They need float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Model(NamedTuple):
    objective: Any
    x0: np.ndarray
    eq: Any = None
    ineq: Any = None
    bounds: tuple[Any, Any] = (None, None)


def deblur(side: int) -> Model:
    """An image in [0, 1] from its blur by FFT, with a penalty that preserves edges. Convex."""
    rng, k = np.random.default_rng(0), np.fft.fftfreq(side)
    truth = np.kron(rng.uniform(size=(16, 16)) > 0.6, np.ones((side // 16, side // 16)))
    kernel = np.exp(-2 * (2 * np.pi) ** 2 * (k[:, None] ** 2 + k[None, : side // 2 + 1] ** 2))

    def blur(image):
        return jnp.fft.irfft2(kernel * jnp.fft.rfft2(image))

    seen = np.asarray(blur(truth)) + 0.02 * rng.normal(size=truth.shape)

    def objective(x):
        image = x.reshape(side, side)
        edges = sum(jnp.sum(jnp.sqrt(jnp.diff(image, axis=a) ** 2 + 0.01)) for a in (0, 1))
        return jnp.sum((blur(image) - seen) ** 2) + 0.005 * edges

    return Model(objective, np.full(side * side, 0.5), bounds=(0.0, 1.0))


def heat_sink(side: int) -> Model:
    """Place 40% of conductor on a heated plate, whose temperatures come from a linear solve."""

    def filtered(x):
        padded = jnp.pad(x.reshape(side, side), 1, mode="edge")
        rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
        return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16

    def objective(x):
        k = 1e-2 + (1 - 1e-2) * filtered(x) ** 3
        down, across = (k[1:] + k[:-1]) / 2, (k[:, 1:] + k[:, :-1]) / 2
        sink = jnp.zeros((side, side)).at[0, 2 * side // 5 : 3 * side // 5].set(2.0) * k

        def spread(flux, axis):
            return -jnp.diff(
                jnp.pad(flux, [(1, 1) if a == axis else (0, 0) for a in (0, 1)]), axis=axis
            )

        def conduct(t):
            return (
                sink * t
                + spread(down * jnp.diff(t, axis=0), 0)
                + spread(across * jnp.diff(t, axis=1), 1)
            )

        diagonal = jax.lax.stop_gradient(4 * k)
        heat = jnp.full((side, side), 1 / side**2)
        return jnp.mean(
            jax.scipy.sparse.linalg.cg(conduct, heat, tol=1e-11, M=lambda r: r / diagonal)[0]
        )

    return Model(
        objective,
        np.full(side * side, 0.4),
        ineq=lambda x: jnp.mean(filtered(x))[None] - 0.4,
        bounds=(0.0, 1.0),
    )


def shooting(steps: int) -> Model:
    """A bounded force steers a damped, stiffening spring to rest, in a simulation."""
    dt = 10 / steps

    def simulate(u):
        def step(s, force):
            v = s[1] + dt * (force - s[0] - s[0] ** 3 - 0.1 * s[1])
            s = jnp.array([s[0] + dt * v, v])
            return s, s

        return jax.lax.scan(step, jnp.array([1.2, 0.0]), u)[1]

    return Model(
        lambda u: dt * (jnp.sum(simulate(u) ** 2) + jnp.sum(u**2)),
        np.zeros(steps),
        eq=lambda u: simulate(u)[-1],
        bounds=(-0.4, 0.4),
    )


def fair_network(width: int) -> Model:
    """A classifier with one hidden layer. Four groups' mean scores are within 0.02 of the whole."""
    rng, count, inputs = np.random.default_rng(0), 1000, 20
    group = rng.integers(4, size=count)
    data = rng.normal(size=(count, inputs)) + 0.6 * rng.normal(size=(4, inputs))[group]
    label = np.sign(
        np.tanh(data[:, :5]).sum(1) + data[:, 5] * data[:, 6] + 0.5 * rng.normal(size=count)
    )
    gaps = np.array([(group == g) / np.sum(group == g) - 1 / count for g in range(4)])

    def score(w):
        first, bias, last = jnp.split(w, [inputs * width, (inputs + 1) * width])
        return jnp.tanh(data @ first.reshape(inputs, width) + bias) @ last

    def ineq(w):
        gap = gaps @ jax.nn.sigmoid(score(w))
        return jnp.concatenate([gap - 0.02, -gap - 0.02])

    return Model(
        lambda w: jnp.mean(jax.nn.softplus(-label * score(w))) + 3e-3 * w @ w,
        0.1 * rng.normal(size=(inputs + 2) * width),
        ineq=ineq,
    )


def factor_portfolio(assets: int) -> Model:
    """Mean and variance under 40 risk factors, with ten sectors' limits. Convex."""
    rng = np.random.default_rng(0)
    loadings, own, gain = (
        0.05 * rng.normal(size=(assets, 40)),
        rng.uniform(0.01, 0.09, assets),
        rng.normal(0.05, 0.03, assets),
    )
    sector = rng.integers(10, size=assets)
    gain = gain + 0.004 * sector
    return Model(
        lambda w: 50 * (jnp.sum((w @ loadings) ** 2) + own @ w**2) - gain @ w,
        np.full(assets, 1 / assets),
        eq=lambda w: jnp.sum(w)[None] - 1,
        ineq=lambda w: jax.ops.segment_sum(w, sector, 10) - 0.12,
        bounds=(0.0, 0.01),
    )
