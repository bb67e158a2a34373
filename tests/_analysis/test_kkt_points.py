import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo

START = np.array([0.3, 0.2])


def polynomial(x, c):
    powers = jnp.stack([jnp.ones(2), x, x**2, x**3, x**4])
    return powers[:, 0] @ c @ powers[:, 1]


def terms(**named):
    """Return the `args` of `polynomial`, in which `c21` is the coefficient of x²y."""
    return (np.array([[named.get(f"c{i}{j}", 0) for j in range(5)] for i in range(5)], float),)


# The two share their programs.
FREE, SQUARE = (fo.Problem(polynomial, bounds=sides) for sides in ((-np.inf, np.inf), (0, 1)))
HIMMELBLAU = terms(c40=1, c04=1, c21=2, c12=2, c20=-21, c02=-13, c10=-14, c01=-22, c00=170)


def in_order(points):
    points = np.asarray(points)
    return points[np.lexsort(points.round(4).T)]


@pytest.mark.parametrize("seed", range(3))
def test_himmelblaus_nine(seed):
    found = fo.kkt_points(FREE, START, box=(-5, 5), seed=seed, args=HIMMELBLAU)
    exact = himmelblau_stationary_points()
    assert_allclose(in_order(found.solutions.x), in_order(exact), atol=1e-6)
    assert found.kind.tolist() == ["minimum"] * 4 + ["saddle"] * 4 + ["maximum"]
    assert found.index.tolist() == [0] * 4 + [1] * 4 + [2]
    assert found.solutions.success.all() and found.solutions[8].status is fo.Status.OPTIMAL
    assert "9 KKT points" in repr(found) and "[3, 2]" in found._repr_html_()


def himmelblau_stationary_points():
    """Find the zeros of the gradient as the roots of one polynomial, by eliminating x."""
    y = np.polynomial.Polynomial([0, 1])
    # The second entry gives x² = px + q, which reduces the first to ax + b.
    p, q = -2 * y, 11 + 13 * y - 2 * y**3
    a, b = 4 * (p**2 + q) + 4 * y - 42, 4 * p * q + 2 * y**2 - 14
    return [(-b(root) / a(root), root) for root in (b**2 + p * a * b - q * a**2).roots().real]


@pytest.mark.parametrize(
    "coefficients, kinds",
    [
        (terms(c40=1, c02=1), ["degenerate"]),
        (terms(c40=1, c30=-4, c20=6, c10=-4, c02=1), ["degenerate"]),
        (terms(c30=1, c20=-3, c10=3, c02=1), ["degenerate"]),
        (terms(c30=1, c12=-3), ["degenerate"]),
        (terms(c20=1e-9, c02=1), ["minimum"]),
        (terms(c20=1e12, c02=-1e12), ["saddle"]),
        (terms(c10=1), []),
    ],
)
def test_second_order_decides_only_where_it_can(coefficients, kinds):
    found = fo.kkt_points(FREE, START, box=(-2, 2), args=coefficients)
    assert found.kind.tolist() == kinds and len(found.solutions) == len(found.index) == len(kinds)
    assert ("No KKT point" in repr(found)) == (not kinds)


@pytest.mark.slow
def test_a_ring_of_minima_is_degenerate():
    hat = terms(c40=1, c04=1, c22=2, c20=-2, c02=-2)
    found = fo.kkt_points(FREE, START, box=(-2, 2), args=hat)
    assert set(found.kind[:-1]) == {"degenerate"} and found.kind[-1] == "maximum"
    assert_allclose(np.linalg.norm(found.solutions.x[:-1], axis=1), 1)


