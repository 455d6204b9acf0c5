"""The solvers on the line against SciPy's LP and SLSQP solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, measure
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import wasserstein_distance

import ot_jax as otx
from ot_jax.solvers.line import measures, staircase


def smooth(rng, dtype, *sizes):
    return [
        (rng.normal(size=n).astype(dtype), ((1 + k / 2) * reference.weights(rng, n)).astype(dtype))
        for k, n in enumerate(sizes)
    ]


def multimarginal(points, weights, p):
    def cost(x):
        found = minimize_scalar(
            lambda y: weights @ np.abs(x - y) ** p, bounds=(-9, 9), options={"xatol": 1e-12}
        )
        return min(found.fun, *(weights @ np.abs(x - y) ** p for y in x))

    return np.apply_along_axis(cost, 0, np.float64(np.meshgrid(*points, indexing="ij")))


@pytest.mark.parametrize("p", [2, 1, 1.5])
@given(st.integers(0, 2**31))
def test_balanced_transport_is_the_linear_programs(p, seed):
    rng = np.random.default_rng(seed)
    (x, a), (y, b) = measure(rng, 9, 2), measure(rng, 6, 2)
    solution, C = otx.transport_1d(x, y, a, b, p=p), reference.power_cost(x, y, p)
    P, optimum = np.asarray(solution.plan.dense()), reference.exact(C, a, b)
    assert solution.converged and (solution.f[:, None] + solution.g - C).max() < 1e-5
    assert np.allclose(
        [solution.value, solution.lower_bound, (P * C).sum(), a @ solution.f + b @ solution.g],
        optimum,
        atol=1e-5,
    )
    assert P.min() >= 0 and np.allclose(P.sum(1), a) and np.allclose(P.sum(0), b)
    assert np.allclose(solution.plan.T.apply(x), x @ P, atol=1e-6)


def test_order_ties_padding_and_single_points():
    x = np.float32([3, 0, 2, 1])
    solution = otx.transport_1d(x, np.sort(x) + 0.3)
    assert_close(solution.value, 0.09, 1e-5)
    assert_close(solution.plan.barycentric_map()[:, 0], x + 0.3, 1e-6)
    w = np.float32([0.5, 0.5, 0, 0])
    padded = otx.transport_1d(np.float32([1000, 1001, 0, 0]), np.float32([1000.25, 1001.25, 0, 5e3]), w, w)
    assert padded.lower_bound == padded.upper_bound == 1 / 16
    assert otx.transport_1d([1.0], [0.0, 3.0]).value == 2.5


def test_float32_keeps_the_small_weights_of_many_points(rng):
    (x, a), (y, b) = smooth(rng, np.float32, 200_000, 150_000)
    solution = otx.transport_1d(x, y + 1, a, b / 1.5, p=1)
    assert_close(solution.value, wasserstein_distance(x, y + 1, a, b), 1e-5)
    assert np.abs(solution.plan.marginals()[0] - a).sum() < 1e-6


@pytest.mark.parametrize(
    ("step", "penalty"),
    [("line_search", "kl"), ("line_search", "berg"), ("pairwise", "kl"), ("fixed", "berg")],
)
def test_unbalanced_bounds_bracket_a_convex_solvers_optimum(step, penalty, rng):
    for rho in (0.5, (0.3, 4.0), (np.inf, 1.0), 1e3):
        (x, a), (y, b) = measure(rng, 7), measure(rng, 5, 1.5)
        C, sides = reference.power_cost(x, y), np.broadcast_to(rho, 2)
        solution = otx.transport_1d(
            x, y, a, b, rho=rho, penalty=penalty, tol=1e-3, method=otx.FrankWolfe(step=step, atoms=8)
        )
        optimum, P = reference.relaxed(C, (a, b), sides, penalty), np.float64(solution.plan.dense())
        assert (
            solution.lower_bound <= optimum * (1 + 1e-6)
            and optimum * (1 - 1e-6) <= solution.upper_bound <= optimum * 1.001
        )
        assert (solution.f[:, None] + solution.g - C).max() < 1e-5 * max(10, np.abs(solution.f).max())
        first, second = (reference.penalty_terms(penalty, side)[0] for side in sides)
        assert_close(solution.value, (P * C).sum() + first(P.sum(1), a) + second(P.sum(0), b), 2e-5)


@pytest.mark.parametrize(("rho", "penalty"), [(None, "kl"), (0.7, "kl"), (2.0, "berg")])
def test_derivatives_match_finite_differences(rho, penalty, x64, rng):
    (x, a), (y, b) = smooth(rng, np.float64, 7, 6)
    dx, da, W = rng.normal(size=7), np.diff(a, append=a[0]), rng.normal(size=(7, 6))
    options = {"penalty": penalty, "tol": 1e-13, "method": otx.FrankWolfe(step="pairwise")}

    @jax.jit
    def run(t):
        solution = otx.transport_1d(
            x + t * dx, y, (a + t * da) * (1.5 if rho is None else 1), b, rho=rho and rho + t, **options
        )
        return jnp.stack([solution.value, (W * solution.plan.dense()).sum(), solution.f[0]])

    assert_close(jax.jit(jax.jacrev(run))(0.0), reference.slope(run, 1e-3), 1e-3)
    second = reference.slope(lambda s: reference.slope(lambda t: run(s + t)[0], 1e-3), 1e-3)
    assert_close(jax.jit(jax.hessian(lambda t: run(t)[0]))(0.0), second, 1e-3)


@pytest.mark.parametrize(
    ("p", "rho"),
    [(2, None), (2, 1.0), (1, None), (1.5, None), (3, 2.0), (1, 0.5)],
)
def test_the_barycenter_solves_the_multimarginal_problem(p, rho, rng):
    for w in (np.float32([0.25, 0.25, 0.5]), np.float32([0, 0.375, 0.625])):
        points, masses = zip(*(measure(rng, n, n / 4) for n in (4, 3, 5)), strict=True)
        solution, C = otx.barycenter_1d(points, masses, w, p=p, rho=rho), multimarginal(points, w, p)
        masses = masses if rho else [a / a.sum() for a in masses]
        assert (sum(np.ix_(*solution.f)) - C).max() < 2e-5
        assert (np.diff(solution.points) >= -1e-6).all()
        first = int(w[0] == 0)  # a measure of weight zero has no part in the objective
        optimum = reference.relaxed(C[(0,) * first], masses[first:], [(rho or np.inf) * x for x in w[first:]])
        assert solution.lower_bound - 1e-5 <= optimum <= solution.upper_bound + 1e-5 <= 1.001 * optimum + 2e-5
        objective = 0
        for weight, x, a, index in zip(w, points, masses, solution.indices, strict=True):
            marginal = np.bincount(index, solution.masses, len(x))
            objective += weight * (
                np.abs(solution.points - x[index]) ** p @ solution.masses
                + (rho or 0) * reference.kl(marginal, a)
            )
            assert rho or np.allclose(marginal, a, atol=1e-6)
        assert_close(solution.value, objective, 1e-4)


@pytest.mark.parametrize(("penalty", "sizes"), [("kl", (4, 3, 5)), ("berg", (4, 3, 5)), ("berg", (6, 5))])
def test_a_barycenter_with_a_rho_for_each_measure(penalty, sizes, rng):
    w, rho = np.float32([0.25, 0.5, 0.25][: len(sizes)]), np.float32([0.4, 2.0, 9.0][: len(sizes)])
    w /= w.sum()

    @jax.jit
    @functools.partial(jax.jacfwd, has_aux=True)
    def run(t, points, masses):
        moved = [points[0] * (1 + t), *points[1:]], [masses[0] * (1 + t), *masses[1:]], w
        solution = otx.barycenter_1d(*moved, rho=rho + t, penalty=penalty, tol=1e-4)
        return jnp.stack([solution.value, solution.masses.sum()]), solution

    def optimum(t, more=0.0):
        """`more` is added to every cost, so the derivative in it is the barycenter's mass."""
        C = multimarginal([np.float64(points[0]) * (1 + t), *points[1:]], w, 2) + more
        return reference.relaxed(
            C, [np.float64(masses[0]) * (1 + t), *masses[1:]], w * (np.float64(rho) + t), penalty
        )

    for _ in range(2):
        points, masses = zip(*smooth(rng, np.float32, *sizes), strict=True)
        slopes, solution = run(np.float32(0), points, masses)
        assert solution.converged and solution.lower_bound - 1e-6 <= optimum(0) <= solution.upper_bound + 1e-6
        assert (sum(np.ix_(*solution.f)) - multimarginal(points, w, 2)).max() < 2e-5
        mass = lambda t: reference.slope(functools.partial(optimum, t), 1e-3)  # noqa: E731
        assert_close(solution.masses.sum(), mass(0), 5e-3)
        assert_close(slopes[0], reference.slope(optimum), 0.01)
        assert_close(slopes[1], reference.slope(mass, 1e-2), 0.05)


