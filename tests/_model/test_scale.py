"""With `scale`, a model in any units is solved as its twin in natural units is."""

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from unit_changes import NATURAL, Natural, Twin, Units

import flowopt as fo

TWINS = {name: Twin(natural) for name, natural in NATURAL.items()}
HS71, CONVEX = TWINS["hs71"], TWINS["convex"]
SI = Units(np.array([1e-12, 3e9, 7e-6, 1]), np.array(1e-20), np.array([1e9]), np.array([1e-12]))
SI_CONVEX = SI._replace(objective=np.array(1e12), ineq=np.array([1e-12, 1, 1e9]))


def natural_multipliers(found, units):
    factors = units.eq, units.ineq, units.x, units.x
    return [y * factor / units.objective for y, factor in zip(found, factors, strict=True)]


@pytest.mark.parametrize("name", NATURAL)
@given(seed=convex.seeds)
def test_any_units_give_the_same_answer_in_about_the_same_steps(name, seed):
    twin = TWINS[name]
    units = twin.natural.draw(seed)
    sol = twin.solve(units, compile=False)
    plain = fo.solve(twin.natural.problem, twin.natural.x0, compile=False)
    assert sol.success and twin.errors(sol, units) < 1e-6
    assert abs(sol.steps - plain.steps) <= 2
    assert_allclose(sol.objective / units.objective, plain.objective, atol=1e-7)
    found = natural_multipliers(jax.device_get(sol.multipliers), units)
    assert_allclose(np.hstack(found), np.hstack(plain.multipliers), atol=1e-6)
    values = np.hstack(sol.constraints) / np.hstack(units[2:])
    assert_allclose(values, np.hstack(plain.constraints), atol=1e-7)
    assert_array_equal(sol._activity, plain._activity)


def test_each_instance_of_a_batch_has_its_own_scale_which_need_only_be_rough():
    units = HS71.natural.draw(0, 200)
    sols = HS71.solve(units)
    assert sols.success.all() and HS71.errors(sols, units).max() < 1e-6
    assert sols.steps.max() <= 9
    rough = units.x * 10 ** np.random.default_rng(1).uniform(-1, 1, units.x.shape)
    sols = HS71.solve(units, scale=rough)
    assert sols.success.all() and HS71.errors(sols, units).max() < 1e-6
    assert sols.steps.max() <= 15
    assert np.all((units.x <= sols.x) & (sols.x <= 5 * units.x))


@pytest.mark.slow
@pytest.mark.parametrize("flow", [fo.ExteriorFlow(), fo.MultiplierFlow()], ids=["penalty", "dual"])
def test_a_flow_takes_any_units(flow):
    units = CONVEX.natural.draw(0, 16)
    sols = CONVEX.solve(units, flow)
    assert sols.success.all() and CONVEX.errors(sols, units).max() < 1e-4
    assert sols.steps.max() < 3 * fo.solve(CONVEX.natural.problem, convex.ORIGIN, flow).steps


def test_float32():
    units = jax.tree.map(np.float32, SI)
    sol = HS71.solve(units)
    assert sol.success and sol.x.dtype == sol.constraints.eq.dtype == np.float32
    assert HS71.errors(sol, units) < 1e-3


def kinked_objective(x, units):
    way = jnp.abs(x - np.array([1, 2, 0.3]) * units.x)
    return units.objective * jnp.sum(way / units.x + (x / units.x) ** 2 / 2)


def kinked_limits(x, units):
    peak, length = (unit * x / units.x for unit in units.ineq)
    return jnp.array([jnp.max(peak), jnp.linalg.norm(length)]) - np.array([0.8, 2]) * units.ineq


KINKED = Twin(
    Natural(fo.Problem(None), np.array([0.1, 0.2, 0.5]), np.array([0.8, 0.8, 0.3]), (0, 2))
)
KINKED.functions = kinked_objective, None, kinked_limits


@given(seed=convex.seeds)
def test_kinks_may_be_in_any_units(seed):
    units = KINKED.natural.draw(seed)
    sol = KINKED.solve(units, compile=False, save=True)
    assert sol.success and KINKED.errors(sol, units) < 1e-6 and sol.steps <= 12


