import atexit
import functools
import gc
import os
from importlib.metadata import version

import pytest

# The tests spend their time compiling, and run in parallel.
_flags = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking,"
    "simplify-while-loops,while-loop-trip-count-annotator",
]
if version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A test of the cache names a folder of its own.
os.environ["FLOWOPT_CACHE"] = "off"
# Imports and tracing make millions of small objects, of which the collector would free few.
gc.disable()

_compilations = []


def _count(event, duration, **_):
    if event == "/jax/core/compile/backend_compile_duration":
        _compilations.append(event)


def pytest_configure(config):
    # The process that only deals out the tests need not import JAX.
    if config.getoption("numprocesses", None):
        return
    import jax
    from hypothesis import HealthCheck, settings

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.monitoring.register_event_duration_secs_listener(_count)
    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        max_examples=15,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def pytest_itemcollected(item):
    """The tests trace and lower programs of their own too."""
    from flowopt._tracing.building import with_stack_room

    item.runtest = functools.partial(with_stack_room, item.runtest)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles anything."""
    _compilations.clear()
    return _compilations


@pytest.fixture
def on_cpu():
    """Keep a test of the CPU's code or memory on the CPU, where a GPU would be the default."""
    import jax

    with jax.default_device(jax.devices("cpu")[0]):
        yield


def pytest_runtest_teardown():
    # Hypothesis and Python's exit each collect regardless, and would scan all that the caches hold.
    gc.freeze()


def pytest_sessionfinish(session):
    # A worker has reported all by the time it exits, and would then spend seconds freeing memory.
    if hasattr(session.config, "workerinput"):
        atexit.register(os._exit, 0)
