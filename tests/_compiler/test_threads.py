"""The GPU's back end. Its PTX runs on the CPU here, and the other files try every operation."""

import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import ptx_on_cpu
import pytest
from backends import (
    EMULATED_GPU,
    assert_same_outputs,
    by_xla,
    interpreted,
    jaxpr_of,
    needs_ptx_runner,
    run_threads,
    thread_kernel,
)
from jax import lax
from jax.extend.mlir import ir

from flowopt._compiler import GpuTarget, Unsupported, require_working_launch
from flowopt._compiler.llvm import ptx
from flowopt._compiler.operations import OPERATIONS
from flowopt._compiler.threads.buffers import BLOCK

pytestmark = needs_ptx_runner
X = np.random.default_rng(0).uniform(1, 2, (2 * BLOCK + 1, 3))
TURNS = np.arange(len(X), dtype=np.int32) % 5


def nested(x, turns):
    """It has a loop in a branch in a loop, and a branch that is too long to stay inline."""

    def long(x):
        for k in range(40):
            x = jnp.sin(x[::-1]) + k / 40
        return x

    def turn(k, x):
        x = lax.cond(k % 2 == 1, lambda x: lax.fori_loop(0, k, lambda _, x: x / 2, x), long, x)
        return lax.cond(x[0] > 1, jnp.sqrt, lambda x: x + 1, jnp.abs(x))

    return lax.fori_loop(0, turns, turn, x), turns > 2


@pytest.fixture(scope="module")
def kernel():
    return thread_kernel(jaxpr_of(nested, X, TURNS), (True, True))


@pytest.mark.parametrize(("count", "fuel"), [(1, 2**24), (BLOCK, 500), (len(X), 1)])
def test_any_count_of_instances_may_pause_anywhere(kernel, count, fuel):
    inputs, before = (X[:count], TURNS[:count]), len(ptx_on_cpu.launches)
    found = jax.block_until_ready(run_threads(kernel, inputs, fuel))
    assert_same_outputs(found, by_xla(nested, *inputs))
    assert_same_outputs(found, interpreted(nested, *inputs))
    assert (len(ptx_on_cpu.launches) - before > 1) == (fuel < 2**24)


def test_a_launch_ends_even_if_a_loop_does_not():
    def endless(x):
        return lax.while_loop(lambda x: x > 0, lambda x: x * x, x)

    x = np.array([1.0, -2.0])
    kernel = thread_kernel(jaxpr_of(endless, x), (True,))
    threads = kernel.advance([x], kernel.start([x]), 1000)
    assert list(threads.is_running[:3]) == [True, False, False]
    assert kernel.results([x], threads)[0][1] == -2


def test_a_thread_takes_real_branches_and_selects_nothing():
    def function(x, turns):
        return lax.fori_loop(0, turns, lambda _, x: lax.cond(x[0] > 1, jnp.sqrt, jnp.square, x), x)

    assert "selp.f64" not in thread_kernel(jaxpr_of(function, X, TURNS), (True, True)).ptx


def test_adjacent_threads_touch_adjacent_memory():
    kernel = thread_kernel(jaxpr_of(lambda x: 2 * x, X), (True,))
    offsets = re.findall(r"(?:ld|st)\.global\.(?:nc\.)?[bf]64\s.*\+(\d+)\]", kernel.ptx)
    assert sorted(map(int, offsets)) == [8 * BLOCK] * 2 + [16 * BLOCK] * 2


def test_the_launch_gives_xla_the_ptx_and_the_grid(kernel):
    real = thread_kernel(jaxpr_of(nested, X, TURNS), (True, True), GpuTarget())
    lowered = jax.jit(real).trace(X, TURNS).lower(lowering_platforms=("cuda",))
    (quoted,) = re.findall(r'gpu\.ptx"?\(.*backend_config = ("(?:\\.|[^"\\])*")', lowered.as_text())
    with ir.Context():
        config = ir.DictAttr(ir.Attribute.parse(ir.StringAttr(ir.Attribute.parse(quoted)).value))
        fields = {field.name: field.attr.value for field in config}
    assert fields.pop("kernel_data") == kernel.ptx
    assert f".entry {fields.pop('name')}(" in kernel.ptx
    ones = dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    sizes = {"grid_x": 3, "block_x": BLOCK, "shared_mem_bytes": 0}
    assert fields == {"kernel_type": "ptx"} | sizes | ones


@pytest.mark.skipif(not shutil.which("ptxas"), reason="It needs NVIDIA's ptxas.")
@pytest.mark.parametrize("card", ["sm_75", "sm_80", "sm_86", "sm_89", "sm_90"])
def test_ptxas_assembles_it_for_every_card(kernel, card, tmp_path):
    (tmp_path / "kernel.ptx").write_text(kernel.ptx)
    subprocess.run(["ptxas", f"-arch={card}", "kernel.ptx"], cwd=tmp_path, check=True)


def test_libdevice_has_every_function_in_the_table():
    forms = (operation.llvm.get("f", "") for operation in OPERATIONS.values())
    names = [form.removeprefix("libm.") for form in forms if form.startswith("libm.")]
    library = ptx.bindings().parse_bitcode(ptx.find_libdevice().read_bytes())
    defined = {function.name for function in library.functions if not function.is_declaration}
    assert {ptx.library_name(name, size) for name in names for size in (4, 8)} <= defined


def test_the_runner_notices_an_access_outside_the_arrays():
    def launch(ptx, entry, blocks, *rest):
        return ptx_on_cpu.launch(ptx, entry, blocks + 1, *rest)

    stray = thread_kernel(jaxpr_of(lambda x: 2 * x, X), (True,), GpuTarget(launch))
    with pytest.raises(IndexError, match="outside"):
        stray.advance([X], stray.start([X]), 1)


def _does_nothing(ptx, entry, blocks, threads, inputs, results, in_place):
    return [jnp.zeros(like.shape, like.dtype) for like in results]


def _is_slightly_off(*given):
    return [1.001 * v if v.dtype == np.float32 else v for v in ptx_on_cpu.launch(*given)]


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        (GpuTarget(_does_nothing), "wrong answer"),
        (GpuTarget(_is_slightly_off), "wrong answer"),
        (GpuTarget(), "raised"),
    ],
)
def test_the_probe_refuses_a_launch_that_does_not_work(target, reason):
    (cpu,) = jax.devices("cpu")
    require_working_launch(EMULATED_GPU, cpu)
    with pytest.raises(Unsupported, match=reason):
        require_working_launch(target, cpu)


def test_without_libdevice_only_its_functions_are_refused(monkeypatch):
    monkeypatch.setattr(ptx, "find_libdevice", lambda: None)
    assert "sqrt" in thread_kernel(jaxpr_of(jnp.sqrt, X), (True,)).ptx
    with pytest.raises(Unsupported, match="libdevice is missing"):
        thread_kernel(jaxpr_of(jnp.exp, X), (True,))
