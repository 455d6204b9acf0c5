import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import cast, digits
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import ot_jax as otx
from ot_jax.backends import axis

METHODS = {
    "debiased": (otx.Debiased(), functools.partial(reference.debiased, smoothing=0.01)),
    "ibp": (otx.IBP(), lambda *p, epsilon: reference.doubly_entropic(*p, epsilon=epsilon, tau=epsilon)),
    "doubly": (
        otx.DoublyEntropic(),
        lambda *p, epsilon: reference.doubly_entropic(*p, epsilon=epsilon, tau=epsilon / 2),
    ),
}


def distance(masses, expected):
    return np.abs(np.ravel(masses) - np.ravel(expected)).sum()


def sparse_measures(rng, shape):
    measures = rng.random((3, *shape)) * (rng.random((3, *shape)) < 0.6)
    measures.reshape(3, -1)[:, 0] = 1
    return measures


def geometry_and_cost(kind, rng):
    x = rng.random((14, 2))
    if kind == "asymmetric":
        C = reference.power_cost(x, x) + 0.1 * np.maximum(x[:, :1] - x[:, 0], 0)
        return otx.CostMatrix(C), C
    if isinstance(kind, str):
        return otx.PointCloud(x, backend=kind), reference.power_cost(x, x)
    return otx.Grid(kind), reference.grid_cost(kind)


@pytest.mark.parametrize(
    ("name", "kind", "dtype"),
    [
        ("debiased", "asymmetric", np.float32),
        ("debiased", (6, 5), np.float32),
        ("ibp", "stream", np.float32),
        ("doubly", (4, 1, 3), np.float64),
        ("debiased", "dense", np.float64),
        ("ibp", (40,), np.float32),
        ("doubly", "dense", np.float32),
    ],
    indirect=["dtype"],
    ids=str,
)
def test_matches_the_reference(name, kind, dtype, rng):
    (method, expected), (geometry, C) = METHODS[name], geometry_and_cost(kind, rng)
    measures = sparse_measures(rng, geometry.weight_shapes[1])
    tol = 1e-4 if dtype == np.float32 else 1e-10
    solution = None
    for weights in ([1.0, 3, 6], [1.0, 0, 0]):  # the second from a warm start
        solution = otx.barycenter(
            geometry,
            *cast((measures, np.array(weights)), dtype),
            epsilon=0.04,
            method=method,
            tol=tol,
            init=solution,
        )
        assert solution.masses.shape == measures.shape[1:] and solution.masses.dtype == dtype
        assert distance(solution.masses, expected(C, measures, weights, epsilon=0.04)) < 20 * tol
    plan = reference.sinkhorn(C, solution.masses, measures[1] / measures[1].sum(), epsilon=0.04).P
    assert distance(solution.plans[1].dense(), plan) < 20 * tol


LINE = np.linspace(-4, 4, 161)
MEANS, VARIANCES, WEIGHTS = np.array([-1.0, 0.8]), np.array([0.12, 0.3]), np.array([0.4, 0.6])


@pytest.mark.parametrize(
    ("method", "law", "options", "accuracy"),
    [
        (otx.IBP(), lambda S, e: 2 * S - e, {}, 1e-5),
        (otx.DoublyEntropic(tau=0.03), lambda S, e: 2 * S + e - 0.03, {}, 1e-5),
        (otx.DoublyEntropic(tau=0), lambda S, e: 2 * S + e, {"tol": 1e-5}, 1e-3),
        (otx.Debiased(smoothing=0), lambda S, e: np.hypot(e, 2 * S), {}, 1e-5),
        (otx.Debiased(), lambda S, e: np.hypot(e, 2 * S) - 0.02 * e, {}, 1e-5),
    ],
    ids=["blurred", "doubly entropic", "shrunken", "debiased", "smoothed"],
)
def test_gaussian_variance_laws(method, law, options, accuracy, x64):
    measures = np.exp(-((LINE - MEANS[:, None]) ** 2) / (2 * VARIANCES[:, None]))
    options = {"tol": 1e-7} | options
    masses = otx.barycenter(
        otx.Grid(161, spacing=0.05), measures, WEIGHTS, epsilon=0.1, method=method, **options
    ).masses
    variance = brentq(lambda S: WEIGHTS @ np.sqrt(0.05**2 + 4 * VARIANCES * S) - law(S, 0.05), 0.01, 2)
    mean = masses @ LINE
    assert mean == pytest.approx(WEIGHTS @ MEANS, abs=accuracy)
    assert masses @ (LINE - mean) ** 2 == pytest.approx(variance, abs=accuracy)