@pytest.mark.parametrize(
    "coefficients, expected",
    [
        (terms(c10=1, c01=2), {(0, 0): ("minimum", 0)}),
        # The Hessian is indefinite, but positive on the cone of the two weakly active bounds.
        (terms(c20=1, c02=1, c11=3), {(0, 0): ("minimum", 0)}),
        (terms(c20=1, c02=-1), {(0, 1): ("minimum", 0), (0, 0): ("saddle", 0)}),
        (
            terms(c20=-1, c02=-1),
            {(1, 1): ("minimum", 0), (0, 0): ("maximum", 0)}
            | dict.fromkeys([(0, 1), (1, 0)], ("saddle", 0)),
        ),
        # The top of an edge is no maximum, since the objective rises inwards.
        (
            terms(c20=-1, c10=1, c01=1),
            {(0, 0): ("minimum", 0), (1, 0): ("minimum", 0), (0.5, 0): ("saddle", 1)},
        ),
    ],
)
def test_vertices_edges_and_weakly_active_bounds(coefficients, expected):
    found = fo.kkt_points(SQUARE, START, args=coefficients)
    places = map(tuple, np.asarray(found.solutions.x).round(9).tolist())
    assert dict(zip(places, zip(found.kind, found.index, strict=True), strict=True)) == expected


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_a_quadratic_in_a_square_has_the_points_that_its_faces_give(seed):
    a, b, c, *q = np.random.default_rng(seed).normal(size=5)
    hessian, exact = np.array([[a - 1, b], [b, c - 1]]), {}
    q = np.array(q) / 4 - hessian.sum(axis=1) / 2
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=2)):
        free, x = sides == 0, 1.0 * (sides > 0)
        x[free] = np.linalg.solve(hessian[np.ix_(free, free)], -(q + hessian @ x)[free])
        if ((x >= 0) & (x <= 1) & (sides * (q + hessian @ x) <= 0)).all():
            exact[tuple(x.round(8))] = np.sum(np.linalg.eigvalsh(hessian[np.ix_(free, free)]) < 0)
    args = terms(c20=hessian[0, 0] / 2, c11=b, c02=hessian[1, 1] / 2, c10=q[0], c01=q[1])
    found = fo.kkt_points(SQUARE, START, args=args)
    places = map(tuple, np.asarray(found.solutions.x).round(8))
    assert dict(zip(places, found.index, strict=True)) == exact
    assert found.kind.tolist() == [("minimum", "saddle", "maximum")[k] for k in found.index]


def test_a_quadratic_on_a_sphere_has_its_eigenvectors():
    sphere = fo.Problem(lambda x, a: x @ a @ x, eq=lambda x, a: x @ x - 1)
    for seed in range(3):
        a = np.random.default_rng(seed).normal(size=(3, 3))
        values, vectors = np.linalg.eigh(a + a.T)
        found = fo.kkt_points(sphere, np.ones(3), box=(-1, 1), seed=seed, args=(a + a.T,))
        assert_allclose(np.abs(found.solutions.x @ vectors), np.eye(3).repeat(2, 0), atol=1e-10)
        assert_allclose(found.solutions.multipliers.eq, -values.repeat(2))
        assert found.index.tolist() == [0, 0, 1, 1, 2, 2]
        assert found.kind[::2].tolist() == ["minimum", "saddle", "maximum"]


@pytest.mark.slow
def test_maximising_in_float32_with_named_and_fixed_variables():
    problem = fo.Problem(
        lambda v: v["u"] @ (np.float32([1, 2]) * v["u"]) * v["fixed"],
        ineq=lambda v: v["u"] @ v["u"] - 1,
        bounds=({"u": -2, "fixed": 3}, {"u": 2, "fixed": 3}),
        maximize=True,
    )
    found = fo.kkt_points(problem, {"u": np.float32([0.3, 0.2]), "fixed": np.float32(3)})
    assert found.kind.tolist() == ["maximum", "maximum", "saddle", "saddle", "minimum"]
    assert found.index.tolist() == [0, 0, 1, 1, 2]
    assert found.solutions.x["u"].dtype == np.float32
    assert_allclose(found.solutions.objective, [6, 6, 3, 3, 0], atol=1e-5)
    assert_allclose(found.solutions.multipliers.ineq, [6, 6, 3, 3, 0], atol=1e-4)


@pytest.mark.slow
def test_an_equality_that_is_stated_as_two_inequalities():
    circle = fo.Problem(lambda x: x[0], ineq=lambda x: [x @ x - 1, 1 - x @ x])
    found = fo.kkt_points(circle, START, box=(-2, 2))
    assert_allclose(found.solutions.x, [[-1, 0], [1, 0]], atol=1e-8)
    assert found.kind.tolist() == ["minimum", "maximum"]


@pytest.mark.slow
def test_a_tail_and_points_outside_the_domain_are_no_kkt_points():
    bump = fo.Problem(lambda x: x[0] * jnp.exp(-x @ x) + 0 * jnp.sqrt(2 - x[1]))
    found = fo.kkt_points(bump, START, box=(-3, 3))
    assert_allclose(found.solutions.x, [[-(0.5**0.5), 0], [0.5**0.5, 0]], atol=1e-10)


def test_bad_input():
    with pytest.raises(ValueError, match="`kkt_points` needs a finite box"):
        fo.kkt_points(FREE, START, args=HIMMELBLAU)
    with pytest.raises(ValueError, match="`count`"):
        fo.kkt_points(SQUARE, START, count=0, args=HIMMELBLAU)
    with pytest.raises(TypeError, match="`args` must be a tuple"):
        fo.kkt_points(SQUARE, START, args=HIMMELBLAU[0])
    with pytest.raises(TypeError, match="under `jit`"):
        jax.jit(lambda x0: fo.kkt_points(SQUARE, x0, args=HIMMELBLAU).index)(START)
