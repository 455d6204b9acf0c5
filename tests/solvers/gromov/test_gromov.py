"""Gromov-Wasserstein in float32 on iris flowers and digits, against plain NumPy steps in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_gromov as expected
from cases import assert_close, digits, temporaries
from hypothesis import given
from hypothesis import strategies as st
from reference import power_cost
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris

import ot_jax as otx

RNG, IRIS = np.random.default_rng(0), np.float32(load_iris().data)
X, Y, U, V = IRIS[::6, :3], IRIS[3::7, 2:], IRIS[::6, 3:], IRIS[3::7, :1] - 4
A, B = (np.float32(reference.weights(RNG, len(z))) for z in (X, Y))
DX, DA, PROBE = (np.float32(RNG.normal(size=shape)) for shape in (X.shape, A.shape, (len(X), len(Y))))
SKEW = [np.float32(RNG.uniform(0.5, 1.5, (len(z),) * 2)) for z in (X, Y)]

# For each kind of space, its geometries and its matrices.
SPACES = {
    "clouds": (
        lambda x: (otx.PointCloud(x), otx.PointCloud(Y)),
        lambda x: (power_cost(x, x), power_cost(Y, Y)),
    ),
    "mixed": (
        lambda x: (otx.PointCloud(3 * x, cost="euclidean"), otx.PointCloud(Y)),
        lambda x: (3 * cdist(x, x), power_cost(Y, Y)),
    ),
    "asymmetric": (
        lambda x: (
            otx.CostMatrix(((x[:, None] - x) ** 2).sum(2) * SKEW[0]),
            otx.CostMatrix(np.float32(power_cost(Y, Y)) * SKEW[1]),
        ),
        lambda x: (power_cost(x, x) * SKEW[0], power_cost(Y, Y) * SKEW[1]),
    ),
}


def stroke(index, n, rng):
    """n points, drawn from a digit's ink."""
    ink = np.float64(digits()[index].ravel())
    pixels = rng.choice(ink.size, n, p=ink / ink.sum())
    return np.float32(np.c_[pixels // 28, pixels % 28] + rng.random((n, 2))) / 8


@pytest.mark.parametrize(
    ("kind", "fused", "rho", "masses"),
    [
        ("clouds", True, None, (2, 2)),
        ("asymmetric", False, None, (1, 1)),
        ("clouds", False, (30.0, 30.0), (1, 1.5)),
        ("mixed", True, (20.0, np.inf), (1, 1.5)),
    ],
    ids=["fused", "asymmetric", "unbalanced", "semi-relaxed"],
)
def test_results_and_their_derivatives(kind, fused, rho, masses):
    """In the points, the weights, epsilon, alpha and rho."""

    def arguments(t, exp):
        a = A * exp(t[1] * DA)
        a = a * masses[0] / (a.sum() if rho is None else 1)
        prices = rho and tuple(r * (1 + t[4]) if r < np.inf else r for r in rho)
        return X + t[0] * DX, a, B * np.float32(masses[1]), 2 * (1 + t[2]), 0.6 * (1 + t[3]), prices

    def run(t):
        x, a, b, epsilon, alpha, prices = arguments(t, jnp.exp)
        cross = otx.PointCloud(U + t[0], V) if fused else None
        s = otx.gromov_wasserstein(
            *SPACES[kind][0](x), a, b, epsilon=epsilon, cross=cross, alpha=alpha, rho=prices
        )
        return jnp.stack([s.value, s.distortion, (s.plan.dense() * PROBE).sum()]), s

    def exact(t, start):
        x, a, b, epsilon, alpha, prices = arguments(t, np.exp)
        M = power_cost(U + t[0], V) if fused else 0.0
        problem = expected.Problem(*SPACES[kind][1](x), a, np.float64(b), epsilon, M, alpha, prices)
        P = expected.solve(problem, start, 1e-8, 0.8)
        return np.array(
            [expected.value(problem, P), expected.four_index_sum(*problem[:2], P), (P * PROBE).sum()]
        ), P

    slopes, solution = jax.jit(jax.jacrev(run, has_aux=True))(np.zeros(5, "f4"))
    found = np.asarray(solution.plan.dense())
    values, P = exact(np.zeros(5), found)
    assert solution.converged and np.abs(found - P).sum() < 3e-3
    assert_close(solution.value, values[0], 1e-5)
    assert_close(solution.distortion, values[1], 1e-3)
    assert_close(
        solution.plan.barycentric_map(Y if kind == "asymmetric" else None),
        P @ Y / P.sum(1, keepdims=True),
        3e-3,
    )
    differences = np.stack([(exact(h, P)[0] - values) / 1e-4 for h in 1e-4 * np.eye(5)], 1)
    assert (
        np.abs(slopes - differences)
        <= 0.02 * np.abs(differences) + 1e-3 * np.abs(differences).max(1, keepdims=True)
    ).all()


def test_the_second_derivative(x64):
    def value(t):
        spaces = otx.PointCloud(np.float64(X) + t * DX), otx.PointCloud(Y)
        return otx.gromov_wasserstein(*spaces, epsilon=2 + t, tol=1e-10).value

    both = jax.jit(lambda t: jax.jvp(jax.grad(value), (t,), (1.0,)))
    assert_close(both(0.0)[1], reference.slope(lambda t: both(t)[0]), 1e-4)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_a_given_start_leads_where_plain_steps_do(cost, rng):
    x, y = (np.float32(rng.random((n, 2)) * [1, 0.6]) for n in (30, 27))
    matrices = cdist(x, x, cost), cdist(y, y, cost)
    problem = expected.Problem(
        *matrices, np.full(30, 1 / 30), np.full(27, 1 / 27), 0.015 * matrices[0].mean() ** 2
    )
    spaces, values = (otx.PointCloud(x, cost=cost), otx.PointCloud(y, cost=cost)), set()
    for scores in (0 * x[:, :1] * y[:, 0], x @ y.T, -x @ y.T, x[:, ::-1] @ y.T):
        start = reference.sinkhorn(-scores, epsilon=0.03).P
        solution = otx.gromov_wasserstein(*spaces, epsilon=problem.epsilon, init=start, tol=1e-4)
        assert np.abs(solution.plan.dense() - expected.solve(problem, start, 1e-7)).sum() < 3e-3
        values.add(round(float(solution.value) / problem.epsilon, 2))
    again = otx.gromov_wasserstein(*spaces, epsilon=problem.epsilon, init=start * np.nan, tol=1e-4)
    assert again.value / problem.epsilon < 1.01 * min(values) < max(values)


@jax.jit
def matches(x, y, epsilon):
    solutions = (
        otx.gromov_wasserstein(otx.PointCloud(x), otx.PointCloud(y), epsilon=epsilon),
        otx.gromov_wasserstein(
            otx.PointCloud(x, cost="euclidean"), otx.PointCloud(y, cost="euclidean"), epsilon=0
        ),
    )
    return [(each.converged, each.plan.top_k(1)[1][:, 0]) for each in solutions]


@given(st.integers(0, 2**31), st.sampled_from(["normal", "cube", "digit"]), st.integers(-3, 3))
def test_a_shuffled_rotated_and_reflected_copy_is_matched(seed, kind, exponent):
    rng, n = np.random.default_rng(seed), 100
    x = {"normal": rng.normal(size=(n, 3)), "cube": rng.random((n, 3))}.get(kind)
    x = 10.0**exponent * (np.c_[stroke(seed % 5000, n, rng), rng.random(n) / 2] if x is None else x)
    turn, order = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.permutation(n)
    y = (x @ (turn * -np.sign(np.linalg.det(turn))) + x.max())[order]
    for converged, match in matches(*map(np.float32, (x, y, 3e-4 * power_cost(x, x).mean() ** 2))):
        assert converged and (order[match] == np.arange(n)).all()


@pytest.mark.parametrize("p", [2, 1])
def test_a_symmetric_shape_leaves_the_product_plans_saddle(p):
    grid, C, w = otx.Grid((9, 8), p=p), reference.grid_cost((9, 8), p=p), np.full(72, 1 / 72)
    problem = expected.Problem(C, C, w, w, 0.01)
    solution, best = (
        otx.gromov_wasserstein(grid, grid, epsilon=0.01),
        expected.solve(problem, np.diag(w), 1e-6),
    )
    assert_close(solution.value, expected.value(problem, best), 1e-4)
    assert solution.value < 0.7 * expected.value(problem, expected.step(problem, np.outer(w, w))[0])
    assert solution.plan.marginals()[0].shape == (9, 8) and solution.plan.barycentric_map().shape == (72, 2)


@pytest.mark.parametrize("kind", ["clouds", "asymmetric"])
def test_unregularised_plans_are_stationary_with_the_values_gradient(kind):
    M = np.float32(power_cost(U, V) + np.where(np.eye(len(U), len(V)), np.inf, 0))

    def run(x, a, alpha):
        solution = otx.gromov_wasserstein(
            *SPACES[kind][0](x), a / a.sum(), B, cross=otx.CostMatrix(M), alpha=alpha, epsilon=0
        )
        return solution.value, solution

    (dx, da, dalpha), solution = jax.jit(jax.grad(run, (0, 1, 2), has_aux=True))(X, A, np.float32(0.3))
    P, matrices = np.float64(solution.plan.dense()), SPACES[kind][1](X)
    distortion, paid = expected.four_index_sum(*matrices, P), (np.where(P > 0, M, 0) * P).sum()
    C = 0.3 * expected.gradient(*matrices, P) + 0.7 * M
    assert solution.converged and np.allclose(P.sum(1), A) and np.allclose(P.sum(0), B)
    assert isinstance(solution.plan, otx.SparsePlan) == (kind == "clouds")
    assert (np.where(P > 0, C, 0) * P).sum() - reference.exact(C, A, B) < 1e-3 * solution.value
    assert_close(
        [solution.value, solution.distortion, dalpha],
        [0.3 * distortion + 0.7 * paid, distortion, distortion - paid],
        1e-4,
    )
    slope = reference.slope(
        lambda t: 0.3 * expected.four_index_sum(*SPACES[kind][1](np.float64(X) + t * DX), P)
    )
    assert_close((dx * DX).sum(), slope, 1e-3)
    change = A * (DA - A @ DA)
    assert_close(da @ change, reference.slope(lambda t: reference.exact(C, A + t * change, B), 1e-3), 0.05)
    assert np.allclose(solution.plan.T.top_k(2)[0], -np.sort(-P.T)[:, :2])
    assert (P[solution.plan.sample(jax.random.key(0), 50)] > 0).all()


def test_an_unregularised_plan_has_no_derivative():
    def read(x):
        return otx.gromov_wasserstein(*SPACES["clouds"][0](x), epsilon=0).plan.dense()[0, 0]

    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(read), X)


def test_the_divergence_and_its_gradient_near_a_fit(rng):
    x = stroke(1100, 70, rng)
    turn, direction = np.linalg.qr(rng.normal(size=(3, 3)))[0][:2], rng.normal(size=x.shape)
    y, w, epsilon = np.float32(x @ turn)[::-1], np.full(70, 1 / 70), 0.05

    def run(x):
        solution = otx.gromov_wasserstein_divergence(otx.PointCloud(x), otx.PointCloud(y), epsilon=epsilon)
        return solution.value, solution

    def exact(x):
        pairs = ((x, y[::-1]), (x, x), (y, y))
        problems = [expected.Problem(power_cost(u, u), power_cost(v, v), w, w, epsilon) for u, v in pairs]
        return np.array(
            [expected.value(each, expected.solve(each, np.diag(w), 1e-9)) for each in problems]
        ) @ [1, -0.5, -0.5]

    gradient_of = jax.jit(jax.grad(run, has_aux=True))
    for distance in (0, 0.01, 0.1):
        moved = np.float32(x + distance * direction)
        gradient, solution = gradient_of(moved)
        assert solution.converged and abs(solution.value - exact(moved)) < 1e-6
        if distance:
            slope = reference.slope(lambda t, moved=moved: exact(np.float64(moved) + t * direction))
            assert_close((gradient * direction).sum(), slope, 0.02)


def test_every_back_end_gives_the_same(rng):
    x, y = stroke(600, 70, rng), stroke(3600, 66, rng)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))

    def value(x, **options):
        return otx.gromov_wasserstein(otx.PointCloud(x, **options), otx.PointCloud(y), epsilon=0.2).value

    plain, split = (
        jax.jit(jax.value_and_grad(functools.partial(value, mesh=each)))(x) for each in (None, mesh)
    )
    assert_close(split[0], plain[0], 1e-4)
    assert_close(split[1], plain[1], 1e-2)
    for backend in ("multiscale", "pallas_interpret"):
        assert_close(jax.jit(functools.partial(value, backend=backend))(x), plain[0], 1e-4)