def test_no_smoothing_gives_the_published_iterates(x64):
    images = np.float64(digits()[1500:1504, ::2, ::2])
    solution = otx.barycenter(
        otx.Grid((14, 14)), images, epsilon=0.02, method=otx.Debiased(smoothing=0), tol=0, max_steps=20
    )
    expected = reference.debiased(
        reference.grid_cost((14, 14)), images, np.ones(4), epsilon=0.02, smoothing=0, steps=21
    )
    assert distance(solution.masses, expected) < 1e-10


@pytest.mark.parametrize("tau", [0.01, 0.2])
def test_damped_steps_ascend_as_the_paper_proves(tau, x64, rng):
    """Proposition 1 and Theorem 1 of Vaskevicius and Chizat."""
    grid, measures, epsilon = otx.Grid(12), rng.random((2, 12)) ** 4, 0.05
    measures /= measures.sum(1, keepdims=True)

    def advance(init, steps=1):
        method = otx.DoublyEntropic(tau=tau, accelerate=False)
        return otx.barycenter(
            grid,
            measures,
            WEIGHTS,
            epsilon=epsilon,
            method=method,
            tol=0,
            max_steps=steps,
            init=init,
            adjoint=otx.Unrolled(),
        )

    best = otx.barycenter(
        grid, measures, WEIGHTS, epsilon=epsilon, method=otx.DoublyEntropic(tau=tau), tol=1e-11
    ).value
    solution = advance(None)
    for t in range(1, 25):
        kls = [
            reference.kl(nu, np.asarray(plan.marginals()[1]))
            for nu, plan in zip(measures, solution.plans, strict=True)
        ]
        following = advance(solution)
        assert following.value - solution.value >= min(tau, epsilon) * (WEIGHTS @ kls) - 1e-14
        assert -1e-14 <= best - solution.value <= 2 / min(tau, epsilon) / t
        solution = following


def test_undamped_steps_fail_below_half_epsilon():
    measures = np.exp(-(LINE**2) / 2)[None]

    @jax.jit
    def solve(tau, damping):
        method = otx.DoublyEntropic(tau=tau, damping=damping, accelerate=False)
        return otx.barycenter(
            otx.Grid(161, spacing=0.05), measures, epsilon=0.2, method=method, max_steps=500
        )

    assert solve(0.08, 1.0).error > 0.1
    assert solve(0.08, 0.4).converged and solve(0.12, 1.0).converged


def test_supports_of_their_own_and_a_reference(rng):
    x, prior = rng.random((20, 2)), rng.random(20) * (np.arange(20) > 2)
    ys, measures = [rng.random((m, 2)) for m in (5, 9)], [rng.random(m) for m in (5, 9)]
    method = otx.DoublyEntropic(tau=0.01, reference=prior)
    solution = otx.barycenter(
        [otx.PointCloud(x, y) for y in ys], measures, WEIGHTS, epsilon=0.05, method=method, tol=1e-4
    )
    costs = [reference.power_cost(x, y) for y in ys]
    expected = reference.doubly_entropic(costs, measures, WEIGHTS, epsilon=0.05, tau=0.01, prior=prior)
    assert distance(solution.masses, expected) < 1e-3 and (solution.masses[:3] == 0).all()
    assert distance(solution.plans[0].marginals()[1], measures[0] / measures[0].sum()) < 2e-4


def test_forbidden_pairs_keep_the_barycenter_where_all_can_reach():
    C = reference.grid_cost((9,))
    C[C > 0.3] = np.inf
    measures = np.eye(9)[[1, 7]]
    masses = otx.barycenter(otx.CostMatrix(C), measures, epsilon=0.05, method=otx.IBP()).masses
    weights = np.exp(-(C[:, 1] + C[:, 7]) / 0.1)
    assert distance(masses, weights / weights.sum()) < 1e-5


def test_two_spikes():
    spikes = np.zeros((2, 21, 21), np.uint8)
    spikes[0, 2, 4] = spikes[1, 12, 14] = 255
    sharp, blurred = (
        otx.barycenter(otx.Grid((21, 21)), spikes, [0.3, 0.7], epsilon=0.02, method=m).masses
        for m in (otx.Debiased(), otx.IBP())
    )
    assert sharp.argmax() == blurred.argmax() == 9 * 21 + 11
    assert sharp.max() > 5 * blurred.max()


