"""The kernels against NumPy and dense XLA: launched on a device that takes them, and else interpreted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
from cases import assert_close, small_digits
from jax.experimental.pallas import tpu as pltpu
from scipy.spatial.distance import cdist

import ot_jax as otx
from ot_jax.backends import accelerators
from ot_jax.backends.streamed import Streamed
from ot_jax.core.devices import platform
from ot_jax.pallas.arithmetic import Metric
from ot_jax.pallas.reductions import Kernels
from ot_jax.pallas.terms import Terms
from ot_jax.pallas.tpu import Mosaic
from ot_jax.pallas.triton import Triton

METRICS = [
    ("squared", False, 3),
    ("euclidean", True, 150),
    ("l1", False, 19),
    ("squared", True, 40),
    ("euclidean", False, 2),
]
NAMES = {"squared": "sqeuclidean", "euclidean": "euclidean", "l1": "cityblock"}


def launches(dtype):
    device = jax.devices()[0]
    return not accelerators.obstacle(platform(device), device, dtype)


def kernel_backend(dtype=np.float32):
    return "pallas" if launches(dtype) else "pallas_interpret"


DRIVERS = [Mosaic(interpret=True), Triton(interpret=True)]
if launches(np.float32):
    DRIVERS = [accelerators.driver(platform(jax.devices()[0]), np.float32)]
each_driver = pytest.mark.parametrize("driver", DRIVERS, ids=lambda driver: type(driver).__name__)


def test_a_device_that_has_kernels_launches_them():
    """Or the tests below would pass in the interpreter."""
    device = jax.devices()[0]
    assert launches(np.float32) == (device.platform == "tpu" or (accelerators.capability(device) or 0) >= 8)


def assert_kernels(driver, name, product, d, n, m, masked=130):
    rng = np.random.default_rng(0)
    x, y, v = (
        np.float32(rng.normal(size=shape) / shape[1] ** 0.5)
        for shape in ((n, d), (m, d), (m, 2 + 18 * product))
    )
    y[5] = x[3]
    g, C = np.float32(rng.normal(size=m)), cdist(x, y, NAMES[name])
    g[:masked], g[5] = -np.inf, 0  # a whole block of zero weights, and a coincident pair
    f = np.float32(reference.softmin(C, g, np.ones(m), 0.3))
    P, z = np.exp((f[:, None] + g - C) / 0.3), np.float64(x)[:, None] - y
    slopes = {"squared": 2 * z, "l1": np.sign(z), "euclidean": z / np.where(C > 0, C, 1)[..., None]}[name]

    @jax.jit
    def run(x, y):
        kernels, terms = Kernels(driver, Metric(name, product), x, y), Terms(f, g, 1 / 0.3)
        fused = kernels.dual_update(
            terms, v[:, :2], x[:, :2], lambda sums, c, k: (jnp.minimum(sums[0], c), k * sums[1]), (0.1, f)
        )
        return (
            kernels.minimum(g),
            kernels.softmin(g, 0.3),
            kernels.apply(terms, v),
            kernels.gradient(terms),
            fused,
        )

    sums = x[:, :2] * (P @ v[:, :2])
    expected = (
        (C - g).min(1),
        f,
        P @ v,
        (P[..., None] * slopes).sum(1),
        np.c_[np.minimum(sums[:, 0], 0.1), f * sums[:, 1]],
    )
    for actual, wanted in zip(run(x, y), expected, strict=True):
        assert_close(actual, wanted, 3e-5)


@each_driver
@pytest.mark.parametrize("metric", METRICS, ids=lambda metric: f"{metric[0]}-{metric[2]}")
def test_each_kernel_matches_numpy_on_ragged_sizes(driver, metric):
    assert_kernels(driver, *metric, 530, 530 if metric[0] == "squared" else 601)


def nearest(driver, x, y):
    return Kernels(driver, Metric("euclidean", False), x, y).minimum(0 * y[:, 0])


@each_driver
def test_a_distance_that_overflows_is_infinite(driver):
    x, y = np.float32([[0, 0], [-1e30, 0]]), np.float32([[3, 4], [1e30, 0]])
    np.testing.assert_allclose(jax.jit(nearest, static_argnums=0)(driver, x, y), [5, np.inf], rtol=1e-6)


@each_driver
def test_batches_of_batches(driver, rng):
    """On a device there are more than an axis of CUDA's grid holds."""
    x, y = (
        np.float32(rng.random((2, 3 if driver.interpret else 70_000, 5, 2))),
        np.float32(rng.random((4, 2))),
    )
    found = jax.jit(jax.vmap(jax.vmap(lambda x: nearest(driver, x, y))))(x)
    assert_close(found, cdist(x.reshape(-1, 2), y).min(1).reshape(x.shape[:3]), 1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_the_tpu_interpreter_finds_no_race_and_no_bad_read(metric, capfd, monkeypatch, cpu):
    monkeypatch.setattr(Mosaic, "block", lambda *_: 128)
    # JAX 0.7 calls it num_cores_per_device.
    (cores,) = (f.name for f in dataclasses.fields(pltpu.InterpretParams) if f.name.startswith("num_cores"))
    options = pltpu.InterpretParams(
        detect_races=True, out_of_bounds_reads="raise", uninitialized_memory="nan", **{cores: 2}
    )
    assert_kernels(Mosaic(interpret=options), *metric, 140, 150)
    assert "RACE" not in capfd.readouterr().out.upper()


def clouds(d, dtype=np.float32):
    rng = np.random.default_rng(0)
    x, y, a = (
        rng.normal(size=(37, d)) + 5,
        rng.normal(size=(21, d)) + 5.5,
        reference.weights(rng, 37) * (np.arange(37) > 0),
    )
    return x.astype(dtype), y.astype(dtype), (a / a.sum()).astype(dtype)


def assert_as_dense(fn, *arguments, accuracy=1e-3, dtype=np.float32):
    ours, dense = (
        jax.jit(lambda *p, backend=backend: fn(backend, *p))(*arguments)
        for backend in (kernel_backend(dtype), "dense")
    )
    jax.tree.map(lambda x, y: assert_close(x, y, accuracy), ours, dense)


@pytest.mark.parametrize(
    ("cost", "d", "rho"),
    [
        ("cosine", 20, None),
        ("sqeuclidean", 3, 3.0),
        ("euclidean", 20, None),
        ("l1", 3, None),
    ],
)
def test_a_solve_and_its_gradient(cost, d, rho):
    jax.config.update("jax_enable_x64", cost == "euclidean")  # which must leave float32 kernels alone

    def loss(x, y, a, epsilon, backend):
        return otx.sinkhorn(
            otx.PointCloud(x, y, cost=cost, backend=backend), a, epsilon=epsilon, rho=rho, tol=3e-5
        ).value

    x, y, a = clouds(d)
    epsilon = 0.1 * otx.PointCloud(x, y, cost=cost).mean_cost()
    assert_as_dense(lambda backend, *p: jax.value_and_grad(loss, (0, 1, 2, 3))(*p, backend), x, y, a, epsilon)


@pytest.mark.parametrize("rho", [None, 1e7])
def test_newton_steps_between_clusters_stay_in_the_kernels(rho, monkeypatch):
    monkeypatch.setattr(Streamed, "scan", lambda *_: pytest.fail("a pass over the pairs fell back to XLA"))
    rng, groups = np.random.default_rng(0), np.arange(30) % 3
    x, y = np.float32(rng.random((2, 30, 2)) + 30 * rng.random((3, 2))[groups])
    a, b = np.float32([np.ones(30), 1 + 0.01 * (groups - 1)]) / 30
    solution = otx.sinkhorn(otx.PointCloud(x, y, backend="pallas_interpret"), a, b, epsilon=0.5, rho=rho)
    problem = cdist(x, y, "sqeuclidean"), a, b, 0.5
    exact = entropic.solve(*problem) if rho is None else entropic.relaxed(*problem, rho)
    assert solution.converged and solution.value == pytest.approx(exact.value, rel=1e-2)


def test_the_divergence_under_vmap_and_in_every_derivative_mode(x64):
    x, y, a = clouds(2, np.float64)

    def modes(backend, t):
        def run(t):
            solution = otx.sinkhorn_divergence(
                otx.PointCloud(t * x, y, backend=backend), a, epsilon=1.0, tol=1e-10
            )
            return solution.value

        def moved(t):
            return otx.sinkhorn(
                otx.PointCloud(t * x, y, backend=backend), a, epsilon=1.0, tol=1e-10
            ).plan.apply(y)[3, 0]

        return jax.vmap(run)(jnp.stack([t, 1.1 * t])), jax.jvp(jax.grad(run), (t,), (t,)), jax.grad(moved)(t)

    assert_as_dense(modes, 1.0, accuracy=1e-7, dtype=np.float64)


@pytest.mark.parametrize("anneal", [True, False])
def test_transport_is_certified_through_the_kernels(anneal):
    x, y, a = clouds(3)
    cloud, method = (
        otx.PointCloud(x, y, cost="l1", backend=kernel_backend()),
        otx.Extragradient(anneal=anneal),
    )
    solution = otx.transport(cloud, a, method=method)
    assert solution.lower_bound <= reference.exact(cdist(x, y, "cityblock"), a) <= solution.upper_bound
    assert_close(solution.plan.marginals()[1], np.full(21, 1 / 21), 1e-4)


def test_the_implicit_rule_takes_its_products_in_the_kernels(monkeypatch):
    x, y, a = clouds(3)
    passes, scan = [], Streamed.scan

    def counted(*arguments):
        jax.debug.callback(lambda: passes.append(1))
        return scan(*arguments)

    def loss(x, backend):
        solution = otx.sinkhorn(otx.PointCloud(x, y, backend=backend), a, epsilon=0.2, tol=1e-5)
        return (solution.plan.apply(y) ** 2).sum()

    monkeypatch.setattr(Streamed, "scan", counted)
    ours = jax.jit(jax.grad(loss), static_argnums=1)(x, "pallas_interpret")
    jax.effects_barrier()
    exact = entropic.solve(cdist(x, y, "sqeuclidean"), a, np.full(21, 1 / 21), 0.2)
    assert 0 < len(passes) <= 10  # for the slopes in the points
    images = exact.P @ y
    slopes = entropic.pull_back(exact, 2 * images @ y.T)[0]
    assert_close(ours, 2 * (slopes.sum(1)[:, None] * x - slopes @ y), 1e-3)


def test_a_barycenter_on_a_cloud_stays_in_the_kernels(monkeypatch):
    atoms = small_digits(7)[[1000, 1501, 4000]].reshape(3, -1)
    atoms, points = atoms / atoms.sum(1, keepdims=True), np.float32(reference.grid_points((7, 7)))
    weights = np.float32([0.2, 0.3, 0.5])

    def masses(backend, weights):
        return otx.barycenter(otx.PointCloud(points, backend=backend), atoms, weights, epsilon=0.02).masses

    assert_as_dense(lambda backend, w: jax.grad(lambda w: (masses(backend, w) ** 2).sum())(w), weights)
    monkeypatch.setattr(Streamed, "scan", lambda *_: pytest.fail("a pass over the pairs fell back to XLA"))
    C = reference.grid_cost((7, 7))
    exact = reference.debiased(
        C, np.float64(atoms), np.float64(weights), epsilon=0.02, smoothing=otx.Debiased().smoothing
    )
    assert np.abs(masses("pallas_interpret", weights) - exact).sum() < 1e-2
