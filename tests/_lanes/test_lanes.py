"""The lanes compiler against XLA, and batches in lanes against the host."""

import functools
import threading

import convex
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, mixed
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo
from flowopt._execute import lanes
from flowopt._execute.cores import share_out
from flowopt._lanes import kernel, native, pieces, variants, wide
from flowopt._linalg import dense


def in_lanes(function, *arrays):
    jaxpr = jax.make_jaxpr(function)(*(array[0] for array in arrays))
    compiled = kernel.Kernel(jaxpr, [True] * len(arrays))
    outputs = compiled.blank_outputs(len(arrays[0]))
    lanes.run_kernel(compiled, arrays, outputs)
    return outputs


def in_wide_arrays(function, *arrays):
    program = wide.Wide(jax.make_jaxpr(function)(*(a[0] for a in arrays)), [True] * len(arrays))
    return jax.jit(program)(*arrays)


EITHER_WAY = pytest.mark.parametrize("run", [in_lanes, in_wide_arrays])


def assert_as_xla(function, *arrays, rtol=1e-12, run=in_lanes):
    expected = jax.tree.leaves(jax.jit(lambda *a: lax.map(lambda v: function(*v), a))(*arrays))
    for index, (found, right) in enumerate(zip(run(function, *arrays), expected, strict=True)):
        assert found.dtype == right.dtype
        if found.dtype.kind == "f":
            assert_allclose(found, right, rtol=rtol, atol=rtol / 10, err_msg=f"output {index}")
        else:
            assert_array_equal(found, right, err_msg=f"output {index}")


def pairs(values, dtype):
    return [np.ravel(grid).astype(dtype) for grid in np.meshgrid(values, values)]


def on_floats(a, b):
    unary = """abs neg sign floor ceil sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh
        cosh tanh asin acos atan asinh acosh atanh logistic erf erfc square is_finite round"""
    binary = "add sub mul div rem max min pow atan2 nextafter eq ne lt le gt ge"
    return (
        [getattr(lax, name)(a) for name in unary.split()],
        [getattr(lax, name)(a, b) for name in binary.split()],
        [a**k for k in (-3, 0, 2, 5, 1.0, 1.5)],
        jnp.round(a),
        lax.clamp(-jnp.ones_like(a), a, jnp.abs(b)),
        jnp.maximum(a, 0),
        jnp.minimum(1, a),
        [a.astype(kind) for kind in (bool, np.int32, np.uint8, np.float32, np.float64)],
        jnp.argmax(jnp.array([a, b, 1])),
        jnp.argmin(jnp.array([0, a, b])),
    )


AWKWARD = [0, 1, -1, 0.5, -0.3, 2.5, 3.5, -7.25, np.inf, -np.inf, np.nan]
PROCESSORS = {
    "avx2": native.Processor("haswell", "", 32, "_ZGVdN"),
    "sse2": native.Processor("x86-64", "", 16, "_ZGVbN"),
    "cmov": native.Processor("x86-64", "", 16, None),
}


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("feature", [None, *PROCESSORS])
def test_operations_on_floats_agree_with_xla(dtype, rtol, feature, monkeypatch):
    if feature is not None:
        if f"+{feature}" not in native.processor().features.split(","):
            pytest.skip(f"This processor lacks {feature}.")
        monkeypatch.setattr(kernel, "processor", lambda: PROCESSORS[feature])
    assert_as_xla(on_floats, *pairs(AWKWARD, dtype), rtol=rtol)


@pytest.mark.filterwarnings("error")
def test_wide_arrays_index_without_64_bits():
    def function(table, k):
        return table.at[k].add(1)[k[::-1]]

    with jax.enable_x64(False):
        tables, places = np.eye(3, dtype="f4"), np.array([[0, 0], [1, 2], [-1, 7]], "i4")
        assert_as_xla(function, tables, places, run=in_wide_arrays)


def test_operations_on_wide_arrays_agree_with_xla():
    assert_as_xla(on_floats, *pairs(AWKWARD, np.float64), run=in_wide_arrays)