@pytest.mark.slow
def test_kinks_have_derivatives_in_any_units():
    units = KINKED.natural.draw(0)

    def answer(factor):
        moved = units._replace(x=factor * units.x)
        problem = fo.Problem(*KINKED.functions, scale=units.x)
        sol = fo.solve(problem, KINKED.natural.x0 * units.x, args=(moved,))
        return sol.x / units.x, sol.constraints.ineq / units.ineq

    x, values = jax.jacfwd(answer)(1.0)
    assert_allclose(x, KINKED.natural.x, atol=1e-6)
    assert_allclose(values, 0, atol=1e-6)


@given(seed=convex.seeds)
def test_rounding_takes_no_result_out_of_its_bounds(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-12, 9, 30)
    lower = scale * rng.uniform(-3, 3, 30)
    upper = lower + scale * (np.arange(30) % 3)
    problem = fo.Problem(root_of_room, bounds=(lower, upper), scale=scale)
    sol = fo.solve(problem, lower, args=(lower, scale), save=True, compile=False)
    path = np.asarray(sol.trajectory.x)
    assert sol.success and np.all((lower <= path) & (path <= upper))
    assert_array_equal(sol.x[::3], lower[::3])
    assert_array_equal(fo.ExteriorFlow().init(problem, upper, (lower, scale)), upper)


def root_of_room(x, lower, scale):
    room = ((x - lower) / scale)[np.arange(30) % 3 > 0]
    return jnp.sum(room + room**1.5)


def test_a_conflict_is_found_in_tiny_units_and_weighted_in_the_users():
    limits = lambda x: {"low": 2e-12 - x, "high": 1e3 * (x - 1e-12)}  # noqa: E731
    sol = fo.solve(fo.Problem(lambda x: x, ineq=limits, scale=1e-12), 0.0)
    assert sol.status is fo.Status.INFEASIBLE
    assert_allclose([sol.multipliers.ineq[name] for name in ("low", "high")], [1, 1e-3], rtol=1e-6)


def test_a_constraint_that_is_flat_at_the_start_is_not_magnified():
    def diode(x):
        return 1e-14 * jnp.expm1(x["volts"] / 0.026) - x["amps"]

    problem = fo.Problem(lambda x: (x["amps"] - 1e-3) ** 2, diode, scale={"amps": 1e-3})
    sol = fo.solve(problem, {"volts": 0.5, "amps": 0.0})
    assert sol.success
    assert_allclose([sol.x["amps"], sol.x["volts"]], [1e-3, 0.026 * np.log(1e11)], rtol=1e-6)


def test_a_warm_start_and_a_callback_are_in_the_users_units():
    seen = []
    sol = HS71.solve(SI, callback=seen.append)
    assert_allclose(seen[-1].x, sol.x, rtol=1e-12)
    assert_allclose(seen[-1].objective, sol.objective, rtol=1e-12)
    assert_allclose(np.hstack(seen[-1].multipliers), np.hstack(sol.multipliers), rtol=1e-12)
    again = HS71.solve(SI, scale=3 * SI.x, warm_start=sol, compile=False)
    assert again.success and again.steps <= 1


