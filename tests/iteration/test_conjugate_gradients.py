"""The search on quadratics, beside SciPy's linear method, and the passes that it saves on real data."""

import jax
import numpy as np
import pytest
import reference_entropic as entropic
from cases import digits, small_digits
from reference import grid_cost
from scipy.sparse.linalg import cg

import ot_jax as otx
from ot_jax.iteration import conjugate_gradients
from ot_jax.iteration.conjugate_gradients import Search, advance


def bases(residual, metric, steps):
    """The base point after each evaluation."""
    x = np.zeros_like(metric)
    search = Search.of(x)
    for _ in range(steps):
        search, move = advance(search, residual(x), metric)
        x = x + move
        yield x - search.step


def test_on_a_quadratic_the_bases_are_the_linear_methods_iterates(x64, rng, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "FORGETTING", 0.0)
    rotation, w = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.dirichlet(np.full(30, 5.0))
    H = np.sqrt(w)[:, None] * (rotation * np.linspace(0.02, 1, 30)) @ rotation.T * np.sqrt(w)
    b, expected = 0.01 * w * rng.normal(size=30), []
    cg(H, b, M=np.diag(1 / w), maxiter=12, rtol=0, callback=lambda x: expected.append(x.copy()))
    np.testing.assert_allclose(list(bases(lambda x: (b - H @ x) / w, w, 13))[1:], expected, atol=1e-10)


def test_a_plateau_is_crossed_in_few_steps_and_an_entry_of_no_weight_takes_plain_ones():
    def residual(x):
        return np.float32([min(1e-6, 30 - x[0]), (1 - x[1]) / 2])

    found = np.array(list(bases(residual, np.float32([1, 0]), 40)))
    assert 30 - conjugate_gradients.RADIUS < found[25, 0] <= 30  # plain steps would take 26 million
    np.testing.assert_allclose(found[:, 1], 1 - 0.5 ** np.arange(1, 41), rtol=1e-6)


def test_the_search_does_not_follow_a_constant_when_two_images_nearly_agree(rng):
    a = small_digits(14)[1000].ravel() + 20.0
    a, b = (np.float32(x / x.sum()) for x in (a, a * np.exp(0.01 * rng.normal(size=a.shape))))

    def divergence(a):
        solution = otx.sinkhorn_divergence(otx.Grid((14, 14)), a, b, epsilon=0.01)
        return solution.value, solution.steps

    gradient, steps = jax.jit(jax.grad(divergence, has_aux=True))(a)
    cross, own = (entropic.solve(grid_cost((14, 14)), a, w, 0.01) for w in (b, a))
    expected = cross.f - (own.f + own.g) / 2
    difference = gradient - expected
    assert steps < 200 and np.abs(difference - a @ difference).max() < 0.02 * np.ptp(expected)


@pytest.mark.parametrize(("method", "most"), [(otx.IBP(), 30), (otx.Debiased(), 40)], ids=["IBP", "debiased"])
def test_a_sharp_barycenter_with_unused_measures_takes_few_steps(method, most):
    images = digits()[[10, 2600, 4800, 3100]]
    solution = otx.barycenter(otx.Grid((28, 28)), images, [0.6, 0.4, 0, 0], epsilon=2e-3, method=method)
    assert solution.converged and solution.steps <= most
