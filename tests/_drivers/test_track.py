"""Following solutions whose paths are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo


def target(t, radius):
    return radius * jnp.stack([jnp.cos(t), jnp.sin(t)])


CHASE = fo.Problem(lambda x, t, radius: jnp.sum((x - target(t, radius)) ** 2), bounds=(-1, 1))
SQUEEZE = fo.Problem(lambda x, t: x**2, ineq=lambda x, t: t - x, bounds=(None, 1))


@pytest.mark.slow
@pytest.mark.parametrize("times", [np.linspace(0, 6, 200), np.linspace(6, 0, 4), [1.0]], ids=len)
def test_a_target_is_followed_through_changes_of_the_active_set(times):
    sol = fo.track(CHASE, np.zeros(2), times, args=(1.2,))
    assert sol.success and sol.t == times[-1]
    assert_allclose(sol.trajectory.t, times)
    assert_allclose(sol.trajectory.x, np.clip(target(np.array(times), 1.2).T, -1, 1), atol=1e-5)
    assert np.max(sol.trajectory.residuals) <= 1e-8
    assert len(times) < 200 or sol.steps < 2 * len(times)


def test_a_fold_is_found_and_the_path_kept():
    problem = fo.Problem(lambda x, t: x**4 / 4 - x**2 / 2 - t * x)
    sol = fo.track(problem, -1.0, np.linspace(0, 1, 11))
    assert sol.status is fo.Status.STALLED and not sol.success
    assert_allclose(sol.t, 2 / 27**0.5, atol=1e-4)
    assert "t = 0.384" in sol.message and "folds" in sol.message
    x, t = sol.trajectory.x, sol.trajectory.t
    assert len(t) == 4 and np.all(x < 0)
    assert_allclose(x**3 - x, t, atol=1e-7)


def well(u, t):
    """Its minimum at u > 0 ceases to exist at t = FOLD."""
    return u**4 / 4 - u**2 / 2 + t * u


FOLD = 2 / 27**0.5
MOVED_WELL = fo.Problem(
    lambda x, t, origin, width, constant, sway: (
        well((x[0] - origin) / width, t) + constant + (x[1] - origin - sway * jnp.sin(3 * t)) ** 2
    )
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "args",
    [(100, 1, 0, 0), (-1e6, 1, 0, 0), (100, 1e-3, 0, 0), (0, 1, 1e11, 0), (0, 1, 0, 1e3)],
    ids=["offset", "large offset", "narrow", "constant", "fast neighbour"],
)
def test_a_fold_is_found_wherever_the_origin_is(args):
    origin, width, _, _ = args = tuple(map(float, args))
    sol = fo.track(MOVED_WELL, [origin + width, origin], np.linspace(0, 1, 6), args=args)
    assert "folds" in sol.message
    assert_allclose(sol.t, FOLD, atol=1e-3)


# Each is a function of u = x - 1000, which starts at 1.
FAR_FOLDS = {
    "in a constraint": (lambda u, t: u[1], lambda u, t: well(u[0], t) - u[1], None, FOLD),
    "between vertices": (lambda u, t: 3 * t * u[0] - u[0] ** 2 + u[1], None, (999, 1001), 2 / 3),
    "at a ridge": (lambda u, t: 3 * t * u[0] + u @ u - 2 * jnp.abs(u[0]), None, None, 2 / 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAR_FOLDS)
def test_other_kinds_of_fold_far_from_zero(name):
    objective, ineq, bounds, fold = FAR_FOLDS[name]
    functions = (f and (lambda x, t, f=f: f(x - 1000, t)) for f in (objective, None, ineq))
    sol = fo.track(fo.Problem(*functions, bounds), [1001.0, 1000], np.linspace(0, 1, 6))
    assert "folds" in sol.message
    assert_allclose(sol.t, fold, atol=1e-3)


def test_a_steep_path_far_from_zero_is_no_fold():
    def aim(t):
        return 1000 + jnp.tanh(200 * (t - 0.41))

    problem, times = (
        fo.Problem(lambda x, t: jnp.log1p((x - aim(t)) ** 2) + 1e6),
        np.linspace(0, 1, 6),
    )
    sol = fo.track(problem, 999.0, times)
    assert sol.success and sol.steps < 200
    assert_allclose(sol.trajectory.x, aim(times), atol=1e-4)


def test_the_jump_of_a_linear_program_is_no_fold():
    sol = fo.track(fo.Problem(lambda x, t: (t - 0.33) * x, bounds=(0, 1)), 0.5, [0, 0.2, 0.4, 1])
    assert sol.success
    assert_allclose(sol.trajectory.x, [1, 1, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_the_time_at_which_the_problem_becomes_infeasible():
    sol = fo.track(SQUEEZE, 0.0, np.arange(0.1, 2, 0.4))
    assert sol.status is fo.Status.INFEASIBLE and "ineq" in sol.message
    assert_allclose(sol.t, 1, atol=1e-3)
    assert_allclose(sol.trajectory.x, [0.1, 0.5, 0.9], atol=1e-7)
    never = fo.track(SQUEEZE, 0.0, [2, 3])
    assert never.status is fo.Status.INFEASIBLE and len(never.trajectory.t) == 0


@pytest.mark.slow
def test_paths_in_a_batch_end_apart():
    times = np.array([[0.1, 0.5, 0.9], [0.5, 0.8, 1.5]])
    sols = jax.vmap(lambda times: fo.track(SQUEEZE, 0.0, times))(times)
    assert list(sols.status) == [fo.Status.OPTIMAL, fo.Status.INFEASIBLE]
    assert_allclose(sols.trajectory.x, [[0.1, 0.5, 0.9], [0.5, 0.8, 0.8]], atol=1e-7)
    assert len(sols[1].trajectory.t) == 2


@pytest.mark.parametrize("times", [[], 1.0, [0, 1, 1], [0, 2, 1], [0, np.inf]])
def test_bad_times(times):
    with pytest.raises(ValueError, match="`times`"):
        fo.track(SQUEEZE, 0.0, times)


def test_the_picture_marks_each_change():
    ax = fo.plot.path(fo.track(CHASE, np.zeros(2), np.linspace(0, 2, 30), args=(1.2,)))
    marks = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert marks.keys() == {"upper[0]", "upper[1]"}
    assert_allclose(list(marks.values()), [np.arccos(1 / 1.2), np.arcsin(1 / 1.2)], atol=0.04)


@pytest.mark.slow
def test_a_minimum_that_turns_into_a_maximum_is_left():
    problem = fo.Problem(lambda x, t: t * x[0] ** 2 + (1 - t) * x[1] ** 2, lambda x, t: x @ x - 1)
    times = np.linspace(0.1, 0.9, 8)
    sol = fo.track(problem, [0.9, 0.1], times)
    assert sol.success
    assert_allclose(sol.trajectory.objective, np.minimum(times, 1 - times), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_path_is_differentiated(mode):
    def path(radius, times):
        sol = fo.track(CHASE, np.zeros(2), times, args=(radius,))
        return jnp.vstack([sol.trajectory.x, sol.x])

    times = np.array([0.1, 0.7, 0.8])
    by_radius, by_time = mode(path, (0, 1))(1.2, times)
    is_free = np.abs(target(times, 1.2).T) < 1
    assert_allclose(by_radius, (target(times, 1).T * is_free)[[0, 1, 2, 2], :], atol=1e-6)
    assert_allclose(by_time[-1, :, -1], target(0.8 + np.pi / 2, 1.2), atol=1e-6)