@pytest.mark.parametrize(("p", "rho"), [(2, None), (3, None), (1.5, 1.0)])
def test_the_barycenters_derivatives(p, rho, x64, rng):
    (points, masses), method = (
        zip(*smooth(rng, np.float64, 4, 3, 5), strict=True),
        otx.FrankWolfe(step="pairwise"),
    )

    @jax.jit
    def run(t):
        moved = (
            [points[0] * (1 + t), *points[1:]],
            [masses[0] + t * np.arange(4) / 9, *masses[1:]],
            [1 + t, 2, 3],
        )
        solution = otx.barycenter_1d(*moved, p=p, rho=rho and rho + t, tol=1e-13, method=method)
        return jnp.stack([solution.value, solution.points**2 @ solution.masses, jnp.ptp(solution.f[1])])

    for found, expected in zip(jax.jit(jax.jacrev(run))(0.0), reference.slope(run, 1e-3), strict=True):
        assert_close(found, expected, 1e-5 if rho is None else 1e-3)
    slope = jax.jit(jax.grad(lambda t: run(t)[0]))
    assert_close(slope(0.0), reference.slope(lambda t: run(t)[0]), 1e-5)
    assert_close(jax.jit(jax.jacfwd(slope))(0.0), reference.slope(slope, 1e-3), 1e-3)


