"""Solves that load their code, without tracing the solver, give the answers of fresh ones."""

import collections
import contextlib
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo
from flowopt._cache import codec, default_store
from flowopt._compiler import Kernel, Routine, host_target
from flowopt._execute import compiling

pytestmark = pytest.mark.skipif(os.name != "posix", reason="there is no cache on Windows")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWOPT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Traced(BaseException):
    """The solver was to be traced, or run on the host."""


@contextlib.contextmanager
def only_from_disk():
    """Within this, new functions stand for those of a new process."""

    def refuse(*_):
        raise Traced

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "Program", refuse)
        patch.setattr("flowopt._execute.choice.solve_on_host", refuse)
        yield


def assert_same(found, right):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        assert isinstance(a, jax.Array)
        assert_array_equal(a, b, strict=True)


def stored_and_loaded(code):
    return type(code).from_image(codec.decode(codec.encode(code.image())))


def test_a_loaded_kernel_compiles_a_branch_that_no_run_had_taken():
    def run(kernel, x):
        kernel.run([x], outputs := kernel.empty_outputs(len(x)), slice(0, len(x)))
        return outputs[0]

    jaxpr = jax.make_jaxpr(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.exp, x))(1.0)
    kernel, x = Kernel(jaxpr, host_target(), [True]), np.linspace(-1, 1, 20)
    run(kernel, x + 2)
    loaded = stored_and_loaded(kernel)
    assert loaded.image().texts and loaded.revision == kernel.revision
    assert_allclose(run(loaded, x), np.where(x > 0, np.sin(x), np.exp(x)), rtol=1e-14)
    again = stored_and_loaded(loaded)
    assert not again.image().texts and again.revision > kernel.revision
    assert_array_equal(run(again, x), run(kernel, x))


def test_a_loaded_routine_has_its_constants_its_shared_functions_and_its_calls_to_numpy():
    rng = np.random.default_rng(0)
    weights, matrix = rng.normal(size=60), rng.normal(size=(60, 60))

    @jax.jit
    def shared(x):
        for _ in range(160):
            x = jnp.sin(x) + weights
        return x

    def function(x, a):
        order = jnp.argmax(a, 1)
        a = (
            jnp.cumsum(a[order].at[order].add(1.0), 0)
            + jnp.pad(a[1:], ((1, 0), (0, 0)))
            - a.max(0)[None]
        )
        factor = jnp.linalg.cholesky(a @ a.T + jnp.eye(60))
        return jax.scipy.linalg.solve_triangular(factor, shared(x) + shared(-x), lower=True)

    fresh = Routine(jax.make_jaxpr(function)(weights, matrix), host_target())
    loaded, (right,) = stored_and_loaded(fresh), fresh(weights, matrix)
    assert loaded.calls_python and len(loaded.image().modules) == 2
    del fresh
    assert_array_equal(loaded(weights, matrix)[0], right)
    assert_allclose(right, function(weights, jnp.asarray(matrix)), rtol=1e-6)


def nearest(aims, radius=1.0, lower=-5.0, in_axes=(None, 0), save=False):
    """The nearest points of a disc, with new functions and a new type of variables each time."""
    point = collections.namedtuple("Point", "a b")
    problem = fo.Problem(
        lambda x, aim: (x.a - aim[0]) ** 2 + (x.b - aim[1]) ** 2,
        ineq=lambda x, aim: {"disc": x.a**2 + x.b**2 - radius**2},
        bounds=(lower, None),
    )
    found = fo.solve_batch(
        problem, point(np.zeros(()), np.zeros(())), args=(aims,), in_axes=in_axes, save=save
    )
    assert type(found.x) is type(found.multipliers.lower) is point
    return found


@pytest.mark.slow
def test_a_batch_that_saves_its_steps_is_loaded():
    aims = np.array([[2.0, 1], [0.1, 0], [-9, 3]])
    fresh = nearest(aims, save=True)
    with only_from_disk():
        assert_same(nearest(aims, save=True), fresh)


