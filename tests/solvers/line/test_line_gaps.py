"""Balanced transport on the line across wide gaps and empty bins, against exact rational arithmetic."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from cases import assert_close, digits
from hypothesis import given
from hypothesis import strategies as st

import ot_jax as otx
from ot_jax.solvers.line import staircase


def exact(x, y, a=None, b=None):
    """The integral of the squared difference of the quantile functions."""

    def levels(points, weights):
        weights = np.ones(len(points)) if weights is None else np.float64(weights)
        sums = list(itertools.accumulate(map(Fraction, weights[np.argsort(points)])))
        return np.array([each / sums[-1] for each in sums])

    first, second = levels(x, a), levels(y, b)
    ends = np.unique([0, *first, *second])
    gaps = np.sort(np.float64(x))[first.searchsorted(ends[1:])] - np.sort(y)[second.searchsorted(ends[1:])]
    return np.float64(np.diff(ends)) @ gaps**2


def clusters(rng, gap=1000):
    x, y = np.float32(rng.random(30)), np.float32(rng.random(50))
    x[:15] += gap
    y[:25] += gap
    return x, y


def halves(rng, size):
    return rng.dirichlet(np.ones(size // 2), 2).ravel() / 2


WEIGHTS = {
    "default": lambda rng, size: None,
    "uniform": lambda rng, size: np.full(size, 1 / size, np.float32),
    "float64": halves,
    "float32": lambda rng, size: np.float32(halves(rng, size)),
    "counts": lambda rng, size: rng.multinomial(500, np.full(size // 2, 2 / size), 2).ravel() / 1000,
}


@pytest.mark.parametrize("kind", WEIGHTS)
@given(seed=st.integers(0, 2**31), gap=st.sampled_from([0, 30, 1000, 3000]))
def test_round_off_in_the_weights_crosses_no_gap(kind, seed, gap):
    rng = np.random.default_rng(seed)
    arguments = *clusters(rng, gap), WEIGHTS[kind](rng, 30), WEIGHTS[kind](rng, 50)
    solution = otx.transport_1d(*arguments)
    assert solution.converged
    assert_close([solution.lower_bound, solution.upper_bound], [exact(*arguments)] * 2, 1e-4)


def test_so_it_is_for_barycenters_slices_and_accelerators(monkeypatch, rng):
    (x, y), a, b = clusters(rng), halves(rng, 30), halves(rng, 50)
    assert_close(otx.transport_1d(x, y).value, 0.01446, 1e-3)
    assert_close(otx.barycenter_1d([x, y], [3 * a, 7 * b]).value, exact(x, y, a, b) / 4, 1e-3)
    assert_close(otx.sliced_transport(x, y, a, b, directions=[[1.0]]).value, exact(x, y, a, b), 1e-3)
    monkeypatch.setattr(staircase, "scalar_loops", lambda: False)
    x, y = x[1:-1], y[1:-1]  # other shapes, which are traced anew
    assert_close(otx.transport_1d(x, y).value, exact(x, y), 1e-5)


def test_the_gradient_at_empty_bins():
    t, b = np.arange(5.0), np.float32([0, 0, 1, 0, 0])
    assert_close(jax.grad(lambda a: otx.transport_1d(t, t, a / a.sum(), b).value)(b), [4, 1, 0, 1, 4], 1e-6)


@pytest.mark.parametrize("solver", ["transport", "barycenter"])
def test_gradients_between_the_profiles_of_digits(solver):
    t, profiles = np.arange(28.0), np.float32(digits()[[3, 2700]].sum(1))
    profiles[0, 12], profiles[1, 15:17] = 0, 0
    profiles /= profiles.sum(1, keepdims=True)

    def value(weights):
        if solver == "barycenter":
            return 4 * otx.barycenter_1d([t, t], list(weights)).value
        return otx.transport_1d(t, t, *(weights / weights.sum(1, keepdims=True))).value

    steps = 1e-7 * np.eye(56).reshape(56, 2, 28)
    expected = [(exact(t, t, *(profiles + step)) - exact(t, t, *profiles)) / 1e-7 for step in steps]
    assert_close(jax.grad(value)(profiles).ravel(), expected, 1e-4)


def test_the_unbalanced_gradient_at_empty_bins():
    t, b = np.arange(5.0), np.float32([0, 0, 1, 0, 0])
    gradient = jax.grad(lambda a: otx.transport_1d(t, t, a, b, rho=2.0).value)(b)
    assert_close(gradient, -2 * np.expm1(-((t - 2) ** 2) / 2), 1e-4)
