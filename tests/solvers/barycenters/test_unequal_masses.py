"""Barycenters, coordinates and the dictionary with `rho`."""

import functools
import itertools

import awkward
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_unbalanced
from cases import assert_close
from sklearn.datasets import load_digits

import ot_jax as otx

# Ten colours of photographs, and their counts in three regions.
COSTS = awkward.histograms(0)[0][:10, :10]
MEASURES = np.array([awkward.histograms(3)[1][k, :10] + 0.01 * (k > 0) for k in range(3)]) * [[4], [12], [2]]
MEASURES[0, :2], WEIGHTS, PROBE = (0, 1e-30), np.array([0.2, 0.5, 0.3]), np.cos(np.arange(10))
SKEW = 0.1 * COSTS[:, :1] - 0.05 * COSTS[0] + 0.03
METHODS = {"debiased": (otx.Debiased(), None), "doubly-entropic": (otx.DoublyEntropic(), 0.5)}
DIGITS = load_digits().images[:3]


def expected(name, C, measures, weights, epsilon, rho, near=None):
    tau = METHODS[name][1] and METHODS[name][1] * epsilon
    return reference_unbalanced.barycenter(C, measures, weights, epsilon=epsilon, rho=rho, tau=tau, near=near)


@pytest.mark.parametrize("name", METHODS)
def test_the_masses_value_potentials_and_plans(name):
    method, share = METHODS[name]
    for C, (epsilon, rho) in zip(
        (COSTS, COSTS + SKEW) * 2, [(0.05, 1), (0.05, 0.05), (0.01, 0.1), (0.02, 30)], strict=True
    ):
        found = otx.barycenter(otx.CostMatrix(C), MEASURES, WEIGHTS, epsilon=epsilon, rho=rho, method=method)
        mu, options = (
            expected(name, C, MEASURES, WEIGHTS, epsilon, rho).masses,
            {"epsilon": epsilon, "rho": rho},
        )
        assert found.converged and np.abs(found.masses - mu).sum() < 0.01 * mu.sum()
        value = reference_unbalanced.objective(
            C, mu, MEASURES, WEIGHTS, tau=share and share * epsilon, **options
        )
        assert_close(found.value, value, 1e-3)
        second = reference.unbalanced(C, mu, MEASURES[1], **options)
        assert np.abs(found.plans[1].dense() - second.P).sum() < 0.02 * second.P.sum()
        assert np.abs(found.g[1] - second.g).max() < 0.01 * rho
        assert mu @ np.abs(found.f[1] - second.f) < 0.01 * rho * mu.sum()


@pytest.mark.parametrize("name", METHODS)
def test_derivatives_in_everything(name, rng):
    @jax.jit
    @jax.grad
    def ours(point):
        C, measures, weights, epsilon, rho = point
        options = {"epsilon": epsilon, "rho": rho, "method": METHODS[name][0]}
        return otx.barycenter(otx.CostMatrix(C), measures, weights, **options).masses @ PROBE

    for epsilon, rho in (0.05, 0.2), (0.01, 10.0):
        point = COSTS + SKEW, MEASURES, WEIGHTS, epsilon, rho
        gradients, here = ours(jax.tree.map(np.float32, point)), expected(name, *point)
        moves = [(k, np.abs(x) * rng.normal(size=np.shape(x))) for k, x in enumerate(point)]
        for k, move in [*moves, (1, 0.1 * (MEASURES < 1e-20))]:
            moved = expected(name, *(x + 1e-6 * move if k == j else x for j, x in enumerate(point)), here)
            assert_close((gradients[k] * move).sum(), (moved.masses - here.masses) @ PROBE / 1e-6, 0.02)


def test_a_second_derivative():
    def ours(t):
        options = {"epsilon": 0.05, "rho": 0.5 + t}
        return (
            otx.barycenter(otx.CostMatrix(COSTS), MEASURES * (1 + t * PROBE), WEIGHTS, **options).masses
            @ PROBE
        )

    ends = [
        expected("debiased", COSTS, MEASURES * (1 + t * PROBE), WEIGHTS, 0.05, 0.5 + t)
        for t in (-1e-3, 0, 1e-3)
    ]
    curvature = np.array([1, -2, 1]) @ [end.masses @ PROBE for end in ends] / 1e-6
    assert_close(jax.jit(jax.grad(jax.grad(ours)))(0.0), curvature, 0.02)


