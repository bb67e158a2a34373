"""Each rule of the default solver by itself, on the host, against its formula."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._linalg.sparse import Sparse
from flowopt._model.compiled import CompiledFunctions
from flowopt._model.model import Duals, build_model
from flowopt._newton import barrier, boundary, feasibility, merit, penalty, scaling, start
from flowopt._newton.correctors import search_direction
from flowopt._newton.direction import Trust, newton_direction
from flowopt._newton.feasibility import Phase
from flowopt._newton.kkt import KKT, Point
from flowopt._newton.line_search import LastStep, LineSearch
from flowopt._newton.stall import Measures, Watchdog

ZERO, ONE, NO = np.float64(0), np.float64(1), np.False_
HS71 = fo.examples.hs71
WHOLE = LastStep(ONE, ONE, ONE, ZERO, ZERO, ZERO, ZERO, ZERO)
BOWL = fo.Problem(
    lambda x: jnp.sum(jnp.cosh(x - 2)), lambda x: x.sum() - 5, lambda x: x @ x - 9, (0, 4)
)
CIRCLE = fo.Problem(lambda x: 2 * (x @ x - 1) - x[0], eq=lambda x: x @ x - 1)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def first(problem, x0, warm=None, args=()):
    """The conditions, the first point and path, and the linearisation there."""
    model, x = build_model(
        problem,
        np.array(x0, float),
        args,
        lambda *given: CompiledFunctions(*given, lambda graph: None),
    )
    model.functions.prepare_derivatives(x)
    point, path, weights = start.first_point(model, x, warm)
    kkt = KKT(model, weights)
    return kkt, point, path, kkt.linearise(kkt.evaluate_point(point))


def newton_at(*state):
    return newton_direction(*state, Trust.first(ZERO))


def search_at(*state):
    newton = newton_at(*state)
    return LineSearch(*state, newton, search_direction(*state, newton), ONE)


def test_the_newton_step_cancels_the_residual_to_first_order():
    kkt, point, path, at = state = first(BOWL, [1, 2, 3])
    newton, h = newton_at(*state), 1e-7
    assert newton.delta == 0
    change = kkt.expand(point, at, newton.residual, newton.move, newton.dy)
    there = Point(*(v + h * dv for v, dv in zip(point, change, strict=True)))
    _, c, gradient = kkt.evaluate(there.x, there.y)
    moved = at._replace(c=c, distance=kkt.distance(there.x))
    after = kkt.residual(there, path, moved, at.size * (gradient + path.mu * at.damping))
    for before, now in zip(newton.residual, after, strict=True):
        assert_allclose((now - before) / h, -before, atol=1e-5)


def test_damping_holds_a_variable_that_has_no_cost():
    sol = fo.solve(fo.Problem(lambda x: (x[0] - 1) ** 2, bounds=(0, None)), [3.0, 3.0])
    assert sol.success
    assert sol.x[1] < 300


def test_a_cold_start_is_inside_and_centred():
    kkt, point, path, at = first(HS71.problem, [0, 5, 9, 1])
    assert np.all((point.x > 1) & (point.x < 5))
    assert_allclose(at.distance * point.z, path.mu)
    assert_allclose(point.s[1] * point.y[1], path.mu)


def test_a_start_spreads_from_its_bounds_only_under_linear_constraints():
    for power, is_spread in ((1, True), (2, False)):
        problem = fo.Problem(jnp.sum, lambda x, k=power: jnp.sum(x**k) - 1e4, bounds=(0, None))
        assert (first(problem, [0, 0])[1].x.min() > 100) == is_spread


def test_a_warm_start_is_further_along_the_path_the_better_it_is():
    sol = fo.solve(HS71.problem, HS71.x0)
    duals = Duals(np.array(sol.multipliers.eq), np.hstack(sol.multipliers[1:]))
    mus = [first(HS71.problem, HS71.x + error, duals)[2].mu for error in (0.5, 1e-2, 1e-5)]
    assert start.FIRST_MU >= mus[0] > mus[1] > mus[2]


def test_new_weights_keep_the_users_multipliers():
    kkt, point, path, _ = first(HS71.problem, HS71.x)
    here = kkt.evaluate_point(point)
    assert not scaling.renew_weights(kkt, here, point, path, ONE)[-1]
    heavy = KKT(kkt.model, kkt.weights._replace(objective=1e3 * kkt.weights.objective))
    weights, new, _, is_rescaled = scaling.renew_weights(
        heavy, heavy.evaluate_point(point), point, path, ONE
    )
    assert is_rescaled
    assert_allclose(weights.objective, kkt.weights.objective)
    assert_allclose(KKT(kkt.model, weights).evaluate_point(new).y, heavy.evaluate_point(point).y)


def test_the_inertia_correction_makes_a_step_of_descent():
    state = first(fo.Problem(lambda x: jnp.sum(jnp.cos(x))), [0.3, 0.2])
    newton = newton_at(*state)
    assert newton.delta > -state[3].derivatives.hessian_diagonal().min() > 0
    assert newton.move @ state[3].gradient < 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sparse_system_shows_whether_it_is_indefinite(sign):
    problem = fo.Problem(lambda x: sign * jnp.sum(jnp.cos(x)) + jnp.sum(jnp.diff(x) ** 2))
    state = first(problem, np.full(1000, 0.3))
    assert isinstance(state[3].derivatives, Sparse)
    assert newton_at(*state).is_indefinite == (sign > 0)


@pytest.mark.parametrize("curvature", 10 ** np.linspace(-14, -5, 8))
def test_a_slight_inertia_correction_is_tight(curvature):
    """A step then leaves the saddle by a factor of δ / (δ - λ), which is at least 6."""
    problem = fo.Problem(lambda x, c: x[0] ** 2 + x[1] - c * x[2] ** 2, bounds=([-9, 0, -9], 9))
    kkt, point, path, at = first(problem, [0, 1, 1e-9], args=(np.float64(curvature),))
    point, path = point._replace(z=0 * point.z), path._replace(mu=ZERO)
    at = at._replace(gradient=at.gradient * np.array([1, 0, 1]))
    least = -at.derivatives.hessian_diagonal().min()
    assert least < newton_at(kkt, point, path, at).delta <= 1.2 * least


def test_the_trust_radius_limits_a_step_and_grows_after_a_good_one():
    state, trust = first(fo.Problem(lambda x: (x[0] - 1e6) ** 2), [0]), Trust.first(ZERO)
    newton = newton_direction(*state, trust)
    assert trust.radius / 8 <= newton.length <= trust.radius
    assert trust.after_step(newton, ONE, np.True_).radius > trust.radius
    assert trust.after_step(newton, ONE / 2, np.False_).radius < trust.radius


def test_negative_curvature_is_the_lowest_eigenvector():
    H = np.array([[1.0, 3], [3, 1]])
    newton = newton_at(*first(fo.Problem(lambda x: x @ H @ x), [0, 0]))
    assert newton.is_escaping
    assert_allclose(newton.downward * np.sign(newton.downward[0]), [1, -1], atol=1e-3)


@pytest.mark.parametrize(("rate", "left"), [(-0.5, 0.5), (-1.0, 0.01), (-1e6, 0.1)])
def test_the_fraction_to_the_boundary(rate, left):
    step = boundary.largest_step(np.float64(0.01), np.array([3.0, rate, np.nan]))
    assert_allclose(1 + step * rate, left, rtol=1e-5)


def test_the_correctors_lengthen_a_blocked_step():
    problem, gains = fo.Problem(lambda x, c: c @ x, lambda x, c: x.sum() - 3, bounds=(0, 1)), []
    for seed in range(20):
        cost, x0 = np.random.default_rng(seed).uniform(0, 1, (2, 8))
        kkt, point, _, at = state = first(problem, x0, args=(cost,))
        newton = newton_at(*state)
        change = kkt.expand(point, at, newton.residual, newton.move, newton.dy)
        plain = boundary.Direction.of(*state, newton.move, change)
        corrected = search_direction(*state, newton)
        gains.append(corrected.primal * corrected.dual / (plain.primal * plain.dual))
    assert min(gains) > 0.6
    assert np.mean(gains) > 1.1


def test_the_merits_slope_is_its_derivative():
    kkt, point, path, at = state = first(HS71.problem, HS71.x0)
    direction = search_direction(*state, newton_at(*state))

    def value(h):
        x, s = point.x + h * direction.change.x, point.s + h * direction.change.s
        f, c, _ = kkt.evaluate(x, point.y)
        f += path.mu * at.damping @ x
        logs = merit.barrier_function(kkt, path, f, s, kkt.distance(x))
        return logs + merit.penalty(path, c + s).sum()

    slope = sum(merit.slopes(*state, direction))
    assert slope < 0
    assert_allclose(slope, (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-6)


def test_the_line_search_halves_a_step_that_leaves_the_domain():
    found, _ = search_at(*first(fo.Problem(lambda x: x[0] - jnp.log(x[0])), [3])).run(ZERO)
    assert found.step == 0.25
    assert_allclose(found.point.x, 1.5)


def test_a_whole_step_along_a_curve_is_taken_under_a_stiff_penalty():
    """Maratos's example, where it raises both the objective and the violation."""
    kkt, point, path, _ = first(CIRCLE, [np.cos(0.7), np.sin(0.7)])
    point = point._replace(y=-1.5 * kkt.weights.objective / kkt.weights.constraints)
    path = path._replace(sigma=np.float64(1e-8), estimate=point.y)
    found, _ = search_at(kkt, point, path, kkt.linearise(kkt.evaluate_point(point))).run(ZERO)
    assert found.step == 1
    assert abs(found.point.x[1]) < 0.2


