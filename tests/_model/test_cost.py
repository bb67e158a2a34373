"""The form of the derivatives follows from their cost, and what cannot be afforded is refused."""

import itertools
import math
import subprocess
import sys
import textwrap
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._execute import host
from flowopt._linalg import blocks, ldl, resources
from flowopt._linalg.sparse import Sparsity
from flowopt._model import first_order, large_constants
from flowopt._model.model import build_model
from flowopt._model.structure import structure_of
from flowopt._scipy.choice import has_costly_products
from flowopt._tracing import work

pytestmark = pytest.mark.usefixtures("on_cpu")
EXACT = fo.PrimalDualFlow(hessian="exact")


@pytest.fixture(autouse=True)
def _same_memory_on_any_machine(monkeypatch):
    monkeypatch.setattr(resources, "total_memory", lambda: 10**11)
    monkeypatch.setattr(resources, "resource_limits", list)


def shape(*sizes):
    return jax.ShapeDtypeStruct(sizes, float)


def reason(objective, size, *args, seconds=math.inf):
    """The data are only traced, so they take no memory."""
    found = []

    def choose(*args):
        functions = build_model(fo.Problem(objective), np.zeros(size), args)[0].functions
        structure = structure_of(functions.graph, functions.data)
        found.append(first_order._reason_for_limited_memory(structure, False, seconds))

    jax.eval_shape(choose, *args)
    return found[0]


def random_edges(size):
    return np.random.default_rng(0).integers(0, size, (2, 3 * size))


def on_edges(i, j):
    return lambda x: jnp.sum(jnp.cosh(x[i] - x[j])) + jnp.sum((x - 1) ** 2)


def network(w, points):
    return jnp.mean(jnp.logaddexp(0, jnp.tanh(points @ w.reshape(4, -1)).sum(1))) + w @ w


def test_a_factor_that_fills_in_is_avoided_and_a_mesh_of_that_size_is_not():
    assert "too long" in reason(on_edges(*random_edges(10_000)), 10_000)
    nodes = np.arange(9_899)
    assert not reason(on_edges(np.tile(nodes, 2), np.r_[nodes + 1, nodes + 100]), 10_000)


def test_a_kernel_matrix_is_factored_only_while_that_is_quick():
    def quadratic(x, K):
        return x @ K @ x

    assert not reason(quadratic, 3000, shape(3000, 3000))
    assert "too long" in reason(quadratic, 10_000, shape(10_000, 10_000))
    assert "not fit" in reason(quadratic, 50_000, shape(50_000, 50_000))


def test_a_hessian_is_formed_only_while_its_columns_are_few_or_cheap():
    assert not reason(network, 400, shape(100, 4))
    assert "too long" in reason(network, 400, shape(100_000, 4))
    assert not reason(network, 80, shape(10**7, 4))
    assert "max_seconds" in reason(network, 80, shape(4 * 10**6, 4), seconds=10)
    for rows in (100, 100_000):
        jaxpr = jax.make_jaxpr(network)(shape(400), shape(rows, 4))
        assert has_costly_products([jaxpr], 400, 0) == (rows > 100)


def test_work_counts_each_turn_of_a_loop_and_nothing_that_is_constant():
    def simulate(x, A):
        return jax.lax.scan(lambda s, _: (jnp.exp(A) @ s, None), x, length=7)[0]

    counted = work.count_work(jax.make_jaxpr(simulate)(shape(10), shape(10, 10)))
    assert (counted.entries, counted.multiplications) == (70, 700)


CROWDED = fo.Problem(on_edges(*random_edges(13_000)))


@pytest.mark.parametrize("flow", [EXACT, fo.ExteriorFlow()], ids=["exact", "exterior"])
def test_a_long_factorisation_is_refused_under_a_time_limit(flow):
    with pytest.raises(ValueError, match="cannot be interrupted"):
        fo.solve(CROWDED, np.zeros(13_000), flow, max_seconds=2)


def test_a_flow_that_factors_for_each_evaluation_refuses_a_factor_that_fills_in(monkeypatch):
    # With more memory the dense form would be preferred.
    monkeypatch.setattr(resources, "total_memory", lambda: 10**10)
    with pytest.raises(ValueError, match="its sparse factor fills in"):
        fo.solve(CROWDED, np.zeros(13_000), fo.NewtonFlow(), fo.Euler(0.1))


def test_limited_memory_gives_way_once_it_has_taken_as_long_as_newtons_method(monkeypatch):
    clock = itertools.count(step=10.0)
    monkeypatch.setattr(host, "time", types.SimpleNamespace(perf_counter=clock.__next__))
    monkeypatch.setattr(first_order, "is_too_slow", lambda *_: True)
    problem = fo.Problem(lambda x: jnp.sum(jnp.diff(x) ** 2) + (x[0] - 1) ** 2)
    sol = fo.solve(problem, np.zeros(300), max_steps=20, compile=False)
    assert sol.success and sol.steps > fo.solve(problem, np.zeros(300), EXACT).steps
    assert_allclose(sol.x, 1, atol=1e-6)
    limited = fo.PrimalDualFlow(hessian="limited-memory")
    assert not fo.solve(problem, np.zeros(300), limited, max_steps=20, compile=False).success


def test_only_a_part_of_a_hopeless_factor_is_analysed():
    edges = scipy.sparse.coo_array((np.ones(150_000, bool), random_edges(50_000)), (50_000,) * 2)
    factoriser = Sparsity(scipy.sparse.csr_array((0, 50_000)), edges + edges.T).factoriser
    assert 1e6 < factoriser.analyse_until(lambda part: part.entries > 1e6).entries < 1e7