@EITHER_WAY
@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32])
def test_operations_on_integers_agree_with_xla_and_never_trap(dtype, run):
    def function(a, b):
        names = "add sub mul div rem max min eq lt ge bitwise_and bitwise_or bitwise_xor"
        found = [getattr(lax, name)(a, b) for name in names.split()]
        casts = [a.astype(kind) for kind in (bool, np.int16, np.uint64, np.float64)]
        return found, casts, a // b, a % b, ~a, -a, jnp.abs(a), jnp.sign(a), a**2

    limits = np.iinfo(dtype)
    assert_as_xla(function, *pairs([0, 1, -1, 7, -5, limits.min, limits.max], dtype), run=run)


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_operations_on_arrays_agree_with_xla(seed):
    rng = np.random.default_rng(seed)
    sparse, fixed = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.5), rng.integers(-6, 6, 5)

    def function(a, v, i, many):
        definite = a.T @ a + v[0] * jnp.eye(3)
        triangles = [
            lax.linalg.triangular_solve(
                a[:3] + 9 * jnp.eye(3), a[1:], left_side=left, lower=lower, transpose_a=turned
            )
            for left, lower, turned in rng_flags
        ]
        return (
            sparse @ v,
            jnp.einsum("bij,bkj->kbi", a.reshape(2, 2, 3), a.reshape(2, 2, 3)),
            (a.sum(0), a.prod(1), a.min(), (a > 0).all(1), a[:0].sum(0), jnp.cumsum(a, 1)),
            (lax.cummax(a, 0, reverse=True), jnp.pad(v, (1, 2), constant_values=a[0, 0])),
            (a[i], a[i, i + 1], a[many], a[many, many], a[fixed], a.at[many].get(mode="fill")),
            (a.at[i].set(v), a.at[many, 1].add(1), a.at[fixed].mul(v), v.at[many].max(a[:, 0])),
            lax.dynamic_slice(a, (i, many[0]), (2, 2)),
            lax.dynamic_update_slice(a, a[:2, :2], (many[0], i)),
            (jsl.cho_solve((jnp.linalg.cholesky(definite), True), v), triangles),
        )

    rng_flags = (rng.random((3, 3)) < 0.5).tolist()
    arrays = rng.normal(size=(19, 4, 3)), rng.normal(size=(19, 3))
    assert_as_xla(
        function, *arrays, rng.integers(-6, 6, 19), rng.integers(-6, 6, (19, 4)), rtol=1e-9
    )


def awkward_matrices(size, dtype):
    """Random ones at several scales, and some with ties, zero pivots or repeated eigenvalues."""
    scales = 10.0 ** np.arange(-6, 7)[:, None, None]
    matrices = np.random.default_rng(size).normal(size=(13, size, size)) * scales
    ties = np.zeros((size, size)), np.ones((size, size)), np.eye(size), np.eye(size)[::-1]
    return np.concatenate([matrices, ties]).astype(dtype)


@pytest.mark.parametrize(("size", "dtype"), [(1, float), (2, float), (5, np.float32), (10, float)])
def test_eigenvalues_and_vectors_agree_with_lapack(size, dtype):
    given = awkward_matrices(size, dtype)
    given[0, 0, -1] = np.nan
    options = {"lower": False, "symmetrize_input": False, "sort_eigenvalues": False}
    vectors, values = in_lanes(functools.partial(lax.linalg.eigh, **options), given)
    assert np.isnan(values[0]).all()
    for matrix, columns, found in zip(given[1:], vectors[1:], values[1:], strict=True):
        matrix, error = np.triu(matrix) + np.triu(matrix, 1).T, 50 * np.finfo(dtype).eps
        assert_allclose(columns.T @ columns, np.eye(size), atol=error)
        error *= np.abs(matrix).max()
        assert_allclose(np.sort(found), np.linalg.eigvalsh(matrix), rtol=0, atol=error)
        assert_allclose(matrix @ columns, columns * found, rtol=0, atol=error)