@pytest.mark.parametrize("method", [otx.IBP(), otx.Debiased()], ids=["ibp", "debiased"])
def test_float32_at_small_epsilon_is_near_the_float64_limit(method):
    images = np.pad(digits()[[0, 600, 1700]], ((0, 0), (0, 36), (0, 0)))
    images[1] = np.roll(images[1], 30, axis=0)
    solution = otx.barycenter(otx.Grid((64, 28)), images, epsilon=2e-4, method=method)
    with jax.enable_x64(True):
        limit = otx.barycenter(
            otx.Grid((64, 28)), np.float64(images), epsilon=2e-4, method=method, tol=1e-6
        ).masses
        assert distance(np.asarray(solution.masses), np.asarray(limit)) < 1e-2


@pytest.mark.parametrize(
    "rate", [1e-3, 0.02, 0.4, 30.0], ids=["product", "wide tiles", "narrow tiles", "terms"]
)
def test_every_method_of_a_grid_axis_is_exact(rate, rng):
    h = 300 * rate * np.sin(np.arange(100) / 9)[:, None] * rng.normal(size=5)
    h[rng.random(h.shape) < 0.5] = -np.inf
    h[:, 0], h[10:, 1] = -np.inf, -np.inf
    expected = -np.stack(
        [reference.softmin(rate * reference.grid_cost((100,), 1), line, 1, 1) for line in h.T], axis=1
    )
    actual = jax.jit(axis.log_sum, static_argnums=2)(jnp.asarray(h), jnp.float32(rate), 2)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-3 * rate + 1e-5)


@given(st.integers(0, 2**32 - 1), st.permutations(range(3)))
def test_the_order_and_masses_of_the_inputs_do_not_matter(seed, order):
    rng = np.random.default_rng(seed)
    measures, weights = sparse_measures(rng, (6, 5)), rng.random(3)

    def solve(measures, weights):
        return otx.barycenter(otx.Grid((6, 5)), measures, weights, epsilon=0.04, tol=1e-4).masses

    changed = solve(measures[order][:, ::-1] * rng.uniform(0.1, 99, (3, 1, 1)), 7 * weights[order])
    assert distance(changed[::-1], solve(measures, weights)) < 2e-3


def test_invalid_input_raises_or_spoils_one_batch_element(rng):
    measures = sparse_measures(rng, (6, 5))

    def solve(weights):
        return otx.barycenter(otx.Grid((6, 5)), measures, weights, epsilon=0.04)

    with pytest.raises(ValueError, match="`weights` has negative"):
        solve([1.0, -1, 1])
    batch = jax.vmap(solve)(jnp.array([[1.0, 2, 3], [1, -1, 1]]))
    assert batch.status.tolist() == [otx.Status.CONVERGED, otx.Status.INVALID_INPUT]
    assert np.isnan(batch.masses[1]).all() and distance(batch.masses[0], solve([1.0, 2, 3]).masses) < 1e-2
    assert distance(batch.plans[2].marginals()[0][0], batch.masses[0]) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": np.ones(5)}, "`measures` must have shape"),
        ({"weights": [1.0]}, "`weights` must have shape"),
        ({"method": "debiased"}, "`method` must be"),
        ({"method": otx.Debiased(smoothing=0), "adjoint": otx.Implicit()}, "smoothing > 0"),
        ({"method": otx.DoublyEntropic(reference=np.ones(3))}, "`reference` has shape"),
        ({"geometry": otx.CostMatrix(np.ones((4, 5)))}, "self_costs"),
        ({"geometry": [otx.Grid(5)] * 2}, "point clouds"),
        ({"init": np.ones(5)}, "`init` must be"),
    ],
)
def test_a_malformed_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        otx.barycenter(**{"geometry": otx.Grid(5), "measures": np.ones((2, 5)), "epsilon": 0.1} | options)


@pytest.mark.parametrize("epsilon", [0.03, 3])
def test_a_wide_kernel_stops_near_the_debiased_limit(epsilon):
    t, weights = np.linspace(0, 1, 24), [0.2, 0.3, 0.5]
    C, spikes = (t[:, None] - t - 0.1) ** 2, np.eye(24)[[5, 9, 14]] + 0.43 * np.eye(24)[[7, 15, 11]]
    solution = otx.barycenter(otx.CostMatrix(C), spikes, weights, epsilon=epsilon)
    limit = reference.debiased(C, spikes, weights, epsilon=epsilon, smoothing=0.01)
    assert solution.converged
    assert np.abs(solution.masses - limit).sum() < 0.015
