"""What "auto" takes on each device, and that it lowers in silence. These run on four versions of JAX."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hardware import DEVICES, every_pass, kernels_in, lowered, pretending

import ot_jax as otx
from ot_jax.backends import accelerators
from ot_jax.backends.device import Device
from ot_jax.core import devices
from ot_jax.geometry.base import backend_of

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("cpu")]

VERSION = tuple(jax.__version_info__[:3])
OLDER = "Triton" if VERSION < (0, 11) else "XLA"
NVIDIA = "Mosaic GPU" if (0, 11, 1) <= VERSION < (0, 13) else OLDER
EXPECTED = {
    **dict.fromkeys(["T4", "Radeon"], "XLA"),
    **dict.fromkeys(["A10G", "L4", "A100", "H100", "B200"], NVIDIA),
    **dict.fromkeys(["v4", "v5e", "v5p", "v6e"], "Mosaic" if VERSION < (0, 13) else "XLA"),
}
LARGE = (20_000, 3), (17_777, 3)


def minimum(x, y, **options):
    return backend_of(otx.PointCloud(x, y, **options)).minimum(y[:, 0])


@pytest.mark.parametrize("name", DEVICES)
def test_the_table(name):
    cost, d = {"L4": ("l1", 19), "H100": ("euclidean", 70), "v4": ("cosine", 150)}.get(
        name, ("sqeuclidean", 3)
    )
    program = lowered(
        name, lambda x, y: every_pass(otx.PointCloud(x, y, cost=cost)), (20_000, d), (17_777, d)
    )
    assert kernels_in(program) == EXPECTED[name]
    assert kernels_in(lowered(name, minimum, (20_000, 3), (500, 3))) == "XLA"


@pytest.mark.parametrize("name", ["H100", "v5e"])
def test_whole_solves_lower(name):
    def run(x, y):
        cloud = otx.PointCloud(x, y)
        return otx.sinkhorn(cloud, epsilon=0.1).value + otx.transport(cloud, method=otx.Extragradient()).value

    assert kernels_in(lowered(name, jax.value_and_grad(run), *LARGE)) == EXPECTED[name]


@pytest.mark.parametrize("name", ["A10G", "v5e"])
def test_float64_and_batches(name, x64):
    assert kernels_in(lowered(name, minimum, *LARGE, dtype=np.float64)) == ("XLA" if name == "v5e" else OLDER)
    twice = jax.vmap(jax.vmap(lambda x, y: every_pass(otx.PointCloud(x, y, cost="euclidean")), (0, None)))
    assert kernels_in(lowered(name, twice, (2, 3, 20_000, 20), (2, 20_000, 20))) == EXPECTED[name]


@pytest.mark.parametrize("name", ["H100", "v5e"])
def test_a_program_that_xla_partitions_takes_no_kernel(name):
    run, split = jax.vmap(lambda x: minimum(x, x)), jax.P("batch")
    by_hand = jax.shard_map(run, in_specs=split, out_specs=split, check_vma=False)
    assert kernels_in(lowered(name, run, (4, *LARGE[0]), batch=4)) == "XLA"
    assert kernels_in(lowered(name, by_hand, (4, *LARGE[0]), batch=4)) == EXPECTED[name]


def test_arguments_on_a_cpu_take_no_kernel():
    x = np.random.default_rng(0).normal(size=(1024, 2)).astype(np.float32)
    with pretending("v5e"):
        assert isinstance(backend_of(otx.PointCloud(x)), Device) == (EXPECTED["v5e"] != "XLA")
        found = minimum(jnp.asarray(x), jnp.asarray(x))
    np.testing.assert_allclose(found, (((x[:, None] - x) ** 2).sum(2) - x[:, 0]).min(1), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "capability", "platform", "trusted"),
    [
        ("NVIDIA GeForce RTX 3090", "8.6", "cuda", NVIDIA != "XLA"),
        ("NVIDIA L40S", "8.9", "cuda", NVIDIA != "XLA"),
        ("NVIDIA GeForce GTX 1660", "7.5", "cuda", False),
        ("NVIDIA Z9000", "17.0", "cuda", False),
        ("Radeon RX 7900 XTX", "gfx1100", "rocm", False),
        ("Navi 31", "gfx1100", "rocm", False),
        ("Intel(R) Arc(TM) A770", None, "gpu", False),
    ],
)
def test_real_cards_are_known_by_their_capability(kind, capability, platform, trusted):
    device = SimpleNamespace(platform="gpu", device_kind=kind, compute_capability=capability)
    assert devices.platform(device) == platform
    assert accelerators.trusted(device, np.float32, 10**5) == trusted


def test_a_jax_that_no_test_has_seen_takes_xla(monkeypatch):
    monkeypatch.setattr(accelerators, "VERSION", (0, 13, 0))
    assert {kernels_in(lowered(name, lambda x, y: minimum(x, y), *LARGE)) for name in ("H100", "v6e")} == {
        "XLA"
    }


@pytest.mark.parametrize("default", ["cpu", jax.devices("cpu")[1]], ids=["name", "device"])
def test_the_default_device_is_honoured(default, monkeypatch):
    tpu, real = SimpleNamespace(platform="tpu", device_kind="TPU v5 lite"), jax.devices
    monkeypatch.setattr(jax, "devices", lambda *backend: real(*backend) if backend else [tpu])
    cloud = otx.PointCloud(np.ones(LARGE[0], np.float32))
    with jax.default_device(None):
        assert devices.on_tpu()
    with jax.default_device(default):
        assert devices.on_cpu() and not isinstance(backend_of(cloud), Device)


def test_an_explicit_backend_says_why_it_cannot_work():
    x = np.ones((4, 2), np.float32)
    with pytest.raises(ValueError, match="only the costs"):
        otx.PointCloud(x, cost=3, backend="pallas")
    with pytest.raises(ValueError, match="only on TPUs and NVIDIA GPUs"):
        otx.sinkhorn(otx.PointCloud(x, backend="pallas"), epsilon=1)
    for name, reason in ("T4", "capability 8.0"), ("Radeon", "NVIDIA GPUs"):
        with pytest.raises(ValueError, match=reason):
            lowered(name, lambda x, y: minimum(x, y, backend="pallas"), *LARGE)
