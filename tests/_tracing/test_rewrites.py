"""Guarded formulas, loops that index by their counter, and objects that change."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import flowopt as fo


@pytest.mark.slow
def test_a_guarded_ratio():
    offsets = np.linspace(-0.3, 0.3, 7).round(1)

    def curve(p):
        return p[0] * jnp.where(offsets == 0, 1.0, p[1] * offsets / jnp.log1p(p[1] * offsets))

    def fit(seen):
        problem = fo.Problem(lambda p: jnp.sum((curve(p) - seen) ** 2), bounds=(0.01, 3))
        return fo.solve(problem, [0.1, 0.5]).x

    seen = curve(np.array([0.2, 1.5]))
    assert_allclose(fit(seen), [0.2, 1.5], rtol=1e-6)
    assert_allclose(jax.grad(lambda scale: fit(scale * seen).sum())(1.0), 0.2, rtol=1e-5)


def test_a_log_mean_whose_guard_holds_at_every_feasible_point():
    def balances(x):
        hot, cold, duty, area = x
        a, b = 400 - cold, hot - 300
        mean = jnp.where(jnp.abs(a - b) < 1e-6, a, (a - b) / jnp.log(a / b))
        return [4200 * (400 - hot) - duty, 4200 * (cold - 300) - duty, 500 * area * mean - duty]

    bounds = np.array([301.0, 300, 0, 0]), np.array([400, 399, np.inf, np.inf])
    problem = fo.Problem(lambda x: 120 * x[3] + 0.08 * (4.2e5 - x[2]), balances, bounds=bounds)
    sol = fo.solve(problem, [350, 330, 1e5, 10])
    assert sol.success
    assert_allclose(sol.objective, 10631.3814, rtol=1e-7)


def test_a_guard_hides_no_slope_of_the_branch_that_it_chooses():
    problem = fo.Problem(lambda x: jnp.where(x[0] > -5, jnp.sqrt(0 * x[1]), 1) + x[0] ** 2)
    assert fo.solve(problem, [1.0, 1.0]).status is fo.Status.BAD_START


N = 3000


def term(x, i):
    return (x[i + 1] - x[i]) ** 2 + (x[i] - 1) ** 4 + (x[i] - 1) ** 2


LOOPS = {
    "fori_loop": fo.Problem(lambda x: lax.fori_loop(0, N - 1, lambda i, s: s + term(x, i), 0.0)),
    "scan": fo.Problem(
        lambda x: lax.scan(lambda _, i: (None, term(x, i)), None, jnp.arange(N - 1))[1].sum()
    ),
    "written": fo.Problem(
        lambda x: (x[0] - 1) ** 2,
        lambda x: lax.fori_loop(
            0,
            N - 1,
            lambda i, r: r.at[i].set(x[i + 1] - 1 - jnp.sin(x[i] - 1) / 2),
            jnp.zeros(N - 1),
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_that_indexes_by_its_counter_is_sparse(name, capsys):
    sol = fo.solve(LOOPS[name], np.zeros(N), verbose=True)
    assert sol.success
    assert_allclose(sol.x, 1, atol=1e-6)
    entries = capsys.readouterr().out.split("Hessian: ")[1].split()[0]
    assert int(entries.replace(",", "")) < 2 * N


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda v: (v * jnp.exp(2j * jnp.pi * jnp.arange(30) / 30)).real,
        lambda v: sum(jax.device_put((v, 2 * v))),
    ],
    ids=["complex constant", "device_put of a tuple"],
)
def test_rare_operations_in_a_model_large_enough_to_be_sparse(wrapped):
    problem = fo.Problem(lambda x: jnp.sum(wrapped(x - 1) ** 2) + jnp.sum((x - 1) ** 2))
    assert_allclose(fo.solve(problem, np.zeros(30), compile=True).x, 1, atol=1e-7)


@dataclasses.dataclass(eq=False, slots=True)
class Slotted:
    target: np.ndarray


class Plain:
    target = np.ones(1)

    def miss(self, x):
        return jnp.sum((x - self.target) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_an_object_that_has_changed_is_traced_anew(compile, compilations):
    inner, slotted, plain = types.SimpleNamespace(target=np.ones(1)), Slotted(np.ones(1)), Plain()
    outer = Plain()
    outer.parts = {"inner": [inner]}
    cases = [
        (slotted, lambda x, p: Plain.miss(p, x), (slotted,)),
        (inner, lambda x, p: Plain.miss(p.parts["inner"][0], x), (outer,)),
        (plain, plain.miss, ()),
        (plain, functools.partial(Plain.miss, plain), ()),
    ]
    for holder, objective, args in cases:
        solve = functools.partial(
            fo.solve, fo.Problem(objective), [0.0], args=args, compile=compile
        )
        holder.target = np.full(1, 2.0)
        assert_allclose(solve().x, 2)
        holder.target[0] = 5
        assert_allclose(solve().x, 5)
        compilations.clear()
        assert solve().success and not compilations
