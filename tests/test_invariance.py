"""Hard inputs and seeded properties, for every solver between two point clouds.

All the problems are padded to one shape, so each solver compiles once.
"""

import functools

import jax
import numpy as np
import pytest
import reference
from cases import assert_close, temporaries
from hypothesis import given, settings
from hypothesis import strategies as st

import ot_jax as otx

SIZE, LINES = 16, np.float32([[1, 0], [0.6, 0.8]])
SOLVERS = {
    "transport": lambda x, y, a, b, unit: otx.transport(otx.PointCloud(x, y), a, b),
    "euclidean": lambda x, y, a, b, unit: otx.transport(otx.PointCloud(x, y, cost="euclidean"), a, b),
    "entropic": lambda x, y, a, b, unit: otx.transport(otx.PointCloud(x, y), a, b, epsilon=0.05 * unit),
    "sinkhorn": lambda x, y, a, b, unit: otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=0.05 * unit),
    "unbalanced": lambda x, y, a, b, unit: otx.sinkhorn_divergence(
        otx.PointCloud(x, y), a, b, epsilon=0.05 * unit, rho=unit
    ),
    "berg": lambda x, y, a, b, unit: otx.sinkhorn_divergence(
        otx.PointCloud(x, y), a, b, epsilon=0.05 * unit, rho=unit, penalty="berg"
    ),
    "line": lambda x, y, a, b, unit: otx.transport_1d(x[:, 0], y[:, 0], a, b),
    "unbalanced-line": lambda x, y, a, b, unit: otx.transport_1d(x[:, 0], y[:, 0], a, b, rho=3 * unit),
    "line-barycenter": lambda x, y, a, b, unit: otx.barycenter_1d([x[:, 0], y[:, 0]], [a, b], rho=3 * unit),
    "sliced": lambda x, y, a, b, unit: otx.sliced_transport(x, y, a, b, directions=LINES),
}
BIASED = ("entropic", "sinkhorn")


@pytest.fixture(scope="module", params=list(SOLVERS))
def name(request):
    return request.param


@functools.cache
def compiled(name):
    def value(*arguments):
        solution = SOLVERS[name](*arguments)
        return -3 * solution.value, (
            solution.converged,
            solution.steps,
            getattr(solution, "lower_bound", -np.inf),
        )

    return jax.jit(jax.value_and_grad(value, (0, 1, 2), has_aux=True))


def solve(name, x, y, a=None, b=None, unit=1.0, converges=True):
    """The value, its gradient in x, and the steps. Rows of zeros, of weight zero, pad the clouds."""
    a, b = (np.full(len(z), 1 / len(z)) if w is None else np.asarray(w) for z, w in ((x, a), (y, b)))
    padded = (np.float32(np.pad(z, [(0, SIZE - len(z))] + [(0, 0)] * (z.ndim - 1))) for z in (x, y, a, b))
    (value, (converged, steps, lower)), gradients = compiled(name)(*padded, np.float32(unit))
    assert all(np.isfinite(gradient).all() for gradient in gradients) and not gradients[0][len(x) :].any()
    assert (converged or not converges) and lower <= value / -3 + 1e-6 * abs(value)
    return float(value) / -3, np.asarray(gradients[0][: len(x)]) / -3, int(steps), bool(converged)


def clouds(seed):
    rng = np.random.default_rng(seed)
    x, y = np.round(rng.normal(size=(2, 10, 2)) * 256) / 256  # exact after a shift by 1,000
    return x, y[:8] + 0.5, reference.weights(rng, 10), reference.weights(rng, 8)


@settings(max_examples=6)
@given(seed=st.integers(0, 2**31))
def test_permutation_symmetry_translation_and_units(name, seed):
    x, y, a, b = clouds(seed)
    value, gradient, steps, _ = solve(name, x, y, a, b)
    assert_close(solve(name, x[::-1], y, a[::-1], b)[0], value, 2e-3)
    assert_close(solve(name, y, x, b, a)[0], value, 2e-3)
    shifted = solve(name, x + 1000, y + 1000, a, b)  # which also leaves the padding far away
    assert_close(shifted[0], value, 2e-3)
    assert_close(shifted[1], gradient, 0.1)
    for scale in (1e-3, 1e3):
        unit = scale if name == "euclidean" else scale**2
        scaled = solve(name, scale * x, scale * y, a, b, unit)
        assert_close(scaled[0] / unit, value, 2e-3)
        assert scaled[2] <= 2 * steps + 20


def test_the_cotangent_scales_the_gradient(name):
    x, y, a, b = clouds(0)
    slope = (solve(name, 1.02 * x, y, a, b)[0] - solve(name, 0.98 * x, y, a, b)[0]) / 0.04
    assert_close((solve(name, x, y, a, b)[1] * x).sum(), slope, 0.05)


def test_no_scale_coincident_points_and_self_transport(name):
    x = clouds(1)[0]
    for points in (x[:1], x[:1].repeat(SIZE, 0), x, np.r_[x, x[:3]]):
        value, gradient, steps, _ = solve(name, points, points)
        if name not in BIASED or np.ptp(points, 0).max() == 0:
            assert abs(value) < 2e-5 and np.abs(gradient).max() < 1e-3
        assert steps < 300


def test_empty_bins_and_mass_round_off(name):
    x = np.c_[np.arange(3.0), np.zeros(3)]
    value = solve(name, x, x, [0.5, 0, 0.5], [0, 0.4, 0.6])[0]
    assert_close(value, solve(name, x[::2], x[1:], [0.5, 0.5], [0.4, 0.6])[0], 2e-3)
    assert_close(value, solve(name, x, x, [0.5, 0, 0.5], [0, 0.4, 0.600001])[0], 2e-3)


@pytest.mark.parametrize("unit", [2e-2, 2e-3, 2e-4])
def test_underflow_gives_the_right_value_or_says_so(unit):
    x, y, a, b = clouds(2)
    value, _, _, converged = solve("entropic", x, y + 5, a, b, unit, converges=False)
    assert converged and value == pytest.approx(
        reference.exact(reference.power_cost(x, y + 5), a, b), rel=1.2e-3
    )


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jax.grad(lambda x: otx.transport(otx.PointCloud(x, x + 1, cost="cosine")).value)(x),
        lambda x: otx.transport(otx.PointCloud(x, x + 1)).plan.T.apply(jax.numpy.tile(x, 20)),
        lambda x: jax.grad(
            lambda x: otx.sinkhorn(otx.PointCloud(x, x + 1), epsilon=0.1, rho=1).transport_cost
        )(x),
        lambda x: otx.transport_1d(x[:, 0], x[:, 1]).plan.apply(x),
        lambda x: otx.free_barycenter([x, x + 1], epsilon=0.1, key=jax.random.key(0), samples=50_000).points,
    ],
    ids=["transport", "rounded plan", "unbalanced", "line", "free"],
)
def test_no_hidden_dense_array(solve):
    assert temporaries(solve, (50_000, 5)) < 3e8  # a dense array takes 1e10
