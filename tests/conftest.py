import gc
import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes nearly all of the tests' time, and these cut most of it. Later releases
# lack some of the switches. Set XLA_FLAGS to an empty string to compile as users do.
QUICK_COMPILATION = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
]
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILATION))

# Tests run in float64 unless they ask for the `dtype` or `float32` fixture.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Halves the time to lower a program.
gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects and little garbage.


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs the test as a user with JAX's defaults would, and again with x64 on."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each keeps hundreds of memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    gc.freeze()  # Or each collection would walk through all the programs in JAX's caches.
