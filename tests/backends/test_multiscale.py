"""The multiscale back end, against float64 NumPy. Its clouds are large enough for tiles to be left out."""

import functools

import awkward
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_entropic as entropic
import sweep
from cases import assert_close, temporaries
from hardware import kernels_in, lowered
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from sklearn.datasets import load_sample_images

import ot_jax as otx
from ot_jax.backends.device import Device
from ot_jax.backends.kernel import Scaling
from ot_jax.backends.multiscale.backend import Multiscale
from ot_jax.backends.multiscale.tree import Tree
from ot_jax.core.arrays import replace
from ot_jax.geometry.base import backend_of, prepared

cloud = functools.partial(otx.PointCloud, backend="multiscale")
METRICS = {"sqeuclidean": "sqeuclidean", "euclidean": "euclidean", "l1": "cityblock", "cosine": "cosine"}


@functools.cache
def colours(n, m):
    rng = np.random.default_rng(0)
    pools = (image.reshape(-1, 3) for image in load_sample_images().images)
    return [np.float32((rng.choice(pool, k) + 1) / 256) for pool, k in zip(pools, (n, m), strict=True)]


def crowd(seed, copies=4):
    """The sweep's families, with each point split into several that are near or equal."""
    x, y, a, b, epsilon = awkward.cloud(seed)
    noise = np.random.default_rng(seed).normal(0, 0.1 * epsilon**0.5 * (seed % 2), (copies * len(x), 4))
    x, y = (np.float32(np.tile(z, (copies, 1)) + noise) for z in (x, y))
    return x, y, np.tile(a, copies) / copies, np.tile(b, copies) / copies, epsilon


def plan_scaling(C, b, epsilon):
    """Potentials with steep slopes, whose rows sum to 1."""
    g = np.float32(C.mean(0) / 2)
    return np.float32(-epsilon * logsumexp((g - C) / epsilon, 1, b)), g


@pytest.mark.parametrize("n", [1, 2, 17, 1000])
def test_a_tree_orders_every_point_once_into_compact_leaves(n):
    x = jnp.float32(np.random.default_rng(n).permutation(n))[:, None] * np.float32([0.01, 1])
    tree = jax.jit(Tree.of)(x)
    assert np.array_equal(np.sort(tree.order.ravel()), np.arange(tree.order.size))
    assert np.array_equal(tree.collect(tree.spread(x)), x) and tree.spread_once(jnp.ones(n)).sum() == n
    assert (np.diff(np.sort(tree.spread(x)[:, :, 1], 1).ravel()) >= 0).all()


@functools.partial(jax.jit, static_argnums=0)
def operations(cost, x, y, a, b, f, g, v, epsilon):
    backend = backend_of(prepared(cloud(x, y, cost=cost), a, b)).resident().within(1e-3)
    kernel = backend.kernel(Scaling.of_plan(f, g, b, epsilon))
    chosen = kernel.along(False).select(jnp.ones_like(v[:1]))
    found = backend.minimum(jnp.where(b > 0, g, -jnp.inf)), kernel.matvec(v), kernel.rmatvec(a)
    shares = chosen.exact.mean(), 0 if chosen.expanded is None else chosen.expanded.mean()
    return *found, backend.row_costs(kernel.scaling), backend.extremes(), backend.inaccuracy(), shares


def check_operations(cost, x, y, a, b, epsilon):
    C, v = cdist(x, y, METRICS[cost]), np.float32(np.random.default_rng(0).normal(size=(2, len(y))))
    f, g = plan_scaling(C, b, epsilon)
    least, rows, columns, costs, extremes, bound, shares = operations(cost, x, y, a, b, f, g, v, epsilon)
    K = b * np.exp(np.where(b > 0, (np.float64(f)[:, None] + g - C) / epsilon, 0))
    size = np.abs(f) + np.abs(g).max()
    assert (abs(least - np.where(b > 0, C - g, np.inf).min(1)) <= 1e-6 * size).all()
    bound += 1e-6 * size.max() / epsilon  # the round-off of an exponent
    assert (abs(rows - v @ K.T) <= bound * K @ abs(v).max(0)).all()
    assert (abs(columns - a @ K) <= bound * a @ K + 1e-30).all()
    assert_close(costs, (K * C).sum(1), 10 * bound)
    assert extremes.largest == pytest.approx(C.max(), rel=1e-5)
    assert extremes.least == pytest.approx(C[1e-12 * C.max() < C].min(), rel=1e-2, abs=1e-12 * C.max())
    return shares


