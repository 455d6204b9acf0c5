import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, cast, digits, small_digits
from scipy.special import log_softmax, logsumexp

import ot_jax as otx


def along(p, name, direction, t):
    return p | {name: p[name] + t * direction}


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (otx.Debiased(), np.float32),
        (otx.IBP(), np.float64),
    ],
    indirect=["dtype"],
)
def test_gradients_on_real_digits(method, dtype, rng):
    images = np.float64(digits()[[1500, 1501, 1502]]).reshape(3, 14, 2, 14, 2).mean((2, 4))
    p, probe = (
        {"measures": images, "weights": np.array([0.2, 0.3, 0.5]), "epsilon": np.array(0.03)},
        rng.normal(size=196),
    )
    tol, accuracy = (1e-4, 1e-2) if dtype == np.float32 else (1e-10, 1e-4)

    def ours(p):
        return otx.barycenter(otx.Grid((14, 14)), **p, method=method, tol=tol).masses.ravel() @ probe

    def theirs(p):
        C, e = reference.grid_cost((14, 14)), p["epsilon"]
        if isinstance(method, otx.IBP):
            return reference.doubly_entropic(C, p["measures"], p["weights"], epsilon=e, tau=e) @ probe
        return reference.debiased(C, p["measures"], p["weights"], epsilon=e, smoothing=0.01) @ probe

    gradient, value = jax.jit(jax.grad(ours))(cast(p, dtype)), theirs(p)
    for name, x in p.items():
        # One-sided, so that the black pixels take part.
        d = rng.random(x.shape) * x.mean()
        expected = (4 * theirs(along(p, name, d, 1e-5)) - theirs(along(p, name, d, 2e-5)) - 3 * value) / 2e-5
        assert_close((gradient[name] * d).sum(), expected, accuracy)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_points_tau_and_reference(mode, x64, rng):
    p = {"x": rng.random((8, 2)), "y": rng.random((6, 2)), "tau": np.array(0.02), "prior": rng.random(8)}
    measures, weights = rng.random((2, 6)), [0.3, 0.7]

    def ours(p):
        method = otx.DoublyEntropic(tau=p["tau"], reference=p["prior"])
        return otx.barycenter(
            otx.PointCloud(p["x"], p["y"]), measures, weights, epsilon=0.1, method=method, tol=1e-11
        ).masses

    def theirs(p):
        C = reference.power_cost(p["x"], p["y"])
        return reference.doubly_entropic(C, measures, weights, epsilon=0.1, tau=p["tau"], prior=p["prior"])

    jacobian = jax.jit(mode(ours))(cast(p, float))
    for name, x in p.items():
        d = rng.normal(size=x.shape) * x.mean()
        expected = reference.slope(lambda t, name=name, d=d: theirs(along(p, name, d, t)))
        assert_close(np.tensordot(jacobian[name], d, d.ndim), expected, 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-11}, {"method": otx.Debiased(smoothing=0), "tol": 0, "max_steps": 12}],
    ids=["implicit", "unrolled"],
)
def test_first_and_second_derivative_in_the_support(options, x64, rng):
    x, d, measures, probe = (
        rng.random((7, 2)),
        rng.normal(size=(7, 2)),
        rng.random((2, 7)),
        rng.normal(size=7),
    )

    @jax.jit
    def line(t):
        solution = otx.barycenter(
            otx.PointCloud(x + t * d), measures, jnp.array([1 + t, 2]), epsilon=0.1, **options
        )
        return solution.masses @ probe + solution.value + probe @ solution.plans[0].apply(probe)

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(line), (t,), (1.0,)))(0.0)
    assert_close(first, reference.slope(line), 1e-6)
    assert_close(second, reference.slope(lambda s: reference.slope(lambda t: line(s + t), 1e-3), 1e-3), 1e-4)


def test_a_linear_solve_that_misses_a_tight_tol_still_gives_its_gradient(x64, rng):
    images, probe, towards = np.float64(small_digits(7)[::2000]), rng.normal(size=49), np.array([1.0, -1, 0])

    def ours(t):
        options = {"epsilon": 0.03, "tol": 1e-10, "adjoint": otx.Implicit(max_steps=20)}
        return otx.barycenter(otx.Grid((7, 7)), images, 1 + t * towards, **options).masses.ravel() @ probe

    def theirs(t):
        C = reference.grid_cost((7, 7))
        return reference.debiased(C, images, 1 + t * towards, epsilon=0.03, smoothing=0.01) @ probe

    assert_close(jax.jit(jax.grad(ours))(0.0), reference.slope(theirs), 1e-2)


@pytest.mark.parametrize("kind", ["grid", "matrix"])
def test_the_derivative_in_epsilon_alone_with_empty_bins(kind):
    images, probe, C = small_digits(7)[::2000], np.cos(np.arange(49)), reference.grid_cost((7, 7))
    geometry = otx.Grid((7, 7)) if kind == "grid" else otx.CostMatrix(C)

    def ours(epsilon):
        return otx.barycenter(geometry, images.reshape(3, -1), epsilon=epsilon).masses.ravel() @ probe

    def theirs(t):
        return reference.debiased(C, np.float64(images), np.ones(3), epsilon=0.03 + t, smoothing=0.01) @ probe

    assert_close(jax.jit(jax.grad(ours))(0.03), reference.slope(theirs), 1e-2)


