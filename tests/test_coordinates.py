import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from cases import assert_close, digits

import ot_jax as otx

exhaustive = pytest.mark.exhaustive
LINE = np.linspace(0, 1, 24)
BUMPS = np.exp(-((LINE - np.array([[0.2], [0.75], [0.5]])) ** 2) / np.array([[0.006], [0.01], [0.06]]))
KNOWN = np.array([[0.2, 0.3, 0.5], [0.7, 0.3, 0], [1 / 3, 1 / 3, 1 / 3]])


def blends(atoms, shape, epsilon):
    C = reference.grid_cost(shape)
    return np.stack(
        [reference.debiased(C, atoms, w, epsilon=epsilon, smoothing=0.01).reshape(shape) for w in KNOWN]
    )


def test_known_coordinates_of_digits_are_recovered(capsys):
    atoms = digits()[[0, 600, 1700]].reshape(3, 14, 2, 14, 2).mean((2, 4))
    targets = blends(np.float64(atoms), (14, 14), 0.02)
    fit = otx.barycentric_coordinates(otx.Grid((14, 14)), atoms, 5 * targets, epsilon=0.02, progress=True)
    assert np.abs(fit.weights - KNOWN).max() < 0.01
    assert np.abs(fit.reconstruction - targets).sum((1, 2)).max() < 0.02
    assert_close(fit.loss, ((fit.reconstruction - targets) ** 2).sum((1, 2)), 0.01)
    jax.effects_barrier()
    assert "3/3" in capsys.readouterr().err


@exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "l1"},
        {"loss": "kl"},
        {"loss": "sinkhorn"},
        {"loss": lambda mu, target: (jnp.cumsum(mu - target) ** 2).sum()},
        {"optimizer": optax.adam(0.05)},
        {"optimizer": optax.lbfgs()},
    ],
    ids=["l1", "kl", "sinkhorn", "callable", "adam", "lbfgs"],
)
def test_other_losses_and_optimisers(options):
    fit = otx.barycentric_coordinates(
        otx.Grid(24), BUMPS, blends(BUMPS, (24,), 0.02), epsilon=0.02, **options
    )
    assert np.abs(fit.weights - KNOWN).max() < 0.01


@exhaustive
def test_a_bad_target_spoils_only_its_own_row_and_a_warm_start_is_quick():
    targets = blends(BUMPS, (24,), 0.02)
    targets[1, 3] = np.nan
    solve = jax.jit(
        lambda init: otx.barycentric_coordinates(otx.Grid(24), BUMPS, targets, epsilon=0.02, init=init)
    )
    fit = solve(None)
    assert fit.status.tolist() == [0, otx.Status.INVALID_INPUT, 0] and np.isnan(fit.weights[1]).all()
    assert solve(fit).steps[0] < fit.steps[0] / 2


@exhaustive
def test_the_coordinates_are_differentiable(x64, rng):
    # The first target's optimum is inside the simplex, and the second's on its edge.
    targets = np.exp(-((LINE - np.array([[0.45], [0.4]])) ** 2) / np.array([[0.025], [0.003]])) + 0.01
    d_atoms, d_targets, probe = (
        BUMPS * rng.normal(size=BUMPS.shape),
        targets * rng.normal(size=(2, 24)),
        rng.normal(size=3),
    )

    @jax.jit
    def fit(t):
        atoms, moved = BUMPS + t[0] * d_atoms, targets + t[1] * d_targets
        return otx.barycentric_coordinates(
            otx.Grid(24), atoms, moved, epsilon=0.02, method=otx.IBP(), tol=1e-6, max_steps=20_000
        )

    def outputs(t):
        return fit(t).weights @ probe

    expected = np.stack([(outputs(0.01 * e) - outputs(-0.01 * e)) / 0.02 for e in np.eye(2)], axis=1)
    assert_close(jax.jit(jax.jacrev(outputs))(np.zeros(2)), expected, 0.02)


def test_the_loss_layer_carries_its_warm_start(rng):
    x, y = jnp.asarray(rng.random((30, 2))), rng.random((30, 2)) + 1

    def step(carry, _):
        x, loss = carry
        (value, loss), gradient = jax.value_and_grad(lambda x: loss(otx.PointCloud(x, y)), has_aux=True)(x)
        return (x - 5 * gradient, loss), (value, loss.solution.steps)

    first = otx.nn.SinkhornLoss(epsilon=0.02)(otx.PointCloud(x, y))[1]
    values, steps = jax.lax.scan(step, (x, first), length=30)[1]
    assert values[-1] < 1e-3 * values[0] and steps[0] < first.solution.steps / 4


@exhaustive
def test_a_dictionary_learns_its_atoms():
    weights = jnp.array([[0.9, 0.1], [0.1, 0.9]])
    targets = np.stack(
        [
            reference.debiased(reference.grid_cost((24,)), BUMPS[:2], w, epsilon=0.02, smoothing=0.01)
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


@exhaustive
def test_the_embedding_sits_inside_a_network():
    embed = otx.nn.BarycentricEmbedding(otx.nn.WassersteinDictionary(otx.Grid(24), BUMPS[:2], epsilon=0.02))

    def coordinate(centre):
        return embed(jnp.exp(-((LINE - centre) ** 2) / 0.008))[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(coordinate)))(jnp.array([0.35, 0.6]))
    np.testing.assert_allclose(values, np.array([0.15, 0.4]) / 0.55, atol=0.015)
    np.testing.assert_allclose(slopes, 1 / 0.55, rtol=0.05)
