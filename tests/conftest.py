import gc
import os
from importlib.metadata import version

# Compilation is most of the suite's time, and these flags cut it eightfold. Set XLA_FLAGS, even to
# nothing, to test with the compiler's defaults.
_flags = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
# The references solve small systems, on which threads only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

# Tracing makes many small objects and records a traceback for each operation.
gc.set_threshold(200_000, 50, 100)

jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_num_cpu_devices", 4)  # for the meshes

if not hasattr(jax, "enable_x64"):  # JAX 0.7
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64

hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=20, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    # Thousands of live kernels would exhaust the process's memory maps.
    yield
    jax.clear_caches()