def test_a_users_eigenvectors_and_small_eigenvalues_are_lapacks():
    """Another method would turn the vector round, and lose the block beside the large entry."""
    matrix = np.array([[1e17, 0, 0], [0, 2, 1], [0, 1, 3]])

    def objective(x, matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return jnp.sum((x - values[0] * vectors[:, 0]) ** 2)

    # One such step reaches the minimum.
    method = fo.ExteriorFlow(), fo.Euler(0.5)
    sol = fo.solve(fo.Problem(objective), np.zeros(3), *method, args=(matrix,), t1=0.5)
    assert_allclose(sol.x, (5 - 5**0.5) / 2 * np.linalg.eigh(matrix)[1][:, 0], atol=1e-12)


@pytest.mark.parametrize("size", [1, 4])
def test_pivoted_factors_agree_with_lapack(size):
    def function(a):
        regular = a + 2 * jnp.abs(a).max() * jnp.eye(size)[::-1] + 1e-9 * jnp.eye(size)
        wide, tall = (lax.linalg.lu(part) for part in (a[:3], a[:, :2]))
        return lax.linalg.lu(a), wide, tall, jnp.linalg.solve(regular, jnp.diagonal(a))

    assert_as_xla(function, awkward_matrices(size, float), rtol=1e-9)


def test_a_constant_zero_on_the_right_does_not_hide_a_bad_pivot():
    def function(pivot):
        factor = dense.cholesky(jnp.diag(jnp.array([1, pivot])))
        return dense.cholesky_solve(factor, jnp.array([1.0, 0]))

    (found,) = in_lanes(function, np.array([2, -1, 0, np.inf, np.nan]))
    assert found[0].tolist() == [1, 0] and np.isnan(found[1:]).any(axis=1).all()


@EITHER_WAY
def test_each_lane_takes_its_own_branches_and_turns(run):
    def collatz(n):
        def turn(state):
            n, count, pair, fixed = state
            n = lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1)
            # The pair swaps, and of the constants only the last stays as it is.
            return n, count + 1, pair[::-1], jnp.array([fixed[1], count, fixed[2]])

        start = n, 0, jnp.array([n, -n]), jnp.array([0, 0, 5])
        return lax.while_loop(lambda state: state[0] > 1, turn, start)

    def function(n):
        # Neither would end in the lanes that do not take it.
        def down():
            return lax.while_loop(lambda k: k != 0, lambda k: k - 3, n)

        def up():
            return lax.while_loop(lambda k: k % 3 != 2, lambda k: k + 4, n)

        chosen = lax.switch(n % 3, [down, up, lambda: collatz(n)[1]])
        rolled = lax.fori_loop(0, 9, lambda k, total: 2 * total + k, n)
        return (
            collatz(n),
            chosen,
            rolled,
            lax.scan(lambda c, k: (c + k, c), n, jnp.arange(3), reverse=True),
        )

    assert_as_xla(function, np.arange(1, 204), run=run)
    # No instance takes the first branch or the last.
    assert_as_xla(function, np.arange(1, 30, 3), run=run)


def test_a_loop_computes_only_once_what_its_turns_share():
    def function(a, n):
        return lax.fori_loop(0, n, lambda _, total: jnp.sin(total) + jnp.exp(a) / 10, 0.0)

    schedule = kernel.Kernel(jax.make_jaxpr(function)(1.0, 1), [True, True])._schedule
    (loop,) = (part for part in schedule.parts if hasattr(part, "repeats"))
    inside = {getattr(step, "op", None) for piece in loop.parts for step in piece.steps}
    assert "sin" in inside and not {"exp", "fdiv"} & inside
    assert_as_xla(function, np.linspace(-1, 1, 20), np.arange(20))