@pytest.mark.parametrize("cost", METRICS)
def test_each_sum_is_within_its_bound_on_photo_colours(cost):
    x, y = colours(1500, 1100)
    a, b = np.full(1500, 1 / 1500, "f"), np.float32(np.arange(1100) % 3) / 1099
    mean = cdist(x, y, METRICS[cost]).mean()
    _, expanded = check_operations(cost, x, y, a, b, np.float32(0.1 * mean))
    exact, _ = check_operations(cost, x, y, a, b, np.float32(0.002 * mean))
    assert exact < 0.4 and (expanded > 0.5 or cost in ("euclidean", "l1"))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing(unit):
    x, y = (np.float32(unit) * z for z in colours(1500, 1100))
    a, b = (np.full(len(z), 1 / len(z), "f") for z in (x, y))
    check_operations("sqeuclidean", x, y, a, b, np.float32(0.02 * unit**2))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_each_sum_is_within_its_bound_on_awkward_data(seed):
    check_operations("sqeuclidean", *crowd(seed))


def test_a_product_has_two_derivatives_in_everything_and_in_zero_weights():
    (x, y), rng = colours(600, 500), np.random.default_rng(1)
    b = np.float32(y[:, 0] < np.median(y[:, 0])) / 250  # whole leaves are empty
    f, g = plan_scaling(cdist(x, y, "sqeuclidean"), b + 1e-3, 0.02)
    point = x, y, f, g, b, np.float32(0.02)
    direction = [np.float32(0.02 * rng.random(np.shape(z))) for z in point]

    def total(t, numpy):
        x, y, f, g, b, epsilon = (z + t * dz for z, dz in zip(point, direction, strict=True))
        if numpy:
            return (np.exp((f[:, None] + g - cdist(x, y, "sqeuclidean")) / epsilon) @ b).sum()
        backend = backend_of(prepared(cloud(x, y), jnp.ones(600), b)).for_reading()
        return backend.kernel(Scaling.of_plan(f, g, b, epsilon)).matvec(jnp.ones(500)).sum()

    slope = jax.grad(functools.partial(total, numpy=False))
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (jnp.ones_like(t),)))(np.float32(0))
    below, here, above = (total(np.float64(t), True) for t in (-1e-4, 0, 1e-4))
    assert first == pytest.approx((above - below) / 2e-4, rel=1e-3)
    assert second == pytest.approx((above - 2 * here + below) / 1e-8, rel=1e-2)


@jax.jit
def divergence(x, y, a, b, epsilon):
    def value(x, logits):
        solution = otx.sinkhorn_divergence(cloud(x, y), sweep.tilted(a, logits), b, epsilon=epsilon)
        return solution.value, (solution.converged, solution.cross.error, solution.cross.f, solution.cross.g)

    return jax.value_and_grad(value, (0, 1), has_aux=True)(x, jnp.zeros_like(a))


def test_the_divergence_and_its_gradients_on_awkward_data():
    faults, stalled = [], 0
    for seed in range(28):
        x, y, a, b, epsilon = data = crowd(seed, 2)
        (value, (converged, error, f, g)), (dx, da) = divergence(*data)
        if not converged:
            stalled += 1
            continue
        exact, first, second = (
            entropic.solve(cdist(*points, "sqeuclidean"), *weights, epsilon)
            for points, weights in (((x, y), (a, b)), ((x, x), (a, a)), ((y, y), (b, b)))
        )
        own, C = (first.f + first.g) / 2, cdist(x, y, "sqeuclidean")
        found = [*sweep.entropic_value(value, exact.value - (first.value + second.value) / 2, epsilon)]
        if not np.array_equal(x, y):
            found += sweep.derivative(
                "d/dx", dx, sweep.in_points(exact.P, x, y) - sweep.in_points(first.P, x, x)
            )
            kink = functools.partial(
                sweep.at_a_kink, C, exact, lambda s, own=own: sweep.in_logits(s.a, s.f - own)
            )
            found += sweep.derivative("d/da", da, sweep.in_logits(exact.a, exact.f - own), kink)
        logs = np.where(np.outer(a, b) > 0, (np.float64(f)[:, None] + g - C) / epsilon, 0)
        P = np.outer(a, b) * np.exp(logs)
        if abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum() > error:
            found.append("the error is too hopeful")
        faults += [f"{seed}: {fault}" for fault in found]
    assert not faults and stalled <= 1


def test_the_divergences_gradient_near_a_fit(rng):
    y = colours(300, 300)[0]
    x, w = np.float32(y + 1e-3 * rng.normal(size=y.shape)), np.ones(300)
    gradient = jax.jit(jax.grad(lambda x: otx.sinkhorn_divergence(cloud(x, y), epsilon=0.6).value))(x)
    cross, own = (
        sweep.in_points(entropic.solve(cdist(x, z, "sqeuclidean"), w, w, 0.6).P, x, z) for z in (y, x)
    )
    assert sweep.distance(gradient, cross - own) < 0.02


