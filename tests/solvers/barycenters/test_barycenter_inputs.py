"""Hard inputs for the barycenters on a point cloud, and for their coordinates, in float32."""

import functools

import jax
import numpy as np
import pytest
import reference
from cases import assert_close, temporaries

import ot_jax as otx

RNG = np.random.default_rng(0)
X, Y = (np.round(RNG.normal(size=(n, 2)) * 256) / 512 for n in (12, 16))  # exact after a shift by 1,000
MEASURES = np.stack([np.pad(reference.weights(RNG, 10) ** 3, (0, 6)) for _ in range(2)])
READ = np.float32(RNG.normal(size=12))
METHODS = {
    "ibp": otx.IBP(),
    "debiased": otx.Debiased(smoothing=0.1),
    "doubly-entropic": otx.DoublyEntropic(),
    "extragradient": otx.Extragradient(),
}


@pytest.fixture(scope="module", params=[name for name in METHODS])
def name(request):
    return request.param


@functools.cache
def compiled(name, cost):
    def loss(x, y, measures, epsilon, factor):
        geometry = otx.PointCloud(x, y, cost=cost)
        solution = otx.barycenter(
            geometry, measures, [0.3, 0.7], epsilon=epsilon, method=METHODS[name], tol=1e-3, history=True
        )
        # A differentiated solve goes on to the round-off, and how long it stays there is chance.
        steps = (solution.history <= 1e-3).argmax() + 1
        return factor * (solution.masses @ READ), (solution.masses, solution.status, steps)

    return jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True))


def solve(name, x=X, y=Y, measures=MEASURES, epsilon=0.1, factor=1.0, cost="sqeuclidean", converges=True):
    """The masses, the gradient in y, and the steps to `tol` or the status."""
    gradients, (masses, status, steps) = compiled(name, cost)(
        *map(np.float32, (x, y, measures, epsilon, factor))
    )
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    if converges:
        assert status == otx.Status.CONVERGED and all(np.isfinite(u).all() for u in gradients)
        assert not gradients[1][10:].any()
    return np.asarray(masses), np.asarray(gradients[1]), int(steps if converges else status)


def test_offset_padding_units_and_cotangent(name):
    masses, gradient, steps = solve(name)
    live = np.arange(16)[:, None] < 10
    for scale, shift, factor in ((1, 1000, 1), (1e-3, 0, 1), (1e3, 0, 1), (1, 0, -3)):
        other = solve(
            name, scale * X + shift, (scale * Y + shift) * live, epsilon=0.1 * scale**2, factor=factor
        )
        assert np.abs(other[0] - masses).sum() < 3e-3 and other[2] <= 1.5 * steps + 5
        assert_close(other[1] * scale / factor, gradient, 0.02)


def test_no_scale_and_coincident_points(name):
    masses, gradient, _ = solve(name, 0 * X + 0.3, 0 * Y + 0.3, cost="euclidean")
    assert np.allclose(masses, 1 / 12) and not gradient.any()
    twice = solve(name, Y[:6].repeat(2, 0), Y, cost="euclidean")[0]
    assert_close(twice[::2], twice[1::2], 1e-4)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-4, 1e-5])
def test_underflow_is_right_or_reported(name, epsilon):
    masses, _, status = solve(name, X, Y + 2, epsilon=epsilon, converges=False)
    if status == otx.Status.CONVERGED:  # so small an epsilon gives nearly the linear program's minimum
        C, measures = reference.power_cost(X, Y + 2), MEASURES / MEASURES.sum(1, keepdims=True)
        with jax.enable_x64(True):
            best = otx.barycenter(
                otx.CostMatrix(C), measures, [0.3, 0.7], epsilon=0, method=otx.Extragradient(), tol=1e-4
            )
        costs = [reference.exact(C, np.float64(masses) / np.float64(masses).sum(), nu) for nu in measures]
        assert np.dot([0.3, 0.7], costs) <= 1.002 * float(best.value)
    else:
        assert status in (otx.Status.MAX_STEPS, otx.Status.ROUND_OFF)


def test_no_hidden_dense_array_and_no_copy_of_a_shared_cost(name):
    def first(geometry, measures):
        return otx.barycenter(geometry, measures, epsilon=0.1, method=METHODS[name]).masses[0]

    gradient = jax.grad(lambda x, measures: first(otx.PointCloud(x, x + 1), measures))
    assert temporaries(gradient, (50_000, 5), (2, 50_000)) < 1e9  # a dense array takes 1e10
    batch = jax.vmap(lambda C, measures: first(otx.CostMatrix(C), measures), (None, 0))
    assert temporaries(batch, (500, 500), (256, 2, 500)) < 64 * 500 * 500 * 4


def test_coordinates_under_offset_padding_and_units():
    targets, live = np.float32(solve("ibp")[0][None]), np.arange(16)[:, None] < 10
    for scale, shift in ((1, 0), (1, 1000), (1e-3, 0), (1e3, 0)):
        geometry = otx.PointCloud(scale * X + shift, (scale * Y + shift) * live)
        fit = otx.barycentric_coordinates(
            geometry, MEASURES, targets, epsilon=0.1 * scale**2, method=otx.IBP()
        )
        assert_close(fit.weights[0], [0.3, 0.7], 0.01)