def test_a_straggler_is_put_aside_and_a_branch_is_compiled_only_if_taken(monkeypatch):
    def function(n):
        def turn(state):
            return state[0] - 1, lax.cond(state[0] > 90, jnp.sin, jnp.cos, state[1])

        return lax.while_loop(lambda state: state[0] > 0, turn, (n, 0.0))[1]

    texts, text = [], pieces.Writer.text
    monkeypatch.setattr(pieces.Writer, "text", lambda *a: texts.append(text(*a)) or texts[-1])
    compiled, turns = kernel.Kernel(jax.make_jaxpr(function)(1), [True]), np.full(64, 5)
    outputs = compiled.blank_outputs(64)
    assert not len(compiled.run([turns], outputs, slice(0, 64), is_patient=False))
    assert f"lanes{compiled.lanes}.sin" not in "".join(texts)
    turns[[3, 40]] = 100
    assert compiled.run([turns], outputs, slice(0, 64), is_patient=False).tolist() == [3, 40]
    assert f"lanes{compiled.lanes}.sin" in "".join(texts)
    assert_as_xla(function, turns)


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that are run."""
    seen, run = set(), kernel.Kernel.run
    monkeypatch.setattr(kernel.Kernel, "run", lambda k, *a, **o: seen.add(k) or run(k, *a, **o))
    return seen


def solve_all(data, **options):
    return fo.solve_batch(GENERAL, ORIGIN, args=(data,), in_axes=(None, 0), **options)


def solve_one(data, **options):
    return fo.solve(GENERAL, ORIGIN, args=(data,), **options)


def assert_as_alone(sols, solve, data):
    for index, together in enumerate(sols):
        alone = solve(jax.tree.map(lambda leaf: leaf[index], data), compile=False)  # noqa: B023
        assert together.status == alone.status
        if alone.success:
            assert together.steps == alone.steps
            assert_allclose(together.x, alone.x, atol=1e-7)


def test_each_instance_gets_the_answer_of_its_run_alone_whatever_its_neighbours(kernels):
    data = mixed(45)
    sols = solve_all(data)
    assert len(kernels) == 1
    assert {fo.Status.OPTIMAL, fo.Status.INFEASIBLE, fo.Status.BAD_START} == set(sols.status)
    assert_as_alone(sols, solve_one, data)
    order = np.random.default_rng(0).permutation(45)[:29]
    shuffled = solve_all(jax.tree.map(lambda leaf: leaf[order], data), chunk_size=3)
    assert_array_equal(shuffled.x, sols.x[order])
    assert len(kernels) == 1


def test_traced_batches_run_in_lanes_too(kernels):
    data = mixed(12)
    expected, grid = solve_all(data), jax.tree.map(lambda v: v.reshape(3, 4, *v.shape[1:]), data)
    for function, argument in [
        (jax.jit(solve_all), data),
        (jax.vmap(solve_one), data),
        (jax.jit(jax.vmap(jax.vmap(solve_one))), grid),
        (functools.partial(lax.map, solve_all), grid),
    ]:
        kernels.clear()
        sols = jax.block_until_ready(function(argument))
        assert kernels
        assert_array_equal(np.ravel(sols.status), expected.status)
        assert_allclose(sols.x.reshape(12, -1)[expected.success], expected.x[expected.success])


BALL = fo.Problem(lambda x, p, r: (x - p) @ (x - p), ineq=lambda x, p, r: x @ x - r**2)


def nearest(p, radius):
    return fo.solve(BALL, np.zeros(3), args=(p, radius)).x


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_lanes_under_any_nesting(mode, kernels):
    points, radii = 2 + np.random.default_rng(0).random((5, 3)), np.array([1.0, 2.0])

    def nestings(f):
        over_points = jax.vmap(f, (0, None))
        each = jax.vmap(jax.vmap(mode(f), (0, None)), (None, 0))
        return each(points, radii), mode(over_points)(points, radii[0])

    expected = jax.jit(lambda: nestings(lambda p, radius: radius * p / jnp.linalg.norm(p)))()
    for found, right in zip(nestings(nearest), expected, strict=True):
        assert_allclose(found, right, atol=1e-6)
    assert len(kernels) >= 2


def test_bounds_may_change_which_of_them_are_infinite(kernels):
    targets = np.random.default_rng(0).normal(size=(9, 3))
    for pattern in [*np.ndindex(2, 2, 2), (0, 0, 1)]:
        upper = np.where(pattern, np.inf, 0.25)
        problem = fo.Problem(BALL.objective, bounds=(None, upper))
        sols = fo.solve_batch(problem, np.zeros(3), args=(targets, 1.0), in_axes=(None, (0, None)))
        assert_allclose(sols.x, np.minimum(targets, upper), atol=1e-6)
    assert len(kernels) <= variants._MOST_VARIANTS + 1


def test_a_program_that_does_not_suit_lanes_runs_without_them(kernels, monkeypatch):
    problem = fo.Problem(lambda x, p: jnp.sum((jnp.linalg.eigvalsh(jnp.diag(x)) - p) ** 2))
    targets = np.sort(np.random.default_rng(0).normal(size=(5, 2)))

    def solve(p):
        return fo.solve_batch(problem, np.array([0.0, 1.0]), args=(p,), in_axes=(None, 0)).x

    assert_allclose(np.sort(solve(targets)), targets, atol=1e-6)
    assert_allclose(np.sort(jax.jit(solve)(targets)), targets, atol=1e-6)
    assert not kernels
    monkeypatch.setattr(kernel, "_MOST_OPERATIONS", 10)
    assert variants.kernel_for(jax.make_jaxpr(jnp.sin)(np.ones(11)), (True,)) is None


def test_an_operation_of_an_unexpected_form_draws_a_warning_and_no_kernel(monkeypatch):
    jaxpr = jax.make_jaxpr(lambda x: lax.reduce_sum(x, (0,)))(np.ones(13))
    monkeypatch.delitem(jaxpr.eqns[-1].params, "axes")
    with pytest.warns(UserWarning, match="without its own compiler"):
        assert variants.kernel_for(jaxpr, (True,)) is None


@pytest.mark.parametrize("flow", [fo.ExteriorFlow(), fo.MultiplierFlow()], ids=type)
def test_other_flows_run_in_lanes(flow, kernels):
    cases = [convex.random_case(seed) for seed in range(9)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.data for case in cases))
    sols = solve_all(data, flow=flow, tol=1e-6)
    assert kernels
    assert_allclose(sols.x, solve_all(data).x, atol=1e-4)


def test_the_newton_flow_runs_in_lanes(kernels):
    cases = [convex.random_case(seed, equality=False) for seed in range(9)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.data for case in cases))
    sols = fo.solve_batch(
        convex.INEQUALITIES, ORIGIN, fo.NewtonFlow(), args=(data,), in_axes=(None, 0)
    )
    assert kernels
    assert_allclose(sols.x, [case.x for case in cases], atol=1e-4)


def test_a_mapped_solve_exports_without_callbacks_and_bands_serve_accelerators(monkeypatch):
    def exported(platform):
        # A new function, so that no trace for the other platform serves.
        chain = fo.Problem(lambda x, p: jnp.sum(jnp.diff(x) ** 4) + jnp.sum((x - p) ** 2))
        solve = jax.jit(jax.vmap(lambda p: fo.solve(chain, np.zeros(40), args=(p,)).x))
        return jax.export.export(solve, platforms=[platform])(np.ones((3, 40))).mlir_module()

    assert "callback" not in exported("cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "40x40" not in exported("cuda")


def test_work_is_shared_out_once_and_a_failure_ends_it():
    done, reports, threads = [], [], set()

    def work(rows):
        threads.add(threading.get_ident())
        # The first piece is slow, and the later ones wait for help.
        if len(threads) > 1:
            is_shared.set()
        is_shared.wait(60 if rows.start else 0.002)
        done.extend(range(rows.start, rows.stop))
        if limit in range(rows.start, rows.stop):
            raise ZeroDivisionError
        return rows.stop - rows.start

    limit, is_shared = -1, threading.Event()
    share_out(work, 1001, (4, 32), 3, reports.append)
    assert (sorted(done), sum(reports)) == (list(range(1001)), 1001)
    assert len(threads) > 1
    limit = 300
    with pytest.raises(ZeroDivisionError):
        share_out(work, 10**9, (4, 32), 3, reports.append)