def test_the_limits_in_rho_and_the_unit_of_mass():
    solve = functools.partial(otx.barycenter, otx.Grid((8, 8)), epsilon=0.02, tol=1e-3)
    images = DIGITS * np.array([1, 5, 0.2])[:, None, None]
    roots = WEIGHTS * np.sqrt(images.sum((1, 2)))
    balanced = solve(images, roots).masses
    for rho in 1e3, 1e8, np.inf:
        found = solve(images, WEIGHTS, rho=rho)
        assert found.converged and np.abs(found.masses / roots.sum() ** 2 - balanced).sum() < 5e-3
    usual = solve(images, WEIGHTS, rho=0.1).masses
    for unit in 1e-20, 1e15:
        assert_close(solve(unit * images, WEIGHTS, rho=0.1).masses / unit, usual, 5e-3)


@pytest.mark.parametrize("name", METHODS)
def test_outliers_and_a_rho_far_below_epsilon(name):
    apart = np.arange(10) >= 8
    C, measures = COSTS + 20 * (apart[:, None] != apart), MEASURES * np.where(apart, [[1], [0], [0]], 1)
    for epsilon, rho in (0.3, 60), (0.3, 6), (0.3, 0.005):
        options = {"epsilon": epsilon, "rho": rho, "method": METHODS[name][0]}
        found = otx.barycenter(otx.CostMatrix(C), measures, WEIGHTS, **options)
        mu = expected(name, C, measures, WEIGHTS, epsilon, rho).masses
        assert found.converged and found.steps < 100 and np.abs(found.masses - mu).sum() < 0.01 * mu.sum()


def test_a_barycenter_that_its_own_price_empties_is_named():
    with pytest.warns(otx.ConvergenceWarning, match="vanishes"):
        otx.barycenter(
            otx.CostMatrix(COSTS), 1e4 * MEASURES, epsilon=0.05, rho=1.0, method=otx.IBP(), max_steps=3
        )


@pytest.mark.parametrize("gap", [1e3, np.inf])
def test_measures_that_cannot_meet_fade(gap):
    C = np.block([[COSTS, np.full((10, 10), gap)], [np.full((10, 10), gap), COSTS]])
    measures = np.array([np.r_[MEASURES[1], np.zeros(10)], np.r_[np.zeros(10), MEASURES[2]]])
    found = otx.barycenter(otx.CostMatrix(C), measures, [0.6, 0.4], epsilon=0.01, rho=1.0)
    # Each part is alone with its weight w, and Hellinger's barycenter then keeps the share w^2.
    assert found.converged
    assert_close(found.masses.reshape(2, 10).sum(1), np.array([0.36, 0.16]) * measures.sum(1), 0.02)


def test_each_channel_has_its_own_mass():
    tints = np.array([[1, 0, 0], [0.5, 2, 0], [3, 1, 0]])
    images, options = DIGITS[..., None] * tints[:, None, None], {"epsilon": 0.02, "rho": 1.0}
    found = otx.barycenter(otx.Grid((8, 8)), images, WEIGHTS, channel_axis=-1, **options)
    red = otx.barycenter(otx.Grid((8, 8)), images[..., 0], WEIGHTS, **options).masses
    # A measure with none of a colour only takes its weight's share of that colour away.
    green = 0.8**2 * otx.barycenter(otx.Grid((8, 8)), images[1:, ..., 1], WEIGHTS[1:], **options).masses
    assert found.converged
    assert_close(found.masses, np.stack([red, green, 0 * red], -1), 0.01)
    fit = otx.barycentric_coordinates(
        otx.Grid((8, 8)), images, found.masses[None], channel_axis=-1, **options
    )
    assert fit.converged.all() and np.abs(fit.weights[0] - WEIGHTS).sum() < 0.02


@pytest.mark.parametrize("loss", ["l1", "kl", "sinkhorn"])
def test_coordinates_tell_equal_shapes_apart_by_their_masses(loss):
    atoms, options = MEASURES[[1, 1, 2]] * [[1], [4], [1]], {"epsilon": 0.05, "rho": 0.5}
    target = expected("debiased", COSTS, atoms, WEIGHTS, **options).masses
    fit = otx.barycentric_coordinates(otx.CostMatrix(COSTS), atoms, target[None], loss=loss, **options)
    assert fit.converged.all() and np.abs(fit.weights[0] - WEIGHTS).sum() < 0.03
    assert_close(fit.reconstruction[0], target, 0.01)


