"""Hard inputs for the barycenters with free support, in float32.

All the problems are padded to one shape, so each solver compiles once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, temporaries

import ot_jax as otx

SIZE, KEY = 16, jax.random.key(0)
SOLVERS = {
    "sampled": lambda points, *p, **options: otx.free_barycenter(
        points, *p, **{"key": KEY, "samples": 2**14 // points[0].shape[1]} | options
    ),
    "particles": functools.partial(otx.particle_barycenter, size=10, tol=3e-3),
}


@pytest.fixture(scope="module", params=["sampled", "particles"])
def name(request):
    return request.param


def smooth(solution):
    """A number that has a derivative."""
    if isinstance(solution, otx.ParticleBarycenterSolution):
        return solution.value
    centre = jax.lax.stop_gradient(solution.points.mean(0))
    return solution.expectation(lambda x: ((x - centre) ** 2).sum())


@functools.cache
def compiled(name):
    def loss(points, masses, weights, epsilon, init):
        solution = SOLVERS[name](points, masses, weights, epsilon=epsilon, init=init)
        return -3 * smooth(solution), solution

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3), has_aux=True))


class Result(NamedTuple):
    value: float
    gradient: np.ndarray  # in the first measure's points
    points: np.ndarray
    masses: np.ndarray
    solution: object

    @property
    def mean(self):
        return self.masses @ self.points

    def distance(self, x):
        """The transport cost to a uniform cloud. For many samples, a bound through their nearest points."""
        C = reference.power_cost(self.points, x)
        if len(C) <= SIZE:
            return reference.exact(C, self.masses / self.masses.sum())
        shares = np.bincount(C.argmin(1), self.masses / self.masses.sum(), len(x))
        among = max(reference.exact(reference.power_cost(x, x), shares), 0)
        return ((self.masses @ C.min(1)) ** 0.5 + among**0.5) ** 2

    @property
    def variance(self):
        return self.masses @ ((self.points - self.mean) ** 2).sum(1)


def solve(name, x, y, a=None, b=None, weights=(0.3, 0.7), epsilon=0.2, init=None, converges=True):
    """Rows of zeros, of weight zero, pad the clouds."""
    a, b = (np.ones(len(z)) / len(z) if w is None else np.asarray(w) for z, w in ((x, a), (y, b)))
    padded = [np.float32(np.pad(z, [(0, SIZE - len(z))] + [(0, 0)] * (z.ndim - 1))) for z in (x, y, a, b)]
    arguments = padded[:2], padded[2:], np.float32(weights), np.float32(epsilon)
    if init is None:  # NaN acts as a cold start
        shapes = jax.eval_shape(lambda *p: SOLVERS[name](*p[:3], epsilon=p[3]), *arguments)
        init = jax.tree.map(
            lambda u: jnp.full(u.shape, np.nan if u.dtype.kind == "f" else 0, u.dtype), shapes
        )
    (value, solution), gradients = compiled(name)(*arguments, init)
    if converges:
        assert solution.converged and all(np.isfinite(u).all() for u in jax.tree.leaves(gradients))
        assert not gradients[0][0][len(x) :].any()
    points = np.float64(solution.points)
    masses = np.float64(getattr(solution, "masses", np.full(len(points), 1 / len(points))))
    assert masses.sum() == pytest.approx(1, abs=1e-6) and np.isfinite(points).all()
    return Result(float(value) / -3, np.asarray(gradients[0][0][: len(x)]) / -3, points, masses, solution)


def clouds():
    rng = np.random.default_rng(0)
    x, y = np.round(rng.normal(size=(2, 10, 2)) * 256) / 512  # exact after a shift by 1,000
    return x, 1.5 * y[:8] + 2


@pytest.mark.parametrize("count", [1, SIZE])
def test_no_scale_and_two_spikes(name, count):
    x = np.full((count, 2), 0.3)
    for y in (x, x + 5):
        found = solve(name, x, y)
        assert np.abs(found.mean - (0.3 * x[0] + 0.7 * y[0])).max() < (0.03 if name == "sampled" else 1e-5)
        # Between Diracs the sampled density is a Gaussian of variance tau / 2 a coordinate.
        assert found.variance == pytest.approx(0.1 * (name == "sampled"), rel=0.1, abs=1e-6)
    assert np.abs(solve(name, x, x).gradient).max() < (0.03 if name == "sampled" else 1e-5)


def test_repeated_rows_empty_bins_order_and_mass(name):
    x, y = clouds()
    base = solve(name, x, y)
    for other in (
        solve(name, np.r_[x, x[:5]], y, np.r_[np.ones(5), np.full(5, 2), np.ones(5)]),
        solve(name, np.r_[x[:4], [[9.0, 9.0]], x[4:]], y, np.r_[np.ones(4), 0, np.ones(6)]),
        solve(name, x[::-1], y, None, np.full(8, 1 / 960)),
        solve(name, y, x, weights=(7, 3)),
    ):
        assert_close(other.value, base.value, 0.05 if name == "sampled" else 3e-3)
        assert_close(other.mean, base.mean, 0.03)


def test_offset_padding_and_units(name):
    x, y = clouds()
    base = solve(name, x, y)
    for scale, shift in ((1, 1000), (1e-3, 0), (1e3, 0)):  # the shift leaves the padding far away
        other = solve(name, scale * x + shift, scale * y + shift, epsilon=0.2 * scale**2)
        assert_close(other.value / scale**2, base.value, 0.05 if name == "sampled" else 3e-3)
        assert_close((other.mean - shift) / scale, base.mean, 0.03)
        assert_close(other.gradient / scale, base.gradient, 0.2)
        assert other.solution.steps <= 1.5 * base.solution.steps + 5


def test_the_cotangent_scales_the_gradient(name):
    x, y = clouds()
    slope = (solve(name, 1.3 * x, y).value - solve(name, 0.7 * x, y).value) / 0.6
    assert_close((solve(name, x, y).gradient * x).sum(), slope, 0.15)


def test_self_transport_and_a_weight_of_zero(name):
    x, y = clouds()
    for found in (solve(name, x, x, epsilon=0.01), solve(name, x, y, weights=(1, 0), epsilon=0.01)):
        assert found.distance(x) < 0.05 * x.var(0).sum()


def test_a_warm_start_with_new_weights(name):
    x, y = clouds()
    warm = solve(name, x, y, weights=(0.6, 0.4), init=solve(name, x, y).solution)
    cold = solve(name, x, y, weights=(0.6, 0.4))
    assert_close(warm.mean, 0.6 * x.mean(0) + 0.4 * y.mean(0), 0.05)
    assert_close(warm.variance, cold.variance, 0.07)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-4, 1e-5])
def test_underflow_is_right_or_reported(name, epsilon):
    # On a line the exact barycenter is the mean of the quantiles.
    x, y = (np.c_[np.sort(z[:8, 0]), np.zeros(8)] for z in clouds())
    found, exact = solve(name, x, y, epsilon=epsilon, converges=False), 0.3 * x + 0.7 * y
    if found.solution.converged:
        assert found.distance(exact) < 0.05 * exact[:, 0].var()
    else:
        assert found.solution.status in (otx.Status.MAX_STEPS, otx.Status.ROUND_OFF)


def test_near_identical_clouds_in_many_dimensions(name, rng):
    x = rng.normal(size=(10, 160))
    found = solve(name, x, x + 1e-3 * rng.normal(size=x.shape), epsilon=0.05, converges=False)
    distances = reference.power_cost(found.points, x)
    shares = np.bincount(distances.argmin(1), found.masses, 10)
    right = distances.min(1).max() < 4 and np.abs(shares - 0.1).sum() < 0.2
    assert right or not found.solution.converged
    assert right or name == "sampled"


def test_the_particles_value_refuses_a_second_derivative():
    x, y = clouds()
    slope = jax.grad(lambda t: otx.particle_barycenter([t * x, y], epsilon=0.2, size=3).value)
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(slope), 1.0)


def test_a_gradient_needs_no_dense_array(name):
    sizes = {"samples": 50_000} if name == "sampled" else {"size": 50_000}
    gradient = jax.grad(lambda x: smooth(SOLVERS[name]([x, x + 1], epsilon=0.1, **sizes)))
    assert temporaries(gradient, (50_000, 5)) < 5e8  # a dense array takes 1e10
