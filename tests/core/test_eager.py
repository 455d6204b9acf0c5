"""Calls outside jit: they share programs between sizes, and the padding never shows."""

import contextlib
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, small_digits
from hypothesis import given
from hypothesis import strategies as st

import ot_jax as otx
from ot_jax.core.eager import size_classes
from ot_jax.geometry.base import padded_shape

SIZES = (33, 50), (64, 37), (41, 41), (3, 60)


def measures(n, m):
    """Digits as points in 16 dimensions, with unequal weights."""
    rng, points = np.random.default_rng(n), small_digits(4).reshape(-1, 16) / 255
    x, y = np.split(points[rng.choice(len(points), n + m, replace=False)], [n])
    return x, y, np.float32(reference.weights(rng, n)), np.float32(reference.weights(rng, m))


def entropic_plan(C, a, b, epsilon):
    K, v = np.exp(-np.float64(C) / epsilon), np.ones(len(b))
    for _ in range(2000):
        u = a / (K @ v)
        v = b / (u @ K)
    return u[:, None] * K * v


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    names = []
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        yield names
    names += [text.split()[1] for text in caplog.messages if text.startswith("Compiling")]


@given(st.integers(1, 5000), st.integers(1, 5000), st.sampled_from([1, 64, 10**4, np.inf]))
def test_a_size_class_holds_its_problem_and_wastes_little(n, m, work):
    shape = size_classes((n, m), work, ())
    assert (shape is None) == (max(n, m) > 4096)
    if shape is not None:
        assert shape[0] >= n and shape[1] >= m
        assert shape[0] * shape[1] * work <= 2**22 or (shape[0] <= 1.25 * n and shape[1] <= 1.25 * m)


@pytest.mark.parametrize(
    ("n", "m", "d", "cost", "padded"),
    [
        (130, 250, 784, "sqeuclidean", (256, 256)),
        (3, 2, 800_000, "sqeuclidean", (3, 2)),
        (200, 3, 12_288, "l1", (224, 3)),
        (4000, 2, 64, "l1", (4096, 2)),
        (70, 9, 2, lambda x, y: x @ y, (80, 10)),
    ],
)
def test_costly_pairs_are_hardly_padded(n, m, d, cost, padded):
    assert padded_shape(otx.PointCloud(np.zeros((n, d), "f4"), np.zeros((m, d), "f4"), cost=cost)) == padded


@pytest.mark.parametrize("kind", ["cloud", "matrix"])
def test_new_sizes_compile_no_solver_and_are_right(kind, caplog):
    key = jax.random.key(0)
    for n, m in SIZES:
        x, y, a, b = measures(n, m)
        C = reference.power_cost(x, y)
        with compilations(caplog) as names:
            geometry = otx.PointCloud(x, y) if kind == "cloud" else otx.CostMatrix(C)
            mean, solution = geometry.mean_cost(a, b), otx.sinkhorn(geometry, a, b, epsilon=0.05, tol=1e-5)
            plan, again = solution.plan, otx.sinkhorn(geometry, a, b, epsilon=0.05, init=solution)
            dense, applied, transposed, cost = (
                plan.dense(),
                plan.apply(y),
                plan.T.apply(x),
                solution.transport_cost,
            )
            mapped, marginals, rounded = plan.barycentric_map(y), plan.marginals(), plan.rounded().T.dense()
            rows, columns = plan.sample(key, 300)
        # JAX compiles a copy and a transpose of each new shape, in milliseconds.
        assert set(names) <= {"jit(stage)", "jit(transpose)"} or (n, m) == SIZES[0]
        P = entropic_plan(C, a, b, 0.05)
        assert (
            solution.converged and again.steps == 1 and (solution.f.shape, solution.g.shape) == ((n,), (m,))
        )
        assert rows.max() < n and columns.max() < m
        found = mean, dense, applied, transposed, cost, mapped, *marginals, rounded
        expected = a @ C @ b, P, P @ y, P.T @ x, (C * P).sum(), P @ y / a[:, None], a, b, P.T
        for pair in zip(found, expected, strict=True):
            assert_close(*pair, 1e-3)


