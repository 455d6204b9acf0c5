"""Unbalanced Sinkhorn against Newton's method in NumPy, and against finite differences of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CASES, assert_close, cast, combinations, problem, tolerances
from hypothesis import given
from hypothesis import strategies as st

import ot_jax as otx

RNG = np.random.default_rng(0)
C = np.float32(reference.power_cost(RNG.uniform(size=(9, 2)), RNG.uniform(size=(7, 2))))
A, B = (np.float32(mass * reference.weights(RNG, n)) for mass, n in ((0.7, 9), (1.8, 7)))
SWAP = 1 - np.eye(2)


def solve(C=C, a=A, b=B, dtype=np.float32, **options):
    return otx.sinkhorn(
        otx.CostMatrix(np.asarray(C, dtype)), np.asarray(a, dtype), np.asarray(b, dtype), **options
    )


@combinations(
    "grid-2d/32", "sqeuclidean-dense/32", "wide-stream/32", "module-dense/64", "matrix/32", "grid-1d/64"
)
def test_every_geometry(name, dtype):
    case, p = CASES[name], problem(CASES[name])
    p["b"], q, (tol, accuracy) = 2 * p["b"], cast(p | {"b": 2 * p["b"]}, dtype), tolerances(dtype)
    for rho in (5 * p["epsilon"], (np.inf, 20 * p["epsilon"])):
        solution = otx.sinkhorn(case.geometry(q), q["a"], q["b"], epsilon=q["epsilon"], rho=rho, tol=tol)
        expected = reference.unbalanced(case.costs(p)[0], p["a"], p["b"], epsilon=p["epsilon"], rho=rho)
        assert solution.value.dtype == dtype
        for actual, wanted in (
            (solution.value, expected.value),
            (solution.plan.dense(), expected.P),
            (solution.f.ravel(), expected.f),
        ):
            assert_close(actual, wanted, accuracy)


@pytest.mark.parametrize(
    ("penalty", "variant", "anderson"),
    [
        ("kl", "invariant", 16),
        ("berg", "translated", 16),
        ("kl", "standard", 0),
        *(
            ("kl", *rest)
            for rest in (("standard", 16), ("translated", 0), ("translated", 16), ("invariant", 0))
        ),
        *(("berg", *rest) for rest in (("standard", 0), ("standard", 16), ("translated", 0))),
    ],
)
def test_the_variants_give_one_plan_whose_primal_equals_the_dual(penalty, variant, anderson):
    method = otx.Sinkhorn(variant=variant, anderson=anderson)
    for rho in (0.005, 0.3, (0.1, 2.0), (np.inf, 0.5), (0.2, np.inf)):
        solution = solve(epsilon=0.03, rho=rho, penalty=penalty, method=method, tol=1e-5)
        expected = reference.unbalanced(C, A, B, epsilon=0.03, rho=rho, penalty=penalty)
        assert_close(solution.plan.dense(), expected.P, 1e-4)
        assert_close(solution.value, expected.value, 1e-5)
        assert_close(solution.g, expected.g, 2e-4)


@given(st.integers(0, 2**31), st.floats(-2.5, 1), st.floats(-2, 3), st.floats(-2, 3))
def test_random_problems(seed, epsilon, first, second):
    rng, options = np.random.default_rng(seed), {"epsilon": 10**epsilon, "rho": (10**first, 10**second)}
    costs, a = (
        np.float32(rng.uniform(size=C.shape)),
        A * (rng.uniform(size=9) < 0.8) + np.eye(9, dtype="f4")[0],
    )
    solution, expected = solve(costs, a, **options), reference.unbalanced(costs, a, B, **options)
    assert_close(solution.value, expected.value, 1e-4)
    assert np.abs(solution.plan.dense() - expected.P).sum() < 2e-2 * expected.P.sum()


def test_a_large_rho_approaches_the_balanced_result_in_bounded_steps():
    b = B * (A.sum() / B.sum())
    balanced = reference.sinkhorn(C, A, b, epsilon=0.02)
    solutions = [solve(b=b, epsilon=0.02, rho=rho, tol=1e-5) for rho in (2.0, 200.0, 2e4, np.inf)]
    distances = [np.abs(solution.plan.dense() - balanced.P).sum() for solution in solutions]
    assert distances[0] > 1e-3 and distances[1] < distances[0] / 50 and max(distances[2:]) < 1e-4
    assert_close(solutions[-1].value, balanced.value, 1e-5)
    steps = [int(solve(epsilon=0.02, rho=0.02 * ratio).steps) for ratio in (1e2, 1e3, 1e4)]
    assert max(steps) <= 1.5 * solve(b=b, epsilon=0.02, rho=np.inf).steps


@pytest.mark.parametrize("variant", ["invariant", "standard"])
def test_only_the_invariant_iteration_ignores_a_shifted_start(variant, x64):
    options = {"epsilon": 0.1, "rho": 1.0, "tol": 0, "max_steps": 3, "dtype": np.float64, "history": True}
    options["method"] = otx.Sinkhorn(variant=variant, anderson=0, anneal=False)
    first = solve(**options)
    plain, shifted = (
        solve(**options, init=eqx.tree_at(lambda s: s.g, first, first.g + shift)) for shift in (0, 0.5)
    )
    assert np.allclose(plain.history, shifted.history, rtol=1e-9) == (variant == "invariant")


def test_outliers_and_forbidden_points_are_dropped():
    costs = C.copy()
    costs[0], costs[1], costs[2:, 0] = 1e4, np.inf, np.inf
    solution = solve(costs, epsilon=0.01, rho=0.2, tol=1e-4)
    expected = reference.unbalanced(C[2:, 1:], A[2:], B[1:], epsilon=0.01, rho=0.2)
    dropped = 0.2 * (A[:2].sum() + B[0]) + 0.01 * (A.sum() * B.sum() - A[2:].sum() * B[1:].sum())
    assert_close(solution.value, expected.value + dropped, 1e-5)
    assert_close(solution.plan.dense()[2:, 1:], expected.P, 1e-3)
    assert np.isfinite(solution.f).all() and np.isfinite(solution.g).all()
    with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
        solve(costs, epsilon=0.01, rho=(np.inf, 0.2))
    assert_close(
        solve(C + 100, epsilon=0.01, rho=0.2).value,
        0.2 * (A.sum() + B.sum()) + 0.01 * A.sum() * B.sum(),
        1e-6,
    )


@pytest.mark.parametrize("variant", [None, "standard", "translated"])
def test_two_points(variant):
    method = otx.Sinkhorn(variant=variant)
    assert (
        abs(
            solve(SWAP, [0.5, 0.5], [0.5, 0.5], epsilon=1, rho=1, tol=1e-5, method=method).plan.dense()[0, 0]
            - 0.32205
        )
        < 1e-5
    )
    expected = reference.unbalanced(SWAP, [0.3, 0.7], [0.7, 0.3], epsilon=0.01, rho=100)
    assert_close(
        solve(SWAP, [0.3, 0.7], [0.7, 0.3], epsilon=0.01, rho=100, tol=1e-4, method=method).plan.dense(),
        expected.P,
        3e-4,
    )


@pytest.mark.parametrize("rho", [0.5, (0.3, 2.0)])
def test_the_divergence(rho, rng):
    x, y = np.float32(rng.normal(size=(2, 7, 2)))
    a, options = A[:7], {"epsilon": 0.1, "rho": rho}
    cross, first, second = (
        reference.unbalanced(reference.power_cost(u, v), s, t, **options).value
        for u, v, s, t in ((x, y, a, B), (x, x, a, a), (y, y, B, B))
    )
    expected = cross - (first + second) / 2 + 0.05 * (a.sum() - B.sum()) ** 2
    assert_close(otx.sinkhorn_divergence(otx.PointCloud(x, y), a, B, **options).value, expected, 1e-4)
    assert abs(otx.sinkhorn_divergence(otx.PointCloud(x, x), a, a, **options).value) < 1e-6


@pytest.mark.parametrize(("penalty", "adjoint"), [("kl", None), ("berg", None), ("kl", otx.Unrolled())])
def test_float32_derivatives_stay_accurate_as_rho_grows(penalty, adjoint, rng):
    W, da = np.float32(rng.normal(size=C.shape)), np.float32(A * rng.normal(size=9))

    def arguments(t, rho):
        return (C + t[0] * W, A + t[1] * da, B), {
            "epsilon": 0.05 * (1 + t[2]),
            "rho": rho * (1 + t[3]),
            "penalty": penalty,
        }

    @jax.jit
    @jax.jacrev
    def ours(t, rho):
        (costs, a, b), options = arguments(t, rho)
        solution = otx.sinkhorn(otx.CostMatrix(costs), a, b, **options, tol=3e-6, adjoint=adjoint)
        return jnp.stack([solution.value, (W * solution.plan.dense()).sum(), solution.f[0]])

    def expected(t, rho):
        solution = reference.unbalanced(*arguments(t, rho)[0], **arguments(t, rho)[1])
        return np.array([solution.value, (W * solution.P).sum(), solution.f[0]])

    for rho in (0.02, 1.0, 500.0):
        slopes = np.stack(
            [reference.slope(lambda h, t=t, rho=rho: expected(h * t, rho), 1e-3) for t in np.eye(4)], 1
        )
        for actual, wanted in zip(ours(jnp.zeros(4), rho), slopes, strict=True):
            assert_close(actual, wanted, 1e-3)


@pytest.mark.parametrize("penalty", ["kl", "berg"])
def test_second_derivatives(penalty, x64):
    def moved(t):
        return (C * (1 + t), A * (1 + t * np.arange(9)), B + 0 * t), {
            "epsilon": 0.1,
            "rho": 0.5 + t,
            "penalty": penalty,
        }

    def ours(t):
        (costs, a, b), options = moved(t)
        return otx.sinkhorn(otx.CostMatrix(costs), a, b, **options, tol=1e-12).value

    def expected(t):
        return reference.unbalanced(*moved(np.float64(t))[0], **moved(t)[1]).value

    second = reference.slope(lambda s: reference.slope(lambda t: expected(s + t), 1e-3), 1e-3)
    assert float(jax.hessian(ours)(np.float64(0))) == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0.0}, "`rho` must be positive"),
        ({"rho": (1, 2, 3)}, "`rho`"),
        ({"rho": np.inf}, "unequal masses"),
        ({"rho": 1, "penalty": "tv"}, "`penalty`"),
        ({"rho": 1, "penalty": "berg", "method": otx.Sinkhorn(variant="invariant")}, "`variant`"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        solve(epsilon=0.1, **options)


@pytest.mark.parametrize("shift", [3, 1000])
def test_measures_so_far_apart_that_the_plan_underflows(shift, rng):
    x, y = np.float32(rng.random((2, 32, 3)))
    y, options = y + np.float32(shift), {"epsilon": 0.002, "rho": 0.01}
    own = [
        reference.unbalanced(reference.power_cost(z, z), *np.full((2, 32), 1 / 32), **options).value
        for z in (x, y)
    ]
    nothing_moves = 2 * 0.01 + 0.002

    def divergence(x):
        solution = otx.sinkhorn_divergence(otx.PointCloud(x, y), **options)
        return solution.value, solution

    gradient, solution = jax.jit(jax.grad(divergence, has_aux=True))(x)
    table = otx.pairwise([x, y], **options)
    assert (
        solution.converged and table.converged.all() and solution.steps < 30 and np.isfinite(gradient).all()
    )
    assert_close(
        np.array([solution.value, table.values[0, 1]]), np.full(2, nothing_moves - sum(own) / 2), 1e-3
    )