def next_mu(state, last, mu, is_near=False, rises=0, is_met=True):
    kkt, point, _, at = state
    now = barrier.Centrality(ZERO, np.float64(np.inf), np.bool_(is_near), kkt.barriers * mu)
    lower = barrier.lower_mu(kkt, np.float64(mu), now, last, 1e-12, np.bool_(is_met))
    counts = barrier.Counts(0, rises)
    return barrier.next_mu(kkt, point, np.float64(mu), at, now, last, counts, lower)[0]


def test_mu_falls_superlinearly_near_the_path_and_rises_after_short_steps():
    state = first(HS71.problem, HS71.x0)
    assert next_mu(state, WHOLE, 1e-4) == 1e-4
    assert_allclose(next_mu(state, WHOLE, 1e-4, is_near=True), 1e-6)
    assert_allclose(next_mu(state, WHOLE._replace(primal=0.05), 1e-6), state[2].mu)
    tiny = WHOLE._replace(primal=1e-3, dual=1e-3, largest=1e-3, left=ONE)
    assert_allclose(next_mu(state, tiny, 1e-6), 10 * state[2].mu)


@pytest.mark.parametrize(("move", "is_met", "fall"), [(0, 0, 10), (0.1, 1, 10), (0.1, 0, 1)])
def test_a_low_enough_mu_waits_while_long_moves_violate_the_constraints(move, is_met, fall):
    last = WHOLE._replace(move=move)
    assert_allclose(
        next_mu(first(HS71.problem, HS71.x0), last, 1e-15, True, 0, is_met), 1e-15 / fall
    )


