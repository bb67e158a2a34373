import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import flowopt as fo

FIELDS = {
    "autonomous": (lambda t, y, _: -(y**2), lambda t: 1 / (1 + t)),
    "time-dependent": (lambda t, y, _: -2 * t * y**2, lambda t: 1 / (1 + t**2)),
    "forced": (lambda t, y, _: jnp.cos(3 * t) * y, lambda t: np.exp(np.sin(3 * t) / 3)),
}


def one_step(field, h, y0, t0=0.0):
    solver = fo.Rodas4()
    y1, error, dense, _, _ = solver.step(diffrax.ODETerm(field), t0, t0 + h, y0, None, None, False)
    return y1, error, solver.interpolation_cls(t0=t0, t1=t0 + h, **dense).evaluate(t0 + 0.3 * h)


@pytest.mark.parametrize("name", FIELDS)
def test_orders_of_the_step_its_estimate_and_its_dense_output(name):
    field, exact = FIELDS[name]
    h = np.array([0.01, 0.005])
    y1, estimate, inside = jax.jit(
        jax.vmap(lambda h: one_step(field, h, jnp.array(exact(0.3)), 0.3))
    )(h)
    errors = np.abs([y1 - exact(0.3 + h), estimate, inside - exact(0.3 + 0.3 * h)])
    assert_allclose(np.log2(errors[:, 0] / errors[:, 1]), [5, 4, 4], atol=0.35)


def test_l_stability():
    rates = np.array([1e2, 1e6, 1e10])
    y1, _, _ = jax.jit(lambda: one_step(lambda t, y, _: -rates * y, 1.0, jnp.ones(3)))()
    assert np.all(np.abs(y1) < 10 / rates)


def test_a_stiff_pytree_system_and_reverse_time():
    def field(t, y, rate):
        return {"fast": -rate * (y["fast"] - jnp.cos(t)) - jnp.sin(t), "slow": -y["slow"]}

    @jax.jit
    def integrate(t1, rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            fo.Rodas4(),
            0.0,
            t1,
            None,
            {"fast": 1.0, "slow": jnp.ones(30)},
            rate,
            stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
            adjoint=diffrax.ForwardMode(),
        )

    for t1, rate in ((2.0, 1e9), (-2.0, 1.0)):
        sol = integrate(t1, rate)
        assert_allclose(sol.ys["fast"], np.cos(t1), atol=1e-7)
        assert_allclose(sol.ys["slow"], np.exp(-t1), rtol=1e-6)
        assert sol.stats["num_steps"] < 300


def test_infinite_and_nan_trial_steps_are_shortened():
    @jax.jit
    def integrate(poison):
        term = diffrax.ODETerm(lambda t, y, _: jnp.where(y > 0, -(y**3), poison))
        controller = diffrax.PIDController(1e-8, 1e-10)
        forced = diffrax.ODETerm(lambda t, y, _: term.vf(t, y, None) - 50 * t * y)
        return diffrax.diffeqsolve(
            forced,
            fo.Rodas4(),
            0.0,
            0.6,
            0.6,
            1.0,
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
        ).ys[0]

    _, error, _ = jax.jit(
        lambda: one_step(lambda t, y, _: jnp.where(y > 0.9, -1.0, jnp.inf), 1.0, 1.0)
    )()
    assert error == np.inf
    assert_allclose([integrate(np.inf), integrate(np.nan)], integrate(0.0), rtol=1e-5)


def _integrated(field, y0, **controls):
    pace = diffrax.PIDController(rtol=1e-8, atol=1e-10, **controls)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field), fo.Rodas4(), 0, 1, None, y0, stepsize_controller=pace
    )


def test_a_field_with_an_infinite_slope_in_time():
    expected = scipy.integrate.quad(lambda s: np.sqrt(s) * np.exp(s - 1), 0, 1)[0]
    assert_allclose(_integrated(lambda t, y, _: jnp.sqrt(t) - y, 0.0).ys[0], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Complex dtype")
def test_complex_states_under_a_field_that_is_not_holomorphic():
    def field(t, y, _):
        return {"z": 1j * jnp.abs(y["z"]) ** 2 * y["z"], "r": -y["r"]}

    end = _integrated(field, {"z": jnp.array(2.0 + 0j), "r": jnp.ones(2)}).ys
    assert_allclose(end["z"][0], 2 * np.exp(4j), rtol=1e-6)
    assert_allclose(end["r"][0], np.exp(-1), rtol=1e-6)


def test_no_stage_looks_across_a_jump():
    jumps = np.linspace(0, 1, 14)[1:-1]
    run = _integrated(lambda t, y, _: 1.0 * jnp.sum(t >= jumps), 0.0, jump_ts=jumps)
    assert_allclose(run.ys[0], np.sum(1 - jumps), rtol=1e-12)
    assert run.stats["num_rejected_steps"] == 0


@pytest.mark.parametrize(
    "name",
    ["KenCarp4", "Sil3", "EulerHeun", "SemiImplicitEuler", "LeapfrogMidpoint", "ReversibleHeun"],
)
def test_a_solver_that_cannot_follow_a_flow_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name}.*Rodas4"):
        fo.Adaptive(getattr(diffrax, name)())


def test_a_refused_step_that_rounding_cannot_shorten_ends_the_run():
    class JustTooCoarse(diffrax.Heun):
        """Beyond the time 1.1 its error is a little too large, however short the step."""

        def step(self, terms, t0, t1, *rest, **named):
            y, error, *others = super().step(terms, t0, t1, *rest, **named)
            error = jax.tree.map(lambda e: jnp.full_like(e, 1.01e-3 * (t1 > 1.1)), error)
            return y, error, *others

    stepping = fo.Adaptive(JustTooCoarse(), rtol=1e-12, atol=1e-3)
    sol = fo.solve(fo.Problem(lambda x: x @ x), np.ones(1), fo.ExteriorFlow(), stepping, t1=2.0)
    assert sol.status is fo.Status.STALLED
    assert np.isclose(sol.t, 1.1, rtol=1e-12)
