"""The kernels that XLA compiles on a CPU, which set the time to a first answer."""

from importlib.metadata import version

import jax
import numpy as np
import pytest
from cases import with_all_passes

import ot_jax as otx

CLOUDS = [jax.ShapeDtypeStruct((500, 3), np.float32)] * 2
IMAGES = jax.ShapeDtypeStruct((4,), np.float32), jax.ShapeDtypeStruct((4, 28, 28), np.float32)


def value(solver, **options):
    return lambda x, y: solver(otx.PointCloud(x, y), **options).value


def barycenter(weights, images):
    return otx.barycenter(otx.Grid((28, 28)), images, weights, epsilon=2e-3).masses


def coordinates(weights, images):
    target = (weights @ images.reshape(4, -1)).reshape(1, 28, 28)
    return otx.barycentric_coordinates(otx.Grid((28, 28)), images, target, epsilon=0.02).weights


def gromov_wasserstein(x, y):
    return otx.gromov_wasserstein(otx.PointCloud(x), otx.PointCloud(y), epsilon=0.3).value


PROGRAMS = {
    "sinkhorn": (value(otx.sinkhorn, epsilon=0.3), CLOUDS, 115),
    "with rho": (value(otx.sinkhorn, epsilon=0.3, rho=1.0), CLOUDS, 150),
    "divergence and gradient": (jax.value_and_grad(value(otx.sinkhorn_divergence, epsilon=0.3)), CLOUDS, 190),
    "barycenter": (barycenter, IMAGES, 190),
    "barycenter's gradient": (jax.grad(lambda *inputs: (barycenter(*inputs) ** 2).sum()), IMAGES, 380),
    "gradient of coordinates": (jax.grad(lambda *inputs: (coordinates(*inputs) ** 2).sum()), IMAGES, 810),
    "transport": (value(otx.transport), CLOUDS, 350),
    "first-order transport": (value(otx.transport, method=otx.Extragradient()), CLOUDS, 505),
    "Gromov-Wasserstein and gradient": (jax.value_and_grad(gromov_wasserstein), CLOUDS, 400),
    "assignment": (value(otx.assignment), CLOUDS, 160),
}


@pytest.mark.docs  # they are the figures of docs/benchmarks.md, on its JAX
@pytest.mark.skipif(not version("jaxlib").startswith("0.10."), reason="the budgets are for jaxlib 0.10")
@pytest.mark.parametrize("name", PROGRAMS)
def test_kernel_budget(name):
    function, arguments, budget = PROGRAMS[name]
    # XLA's default, which the suite turns off, wraps lone operations in kernels too.
    program = with_all_passes(function, *arguments, xla_cpu_use_fusion_emitters=True)
    assert budget / 2 < program.as_text().count(" fusion(") <= budget
