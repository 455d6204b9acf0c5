import gc
import os
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from xla_flags import CHEAP

# Compilation is most of the suite's time on a CPU. Set XLA_FLAGS, even to nothing, to test with the
# compiler's defaults.
_flags = CHEAP
# An accelerator is tested with the programs that its users get. XLA reads the flags before it looks for one.
if os.environ.get("JAX_PLATFORMS") != "cpu" and (entry_points(group="jax_plugins") or find_spec("libtpu")):
    _flags = ""
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU
_worker = os.environ.get("PYTEST_XDIST_WORKER")
if os.environ.setdefault("XLA_FLAGS", _flags) and _worker and hasattr(os, "sched_setaffinity"):
    # With a core of its own, a worker's threads do not spin while they wait for another's.
    _cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {_cores[int(_worker.removeprefix("gw")) % len(_cores)]})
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
def cpu():
    """For a test of a CPU's own behaviour, or of several devices, on a machine with an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _restore_precision():
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)  # an example may have set it


@pytest.fixture(autouse=True)
def _release_compiled_code():
    # Thousands of live kernels would exhaust the process's memory maps, of which Linux allows 65,530.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


def pytest_collection_modifyitems(items):
    """Mark the tests that quick.txt and optimised.txt list, by file, function or case."""
    for mark in ("quick", "optimised"):
        listed = set(Path(__file__).with_name(f"{mark}.txt").read_text().splitlines())
        for item in items:
            if {item.nodeid, item.nodeid.split("[")[0], item.nodeid.split("::")[0]} & listed:
                item.add_marker(mark)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"NO_SKIPS is set, but this skipped: {report.longrepr}"
    return report
