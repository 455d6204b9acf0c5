"""Costs of very different sizes, and derivatives that need more than the value: in float32, with defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
from hypothesis import given
from hypothesis import strategies as st
from reference import kl, power_cost
from reference_fit import Barycenters
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_sample_image, load_wine
from sweep import distance, in_logits, in_points

import ot_jax as otx

f, rng = np.float32, np.random.default_rng
WINE = load_wine().data
WINE = f((WINE - WINE.mean(0)) / WINE.std(0))


def assignment(C):
    return C[linear_sum_assignment(C)].mean()


def assert_solved(solution, optimum):
    assert solution.converged and solution.lower_bound <= optimum <= solution.upper_bound <= 1.001 * optimum


@pytest.fixture(params=[None, otx.Extragradient()], ids=["exact", "first order"])
def method(request):
    return request.param


@pytest.mark.parametrize("power", [13, 16, 19, 20])
def test_a_sliver_that_must_take_a_dear_pair_is_paid_for(power, method):
    C, a, b = f([[1, 1e6], [1e6, 1]]), f([0.5 + 2**-power, 0.5 - 2**-power]), f([0.5, 0.5])
    solution, optimum = (
        jax.jit(otx.transport)(otx.CostMatrix(C), a, b, method=method),
        1 + 2**-power * (1e6 - 1),
    )
    assert optimum - 1 <= solution.lower_bound <= optimum <= solution.upper_bound <= optimum + 0.5
    # In float32, potentials of 5e5 cannot show a gap of 1e-3.
    assert solution.status == (otx.Status.ROUND_OFF if method else otx.Status.CONVERGED)


@pytest.mark.parametrize(("never", "seed"), [(1e4, 2), (1e9, 2), (np.inf, 2), (np.inf, 9)])
def test_a_large_number_for_never(never, seed, method):
    r = rng(seed)
    C = r.random((128, 128))
    C[r.random((128, 128)) < 0.5] = never
    assert_solved(otx.transport(otx.CostMatrix(C), method=method), assignment(np.float64(f(C))))


@pytest.mark.parametrize(("shift", "noise"), [(3000, None), (0, 1e-5), (0, 1e-2)])
def test_a_value_far_below_the_other_costs(shift, noise, method):
    x, y = f(rng(0).random((2, 64, 2)))
    y = y if noise is None else f(x + noise * rng(1).normal(size=x.shape))
    x[0] += shift
    y[0] += shift
    assert_solved(otx.transport(otx.PointCloud(x, y), method=method), assignment(power_cost(x, y)))


def test_the_gradient_of_the_exact_value_for_a_tiny_and_a_huge_shift(method):
    x, gradient = (
        f(rng(0).random((64, 2))),
        jax.jit(jax.grad(lambda *p: otx.transport(otx.PointCloud(*p), method=method).value)),
    )
    for shift in (0, 1e-4, 1e4):
        y = x + f(shift)
        assert np.abs(gradient(x, y) - (x - y) / 32).max() <= 0.01 * shift / 32


@pytest.mark.parametrize("equal", [True, False])
def test_the_exact_barycenter_beside_a_large_number(equal):
    r = rng(0)
    C, measures = f(r.random((12, 12))), f(r.dirichlet(np.full(12, 5), 2))
    C[r.random(C.shape) < 0.4] = 1e9
    np.fill_diagonal(C, 0)
    measures[1] = measures[0 if equal else 1]
    solution = jax.jit(
        lambda C: otx.barycenter(otx.CostMatrix(C), measures, epsilon=0, method=otx.Extragradient())
    )(C)
    optimum = reference.exact_barycenter(
        np.minimum(np.float64(C), 1e3), measures / np.float64(measures).sum(1)[:, None], [0.5, 0.5]
    )
    assert optimum <= solution.value + 1e-9
    assert solution.value <= 1.005 * optimum + 1e-9 if solution.converged else not equal


@pytest.mark.parametrize("excess", [0, 1e-4, 8e-4])
def test_a_little_mass_travels_far(excess):
    x, a = f(rng(1).normal(size=(200, 5))), np.full(200, 1 / 200)
    x[100:] += 100
    b = a * np.repeat([1 + excess, 1 - excess], 100)
    solution = otx.sinkhorn(otx.PointCloud(x, x), a, b, epsilon=1.0)
    assert solution.value == pytest.approx(entropic.solve(power_cost(x, x), f(a), f(b), 1).value, rel=1e-2)


@pytest.mark.parametrize("adjoint", [otx.Implicit(), otx.Unrolled()])
def test_a_divergence_that_is_all_in_a_sliver(adjoint):
    C, a, b = power_cost([0, 100], [0, 100]), f([0.5004, 0.4996]), f([0.5, 0.5])
    cross, first, second = (entropic.solve(C, *pair, 250).value for pair in ((a, b), (a, a), (b, b)))
    solution = jax.jit(
        lambda: otx.sinkhorn_divergence(otx.PointCloud([0.0, 100.0]), a, b, epsilon=250.0, adjoint=adjoint)
    )()
    # Plain steps are too slow for it, and must say so.
    assert solution.converged == isinstance(adjoint, otx.Implicit)
    assert not solution.converged or solution.value == pytest.approx(cross - (first + second) / 2, rel=1e-2)


@given(st.floats(-5, -1), st.floats(0.5, 2), st.integers(2, 6), st.integers(0, 100))
def test_clusters_of_any_imbalance(log_excess, log_gap, count, seed):
    r, groups = rng(seed), np.arange(30) % count
    x, y = f(r.random((2, 30, 2)) + 10**log_gap * r.random((count, 2))[groups])
    a, b = np.full(30, 1 / 30, "f"), 1 + 10**log_excess * r.normal(size=count)[groups]
    solution = otx.sinkhorn(otx.PointCloud(x, y), a, b := f(b / b.sum()), epsilon=2.0)
    assert solution.value == pytest.approx(entropic.solve(power_cost(x, y), a, b, 2).value, rel=1e-2)


@pytest.mark.parametrize("epsilon", [0.03, 0.07, 0.1, 0.3])
def test_a_plan_near_a_permutation(epsilon):
    y = WINE[:80]
    x = y + f(0.1 * rng(0).normal(size=y.shape))
    gradient = _near_a_permutation(x, y, epsilon)
    exact = entropic.solve(power_cost(x, y), np.ones(80), np.ones(80), epsilon)
    slope = 2 * (80 * exact.P @ y - x) / x.size
    assert distance(gradient, in_points(entropic.pull_back(exact, 80 * slope @ y.T)[0], x, y) - slope) < 0.01


@jax.jit
@jax.grad
def _near_a_permutation(x, y, epsilon):
    return ((otx.sinkhorn(otx.PointCloud(x, y), epsilon=epsilon).plan.barycentric_map() - x) ** 2).mean()


def test_the_divergences_hessian_at_a_fit():
    y, d, ones = WINE[:80], f(rng(1).normal(size=(80, 13))), np.ones(80)

    @jax.jit
    def product(epsilon):
        gradient = jax.grad(lambda x: otx.sinkhorn_divergence(otx.PointCloud(x, y), epsilon=epsilon).value)
        return jax.jvp(gradient, (y,), (d,))[1]

    def gradient(x, epsilon):
        cross, own = (entropic.solve(power_cost(x, z), ones, ones, epsilon).P for z in (y, x))
        return in_points(cross, x, y) - in_points(own, x, x)

    for epsilon in (0.07, 0.1, 0.5):
        expected = (
            gradient(y + 1e-4 * np.float64(d), epsilon) - gradient(y - 1e-4 * np.float64(d), epsilon)
        ) / 2e-4
        assert distance(product(epsilon), expected) < 0.01


def test_a_plan_in_its_weights():
    x, y = WINE[::2], WINE[1::2]

    def cost(logits):
        return otx.sinkhorn(otx.PointCloud(x, y), jax.nn.softmax(logits), epsilon=1.3).transport_cost

    exact = entropic.solve(C := power_cost(x, y), np.ones(89), np.ones(89), 1.3)
    assert distance(jax.jit(jax.grad(cost))(jnp.zeros(89)), entropic.pull_back(exact, C)[1]) < 0.01


def test_the_divergences_gradient_near_a_fit():
    b = load_sample_image("china.jpg")[:420, :420].reshape(28, 15, 28, 15, 3).mean((1, 3, 4))
    b, C = f(b / b.sum()), reference.grid_cost((28, 28))

    @jax.jit
    @jax.grad
    def gradient(logits):
        return otx.sinkhorn_divergence(otx.Grid((28, 28)), jax.nn.softmax(logits), b, epsilon=0.002).value

    for noise in (0.05, 0.002):
        a = b.ravel() * np.exp(noise * rng(0).normal(size=784))
        cross, own = entropic.solve(C, a, b, 0.002), entropic.solve(C, a, a, 0.002)
        assert distance(gradient(f(np.log(a))), in_logits(cross.a, cross.f - (own.f + own.g) / 2)) < 0.05


def test_a_sparse_barycenter_from_a_cold_and_a_misleading_start():
    def run(w, init=None):
        method = otx.DoublyEntropic(tau=0)
        return otx.barycenter(otx.Grid(40), np.eye(40)[[5, 33]], w, epsilon=0.01, method=method, init=init)

    # The objective is linear in the masses, and least at the bin nearest 0.3 * 5 + 0.7 * 33.
    assert run([0.3, 0.7]).masses[25] > 0.995 and run([0.3, 0.7], run([0.9, 0.1])).masses[25] > 0.995


@pytest.mark.parametrize("rho", [0.1, 1, 10])
def test_spectra_with_stray_peaks(rho):
    r = rng(0)
    x = np.sort(r.uniform(100, 1500, 200))
    y = x + r.normal(0, 0.01, 200)
    y[::4] = r.uniform(100, 1500, 50)
    a = r.lognormal(0, 1.5, 200)
    b = a * r.lognormal(0, 0.3, 200)
    x, y, a, b = f([x, y, a / a.sum(), b / b.sum()])
    solution, C = otx.transport_1d(x, y, a, b, p=1, rho=rho), power_cost(x, y, 1)
    P, g = np.float64(solution.plan.dense()), np.float64(solution.g)
    primal = (P * C).sum() + rho * (kl(P.sum(1), np.float64(a)) + kl(P.sum(0), np.float64(b)))
    dual = -rho * (a @ np.expm1(-(C - g).min(1) / rho) + b @ np.expm1(-g / rho))
    assert primal - dual < 1e-4 * primal and solution.value == pytest.approx(primal, rel=1e-4)


def test_a_fixed_run_that_reaches_round_off_has_converged():
    cloud = otx.PointCloud(WINE[:20], WINE[20:50])
    assert otx.sinkhorn(cloud, epsilon=10.0, tol=0, max_steps=40).converged
    assert not otx.sinkhorn(cloud, epsilon=0.1, tol=0, max_steps=15).converged


def test_a_light_distant_point_keeps_its_pull():
    # Quarters, whose squared distances float32 holds exactly.
    x, y = f(np.round(4 * rng(0).normal(size=(2, 120, 1))) / 4)
    a, b = np.full((2, 120), 1 / 120, f)
    y[0], b[0] = 900, 1e-5
    b /= b.sum()
    gradient = jax.jit(jax.grad(lambda x, y, e: otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=e).value))
    for epsilon in (0.25, 0.02):
        expected = in_points(entropic.solve(power_cost(x, y), a, b, epsilon).P, x, y)
        assert distance(gradient(x, y, epsilon), expected) < 0.01


def test_a_barycenter_of_sparse_counts_in_its_measures():
    counts = rng(77).poisson(0.08, (3, 100)) + np.eye(100)[:3]
    t, w, counts = np.linspace(0, 1, 100), np.array([0.2, 0.3, 0.5]), f(counts / counts.sum(1, keepdims=True))

    def reading(counts):
        solution = otx.barycenter(otx.Grid(100), counts, w, epsilon=2e-3, method=otx.IBP())
        return solution.masses @ f(np.sin(7 * t))

    # From differences of 300,000 plain IBP steps in float64, which are stable for steps of 1e-3 to 1e-6.
    assert jax.jit(jax.grad(reading))(counts)[2, 2] == pytest.approx(0.391, rel=0.05)


@pytest.mark.parametrize(("method", "smoothing"), [(otx.IBP(), None), (otx.Debiased(), 0.01)])
def test_a_barycenter_carries_a_little_mass_between_distant_blobs(method, smoothing):
    t, weights = np.indices((12, 12)) / 11, np.array([0.4, 0.1, 0.5])
    blobs = np.stack([np.exp(-((t - c) ** 2).sum(0) / 0.01) for c in (0.1, 0.9)])
    measures = f(np.tensordot([[0.5, 0.5], [0.492, 0.508], [0.5, 0.5]], blobs / blobs[0].sum(), 1))
    probe = np.cos(3 * t.sum(0))

    @jax.jit
    @jax.grad
    def gradient(weights, epsilon):
        solution = otx.barycenter(otx.Grid((12, 12)), measures, weights, epsilon=epsilon, method=method)
        return (solution.masses * f(probe)).sum()

    exact = Barycenters(measures, 0.012, smoothing, tol=1e-6)
    expected = exact.gradient(weights, exact(weights), probe)
    # Each epsilon rounds differently, and round-off alone can carry a solve over its plateau.
    for epsilon in 0.012 * (1 + 1e-4 * np.arange(8)):
        assert distance(gradient(f(weights), f(epsilon)), expected - weights @ expected) < 0.05


def test_the_derivative_in_epsilon_is_right_or_nan_in_any_units():
    x, y = f(WINE[:120, :3]).reshape(2, 60, 3)

    @jax.jit
    def slope(unit):
        cloud = otx.PointCloud(unit * x, unit * y)
        return jax.grad(lambda epsilon: otx.sinkhorn(cloud, epsilon=epsilon).value)(0.3 * unit**2)

    exact = reference.sinkhorn(power_cost(x, y), epsilon=0.3)
    found = np.array([slope(f(10.0**k)) for k in range(-12, 13)])
    right = np.abs(found / ((exact.value - exact.cost) / 0.3) - 1) < 0.01
    assert (right | np.isnan(found)).all() and right[5:21].all()
