"""The Equinox layers."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from cases import small_digits
from reference_fit import Barycenters

import ot_jax as otx

LINE = np.linspace(0, 1, 24)
BUMPS = np.exp(-((LINE - np.array([[0.2], [0.75]])) ** 2) / np.array([[0.006], [0.01]]))


def test_a_dictionary_learns_its_atoms():
    weights = jnp.array([[0.9, 0.1], [0.1, 0.9]])
    targets = np.stack(
        [
            reference.debiased(reference.grid_cost((24,)), BUMPS, w, epsilon=0.02, smoothing=0.01)
            for w in np.float64(weights)
        ]
    )
    dictionary = otx.nn.WassersteinDictionary(
        otx.Grid(24, spacing=1 / 23), np.ones((2, 24)), epsilon=0.02, method=otx.IBP()
    )
    optimiser = optax.adam(0.3)

    @eqx.filter_jit
    def step(dictionary, state):
        value, gradient = eqx.filter_value_and_grad(
            lambda d: ((jax.lax.map(d, weights) - targets) ** 2).sum()
        )(dictionary)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(dictionary, updates), state, value

    state, values = optimiser.init(eqx.filter(dictionary, eqx.is_array)), []
    for _ in range(60):
        dictionary, state, value = step(dictionary, state)
        values.append(value)
    assert values[-1] < 0.3 * values[0] and dictionary.geometry.spacing == np.float32(1 / 23)
    np.testing.assert_allclose(dictionary.atoms @ LINE, [0.2, 0.75], atol=0.06)


def test_the_embedding_sits_inside_a_network():
    embed = otx.nn.BarycentricEmbedding(otx.nn.WassersteinDictionary(otx.Grid(24), BUMPS, epsilon=0.02))

    def coordinate(centre):
        return embed(jnp.exp(-((LINE - centre) ** 2) / 0.008))[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(coordinate)))(jnp.array([0.35, 0.6]))
    np.testing.assert_allclose(values, np.array([0.15, 0.4]) / 0.55, atol=0.015)
    np.testing.assert_allclose(slopes, 1 / 0.55, rtol=0.05)


def test_a_dictionary_has_the_right_gradient_near_a_fit(rng):
    weights = np.array([0.2, 0.3, 0.5])
    dictionary = otx.nn.WassersteinDictionary(
        otx.Grid((14, 14)), small_digits(14)[[0, 600, 1700]], epsilon=0.02
    )
    logits = np.float64(dictionary.logits)

    def theirs(logits):
        return Barycenters(np.exp(logits), 0.02, 0.01, 1e-11)(weights)

    target = theirs(logits + 0.05 * rng.normal(size=logits.shape))
    assert np.abs(theirs(logits) - target).sum() < 0.03

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(dictionary):
        return ((dictionary(np.float32(weights)) - np.float32(target)) ** 2).sum()

    found, directions = np.float64(gradient(dictionary).logits), rng.normal(size=(8, *logits.shape))
    expected = [
        reference.slope(lambda t, d=d: ((theirs(logits + t * d) - target) ** 2).sum()) for d in directions
    ]
    assert np.linalg.norm(np.tensordot(directions, found, 3) - expected) < 0.05 * np.linalg.norm(expected)


def layer_of(kind, geometry, atoms):
    dictionary = otx.nn.WassersteinDictionary(geometry, atoms, epsilon=0.004, method=otx.IBP())
    return dictionary if kind == "dictionary" else otx.nn.BarycentricEmbedding(dictionary)


@pytest.mark.parametrize("kind", ["dictionary", "embedding"])
def test_a_batch_has_a_status_and_a_warm_start_for_each_example(kind, rng):
    images = small_digits(7)
    layer = layer_of(kind, otx.Grid((7, 7)), images[::1000])
    batch = (
        np.float32(rng.dirichlet(np.ones(5), 4)) if kind == "dictionary" else images[[7, 1510, 2333, 4021]]
    )
    solve = jax.jit(jax.vmap(lambda x, init: layer.solve(x, init=init)))
    blank = jax.eval_shape(jax.vmap(layer.solve), batch)
    spoilt = batch.copy()
    spoilt[1] = -1

    # A solution of NaN is a cold start, so one program serves both calls.
    cold = solve(spoilt, jax.tree.map(lambda x: jnp.full(x.shape, np.nan).astype(x.dtype), blank))
    assert cold.status.tolist() == [0, otx.Status.INVALID_INPUT, 0, 0]
    warm = solve(batch, cold)
    assert warm.converged.all() and (warm.steps < cold.steps).tolist() == [True, False, True, True]
    if kind == "dictionary":
        for weights, masses in zip(np.float64(batch), warm.masses, strict=True):
            assert np.abs(masses - Barycenters(layer.atoms, 0.004, None, 1e-6)(weights)).sum() < 2e-3


def inputs_of_loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield from (x.aval.shape for x in equation.invars)
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from inputs_of_loops(inner)


@pytest.mark.parametrize("kind", ["dictionary", "embedding"])
def test_a_batch_shares_the_kernel_of_the_atoms(kind, rng):
    n, m = 1201, 1009  # on a small support each measure has a kernel of its own
    layer = layer_of(kind, otx.CostMatrix(rng.random((n, m), "f4")), rng.random((2, m), "f4"))
    batch = np.ones((3, 2 if kind == "dictionary" else n), np.float32)
    program = jax.make_jaxpr(
        lambda: eqx.filter_grad(lambda layer: (jax.vmap(layer)(batch) ** 2).sum())(layer)
    )()
    shapes = set(inputs_of_loops(program.jaxpr))
    assert (n, m) in shapes and not any(3 in shape and {n, m} <= {*shape} for shape in shapes)


def test_layers_that_the_first_release_saved_still_load():
    # Its leaves were the logits, the geometry's arrays and the method's.
    saved, logits = io.BytesIO(), np.log(np.float32(BUMPS) + 0.1)
    for leaf in (logits, np.float32([0.5]), np.float32(0.25)):
        np.save(saved, leaf)
    geometry, method = otx.Grid(24, spacing=1.0), otx.DoublyEntropic(tau=1.0)
    like = otx.nn.BarycentricEmbedding(
        otx.nn.WassersteinDictionary(geometry, BUMPS, epsilon=1, method=method)
    )
    saved.seek(0)
    loaded = eqx.tree_deserialise_leaves(saved, like).dictionary
    assert not saved.read()
    assert (loaded.logits == logits).all() and loaded.geometry.spacing == 0.5 and loaded.method.tau == 0.25
