"""Partial transport on digits and on iris flowers, against float64 solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_partial as expected
from cases import assert_close, small_digits
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris

import ot_jax as otx

X, Y = np.float32(load_iris().data[:100:3]), np.float32(load_iris().data[50::4])
RNG = np.random.default_rng(0)
A, B = np.float32(reference.weights(RNG, len(X))), np.float32(1.5 * reference.weights(RNG, len(Y)))
DX, DA, PROBE = (np.float32(RNG.normal(size=shape)) for shape in (X.shape, A.shape, (len(X), len(Y))))


@pytest.mark.parametrize("adjoint", [otx.Implicit(), otx.Unrolled()], ids=["implicit", "unrolled"])
def test_derivatives_in_the_points_weights_mass_and_epsilon(adjoint):
    def arguments(t):
        return X + t[0] * DX, A * (1 + t[1] * DA), 0.7 + t[2], 0.3 + t[3]

    def run(t):
        x, a, mass, epsilon = arguments(t)
        cloud = otx.PointCloud(x, Y, backend="stream")
        s = otx.sinkhorn(cloud, a, B, mass=mass, epsilon=epsilon, adjoint=adjoint, tol=1e-4, max_steps=500)
        return jnp.stack([s.value, s.transport_cost, (s.plan.dense() * PROBE).sum()]), s

    def exact(t):
        x, a, mass, epsilon = arguments(t)
        s = expected.entropic(C := reference.power_cost(x, Y), a, B, mass, epsilon)
        return np.array([s.value, (s.P * C).sum(), (s.P * PROBE).sum()])

    slopes, solution = jax.jit(jax.jacrev(run, has_aux=True))(np.zeros(4, "f4"))
    P = expected.entropic(reference.power_cost(X, Y), A, B, 0.7, 0.3).P
    assert solution.converged and np.abs(solution.plan.dense() - P).sum() < 1e-3
    assert_close(solution.value, exact(np.zeros(4))[0], 1e-5)
    for k, h in enumerate(1e-4 * np.eye(4)):
        assert_close(slopes[:, k], (exact(h) - exact(-h)) / 2e-4, 0.01)


GRID, COSTS = otx.Grid((7, 7)), reference.grid_cost((7, 7))


@jax.jit
def on_a_grid(a, b, mass):
    def value(mass):
        solution = otx.transport(GRID, a, b, mass=mass)
        return solution.value, solution

    return otx.sinkhorn(GRID, a, b, mass=mass, epsilon=0.01), *jax.grad(value, has_aux=True)(mass)


@given(st.integers(0, 4999), st.integers(0, 4999), st.sampled_from([0.01, 0.6, 0.95, 1.0]))
def test_digits_of_unequal_ink(first, second, share):
    a, b = small_digits(7)[[first, second]] / np.float32(1000)
    mass = np.float32(share * min(a.sum(), b.sum()))
    soft, price, hard = on_a_grid(a, b, mass)
    data = COSTS, a.ravel(), b.ravel(), min(mass, np.float64(a).sum(), np.float64(b).sum())
    for solution, tol in ((soft, 1e-3), (hard, 1e-6)):
        rows, columns = solution.plan.marginals()
        excess = np.maximum(rows - a, 0).sum() + np.maximum(columns - b, 0).sum()
        assert solution.converged and max(excess, abs(rows.sum() - mass)) <= tol * mass
    optimum = expected.exact(*data)
    assert hard.lower_bound - 1e-8 <= optimum <= hard.upper_bound + 1e-8 <= optimum + 1e-6
    assert hard.plan.masses.shape == (97,) and (hard.f.reshape(-1, 1) + hard.g.ravel() <= COSTS + 1e-7).all()
    assert_close(soft.value, expected.entropic(*data[:3], data[3] * (1 - 1e-7), 0.01).value, 1e-3)
    if share < 1:  # the value is convex in the mass
        lower, upper = ((expected.exact(*data[:3], data[3] + h) - optimum) / h for h in (-1e-3, 1e-3))
        assert lower - 1e-5 <= price <= upper + 1e-5


def test_forbidden_pairs_may_leave_too_little_to_move():
    C = np.float32([[1, np.inf, np.inf], [2, np.inf, np.inf], [np.inf] * 3, [3, 1, 2]])
    for solver, epsilon in ((otx.sinkhorn, 0.01), (otx.transport, 0)):
        solution = solver(otx.CostMatrix(C), mass=0.55, epsilon=epsilon)
        assert_close(solution.plan.dense()[:, 0], [0.25, 0.05, 0, 0], 2e-3)
        with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
            assert solver(otx.CostMatrix(C), mass=0.7, epsilon=epsilon).value == np.inf
        for mass in (0.0, 1.1):
            with pytest.raises(ValueError, match="`mass` must be positive"):
                solver(otx.CostMatrix(C), mass=mass, epsilon=epsilon)
    with pytest.raises(ValueError, match="only one of them"):
        otx.sinkhorn(otx.CostMatrix(C), mass=0.5, rho=1.0, epsilon=0.1)
    with pytest.raises(ValueError, match=r"use otx\.sinkhorn"):
        otx.transport(otx.CostMatrix(C), mass=0.5, epsilon=0.1)


@pytest.mark.parametrize("mass", [32 / 34, 0.97])
def test_a_mass_that_ends_at_an_outlier(mass):
    x = X + 30 * (np.arange(len(X)) < 2)[:, None].astype("f4")
    solution = otx.sinkhorn(otx.PointCloud(x, Y), mass=mass, epsilon=0.3)
    weights = (np.full(len(z), 1 / len(z)) for z in (x, Y))
    assert_close(
        solution.value, expected.entropic(reference.power_cost(x, Y), *weights, mass, 0.3).value, 1e-3
    )


def test_a_gradient_stops_at_the_round_off_of_a_large_threshold():
    C = np.float32(0.3 + reference.power_cost(np.linspace(0, 1, 40), np.linspace(0, 1, 48)))

    def value(C):
        solution = otx.sinkhorn(otx.CostMatrix(C), mass=0.9, epsilon=5e-4)
        return solution.value, solution.steps

    P, steps = jax.jit(jax.grad(value, has_aux=True))(C)
    exact = expected.entropic(C, np.full(40, 1 / 40), np.full(48, 1 / 48), 0.9, 5e-4)
    assert steps < 100 and np.abs(P - exact.P).sum() < 1e-2