def test_memory_is_linear():
    def value(x, y, u):
        spaces = otx.PointCloud(x), otx.PointCloud(y)
        return otx.gromov_wasserstein(*spaces, cross=otx.PointCloud(u, u + 1), epsilon=0.1).value

    assert temporaries(jax.grad(value), (50_000, 3), (50_000, 2), (50_000, 4)) < 3e8


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"first": X}, TypeError, "`first` must be a geometry"),
        ({"first": otx.PointCloud(X, X + 1)}, ValueError, "within one space"),
        ({"second": otx.CostMatrix(PROBE)}, ValueError, "within one space"),
        ({"cross": otx.CostMatrix(PROBE.T)}, ValueError, "`cross` has shape"),
        ({"init": PROBE.T}, ValueError, "`init` is a plan of shape"),
        ({"epsilon": 0, "rho": 1.0}, ValueError, "needs a positive `epsilon`"),
        ({"adjoint": otx.Unrolled()}, TypeError, "otx.Implicit"),
        ({"alpha": 1.5}, ValueError, "`alpha` must be between"),
        ({"epsilon": -1.0}, ValueError, "`epsilon` must be positive"),
        ({"a": 2 * A}, ValueError, "unequal masses"),
        ({"first": otx.PointCloud(X * np.nan)}, ValueError, "holds NaN"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        otx.gromov_wasserstein(
            **{"first": otx.PointCloud(X), "second": otx.PointCloud(Y), "epsilon": 1.0} | options
        )


@pytest.mark.parametrize("kind", ["clouds", "asymmetric"])
def test_spaces_in_different_units_have_the_same_plan(kind):
    def solve(scale):
        return otx.gromov_wasserstein(*SPACES[kind][0](np.float32(scale) * X), epsilon=2.0 * scale**2)

    P = np.float64(solve(1).plan.dense())
    for scale in (1e-3, 300):
        problem = expected.Problem(*SPACES[kind][1](scale * X), P.sum(1), P.sum(0), 2.0 * scale**2)
        assert np.abs(solve(scale).plan.dense() - P).sum() < 1e-2
        assert_close(solve(scale).value, expected.value(problem, P), 1e-3)
