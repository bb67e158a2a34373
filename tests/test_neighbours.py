"""flowopt inside other people's programs, with their threads, settings and installations."""

import contextlib
import gc
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize  # noqa: F401  (Importing it adds a filter of warnings.)
import threadpoolctl
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt import _checks
from flowopt._compiler import Kernel, Target, Unsupported, compile_jaxpr
from flowopt._compiler.llvm import engine
from flowopt._execute import compiling


def ball(size=2):
    """A new function each time. The answer is the aim, scaled to length 1."""
    problem = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
    return problem, np.zeros(size), np.full(size, 2.0), np.full(size, size**-0.5)


def run_python(program):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_users_code_sees_the_process_as_it_was():
    def state():
        threads = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return threads, gc.isenabled(), [*warnings.filters]

    def objective(x):
        seen.append(state())
        return jnp.sum(jnp.cosh(x - 1)) + jnp.sum(x) ** 2 / 100

    was_enabled = gc.isenabled()
    gc.enable()
    try:
        with threadpoolctl.threadpool_limits(2):
            before, seen = state(), []
            fo.solve(fo.Problem(objective), np.zeros(70), callback=lambda now: seen.append(state()))
            fo.minimize(
                lambda x: seen.append(state()) or float(np.cosh(np.asarray(x)).sum()), [1.0]
            )
            assert len(seen) > 5
            for now in (*seen, state()):
                assert now == before
    finally:
        (gc.enable if was_enabled else gc.disable)()


def test_a_solve_never_swaps_the_filters_of_warnings(monkeypatch):
    """They are the whole process's, so two threads that did would leave them changed."""
    problem, x0, aim, _ = ball()
    swaps, enter = [], warnings.catch_warnings.__enter__

    def solves():
        fo.solve(problem, x0, args=(aim,), progress=True)
        fo.solve(problem, x0, fo.ExteriorFlow(), args=(aim,))
        fo.solve_batch(problem, x0, args=(aim[None],), in_axes=(None, 0), progress=True)

    solves()
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", lambda s: swaps.append(s) or enter(s))
    solves()
    assert not swaps


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 30])
def test_jaxs_strict_settings(size):
    problem, x0, aim, right = ball(size)
    kinked = fo.Problem(lambda x, aim: jnp.sum(jnp.abs(x - aim)))

    def solved(aim, problem=problem, **options):
        return fo.solve(problem, x0, args=(aim,), **options)

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        assert_allclose(solved(aim).x, right, atol=1e-6)
        assert_allclose(solved(aim, compile=True).x, right, atol=1e-6)
        assert_allclose(jax.grad(lambda aim: solved(aim).objective)(aim), 2 * (aim - right), 1e-6)
        if size == 2:
            assert_allclose(solved(aim, kinked).x, aim, atol=1e-6)
            assert_allclose(solved(aim, flow=fo.ExteriorFlow(), save=True).x, right, atol=1e-4)
            found = fo.multistart(problem, x0, box=(-1, 1), count=4, args=(aim,))
            assert_allclose(found.best.x, right, atol=1e-6)


FORKED = """
import multiprocessing, sys, jax, flowopt as fo
def solve(x0):
    return bool(fo.solve(fo.examples.disc.problem, x0).success)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(solve, ([0.0, 0.0],)))
jax.numpy.zeros(2)
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply(solve, ([0.0, 0.0],))
    except RuntimeError as error:
        print(error)
print(solve([0.0, 0.0]), "llvmlite" in sys.modules)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_fork_after_jax_has_started_is_refused_and_a_plain_solve_needs_no_llvmlite():
    fresh, late, imports = run_python(FORKED).splitlines()
    assert (fresh, imports) == ("True", "True False")
    assert "forked" in late and "spawn" in late


@pytest.mark.parametrize("fault", ["missing", "old", "raises"])
@pytest.mark.usefixtures("on_cpu")
def test_without_llvmlite_xla_serves_after_one_warning(fault, monkeypatch):
    def refuse(*_):
        raise RuntimeError("no target")

    llvm = engine.bindings()
    monkeypatch.setattr(engine, "_failures", [])
    monkeypatch.setattr(engine, "_load_bindings", engine._load_bindings.__wrapped__)
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    else:
        broken = ("llvm_version_info", (15, 0, 7)) if fault == "old" else ("parse_assembly", refuse)
        monkeypatch.setattr(llvm, *broken)
    with pytest.warns(UserWarning, match="llvmlite") as caught:
        for function in (jnp.sin, jnp.cos):
            with pytest.raises(Unsupported, match="llvmlite"):
                compile_jaxpr(
                    Kernel, jax.make_jaxpr(lambda x, f=function: f(x))(1.0), Target(), (True,)
                )
        if fault == "missing":
            problem, x0, aim, right = ball(30)
            assert_allclose(fo.solve(problem, x0, args=(aim,)).x, right, atol=1e-6)
            problem, x0, aim, right = ball()
            found = fo.solve_batch(problem, x0, args=(aim[None],), in_axes=(None, 0))
            assert_allclose(found.x[0], right, atol=1e-6)
    assert len(caught) == 1


def test_without_jaxs_private_and_experimental_parts_the_plain_ones_serve(monkeypatch):
    monkeypatch.setattr(compiling, "set_xla_metadata", None)
    monkeypatch.setattr(_checks, "_checking_indices", contextlib.nullcontext)
    assert compiling.call(lambda x: 3 * x, np.ones(2)).tolist() == [3, 3]
    problem, x0, aim, right = ball()
    assert_allclose(fo.solve(problem, x0, args=(aim,)).x, right, atol=1e-6)
