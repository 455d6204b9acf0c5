"""Invariances on seeded random problems. Shapes are fixed, so each test compiles once."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

import ot_jax as otx


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    x, y = rng.normal(size=(12, 2)), rng.normal(size=(9, 2)) + draw(st.floats(0, 3))
    a, b = (rng.random(n) ** draw(st.sampled_from([0, 1, 8])) for n in (12, 9))
    a[: draw(st.integers(0, 3))] = 0
    epsilon = draw(st.sampled_from([1, 0.1, 0.01])) * reference.power_cost(x, y).mean()
    return x, y, a / a.sum(), b / b.sum(), epsilon


def solve(x, y, a, b, epsilon, solver=otx.sinkhorn):
    return solver(otx.PointCloud(x, y), a, b, epsilon=epsilon, tol=1e-4)


@given(problems())
def test_the_value_is_the_primal_optimum(problem):
    x, y, a, b, epsilon = problem
    expected = reference.sinkhorn(reference.power_cost(x, y), a, b, epsilon=epsilon).value
    assert solve(*problem).value == pytest.approx(expected, rel=1e-4)


@given(problems(), st.permutations(range(12)), st.floats(-10, 10), st.floats(0.01, 100))
def test_permutation_translation_and_units(problem, order, shift, unit):
    x, y, a, b, epsilon = problem
    changed = solve((x[order] + shift) * unit, (y + shift) * unit, a[order], b, epsilon * unit**2)
    assert np.abs(changed.plan.dense() - solve(*problem).plan.dense()[np.array(order)]).sum() < 1e-3


@given(problems())
def test_the_divergence_is_symmetric_and_positive(problem):
    x, y, a, b, epsilon = problem
    value = float(solve(*problem, otx.sinkhorn_divergence).value)
    assert value > 0
    assert solve(y, x, b, a, epsilon, otx.sinkhorn_divergence).value == pytest.approx(value, rel=1e-3)
