"""Fits of real digits and their derivatives, against minima that SciPy polishes in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_close, small_digits
from reference import grid_cost, grid_points
from reference_fit import Barycenters, absolute, polish
from sklearn.datasets import load_digits

import ot_jax as otx

TARGETS, STEP = [7, 1510, 2333, 4021], 3e-4


def assert_near(found, expected):
    """Within 5%, or of next to no size at a vertex."""
    assert np.linalg.norm(found - expected) <= 0.05 * np.linalg.norm(expected) + 1e-5


def check_fits(fit, atoms, targets, rng, **theirs):
    """`fit(atoms, target)` must be at a minimum, and have its gradients along random changes of both."""
    probes = np.float32(rng.normal(size=(3, len(atoms))))

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(pair, probe):
        solution = fit(*pair)
        return (solution.weights @ probe).sum(), solution

    for target in targets:
        gradients, solutions = zip(*(gradient((atoms, target), probe) for probe in probes), strict=True)
        weights = np.ravel(solutions[0].weights)
        minimum = polish(atoms, target, weights, **theirs)
        assert solutions[0].converged.all() and np.abs(weights - minimum).sum() < 0.03
        for k, x in enumerate((atoms, target)):
            d = x * rng.normal(size=x.shape)
            pairs = [(atoms, x + t * d) if k else (x + t * d, target) for t in (STEP, -STEP)]
            ahead, behind = (polish(*pair, minimum, **theirs) for pair in pairs)
            assert_near([(each[k] * d).sum() for each in gradients], probes @ (ahead - behind) / (2 * STEP))


@pytest.mark.parametrize(
    ("side", "count", "background", "options", "targets"),
    [
        pytest.param(14, 10, 0.5, {}, TARGETS, id="debiased"),
        pytest.param(28, 50, 0, {"method": otx.IBP()}, TARGETS[1:2], id="ibp"),
        pytest.param(14, 5, 0, {"entropy": 1e-3}, TARGETS[1:3], id="entropy"),
        pytest.param(7, 5, 1, {"method": otx.IBP(), "loss": "l1"}, TARGETS[1:3], id="l1"),
        # An optimiser's `tol` is a share of the loss, which goes as the square of the distance.
        pytest.param(
            7,
            5,
            0,
            {"method": otx.IBP(), "optimizer": optax.adam(0.05), "tol": 1e-3},
            TARGETS[1:3],
            id="adam",
        ),
    ],
)
def test_fits_of_digits_and_their_gradients(side, count, background, options, targets, rng):
    images = small_digits(side) + np.float32(background)

    def fit(atoms, target):
        grid = otx.Grid((side, side))
        return otx.barycentric_coordinates(grid, atoms, target[None], epsilon=0.02, **{"tol": 0.01} | options)

    theirs = {"smoothing": None if "method" in options else 0.01, "entropy": options.get("entropy", 0)}
    theirs |= {"loss": absolute} if "loss" in options else {}
    check_fits(fit, images[:: 5000 // count], images[targets], rng, epsilon=0.02, **theirs)


def test_the_layer_fits_colour_images_and_has_their_gradients(rng):
    images = np.stack(
        [small_digits(7)[k::50][:8] * tint for k, tint in ((0, 1), (901, 0.6))], -1
    ) + np.float32(2)
    images *= np.float32(rng.uniform(0.5, 1, (8, 1, 1, 2)))
    dictionary = otx.nn.WassersteinDictionary(otx.Grid((7, 7)), images[:4], epsilon=0.04, channel_axis=-1)

    def fit(atoms, target):
        learned = jax.tree.map(lambda x: jnp.log(atoms) if x is dictionary.logits else x, dictionary)
        return otx.nn.BarycentricEmbedding(learned).solve(target)

    check_fits(fit, images[:4], images[4:6], rng, epsilon=0.04, smoothing=0.01)


@pytest.mark.parametrize(("kind", "mode"), [("matrix", jax.jacfwd), ("stream", jax.jacrev)])
def test_derivatives_in_the_cost_epsilon_and_entropy(kind, mode):
    images = small_digits(7).reshape(-1, 49)
    atoms, target = images[::1000], images[1510]

    def fit(t):
        C, x = (
            (1 + t[0]) * np.float32(grid_cost((7, 7))),
            jnp.sqrt(1 + t[0]) * np.float32(grid_points((7, 7))),
        )
        geometry = otx.CostMatrix(C) if kind == "matrix" else otx.PointCloud(x, backend=kind)
        options = {"epsilon": 0.05 * (1 + t[1]), "entropy": 1e-3 * (1 + t[2])}
        return otx.barycentric_coordinates(geometry, atoms, target[None], **options).weights[0]

    def theirs(t):
        options = {"epsilon": 0.05 * (1 + t[1]) / (1 + t[0]), "entropy": 1e-3 * (1 + t[2]), "smoothing": 0.01}
        return polish(atoms.reshape(-1, 7, 7), target.reshape(7, 7), np.ones(5), **options)

    for found, t in zip(jax.jit(mode(fit))(jnp.zeros(3)).T, 0.01 * np.eye(3), strict=True):
        assert_near(found, (theirs(t) - theirs(-t)) / 0.02)


def test_the_loss_and_the_reconstruction_are_differentiable_twice(rng):
    atoms, target, other = small_digits(7)[::1000] + 1, *(small_digits(7)[[1510, 2333]] + 1)
    probe, options = np.float32(rng.normal(size=(7, 7))), {"epsilon": 0.03, "entropy": 1e-3}

    def ours(t):
        fit = otx.barycentric_coordinates(
            otx.Grid((7, 7)), atoms + t * other, (target + t * other)[None], method=otx.IBP(), **options
        )
        return fit.loss[0] + (fit.reconstruction * probe).sum()

    def theirs(t):
        moved, goal = np.float64(atoms) + t * other, np.float64(target) + t * other
        mu = Barycenters(moved, 0.03, None, 1e-12)(
            polish(moved, goal, np.ones(5), smoothing=None, tol=1e-11, **options)
        )
        return ((mu - goal / goal.sum()) ** 2).sum() + (mu * probe).sum()

    h = 2e-3
    behind, here, ahead = map(theirs, (0.2 - h, 0.2, 0.2 + h))
    first, second = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (1.0,)))(0.2)
    assert_close(first, (ahead - behind) / (2 * h), 0.05)
    assert_close(second, (ahead - 2 * here + behind) / h**2, 0.05)


def test_each_targets_derivative_in_epsilon():
    """It is a small difference of large terms, and so needs more accurate barycenters than the others do."""
    digits, options = np.float32(load_digits().images), {"entropy": 1e-4}
    atoms, targets = digits[:4], digits[[7, 14, 38]]

    def fit(epsilon):
        weights = otx.barycentric_coordinates(
            otx.Grid((8, 8)), atoms, targets, epsilon=epsilon, **options
        ).weights
        return weights, weights

    slopes, weights = jax.jit(jax.jacfwd(fit, has_aux=True))(0.03)
    for target, start, slope in zip(targets, weights, slopes, strict=True):
        ahead, behind = (
            polish(atoms, target, start, epsilon=0.03 + h, smoothing=0.01, **options) for h in (1e-4, -1e-4)
        )
        assert_close(slope, (ahead - behind) / 2e-4, 0.03)