def test_a_plan_with_rho_and_its_gradient_equal_the_stored_ones_on_a_mesh():
    x, y = colours(700, 500)

    def moved(x, **options):
        solution = otx.sinkhorn(otx.PointCloud(x, y, **options), epsilon=0.01, rho=0.5)
        image = solution.plan.barycentric_map()
        return (image**2).sum(), (solution.value, image, solution.converged)

    mesh = jax.sharding.Mesh(jax.devices(), "rows")
    ours, theirs = (
        jax.jit(jax.grad(functools.partial(moved, **options), has_aux=True))(x)
        for options in ({"backend": "multiscale", "mesh": mesh}, {})
    )
    for found, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_close(np.float32(found), np.float32(expected), 1e-3)
    assert ours[1][2]


def test_transport_brackets_the_optimum_and_reports_invalid_points():
    solve = jax.jit(lambda x, y: otx.transport(cloud(x, y), tol=1e-2, method=otx.Extragradient()))
    x, y = colours(600, 600)
    for target in (y, x[::-1]):
        solution, C = solve(x, target), cdist(x, target, "sqeuclidean")
        assert solution.converged and not [*sweep.bounds(solution, C[linear_sum_assignment(C)].mean(), 1e-2)]
        assert (np.float64(solution.f)[:, None] + solution.g <= C).all()
    assert_close(solve(x, y).plan.marginals()[1], np.full(600, 1 / 600), 1e-4)
    assert solve(x * np.nan, y).status == otx.Status.INVALID_INPUT


def test_the_tiles_drive_the_pallas_kernels():
    (x, y), b = colours(130, 70), np.full(70, 1 / 70, "f")
    C = cdist(x, y, "sqeuclidean")
    f, g = plan_scaling(C, b, 0.002)

    def passes(x, y, device=None):
        backend = backend_of(prepared(cloud(x, y), x[:, 0], y[:, 0]))
        backend = replace(backend, device=device or backend.device).resident()
        scaling = Scaling.of_plan(
            *(jnp.resize(v, len(z)) for v, z in ((f, x), (g, y), (b, y))), jnp.float32(0.002)
        )
        return backend.minimum(scaling.s), backend.kernel(scaling).rmatvec(x[:, 0])

    least, sums = jax.jit(functools.partial(passes, device=Device(None, None, "pallas_interpret")))(x, y)
    assert_close(least, (C - g).min(1), 1e-6)
    assert_close(sums, x[:, 0] @ (b * np.exp((np.float64(f)[:, None] + g - C) / 0.002)), 1e-3)
    assert kernels_in(lowered("v5e", passes, (20_000, 3), (17_777, 3))) == "Mosaic"


def test_auto_takes_it_only_for_many_points_in_few_dimensions():
    def taken(n, d, **options):
        x = jax.ShapeDtypeStruct((n, d), jnp.float32)
        return isinstance(jax.eval_shape(lambda x: backend_of(otx.PointCloud(x, **options)), x), Multiscale)

    assert taken(40_000, 3) and taken(100, 8, backend="multiscale")
    assert not (taken(20_000, 3) or taken(40_000, 10) or taken(40_000, 3, cost=3))
    assert not taken(100, 50, backend="multiscale")
    with pytest.raises(ValueError, match="only the costs"):
        cloud(np.ones((3, 2)), cost=lambda x, y: x @ y)


def test_a_gradient_takes_linear_memory():
    def mass(x, y):
        backend = backend_of(prepared(cloud(x, y), x[:, 0], y[:, 0])).for_reading()
        return backend.kernel(Scaling.of_plan(x[:, 0], y[:, 0], y[:, 1], x[0, 0])).mass(x[:, 1])

    assert temporaries(jax.grad(mass), (10**6, 3), (10**6, 3)) < 1500 * 10**6


def test_products_under_vmap():
    (x, y), b = colours(130, 70), np.full(70, 1 / 70, "f")
    C, v = cdist(x, y, "sqeuclidean"), np.float32(np.random.default_rng(0).random((2, 70)))
    f, g = plan_scaling(C, b, 0.01)

    @jax.jit
    def products(x, y, f, g, b, v):
        def product(shift, v):
            backend = backend_of(prepared(cloud(x, y), x[:, 0], b))
            return backend.kernel(Scaling.of_plan(f + shift, g, b, jnp.float32(0.01))).matvec(v)

        return jax.vmap(product, (None, 0))(0.0, v), jax.vmap(product)(jnp.zeros(2), v)

    for found in products(x, y, f, g, b, v):
        assert_close(found, v @ (b * np.exp((np.float64(f)[:, None] + g - C) / 0.01)).T, 1e-4)