def test_a_custom_loss_and_its_penalty_on_raw_counts():
    atoms, options = 1e7 * MEASURES, {"epsilon": 0.05, "rho": 0.5}
    target = 1e7 * expected("debiased", COSTS, MEASURES, WEIGHTS, **options).masses
    fit = otx.barycentric_coordinates(
        otx.CostMatrix(COSTS),
        atoms,
        [target],
        loss=lambda a, b: ((a - b) ** 2).sum(),
        entropy=2e13,
        **options,
    )

    def objective(w):
        mu = 1e7 * expected("debiased", COSTS, MEASURES, w, **options).masses
        return ((mu - target) ** 2).sum() + 2e13 * w @ np.log(3 * w)

    weights = np.float64(fit.weights[0])
    assert fit.converged.all() and np.abs(weights - WEIGHTS).sum() > 0.1
    assert all(objective(weights) < objective(0.98 * weights + 0.02 * vertex) for vertex in np.eye(3))


@pytest.mark.parametrize("name", METHODS)
def test_the_derivatives_of_coordinates(name, rng):
    target = expected(name, COSTS, MEASURES, WEIGHTS, 0.05, 0.3).masses * (1 + 0.2 * PROBE)
    point, plane = (COSTS, MEASURES, target, 0.05, 0.3), np.eye(3)[:2] - np.eye(3)[2]

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def ours(point):
        C, atoms, target, epsilon, rho = point
        options = {"epsilon": epsilon, "rho": rho, "method": METHODS[name][0]}
        weights = otx.barycentric_coordinates(otx.CostMatrix(C), atoms, target[None], **options).weights[0]
        return weights[0] - weights[1], weights

    gradients, weights = ours(jax.tree.map(np.float32, point))
    for unit in (1e-12, 1e9) * (name == "debiased"):  # raw counts
        scaled = ours(jax.tree.map(np.float32, (COSTS, unit * MEASURES, unit * target, 0.05, 0.3)))[0]
        assert_close(unit * scaled[2], gradients[2], 0.01)
    weights = np.float64(weights)
    here = expected(name, COSTS, MEASURES, weights, 0.05, 0.3)

    def slopes(weights, C, atoms, target, epsilon, rho):
        """Of the loss, along the simplex."""
        ends = itertools.product(plane, (1e-4, -1e-4))
        mu = np.array([expected(name, C, atoms, weights + t * d, epsilon, rho, here).masses for d, t in ends])
        return ((mu - target) ** 2).sum(1).reshape(2, 2) @ [1, -1] / 2e-4

    base = slopes(weights, *point)
    hessian = np.array([slopes(weights + 1e-4 * d, *point) - base for d in plane]) / 1e-4
    assert np.abs(np.linalg.solve(hessian, base)).sum() < 0.01
    moves = [(k, np.abs(x) * rng.normal(size=np.shape(x))) for k, x in enumerate(point)]
    moves += [(1, 0.1 * (light == MEASURES)) for light in (0, 1e-30)]
    for k, move in moves:
        change = slopes(weights, *(x + 1e-4 * move if k == j else x for j, x in enumerate(point))) - base
        assert_close((gradients[k] * move).sum(), -np.linalg.solve(hessian, change / 1e-4) @ [1, -1], 0.05)


def test_a_dictionary_learns_the_masses_of_its_atoms():
    layer = otx.nn.WassersteinDictionary(otx.CostMatrix(COSTS), MEASURES, epsilon=0.05, rho=0.3)
    assert_close(layer.atoms, MEASURES, 2e-3)

    def theirs(t):
        atoms = np.float64(layer.atoms) * np.exp([[0], [t], [0]])
        return expected("debiased", COSTS, atoms, WEIGHTS, 0.05, 0.3).masses.sum()

    mass, gradient = eqx.filter_jit(eqx.filter_value_and_grad(lambda layer: layer(WEIGHTS).sum()))(layer)
    assert_close(mass, theirs(0), 1e-3)
    assert_close(gradient.logits[1].sum(), reference.slope(theirs), 1e-2)
    found = otx.nn.BarycentricEmbedding(layer)(layer(jnp.asarray(WEIGHTS)))
    assert np.abs(found - WEIGHTS).sum() < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rho": 0.0}, "`rho` must be positive"),
        ({"rho": np.nan}, "`rho` must be positive"),
        ({"rho": (1.0, 2.0)}, "`rho` must be one number"),
        ({"rho": 1.0, "method": otx.Extragradient()}, "`rho` does not go"),
        ({"rho": 1.0, "method": otx.Debiased(smoothing=0)}, "smoothing > 0"),
    ],
)
def test_a_bad_rho_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        otx.barycenter(otx.CostMatrix(COSTS), MEASURES, epsilon=0.05, **options)
