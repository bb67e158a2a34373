"""What an accelerator would be given, tried on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt import __main__ as command
from flowopt import _device_check, _devices
from flowopt._execute import chunks, device_batch, parts, side_by_side
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._linalg import resources
from flowopt._model.model import build_model
from flowopt._model.structure import structure_of

TIMES = np.linspace(0, 1, 4000)
# Each instance has long intermediate arrays, and a short state.
FIT = fo.Problem(lambda x, rate: jnp.mean((jnp.exp(x * TIMES) - jnp.exp(rate * TIMES)) ** 2))
NEAREST = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
AIMS = np.random.default_rng(0).uniform(1, 2, (16, 2))
POINTS = AIMS / np.linalg.norm(AIMS, axis=1, keepdims=True)


@pytest.fixture
def has_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.slow
def test_every_product_of_a_solve_and_its_derivative_has_the_highest_precision(has_gpu):
    problem = fo.Problem(lambda x, a: jnp.sum((a @ x - 1) ** 4), eq=lambda x, a: a[:2] @ x)

    def loss(a):
        return jnp.sum(fo.solve(problem, np.zeros(8, np.float32), args=(a,)).x ** 2)

    traced = jax.jit(jax.vmap(jax.value_and_grad(loss))).trace(np.ones((3, 9, 8), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("how", ["devices", "placed", "default_device"])
def test_work_for_the_cpu_keeps_its_lanes_beside_a_gpu(how, has_gpu, capsys):
    (cpu,) = jax.devices("cpu")
    aims = jax.device_put(AIMS, cpu) if how == "placed" else AIMS
    options = {
        "in_axes": (None, 0),
        "verbose": True,
        "devices": [cpu] if how == "devices" else None,
    }
    with jax.default_device(cpu if how == "default_device" else None):
        found = fo.solve_batch(NEAREST, np.zeros(2), args=(aims,), **options)
    assert "vector lanes" in capsys.readouterr().out
    assert_allclose(found.x, POINTS, atol=1e-6)


def test_only_a_large_single_solve_goes_to_the_gpu(has_gpu):
    def platform(arrays, variables):
        with _devices.single_solve_device(arrays, variables):
            return _devices.platform()

    placed = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    assert [platform([], 2), platform([], 10**6), platform([placed], 10**6)] == [
        "cpu",
        "gpu",
        "cpu",
    ]


def test_a_sparse_model_is_made_dense_only_if_that_fits_the_device(has_gpu, monkeypatch):
    problem = fo.Problem(lambda x: jnp.sum(jnp.diff(x) ** 4))
    functions = build_model(problem, np.zeros(1500), ())[0].functions
    structure, forms = structure_of(functions.graph, functions.data), []
    for free in (10**10, 10**8):
        monkeypatch.setattr(resources, "free_memory", lambda device, free=free: free)
        forms.append(structure.form(in_program=True))
    assert forms == [None, structure.sparsity]


@pytest.mark.slow
def test_a_chunk_fits_its_temporaries_and_is_halved_if_it_still_fails(monkeypatch):
    free, rates, sizes, each = 2**20, np.linspace(0.5, 1, 16), [], {}

    def measured(devices, batch, width):
        # One program stands for all, since each takes seconds to compile.
        each["bytes"] = each.get("bytes") or chunks.bytes_for(devices, batch, width) / width
        return width * each["bytes"]

    def run(devices, batch, budget):
        sizes.append(batch.size)
        if len(sizes) == 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return chunks.run_sharded(devices, parts.select(batch, np.arange(batch.size), 16), budget)

    monkeypatch.setattr(device_batch, "free_memory", lambda device: free)
    monkeypatch.setattr(device_batch, "bytes_for", measured)
    monkeypatch.setattr(device_batch, "run_sharded", run)
    with using_plan(Plan((Backend.VMAP,))):
        found = fo.solve_batch(FIT, 0.0, args=(rates,), in_axes=(None, 0))
    assert_allclose(found.x, rates, atol=1e-5)
    assert each["bytes"] > TIMES.nbytes
    assert free / 4 < sizes[0] * each["bytes"] <= free / 2
    assert set(sizes[2:]) == {sizes[0] // 2}


@pytest.mark.slow
def test_mapped_solves_and_their_gradients_run_under_shard_map():
    def solve(aim):
        return fo.solve(NEAREST, np.zeros(2), args=(aim,))

    def all_three(aims):
        batch = fo.solve_batch(NEAREST, np.zeros(2), args=(aims,), in_axes=(None, 0))
        slopes = jax.vmap(jax.grad(lambda aim: solve(aim).objective))(aims)
        return jax.vmap(solve)(aims).x, batch.x, slopes / 2

    mesh, spread = jax.sharding.Mesh(jax.devices(), ("instances",)), PartitionSpec("instances")
    found = jax.jit(jax.shard_map(all_three, mesh=mesh, in_specs=spread, out_specs=spread))(AIMS)
    assert_allclose(found, [POINTS, POINTS, AIMS - POINTS], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A batch on the GPU.*shard_map")
def test_a_batch_may_be_sharded_over_an_explicit_axis():
    mesh, problem = jax.make_mesh((1,), ("instances",)), fo.Problem(NEAREST.objective)
    aims = jax.device_put(AIMS, jax.NamedSharding(mesh, PartitionSpec("instances")))
    solve = jax.jit(jax.vmap(lambda aim: fo.solve(problem, np.zeros(2), args=(aim,)).x))
    with jax.set_mesh(mesh), using_plan(Plan((Backend.VMAP,))):
        assert_allclose(solve(aims), AIMS, atol=1e-6)
    solve = jax.jit(jax.vmap(lambda aim: fo.solve(problem, np.zeros(2), args=(aim,)).x))
    with jax.set_mesh(mesh):
        assert "gpu.ptx" not in solve.trace(aims).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_mapped_solve_needs_no_low_level_jaxpr(monkeypatch):
    monkeypatch.setattr(side_by_side, "_in_plain_operations", lambda function, operands: None)
    problem = fo.Problem(lambda x, aim: (x - aim) @ (x - aim))
    found = jax.vmap(lambda aim: fo.solve(problem, np.zeros(2), args=(aim,)).x)(AIMS)
    assert_allclose(found, AIMS, atol=1e-6)


@pytest.mark.slow
def test_the_check_of_a_device_passes_and_can_fail(capsys, monkeypatch):
    monkeypatch.setattr(_device_check, "SIZES", [2])
    assert command.main(["check", "--instances", "16"]) == 0
    report = capsys.readouterr().out
    assert report.count("100.0%") == 4 and f"JAX {jax.__version__}" in report
    timed = _device_check._timed
    monkeypatch.setattr(_device_check, "_timed", lambda *a: (1.01 * timed(*a)[0], *timed(*a)[1:]))
    assert command.main(["check", "--instances", "16"]) == 1