def test_minimize_does_without_a_sparse_hessian_whose_factor_fills_in():
    (i, j), eye = random_edges(10_000), scipy.sparse.eye_array(10_000, format="csr")
    H, best = (eye[i] - eye[j]).T @ (eye[i] - eye[j]) + eye, np.sin(np.arange(10_000))
    result = fo.minimize(
        lambda x: (x - best) @ (H @ (x - best)) / 2,
        0 * best,
        jac=lambda x: H @ (x - best),
        hess=lambda x: H,
    )
    assert result.success and result.nit > 10
    assert_allclose(result.x, best, atol=1e-5)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_blocks_give_the_same_matrices_in_less_memory(is_sparse, monkeypatch):
    def bent(x):
        groups = x.reshape(-1, 23) if is_sparse else x[None]
        return jnp.tanh(groups.sum(1)[:, None] * np.linspace(0, 1, 3000)[None]).sum(1)

    x = jnp.linspace(-0.1, 0.2, 23 * (30 if is_sparse else 2))
    functions = build_model(fo.Problem(lambda x: x @ x, eq=bent), x, ())[
        0
    ].functions.prepare_derivatives(x)
    assert (functions.form is not None) == is_sparse

    def evaluate():
        y = jnp.ones(functions.graph.count)
        program = jax.jit(lambda x: functions.entries((True, True), x, 1.0, y)).lower(x).compile()
        return program(x), program.memory_analysis().temp_size_in_bytes

    whole, whole_bytes = evaluate()
    monkeypatch.setattr(blocks, "_LARGEST_BLOCK", whole_bytes // 2)
    parts, part_bytes = evaluate()
    assert part_bytes < whole_bytes / 2
    for ours, theirs in zip(parts, whole, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("mode", [blocks.jacfwd_in_blocks, blocks.jacrev_in_blocks])
def test_a_jacobian_in_blocks_has_the_layout_of_jaxs(mode, monkeypatch):
    def function(scale, x):
        return scale * jnp.sin(x.T @ x[:, :3])

    monkeypatch.setattr(blocks, "block_size", lambda entries: 4)
    x = np.arange(14.0).reshape(2, 7)
    assert "scan" in str(jax.make_jaxpr(mode(function, 1))(2.0, x))
    assert_allclose(jax.jit(mode(function, 1))(2.0, x), jax.jit(jax.jacfwd(function, 1))(2.0, x))


def test_a_large_constant_becomes_data_and_keeps_its_pattern(monkeypatch, capsys):
    monkeypatch.setattr(large_constants, "_LARGE", 10**5)
    D, best = np.eye(300) + np.eye(300, k=1) / 2, np.cos(np.arange(300))
    inner, b = jax.jit(lambda x: D @ x), D @ best
    problem = fo.Problem(lambda x: jnp.sum((inner(x) - b) ** 2), eq=lambda x: (D @ x - b)[0])
    graph = build_model(problem, 0 * best, ())[0].functions.graph
    text = jax.jit(graph.hessian_times).lower(b, b, 1.0, b[:1], graph.data).as_text()
    assert len(text) < D.size
    assert_allclose(fo.solve(problem, 0 * best, verbose=True).x, best, atol=1e-7)
    assert "Hessian: 599 entries" in capsys.readouterr().out
    monkeypatch.setattr(resources, "total_memory", lambda: 4 * D.nbytes)
    with pytest.raises(ValueError, match="Pass them in `args`"):
        fo.solve(problem, 0 * best, compile=True)


def test_threads_share_one_factor_if_two_would_not_fit(monkeypatch):
    factoriser = ldl.Factoriser(np.arange(2), np.arange(2), 2, 0)
    monkeypatch.setattr(resources, "total_memory", lambda: 3 * factoriser.analysis.bytes)
    asked, new, found = threading.Event(), factoriser._new_workspace, []

    def ask():
        workspace = new()
        asked.set()
        return workspace

    def solve():
        with factoriser._workspace() as workspace:
            found.append(workspace)

    with factoriser._workspace() as first:
        monkeypatch.setattr(factoriser, "_new_workspace", ask)
        (other := threading.Thread(target=solve)).start()
        asked.wait()
    other.join()
    assert found == [first]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_under_a_cap_and_after_the_script_has_ended_a_thread_solves_or_refuses():
    script = """
        import resource, threading
        import jax, jax.numpy as jnp, numpy as np, flowopt as fo
        from flowopt._linalg.ldl import Factoriser

        def work():
            threading.main_thread().join()
            Factoriser.prefers_feral = True
            chain = fo.Problem(lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - 1) ** 2))
            print(fo.solve(chain, np.zeros(400)).success)
            # Threads' stacks count, so the cap is set above what this machine has taken so far.
            used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_DATA, (used + 5 * 10**8,) * 2)
            dense = fo.Problem(lambda x: x.sum() ** 2 + x @ x - x[0])
            print(fo.solve(dense, np.zeros(4000), compile=False).success)
            try:
                fo.solve(dense, np.zeros(4000), fo.PrimalDualFlow(hessian="exact"))
            except ValueError as error:
                print("would need" in str(error))

        jax.config.update("jax_enable_x64", True)
        threading.Thread(target=work).start()
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.split()) == (0, ["True"] * 3), done.stderr