@pytest.mark.parametrize("rho", [None, 2.0])
def test_sliced_transport_is_the_mean_over_lines(rho, rng):
    x, y, lines = (np.float32(rng.normal(size=(n, 3))) for n in (6, 5, 4))
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)

    def expected(x):
        masses, rhos = (np.full(6, 1 / 6), np.full(5, 1 / 5)), [rho or np.inf] * 2
        return np.mean(
            [reference.relaxed(reference.power_cost(x @ u, y @ u), masses, rhos) for u in np.float64(lines)]
        )

    value, gradient = jax.jit(
        jax.value_and_grad(
            lambda x: otx.sliced_transport(x, y, directions=3 * lines, rho=rho, tol=1e-5).value
        )
    )(x)
    assert_close(value, expected(x), 2e-5)
    assert_close(
        (gradient * x).sum(), reference.slope(lambda t: expected(np.float64(x) * (1 + t)), 1e-3), 3e-3
    )


def test_random_lines_measure_a_translation(rng):
    x = np.float32(rng.normal(size=(20, 4)))
    assert_close(otx.sliced_transport(x, x + 1, key=jax.random.key(0), directions=4000).value, 1.0, 0.05)


def test_a_warm_start_saves_steps_and_stays_valid(rng):
    (x, a), (y, b) = smooth(rng, np.float32, 50, 40)
    cold = otx.transport_1d(x, y, a, b, rho=0.2)
    assert otx.transport_1d(x, y, a, b, rho=0.2, init=cold).steps < cold.steps
    moved = otx.transport_1d(x / 2, y, a, b, rho=0.2, init=cold)
    assert (moved.f[:, None] + moved.g - reference.power_cost(x / 2, y)).max() < 1e-5