@pytest.mark.usefixtures("on_cpu")
def test_a_batch_is_loaded_and_anything_else_is_a_miss(folder, compilations):
    aims = 3 + np.random.default_rng(0).random((20, 2))
    fresh = nearest(aims)
    (file,) = folder.iterdir()
    compilations.clear()
    with only_from_disk():
        assert_same(nearest(aims), fresh)
        assert not compilations
        # These take branches that were not compiled, and the file gains their code.
        size, other = (
            file.stat().st_size,
            nearest(np.array([[0.3, -0.4], [np.nan, 0], [-3e6, 4e6]])),
        )
        assert other.success.tolist() == [True, False, True] and file.stat().st_size != size
        assert_allclose(np.transpose(other.x)[::2], [[0.3, -0.4], [-0.6, 0.8]], atol=1e-6)
        for options in ({"radius": 2.0}, {"lower": -np.inf}, {"lower": np.zeros(20)}):
            with pytest.raises(Traced):
                nearest(aims, **options)
        whole = file.read_bytes()
        file.write_bytes(whole[:-1])
        with pytest.raises(Traced):
            nearest(aims)
        file.write_bytes(whole)
        folder.chmod(0o777)
        with pytest.raises(Traced):
            nearest(aims)


@pytest.mark.slow
def test_a_flow_with_no_option_is_stored_and_a_changed_global_spoils_nothing(folder):
    def decay(schedule, **options):
        # Beyond the bound, ẋ = -τx.
        problem = fo.Problem(lambda x: 0 * x, ineq=lambda x: x)
        return fo.solve(problem, 1.0, fo.ExteriorFlow(schedule), fo.Euler(0.1), t1=0.2, **options)

    rate = 1.0
    schedule = jax.jit(lambda t: rate + 0 * t)
    schedule(jnp.zeros(()))
    # JAX has a trace of the schedule at the old rate.
    rate = 2.0
    assert_allclose((fresh := decay(schedule)).x, 0.8**2)
    with only_from_disk():
        assert_same(decay(jax.jit(lambda t: 2.0 + 0 * t)), fresh)
        assert_same(decay(jax.jit(lambda t: 2.0 + 0 * t), compile=True), fresh)
        for options in ({"compile": False}, {"max_seconds": 9}):
            with pytest.raises(Traced):
                decay(jax.jit(lambda t: 2.0 + 0 * t), **options)
        with pytest.raises(Traced):
            decay(jax.jit(lambda t: 1.0 + 0 * t))


def test_code_is_not_stored_if_a_function_changed_after_its_key_was_made(folder):
    rates = iter(range(1, 100))
    flow = fo.ExteriorFlow(lambda t: next(rates) + 0 * t)
    found = fo.solve_batch(fo.Problem(jnp.square), np.ones(4), flow, fo.Euler(0.1), t1=0.1)
    assert_allclose(found.x, 0.8)
    assert not default_store().files()


@pytest.mark.slow
def test_a_loaded_solve_names_a_kink_by_the_line_at_which_it_now_stands():
    def solve(line, **options):
        source = "\n" * (line - 1) + "lambda x: abs(x - 1.0)"
        return fo.solve(fo.Problem(eval(compile(source, "model.py", "eval"))), 3.0, **options)

    fresh = solve(1, compile=True)
    with only_from_disk():
        loaded = solve(7)
    assert_same(loaded, fresh)
    assert "model.py:1:" in fresh._kinks[0]
    assert loaded._kinks == (fresh._kinks[0].replace("model.py:1:", "model.py:7:"),)


CHAIN = "fo.Problem(lambda x: jnp.sum(jnp.exp(x - np.linspace(0, 1, 30)) - x))"
SECOND_PROCESS = f"""
import pickle, sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
import flowopt as fo
from flowopt._execute import choice, compiling

compiling.Program = choice.solve_on_host = pickle.load = pickle.loads = pickle.Unpickler = None
print(fo.solve({CHAIN}, np.zeros(30)).x.tolist())
"""


@pytest.mark.slow
def test_a_second_process_loads_loops_with_no_option_and_no_pickle():
    fresh = fo.solve(eval(CHAIN), np.zeros(30), compile=True)
    assert_allclose(fresh.x, np.linspace(0, 1, 30), atol=1e-7)
    printed = subprocess.check_output([sys.executable, "-c", SECOND_PROCESS], timeout=300)
    assert json.loads(printed) == fresh.x.tolist()


def test_a_folder_that_cannot_be_made_leaves_a_flow_on_the_host(folder, monkeypatch):
    folder.write_text("a file")
    monkeypatch.setattr("flowopt._execute.single.compile_whole", None)
    found = fo.solve(fo.Problem(jnp.square), 1.0, fo.ExteriorFlow(), fo.Euler(0.1), t1=0.1)
    assert_allclose(found.x, 0.8)
    assert folder.read_text() == "a file"