@pytest.mark.parametrize(("rises", "expected"), [(0, 1e-10), (2, 1e-10), (3, 1e-13)])
def test_mu_makes_up_for_slight_negative_curvature_only_a_few_times(rises, expected):
    blocked = WHOLE._replace(primal=0.5, largest=0.5, delta=1e-8)
    assert_allclose(next_mu(first(HS71.problem, HS71.x0), blocked, 1e-13, rises=rises), expected)


def test_raised_multipliers_give_no_product_below_mu():
    kkt, point, path, at = first(HS71.problem, HS71.x0)
    factors = np.array([0.01, 0.5, 1, 30])
    point = point._replace(y=point.y / 7, z=factors * point.z)
    raised = barrier.raise_multipliers(kkt, point, path.mu, at)
    assert_allclose(raised.z * at.distance, np.tile([1, 1, 1, 30], (2, 1)) * path.mu)
    assert_allclose(raised.y, [point.y[0], path.mu / point.s[1]])


@pytest.mark.parametrize(("mu", "delta", "is_near"), [(0.1, 0, 1), (0.1, 1, 0), (1e-4, 1, 1)])
def test_an_inertia_correction_narrows_the_neighbourhood_of_an_early_path(mu, delta, is_near):
    """Every product is 5 μ, and the other conditions hold."""
    kkt, point, path, at = first(fo.Problem(lambda x: (x[0] - 1) ** 2, bounds=(0, 2)), [1])
    point, path = point._replace(z=5 * mu / at.distance), path._replace(mu=np.float64(mu))
    assert barrier.centrality(kkt, point, path, at, WHOLE._replace(delta=delta)).is_near == is_near


def test_the_barriers_never_outweigh_the_objective_at_a_feasible_point():
    kkt, *_ = state = first(fo.Problem(lambda x: 1e6 * x[0] - 5e5 + 8, bounds=(0, 1)), [0.5])
    assert_allclose(kkt.barriers * next_mu(state, WHOLE, 1e-2) / kkt.weights.objective, 4)


