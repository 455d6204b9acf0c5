"""No hidden dense array: the compiler's own account of temporaries. Nothing here is run."""

import jax
import pytest
from cases import temporaries

import ot_jax as otx


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine", "l1"])
def test_divergence_gradient(cost):
    gradient = jax.grad(
        lambda x, y: otx.sinkhorn_divergence(otx.PointCloud(x, y, cost=cost), epsilon=0.1).value
    )
    assert temporaries(gradient, (100_000, 8), (100_000, 8)) < 500e6


@pytest.mark.parametrize(("n", "k"), [(100_000, 8), (50_000, 500)])
def test_gradient_through_the_plan(n, k):
    gradient = jax.grad(
        lambda x, y, v: (otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.1).plan.apply(v) ** 2).sum()
    )
    assert temporaries(gradient, (n, 8), (n, 8), (n, k)) < 1e9


def test_second_derivative_of_the_transport_cost():
    def curvature(x, y):
        gradient = jax.grad(lambda x: otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.1).transport_cost)
        return jax.grad(lambda x: (gradient(x) ** 2).sum())(x)

    assert temporaries(curvature, (50_000, 5), (50_000, 5)) < 1e9


@pytest.mark.parametrize(("shape", "read"), [((512, 512), "value"), ((50_000,), "transport_cost")])
def test_grids(shape, read):
    gradient = jax.grad(lambda a, b: getattr(otx.sinkhorn(otx.Grid(shape), a, b, epsilon=0.1), read))
    assert temporaries(gradient, shape, shape) < 500e6


def test_memory_does_not_depend_on_the_step_count():
    def size(steps):
        gradient = jax.grad(
            lambda x: otx.sinkhorn(otx.PointCloud(x, x + 1), epsilon=0.1, max_steps=steps).f[0]
        )
        return temporaries(gradient, (300, 2))

    assert size(100_000) <= 1.01 * size(100)


def test_vmap_does_not_copy_a_shared_cost():
    def values(C, batch):
        return jax.vmap(jax.value_and_grad(lambda a: otx.sinkhorn(otx.CostMatrix(C), a, epsilon=0.1).value))(
            batch
        )

    assert temporaries(values, (500, 500), (256, 500)) < 16 * 500 * 500 * 4
