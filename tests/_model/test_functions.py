"""The ways in which users write their functions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import flowopt as fo

TIMES = np.linspace(0, 2, 6)


def by_diffrax(**options):
    def decay(k, y0):
        term, saves = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 2, 0.002, y0, k, saveat=saves, **options
        ).ys

    return decay


DECAYS = {
    "default adjoint": by_diffrax(),
    "ForwardMode": by_diffrax(adjoint=diffrax.ForwardMode()),
    "odeint": lambda k, y0: odeint(lambda y, t, k: -k * y, y0, TIMES, k, rtol=1e-11, atol=1e-11),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECAYS)
def test_fitting_an_ode(name):
    data = 2 * np.exp(-0.7 * TIMES)
    problem = fo.Problem(lambda x: jnp.sum((DECAYS[name](*x) - data) ** 2), bounds=(0, 5))
    sol = fo.solve(problem, [0.2, 1])
    assert sol.success
    assert_allclose(sol.x, [0.7, 2], atol=1e-5)


@jax.custom_vjp
def squares(v):
    return v**2


squares.defvjp(lambda v: (squares(v), v), lambda v, cotangent: (2 * v * cotangent,))


def root(x):
    return jax.lax.while_loop(
        lambda r: jnp.any(abs(r * r - x) > 1e-14 * x), lambda r: (r + x / r) / 2, 1 + x
    )


def on_host(v):
    return jax.pure_callback(
        np.square, jax.ShapeDtypeStruct(v.shape, v.dtype), v, vmap_method="expand_dims"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "square",
    [squares, lambda v: root(1 + v**2) ** 4 / (1 + v**2) - 1, on_host],
    ids=["reverse", "forward", "neither"],
)
def test_a_function_that_lacks_a_mode_is_solved_and_differentiated(square):
    problem = fo.Problem(
        lambda x, r: jnp.sum(square(x - 2)), ineq=lambda x, r: jnp.sum(square(x / r)) - 2
    )

    def point(r):
        return fo.solve(problem, np.zeros(2), args=(r,)).x[0]

    assert_allclose(point(0.5), 0.5, atol=1e-7)
    assert_allclose(jax.grad(point)(0.5), 1, rtol=1e-4)


def test_a_custom_vjp_keeps_its_sparsity_and_serves_other_flows(capsys):
    problem = fo.Problem(lambda x: jnp.sum(squares(x - 2)), ineq=lambda x: squares(x) - 1)
    assert_allclose(fo.solve(problem, np.zeros(2000), verbose=True).x, 1, atol=1e-7)
    assert "Jacobian: 2,000 entries" in capsys.readouterr().out
    assert_allclose(fo.solve(problem, np.zeros(2), fo.ExteriorFlow()).x, 1, atol=1e-5)


@pytest.mark.parametrize(("size", "compile"), [(30, False), (30, True), (600, False)])
def test_effects_in_a_function(size, compile, capsys):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x[0])
        jax.debug.print("at {}", x[1])
        return jnp.sum((x - 1) ** 2)

    sol = fo.solve(fo.Problem(objective), np.zeros(size), compile=compile)
    jax.effects_barrier()
    assert sol.success
    assert_allclose(sol.x, 1)
    assert min(seen) <= 0 < 0.99 < max(seen)
    assert "at " in capsys.readouterr().out


@pytest.mark.parametrize("upper", [1, [1, 2]])
def test_scipys_bounds(upper):
    problem = fo.Problem(lambda x: jnp.sum((x - 3) ** 2), bounds=scipy.optimize.Bounds(0, upper))
    assert_allclose(fo.solve(problem, np.zeros(2)).x, np.broadcast_to(upper, 2), atol=1e-7)


def test_pandas():
    frame = pandas.DataFrame({"start": 0.5, "target": [3.0, -3], "top": [1, 2]}, index=["a", "b"])
    problem = fo.Problem(lambda x, d: jnp.sum((x - d["target"]) ** 2), bounds=(0, frame["top"]))
    assert_allclose(fo.solve(problem, frame["start"], args=(dict(frame),)).x, [1, 0], atol=1e-7)
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        fo.solve(problem, frame["start"], args=(frame,))
    bounds = frame.assign(low=0)[["low", "top"]]
    result = fo.minimize(
        lambda x, d: ((x - d.target) ** 2).sum(), frame.start, (frame,), bounds=bounds
    )
    assert_allclose(result.x, [1, 0], atol=1e-6)