def test_the_kkt_error_is_in_the_users_units():
    units = Units(np.array([1e-3, 30, 1, 5e3]), np.array(1e5), np.array([1e4]), np.array([1e-4]))
    path = jax.device_get(HS71.solve(units, save=True, compile=False).trajectory)
    objective, eq, ineq = (lambda x, f=f: f(x, units) for f in HS71.functions)

    def error(x, y):
        gradient = jax.grad(lambda x: objective(x) + y.eq @ eq(x) + y.ineq @ ineq(x))(x)
        products = y.ineq * ineq(x), y.lower * (x - units.x), y.upper * (x - 5 * units.x)
        parts = gradient - y.lower + y.upper, eq(x), jnp.maximum(ineq(x), 0), *products
        return jnp.abs(jnp.hstack(parts)).max()

    expected = jax.jit(jax.vmap(error))(path.x, path.multipliers)
    assert_allclose(path.kkt_error, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_flow_follows_the_gradient_times_the_squared_scale():
    scale, x0, flow = np.array([2, 0.5]), np.array([1.0, -3]), fo.ExteriorFlow()
    bowl = fo.Problem(lambda x: x @ x / 2, scale=scale)
    assert_allclose(flow.init(bowl, x0), x0)
    assert_allclose(flow.field(bowl, x0)(0.0, x0, ()), -(scale**2) * x0)
    sol = fo.solve(bowl, x0, flow, t1=2.0, save=True, events={"half": lambda t, x: x[0] - 0.5})
    times = np.array([0.3, 1.7])
    between, expected = (
        sol.trajectory.evaluate(times),
        x0[None] * np.exp(-np.outer(times, scale**2)),
    )
    assert_allclose(between.x, expected, atol=1e-5)
    assert_allclose(between.kkt_error, np.abs(expected).max(axis=1), atol=1e-5)
    assert_allclose(sol.events["half"].t, [np.log(2) / 4], rtol=1e-5)
    assert_allclose(sol.events["half"].x[:, 0], [0.5], rtol=1e-5)


@pytest.mark.slow
def test_what_a_flow_is_given_and_proves_is_in_the_users_units():
    case, units = convex.random_case(3), SI_CONVEX
    optimum = units.objective * case.optimum
    sol = CONVEX.solve(units, fo.MorrisonFlow(lower_bound=optimum - 5 * units.objective))
    assert sol.success and optimum - 1e-4 * units.objective < sol.lower_bound <= optimum

    wall = fo.Problem(lambda x: 1e20 * x**2, ineq=lambda x: 1e-12 - x, scale=1e-12)
    sol = fo.solve(wall, 0.0, fo.MultiplierFlow(interior=2e-12), fo.Staged())
    assert np.all(sol.stages.upper_bound >= 1e-4 * (1 - 1e-6)) and sol.stages.upper_bound[0] < 1e-3


@pytest.mark.slow
def test_a_minibatch_keeps_the_scale():
    problem = fo.Problem(lambda x, rows: jnp.mean((x - rows) ** 2), scale=1e-9)
    stepping = fo.Stochastic(0.1, sample=lambda key, rows: (jax.random.choice(key, rows, [4]),))
    rows = np.linspace(1.9e-9, 2.1e-9, 20)
    sol = fo.solve(problem, 0.0, fo.ExteriorFlow(), stepping, args=(rows,), max_steps=300)
    assert_allclose(sol.x, 2e-9, rtol=0.05)


@pytest.mark.slow
def test_derivatives_are_in_the_users_units_and_ignore_the_scale():
    def answer(floor, scale):
        problem = fo.Problem(
            lambda x: 1e12 * ((x[0] / 1e-9) ** 2 + (x[1] / 1e6 - 3) ** 2),
            ineq=lambda x: {"tie": x[1] - 1e15 * x[0], "far": x[1] - 9e6},
            bounds=(jnp.array([floor, -np.inf]), None),
            scale=scale,
        )
        sol = fo.solve(problem, np.array([1e-9, 1e6]))
        return jnp.hstack(
            [sol.x, sol.objective, sol.multipliers.ineq["tie"], sol.constraints.ineq["far"]]
        )

    scale = np.array([3e-9, 5e5])
    by_floor, by_scale = jax.jacrev(answer, (0, 1))(2e-9, scale)
    assert_allclose(by_floor, [1, 1e15, 2e21, -2e15, 1e15], rtol=1e-6)
    sizes = np.array([1e-9, 1e6, 1e12, 1e6, 1e6])
    assert_allclose(by_scale * scale[None] / sizes[:, None], 0, atol=1e-6)


@pytest.mark.slow
def test_find_interior_and_multistart():
    problem, x0 = HS71.problem(SI), HS71.natural.x0 * SI.x
    x = fo.find_interior(problem, x0, args=(SI,)) / SI.x
    assert np.all((x > 1) & (x < 5)) and np.prod(x) > 25 and abs(x @ x - 40) < 1e-6
    found = fo.multistart(problem, x0, args=(SI,), count=8)
    assert found.runs.success.all() and HS71.errors(found.best, SI) < 1e-6


@pytest.mark.slow
def test_a_tracked_path_folds_where_its_twin_does():
    def well(x, t):
        u = x[0] / 1e-12
        return 1e-20 * (u**4 / 4 - u**2 / 2 - t * u + (x[1] / 1e9 - 1) ** 2)

    problem = fo.Problem(well, ineq=lambda x, t: x[0] - 5e-12, scale=[1e-12, 1e9])
    sol = fo.track(problem, [-1e-12, 1e9], np.linspace(0, 1, 6))
    assert not sol.success and "folds" in sol.message
    assert_allclose(sol.t, 2 / 27**0.5, atol=1e-3)
    assert_allclose(sol.constraints.ineq, sol.x[0] - 5e-12)


def test_messages_point_to_the_scale():
    x0, arguments = HS71.natural.x0 * SI.x, {"args": (SI,), "max_steps": 1, "compile": False}
    bare = fo.Problem(*HS71.functions)
    assert "x[0]" in (message := fo.solve(bare, x0, **arguments).message) and "scale=" in message
    assert "tiny" not in fo.solve(HS71.problem(SI), x0, **arguments).message
    sol = HS71.solve(jax.tree.map(np.float32, SI), scale=1e-60)
    assert sol.status is fo.Status.BAD_START and "`scale` is not finite and positive" in sol.message


def test_a_fit_keeps_its_structure_and_its_standard_errors():
    t = np.linspace(0, 4, 30)
    y = 2 * np.exp(-t / 1.5) + 0.01 * np.cos(7 * t)

    def fit(amps, seconds, scale):
        residuals = fo.LeastSquares(lambda x: x[0] * jnp.exp(-t * seconds / x[1]) - y * amps)
        problem, units = fo.Problem(residuals, scale=scale), np.array([amps, seconds])
        sol = fo.solve(problem, units)
        assert sol.success
        return sol.x / units, fo.covariance(problem, sol) / np.outer(units, units), sol.steps

    natural, scaled = fit(1, 1, None), fit(1e-12, 1e9, [1e-12, 1e9])
    for found, expected in zip(scaled, natural, strict=True):
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_the_analysis_is_of_the_scaled_flow_in_the_users_units():
    scale, hessian, flow = np.array([2, 0.5]), np.array([[2.0, 1], [1, 3]]), fo.ExteriorFlow()
    bowl = fo.Problem(lambda x: x @ hessian @ x / 2, scale=scale)
    found = fo.linearize(bowl, flow, fo.solve(bowl, np.ones(2), flow))
    assert_allclose(found.matrix, -(scale[:, None] ** 2) * hessian)

    def wells(x):
        return 1e-20 * (((x["a"] / 1e-12) ** 2 - 1) ** 2 + (x["b"] / 1e9) ** 2)

    bounds, scale = ({"b": -2e9}, {"b": 2e9}), {"a": 1e-12, "b": 1e9}
    problem = fo.Problem(wells, bounds=bounds, scale=scale)
    points = fo.kkt_points(problem, scale, box=({"a": -2e-12}, {"a": 2e-12}), count=32)
    assert_allclose(np.sort(points.solutions.x["a"]) / 1e-12, [-1, 0, 1], atol=1e-6)
    with pytest.raises(ValueError, match=r"has none for x\['a'\]\."):
        fo.multistart(problem, scale)


@pytest.mark.slow
def test_a_phase_portrait_shows_the_scaled_flow(monkeypatch):
    drawn = []
    monkeypatch.setattr(fo.plot._fields, "_draw_streamlines", lambda *given: drawn.extend(given))
    bowl = fo.Problem(lambda x: x @ x / 2, scale=[2, 0.5])
    fo.plot.phase_portrait(bowl, fo.ExteriorFlow(), np.ones(2))
    assert_allclose(drawn[2], -np.array([4, 0.25]) * drawn[1], atol=1e-12)