@pytest.mark.parametrize(
    ("sigma", "last", "is_near", "is_met", "expected"),
    [
        (1e-3, WHOLE._replace(left=0.1), False, False, 1e-3),
        (1e-3, WHOLE._replace(left=0.1), True, False, 1e-5),
        (1e-9, WHOLE._replace(left=0.9, cost=ONE), False, False, 1e-10),
        (1e-9, WHOLE._replace(left=0.9, cost=ONE), True, True, 1e-9),
        (1e-12, WHOLE, False, False, 1e-11),
    ],
    ids=["stays", "follows mu", "is to blame", "rests", "comes back"],
)
def test_the_update_of_sigma(sigma, last, is_near, is_met, expected):
    kkt, point, path, at = first(HS71.problem, HS71.x0)
    path = path._replace(mu=np.float64(1e-4), sigma=np.float64(sigma), estimate=0 * point.y - 1)
    now = barrier.Centrality(ONE / 10, ZERO, np.bool_(is_near), path.mu)
    new, _ = penalty.next_penalty(kkt, point, path, at, now, last, ONE, np.bool_(is_met), NO, NO)
    assert_allclose(new.sigma, expected)
    assert np.array_equal(new.estimate, point.y) == (is_near or expected > sigma)


@pytest.mark.parametrize(("was_indefinite", "gaps", "falls"), [(0, 1, 1), (1, 1, 0), (1, 5, 1)])
def test_sigma_is_not_blamed_for_what_barriers_do_to_a_nonconvex_problem(
    was_indefinite, gaps, falls
):
    _, _, path, _ = state = first(HS71.problem, HS71.x0)
    last = WHOLE._replace(left=0.9, cost=gaps * path.mu)
    now = barrier.Centrality(ONE / 10, ZERO, np.False_, path.mu)
    new, _ = penalty.next_penalty(*state, now, last, ONE, NO, NO, np.bool_(was_indefinite))
    assert (new.sigma < path.sigma) == falls


@pytest.mark.parametrize(
    ("y", "left", "follows"), [(1e2, 0.01, 1), (1e5, 0.01, 0), (1e5, 0.5, 1), (1e7, 0.01, 1)]
)
def test_lambda_follows_large_multipliers_only_if_the_penalty_matters(y, left, follows):
    kkt, point, path, at = first(HS71.problem, HS71.x0)
    point, last = point._replace(y=np.full(2, y)), WHOLE._replace(left=left)
    path = path._replace(sigma=np.float64(1e-12))
    now = barrier.Centrality(ZERO, ZERO, np.True_, ONE)
    new, _ = penalty.next_penalty(kkt, point, path, at, now, last, ONE, NO, NO, NO)
    assert np.array_equal(new.estimate, point.y if follows else path.estimate)


def test_the_feasibility_phase_comes_once_and_lasts_until_a_point_is_feasible():
    def after(phase, is_feasible):
        return feasibility.next_phase(np.int32(phase), np.bool_(is_feasible), np.True_)

    assert after(Phase.FIRST, False) == after(Phase.FEASIBILITY, False) == Phase.FEASIBILITY
    assert after(Phase.FEASIBILITY, True) == after(Phase.RESUMED, False) == Phase.RESUMED


def test_it_starts_away_from_the_bounds_that_drew_the_run():
    problem = fo.Problem(lambda x: x[0] - x[1], bounds=(0, np.array([np.inf, 4, 4])))
    kkt, point, _, _ = first(problem, [1, 3, 1])
    assert_allclose(
        feasibility.next_start(kkt.model, True, point.x, kkt.evaluate_point(point)), [10, 2, 1]
    )
    # The objective does not favour the bound at which the last variable has ended.
    stuck = kkt.evaluate_point(point._replace(x=np.array([1, 3, 1e-9])))
    assert_allclose(feasibility.next_start(kkt.model, True, point.x, stuck), [10, 2, 2])


@pytest.mark.parametrize(
    ("fall", "has_changed", "stall"), [(1, False, 7), (0, True, 40), (1, True, None)]
)
def test_a_stall_is_idle_steps_or_a_window_without_gain(fall, has_changed, stall):
    watchdog, stalls = Watchdog.first(ZERO), []
    for step in range(100):
        watchdog, has_stalled = watchdog.after_step(
            Measures(-fall * step, ONE, ONE, ONE), has_changed, 1e-8
        )
        stalls += [step] * int(has_stalled)
    assert min(stalls, default=None) == stall