@pytest.mark.parametrize(
    ("p", "penalty"),
    [(2, "kl"), (1, "kl"), (1.5, "berg")],
)
def test_the_start_from_bins_is_feasible_and_nearly_optimal(p, penalty, rng):
    n, m, rho = 2500, 2000, 30.0
    a, b = (np.float32(reference.weights(rng, k) * (rng.random(k) < 0.9)) for k in (n, m))
    clusters = [rng.integers(0, 6, k) * gap + 0.2 * rng.normal(size=k) for k, gap in ((n, 3), (m, 2.5))]
    ties = rng.integers(0, 9, n), rng.integers(2, 12, m)
    for points in (clusters, ties, (rng.normal(size=n) + 1000, 2 * rng.normal(size=m) + 1001)):
        x, y = map(np.float32, points)
        solution = otx.transport_1d(x, y, a, b, p=p, rho=rho, penalty=penalty, tol=1e-3, history=True)
        f, g, P = (np.float64(u) for u in (solution.f, solution.g, solution.plan.dense()))
        C, (divergence, ratio) = reference.power_cost(x, y, p), reference.penalty_terms(penalty, rho)
        assert solution.history[0] <= 1e-3 and (f[:, None] + g - C).max() < 1e-6 * C.max()
        assert_close(
            solution.upper_bound, (P * C).sum() + divergence(P.sum(1), a) + divergence(P.sum(0), b), 1e-4
        )
        dual = sum((w * ratio(u)) @ u + divergence(w * ratio(u), w) for w, u in ((a, f), (b, g)))
        assert_close(solution.lower_bound, dual, 1e-4)


@pytest.mark.parametrize("solver", ["transport", "barycenter"])
def test_derivatives_of_the_masses_of_many_points_at_the_default_tol(solver, rng):
    x, y = np.float32(rng.normal(size=(2, 1500)) + np.array([[0], [1]]))

    def moment(t, rho):
        if solver == "transport":
            return otx.transport_1d(x + t, y, rho=rho).plan.marginals()[0] @ np.tanh(x)
        solution = otx.barycenter_1d([x + t, y, y[::2] + 1], rho=rho)
        return solution.masses @ jnp.tanh(solution.points)

    run = jax.jit(jax.value_and_grad(moment))
    for rho in (10.0, 1.0, 0.3):
        assert_close(run(0.0, rho)[1], (run(0.05, rho)[0] - run(-0.05, rho)[0]) / 0.1, 0.1)


def test_many_points_under_vmap_and_in_the_accelerators_forms(monkeypatch, rng):
    x, y = np.float32(rng.normal(size=(2, 2100)))
    batch = np.stack([x + 1, x * np.nan, 2 * x])

    def run():
        jax.clear_caches()
        solve = jax.value_and_grad(
            lambda x: (lambda s: (s.value, s.status))(otx.transport_1d(x, y, rho=1.0)), has_aux=True
        )
        (values, status), gradients = jax.jit(jax.vmap(solve))(batch)
        assert status.tolist() == [0, otx.Status.INVALID_INPUT, 0] and np.isnan(values[1])
        return values[::2], (gradients * batch).sum(1)[::2]

    loops = run()
    for module in (measures, staircase):
        monkeypatch.setattr(module, "scalar_loops", lambda: False)
    parallel = run()
    jax.clear_caches()
    assert_close(parallel[0], loops[0], 2e-4)
    assert_close(parallel[1], loops[1], 1e-2)


def test_conjugate_steps_beat_plain_ones(rng):
    points = [
        np.float32(rng.choice(means, 200) + 0.05 * rng.normal(size=200)) for means in ([0, 1], [0, 0, 1])
    ]
    fast = otx.barycenter_1d(points, rho=0.1, max_steps=500)
    plain = otx.barycenter_1d(points, rho=0.1, tol=0, max_steps=500, method=otx.FrankWolfe(refine=False))
    assert fast.converged and plain.error > 3 * fast.error
    assert plain.lower_bound <= fast.upper_bound and fast.lower_bound <= plain.upper_bound


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: otx.transport_1d(np.ones((3, 2)), [1.0]), "`x`"),
        (lambda: otx.transport_1d([0.0], [1.0], p=0.5), "`p`"),
        (lambda: otx.FrankWolfe(step="away"), "`step`"),
        (lambda: otx.barycenter_1d([[0.0], [1.0]], [[1.0]]), "`masses`"),
        (lambda: otx.barycenter_1d([[0.0], [1.0]], None, [1.0]), "`weights`"),
        (lambda: otx.sliced_transport([[0.0]], [[1.0]]), "`key`"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
