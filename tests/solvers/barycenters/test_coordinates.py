import contextlib
import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from cases import assert_close, small_digits
from hardware import on_a_device
from jax.experimental import io_callback
from reference_fit import absolute, kullback_leibler, polish
from scipy.optimize import minimize
from sklearn.datasets import load_digits, load_sample_image

import ot_jax as otx
from ot_jax.iteration.simplex import Model

LINE = np.linspace(0, 1, 24)
BUMPS = np.exp(-((LINE - np.array([[0.2], [0.75], [0.5]])) ** 2) / np.array([[0.006], [0.01], [0.06]]))
KNOWN = np.array([[0.2, 0.3, 0.5], [0.7, 0.3, 0], [1 / 3, 1 / 3, 1 / 3]])


def blends(atoms, shape, epsilon):
    C = reference.grid_cost(shape)
    return np.stack(
        [reference.debiased(C, atoms, w, epsilon=epsilon, smoothing=0.01).reshape(shape) for w in KNOWN]
    )


def test_known_coordinates_of_digits_are_recovered(capsys):
    atoms = small_digits(14)[[0, 600, 1700]]
    targets = blends(np.float64(atoms), (14, 14), 0.02)
    fit = otx.barycentric_coordinates(otx.Grid((14, 14)), atoms, 5 * targets, epsilon=0.02, progress=True)
    assert np.abs(fit.weights - KNOWN).max() < 0.01
    assert np.abs(fit.reconstruction - targets).sum((1, 2)).max() < 0.02
    assert_close(fit.loss, ((fit.reconstruction - targets) ** 2).sum((1, 2)), 0.01)
    jax.effects_barrier()
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"loss": "l1"}, id="l1"),
        pytest.param({"loss": "kl"}, id="kl"),
        pytest.param({"loss": "sinkhorn"}, id="sinkhorn"),
        pytest.param({"loss": lambda mu, target: (jnp.cumsum(mu - target) ** 2).sum()}, id="callable"),
        pytest.param({"optimizer": optax.adam(0.05)}, id="adam"),
        pytest.param({"optimizer": optax.lbfgs()}, id="lbfgs"),
    ],
)
def test_other_losses_and_optimisers(options):
    fit = otx.barycentric_coordinates(
        otx.Grid(24), BUMPS, blends(BUMPS, (24,), 0.02), epsilon=0.02, **options
    )
    assert np.abs(fit.weights - KNOWN).max() < 0.01


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        pytest.param({"loss": "l1"}, {"loss": absolute}, id="l1"),
        pytest.param({"loss": "kl"}, {"loss": kullback_leibler}, id="kl"),
    ],
)
def test_other_losses_reach_their_minima_on_digits(options, theirs):
    atoms, targets = small_digits(14)[::500], small_digits(14)[[7, 1510, 2333, 4021]]
    fit = otx.barycentric_coordinates(otx.Grid((14, 14)), atoms, targets, epsilon=0.02, tol=0.01, **options)
    for target, weights in zip(targets, np.asarray(fit.weights), strict=True):
        minimum = polish(atoms, target, weights, epsilon=0.02, smoothing=0.01, sharp=False, **theirs)
        assert np.abs(weights - minimum).sum() < 0.03


def test_a_fit_goes_on_where_epsilon_is_far_below_a_pixel():
    """There Gauss-Newton's model is far too stiff, and its first steps are short."""
    photograph = load_sample_image("china.jpg")[:416].mean(2).reshape(13, 8, 4, 20, 8, 4).mean((2, 5))
    patches = np.float32(photograph.swapaxes(1, 2).reshape(-1, 8, 8))
    atoms, targets = patches[::33], patches[[45, 85, 145, 185]]
    fit = otx.barycentric_coordinates(otx.Grid((8, 8)), atoms, targets, epsilon=0.003, method=otx.IBP())
    for target, weights in zip(targets, np.asarray(fit.weights), strict=True):
        minimum = polish(atoms, target, weights, epsilon=0.003, smoothing=None, sharp=False)
        assert np.abs(weights - minimum).sum() < 0.05


@pytest.mark.parametrize("seed", [0, 6])
def test_the_kl_loss_survives_steps_to_where_a_reconstruction_is_nearly_empty(seed):
    *atoms, target = np.float32(np.random.default_rng(seed).choice(load_digits().images, 9, replace=False))
    fit = otx.barycentric_coordinates(otx.Grid((8, 8)), atoms, [target], epsilon=0.01, loss="kl")
    theirs = {"epsilon": 0.01, "smoothing": 0.01, "sharp": False, "loss": kullback_leibler}
    assert np.abs(fit.weights[0] - polish(np.array(atoms), target, fit.weights[0], **theirs)).sum() < 0.05