@pytest.mark.parametrize("smoothing", [0.3, 10])
def test_a_strong_smoothing(smoothing):
    images, probe, C = small_digits(7)[::2000], np.cos(np.arange(49)), reference.grid_cost((7, 7))
    towards, method = np.array([1.0, -1, 0]), otx.Debiased(smoothing=smoothing)

    def ours(t):
        solution = otx.barycenter(otx.Grid((7, 7)), images, 1 + t * towards, epsilon=0.02, method=method)
        return solution.masses.ravel() @ probe, solution.converged

    def theirs(t):
        return (
            reference.debiased(C, np.float64(images), 1 + t * towards, epsilon=0.02, smoothing=smoothing)
            @ probe
        )

    (value, converged), slope = jax.jit(jax.value_and_grad(ours, has_aux=True))(0.0)
    assert converged
    assert_close(value, theirs(0), 1e-3)
    assert_close(slope, reference.slope(theirs), 1e-2)


def test_the_potential_of_a_distant_empty_bin():
    t, towards = np.linspace(0, 1, 24), np.array([1.0, -1, 0])
    C, spikes = (t[:, None] - t) ** 2, np.eye(24)[[5, 9, 14]] + 0.43 * np.eye(24)[[7, 15, 11]]
    nu, w = spikes / 1.43, np.array([0.2, 0.3, 0.5])

    def ours(h):
        return otx.barycenter(otx.Grid(24), spikes, w + h * towards, epsilon=4e-3, method=otx.IBP()).g

    def theirs(h):
        K, v = np.exp(-C / 4e-3), np.ones_like(nu)
        for _ in range(5000):
            sums = (nu * v) @ K
            v = 1 / ((np.exp((w + h * towards) @ np.log(sums)) / sums) @ K)
        return 4e-3 * (np.log(v) - (nu * np.log(v)).sum(1, keepdims=True))

    assert_close(jax.jit(jax.jacfwd(ours))(0.0), reference.slope(theirs), 1e-3)


def in_logarithms(C, measures, weights, epsilon, smoothing, tilt=0):
    """log mu and the potentials g, with no floor on any mass. IBP's if `smoothing` is None.

    `tilt . mu` is added to the objective.
    """
    log_nu, w = np.log(measures / measures.sum(1, keepdims=True)), weights / weights.sum()
    psi, log_d, K = np.zeros_like(log_nu), np.zeros(len(C)), -C / epsilon
    for _ in range(2500):
        L = logsumexp(K + (psi + log_nu)[:, None], 2)
        mixed = w @ L - tilt / epsilon
        log_mu = log_softmax(mixed if smoothing is None else (mixed + log_d) / (1 + smoothing))
        psi = -logsumexp(K.T + (log_mu - L)[:, None], 2)
        log_d += (log_mu - log_d - logsumexp(K + log_d, 1)) / 2
    return log_mu, epsilon * psi


LINE = np.linspace(0, 1, 40)


@pytest.mark.parametrize(("method", "smoothing"), [(otx.IBP(), None), (otx.Debiased(), 0.01)])
def test_gradients_in_nearly_empty_bins(method, smoothing):
    bumps = np.exp(-((LINE - np.array([[0.2], [0.8]])) ** 2) / 0.001)
    measures, weights = np.float32([[1.1, 0.9], [0.9, 1.1]] @ bumps), np.array([0.3, 0.7])
    C, probe = reference.grid_cost((40,)), (LINE - 0.5) ** 2

    def ours(measures):
        solution = otx.barycenter(otx.Grid(40), measures, weights, epsilon=0.003, method=method)
        return jnp.stack([solution.masses @ probe, solution.value])

    of_masses, of_value = jax.jit(jax.jacrev(ours))(measures)
    # No difference resolves a bin of 1e-36. But the value's gradient is g, and a loss's is g's under a tilt.
    h, nu = 1e-6, np.float64(measures / measures.sum(1, keepdims=True))
    with np.errstate(divide="ignore"):
        g = in_logarithms(C, nu, weights, 0.003, smoothing)[1]
        tilted = in_logarithms(C, nu, weights, 0.003, smoothing, h * probe)[1]
    for found, expected in (of_value, g), (of_masses, (tilted - g) / h):
        expected = weights[:, None] * (expected - (nu * expected).sum(1, keepdims=True))
        assert_close(found, expected / measures.sum(1, keepdims=True), 0.02)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_logarithmic_loss_of_the_tails(mode):
    measures = np.exp(-((LINE - np.array([[0.2], [0.7]])) ** 2) / np.array([[0.005], [0.002]])).round(2)
    target, C = np.exp(-((LINE - 0.7) ** 2) / 0.01), reference.grid_cost((40,))

    def ours(t):
        masses = otx.barycenter(otx.Grid(40), measures, jnp.array([0.3 + t, 0.7]), epsilon=0.003).masses
        return -target @ jnp.log(masses + 1e-20)

    def theirs(t):
        with np.errstate(divide="ignore"):
            log_mu = in_logarithms(C, measures, np.array([0.3 + t, 0.7]), 0.003, 0.01)[0]
        return -target @ np.logaddexp(log_mu, np.log(1e-20))

    assert_close(jax.jit(mode(ours))(0.0), (theirs(1e-4) - theirs(-1e-4)) / 2e-4, 0.02)