def test_the_log_of_compilations_sees_one(caplog):
    with compilations(caplog) as names:
        jax.jit(lambda x: x + 1)(np.float32(1))
    assert len(names) == 1


def test_divergences_and_their_gradients_share_a_solver(caplog):
    def loss(x, y, a, b):
        return otx.sinkhorn_divergence(otx.PointCloud(x, y), a, b, epsilon=0.1).value

    for k, (n, m) in enumerate(SIZES):
        x, y, a, b = measures(n, m)
        with compilations(caplog) as names:
            gradient = jax.grad(loss)(x, y, a, b)
        assert k == 0 or not any("divergence" in name for name in names)
        P, Q = (entropic_plan(reference.power_cost(x, z), a, w, 0.1) for z, w in ((y, b), (x, a)))
        assert_close(gradient, 2 * (Q @ x - P @ y), 1e-2)


def test_a_padded_solution_has_the_leaves_of_an_unpadded_one():
    x, y, a, b = measures(33, 50)
    for solver in (otx.sinkhorn, otx.sinkhorn_divergence, otx.transport):

        def solve(x, solver=solver):
            return solver(otx.PointCloud(x, y), a, b, epsilon=0.05)

        found, traced = jax.eval_shape(lambda s: s, solve(x)), jax.eval_shape(solve, x)
        assert jax.tree.flatten(found) == jax.tree.flatten(traced)


def test_certificates_hold_for_the_callers_own_problem():
    for n, m in SIZES:
        x, y, a, b = measures(n, m)
        C, solution = reference.power_cost(x, y), otx.transport(otx.PointCloud(x, y), a, b)
        assert solution.converged and solution.lower_bound <= reference.exact(C, a, b) <= solution.upper_bound
        assert (np.float64(solution.f)[:, None] + np.float64(solution.g) <= C).all()
        assert_close(solution.plan.dense().sum(0), b, 1e-5)


def test_constants_under_jit_are_not_taken_for_a_call_outside_it():
    x, y = jnp.array([0.0, 1.0]), jnp.array([0.5, 1.5])
    cloud = otx.PointCloud(x, y)
    assert_close(jax.jit(lambda: otx.sinkhorn(cloud, epsilon=0.01).plan.apply(y))(), y / 2, 1e-3)


def test_results_stay_on_the_device_of_the_inputs():
    x, y, a, b = jax.device_put(measures(33, 50), jax.devices("cpu")[2])
    solution = otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=0.05)
    assert solution.f.devices() == solution.plan.dense().devices() == x.devices()


def test_warm_starts_cross_between_padded_and_unpadded_solves():
    def solve(geometry, init=None):
        return otx.sinkhorn_divergence(geometry, *images, epsilon=0.05, init=init)

    images, grid = [x.ravel() / x.sum() for x in small_digits(7)[[0, 600]]], otx.Grid((7, 7))
    cloud = otx.PointCloud(grid.points)
    on_grid, jitted, eager = solve(grid), jax.jit(solve)(cloud), solve(cloud)
    assert float(solve(cloud, on_grid).value) == pytest.approx(float(on_grid.value), rel=1e-2)
    assert solve(cloud, jitted).self_b.steps == jax.jit(solve)(cloud, eager).self_b.steps == 0


def test_new_points_and_draws_never_show_the_padding():
    x, y, a, b = measures(33, 50)
    solution = otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=0.05)
    for new in (x[:5], np.tile(x, (9, 1))):
        K = b * np.exp((np.float64(solution.g) - reference.power_cost(new, y)) / 0.05)
        assert_close(solution.entropic_map(new), K @ y / K.sum(1, keepdims=True), 1e-4)
    invalid = jax.tree.map(lambda x: x * np.nan, solution.plan)
    assert [int(index.max()) for index in invalid.sample(jax.random.key(0), 300)] == [33, 50]


def test_numpy_points_are_copied_and_compile_nothing(caplog):
    x = np.zeros((1237, 16), "f4")
    with compilations(caplog) as names:
        cloud = otx.PointCloud(x)
    x += 1
    assert not names and not np.asarray(cloud.x).any()