@jax.custom_jvp
def on_the_host(mu, target):
    return ((mu - target) ** 2).sum()


@on_the_host.defjvp
def on_the_host_jvp(primals, tangents):
    slope = jax.pure_callback(lambda mu, target: 2 * (mu - target), primals[0], *primals)
    return on_the_host(*primals), slope @ (tangents[0] - tangents[1])


def logged(mu, target, ordered):
    value = ((mu - target) ** 2).sum()
    io_callback(lambda _: None, None, jax.lax.stop_gradient(value), ordered=ordered)
    return value


@pytest.mark.parametrize("ordered", [False, True])
def test_a_loss_may_log_on_a_device(ordered):
    def fit(targets):
        loss = functools.partial(logged, ordered=ordered)
        return otx.barycentric_coordinates(otx.Grid(24), BUMPS, targets, epsilon=0.02, loss=loss).weights

    with on_a_device():
        assert jax.eval_shape(fit, BUMPS).shape == (3, 3)


@pytest.mark.parametrize("form", [contextlib.nullcontext, on_a_device], ids=["default", "device"])
def test_a_loss_needs_no_second_derivative_and_no_vmap(form):
    targets = blends(BUMPS, (24,), 0.02)
    with form():
        fit = otx.barycentric_coordinates(otx.Grid(24), BUMPS, targets, epsilon=0.02, loss=on_the_host)
    assert np.abs(fit.weights - KNOWN).max() < 0.01


def test_the_layer_asks_for_vmap():
    embedding = otx.nn.BarycentricEmbedding(otx.nn.WassersteinDictionary(otx.Grid(24), BUMPS, epsilon=0.02))
    for measure, start in ((BUMPS, None), (BUMPS[0], np.ones(2))):
        with pytest.raises(ValueError, match=r"one `measure`, and an `init` of 3 weights.*jax\.vmap"):
            embedding(measure, init=start)


def test_a_bad_target_spoils_only_its_own_row_and_a_warm_start_is_quick():
    atoms, targets = small_digits(7)[::1000], small_digits(7)[[7, 1510, 2333]]
    targets[1, 3] = np.nan
    solve = jax.jit(
        lambda init: otx.barycentric_coordinates(otx.Grid((7, 7)), atoms, targets, epsilon=0.05, init=init)
    )
    cold = solve(jnp.full((3, 5), jnp.nan))
    assert cold.status.tolist() == [0, otx.Status.INVALID_INPUT, 0] and np.isnan(cold.weights[1]).all()
    warm = solve(cold.weights)
    assert (warm.steps[::2] < cold.steps[::2] / 2).all() and np.abs(warm.weights - cold.weights)[
        ::2
    ].max() < 0.01


def test_repeated_atoms_and_exact_fits_converge():
    atoms = small_digits(14)[[0, 600, 600, 1700]]
    fit = otx.barycentric_coordinates(otx.Grid((14, 14)), atoms, atoms[:2], epsilon=0.02)
    assert fit.weights[0, 0] > 0.9 and fit.weights[1, 1:3].sum() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entropy": 0.1, "optimizer": optax.sgd(0.1)}, "`entropy` does not go with `optimizer`"),
        ({"init": np.ones((2, 2))}, r"`init` must be weights of shape \(3, 3\)"),
        ({"channel_axis": 2}, "`channel_axis` must be None, or an axis"),
        ({"channel_axis": -1}, r"`targets` must have shape \(count, 24, channels\)"),
        ({"loss": "l3"}, "`loss` must be"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        otx.barycentric_coordinates(otx.Grid(24), BUMPS, BUMPS, epsilon=0.02, **options)


model_minimum = jax.jit(Model.minimum)


@hypothesis.given(st.integers(0, 2**16), st.sampled_from([None, 1e-3, 0.03, 1.0]), st.integers(1, 8))
def test_a_model_is_minimised_on_the_simplex(seed, entropy, rank):
    rng = np.random.default_rng(seed)
    centre, gradient, factor = rng.dirichlet(np.ones(8)), rng.normal(size=8), rng.normal(size=(8, rank))
    hessian = factor @ factor.T + 0.01 * np.eye(8)

    def value(x):
        move = x - centre
        return gradient @ move + move @ hessian @ move / 2 + (entropy or 0) * x @ np.log(x + 1e-300)

    model = Model(*map(np.float32, (centre, gradient, hessian)), entropy and np.float32(entropy))
    x = np.float64(model_minimum(model, model.centre))
    constraint = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = minimize(value, centre, method="SLSQP", bounds=[(0, 1)] * 8, constraints=constraint, tol=1e-12)
    assert x.min() >= 0 and abs(x.sum() - 1) < 1e-6 and value(x) < best.fun + 1e-4
