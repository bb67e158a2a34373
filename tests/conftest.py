import gc
import os
from importlib.metadata import version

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
# Imports and tracing make millions of small objects, which the collector would scan over and over.
gc.set_threshold(200_000, 50, 100)

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_compilations = []


def _count(event, duration, **_):
    if event == "/jax/core/compile/backend_compile_duration":
        _compilations.append(event)


jax.monitoring.register_event_duration_secs_listener(_count)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles anything."""
    _compilations.clear()
    return _compilations


def pytest_sessionfinish():
    # A last collection of all that the caches hold would take seconds.
    gc.freeze()
