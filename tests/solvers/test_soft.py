"""The soft operators, against float64 NumPy and the hard ones."""

import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_entropic as entropic
from cases import assert_close
from hypothesis import given
from scipy.stats import rankdata
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import ot_jax as otx

N, K, Q = 30, 4, np.float32([0, 0.3, 1])
TABLE = np.float32(load_breast_cancer().data[:N, :6].T)  # skewed columns, of sizes from 0.1 to 1,000


def operators(v, epsilon):
    return {
        "sort": otx.soft_sort(v, epsilon=epsilon),
        "rank": otx.soft_rank(v, epsilon=epsilon),
        "quantile": jnp.moveaxis(otx.soft_quantile(v, Q, epsilon=epsilon), 0, -1),
        "top": otx.soft_top_k(v, K, epsilon=epsilon),
        "mask": otx.soft_top_k(v, K, epsilon=epsilon, mask=True),
    }


@jax.jit
def with_slopes(v, epsilon, direction):
    return jax.jvp(lambda v: operators(v, epsilon), (v,), (direction,))


def expected(v, epsilon):
    def plan(counts):
        C = ((v - v.min()) / np.ptp(v) - np.linspace(0, 1, len(counts))[:, None]).T ** 2
        return N * entropic.solve(C, np.ones(N), counts, epsilon).P

    return {
        "sort": v @ plan(np.ones(N)),
        "rank": plan(np.ones(N)) @ np.arange(N),
        "quantile": np.array([v @ plan([q * (N - 1), 1, (1 - q) * (N - 1)])[:, 1] for q in np.float64(Q)]),
        "top": (v @ plan([N - K] + [1] * K))[:0:-1],
        "mask": plan([N - K, K])[:, 1],
    }


@pytest.mark.parametrize("epsilon", [0.05, 0.003])
def test_values_and_derivatives(epsilon, rng):
    direction = np.float32(rng.normal(size=TABLE.shape) * TABLE.std(1, keepdims=True))
    found, slopes = with_slopes(TABLE, np.float32(epsilon), direction)
    here, there = (
        [expected(v, epsilon) for v in np.float64(TABLE) + h * np.float64(direction)] for h in (0, 1e-6)
    )
    for name in found:
        before, after = (np.array([row[name] for row in rows]) for rows in (here, there))
        units = 1 if name in ("rank", "mask") else TABLE.std(1, keepdims=True)
        assert_close(found[name] / units, before / units, 1e-3)
        assert_close(slopes[name] / units, (after - before) / 1e-6 / units, 0.02)


@given(st.lists(st.integers(-40, 40), min_size=N, max_size=N), st.integers(-10, 10))
def test_they_tend_to_the_hard_ones_with_ties_and_in_any_unit(values, exponent):
    v = np.tile(np.float32(values) * np.float32(10.0**exponent), (len(TABLE), 1))
    found, slopes = jax.tree.map(lambda x: x[0], with_slopes(v, np.float32(1e-5), v[:, ::-1]))
    v, ranks = v[0], rankdata(v[0]) - 1
    hard = {"sort": np.sort(v), "quantile": np.quantile(v, Q), "top": np.sort(v)[: -K - 1 : -1]}
    for name in hard:
        assert np.abs(found[name] - hard[name]).max() <= 2e-3 * np.abs(v).max()
    assert np.abs(found["rank"] - ranks).max() < 0.05 and abs(found["mask"].sum() - K) < 0.05
    assert np.abs(found["mask"] @ v - hard["top"].sum()) <= 0.02 * np.abs(v).max()
    assert all(np.isfinite(x).all() for x in slopes.values())


def test_second_derivatives_in_the_values_and_epsilon(rng):
    v, direction = TABLE[1], np.float32(rng.normal(size=N))

    def along(t):
        return otx.soft_rank(v + t * direction, epsilon=0.02 + 0.005 * t)

    low, middle, high = (
        expected(v + h * np.float64(direction), 0.02 + 0.005 * h)["rank"] for h in (-0.01, 0, 0.01)
    )
    assert_close(jax.jit(jax.jacfwd(jax.jacrev(along)))(0.0), (low - 2 * middle + high) / 1e-4, 0.02)


def test_scores_that_are_computed_in_the_same_program_have_gradients():
    # XLA computes such scores afresh in each kernel, and may round them differently.
    def loss(scores):
        return otx.soft_rank(scores, epsilon=0.05) @ np.arange(6, dtype="f4")

    x, y = TABLE[:2, :6]
    slope = jax.grad(lambda s: loss(jnp.sqrt(x * (1 + s * y) + 0.01) + (1 + s) * y))
    path = np.linspace(0, 0.05, 200, dtype="f4")
    roots = np.sqrt(x * (1 + path[:, None] * y) + 0.01)
    gradients = jax.jit(jax.vmap(jax.grad(loss)))(roots + (1 + path[:, None]) * y)
    found = jax.jit(lambda path: jax.lax.map(slope, path))(path)
    assert_close(found, (gradients * (x * y / (2 * roots) + y)).sum(1), 1e-3)


def test_tied_extremes_share_their_gradient():
    gradient = jax.grad(lambda v: otx.soft_rank(v, epsilon=0.05)[2])(jnp.array([0.0, 0.0, 0.4, 1.0, 1.0]))
    assert gradient[0] == pytest.approx(gradient[1]) and gradient[3] == pytest.approx(gradient[4])
    assert gradient.sum() == pytest.approx(0, abs=1e-5) and gradient[2] > 0.1


def test_a_row_that_is_invalid_spoils_no_other():
    v = TABLE.copy()
    v[1, 3] = np.nan
    found, clean = (with_slopes(x, np.float32(0.01), TABLE)[0] for x in (v, TABLE))
    for name in found:
        assert np.isnan(found[name][1]).all() and np.allclose(found[name][2:], clean[name][2:], rtol=1e-3)


def test_descent_on_spearmans_correlation():
    x, y = map(np.float32, load_diabetes(return_X_y=True))
    x, ranks = x[:64].reshape(2, 32, -1), np.float32(rankdata(y[:64].reshape(2, 32), axis=1) - 1)

    def loss(w):
        return ((otx.soft_rank(x @ w, epsilon=0.01, squash=jax.nn.sigmoid) - ranks) ** 2).mean()

    step, w = jax.jit(jax.value_and_grad(loss)), jnp.ones(x.shape[-1])
    losses = []
    for _ in range(20):
        value, gradient = step(w)
        losses, w = [*losses, value], w - 0.1 * gradient
    assert losses[-1] < 0.7 * losses[0]


def test_shapes_and_refusals():
    v = jnp.zeros((2, 3, 5))
    assert jax.eval_shape(lambda: otx.soft_quantile(v, jnp.full((4, 1), 0.5), epsilon=0.1)).shape == (
        4,
        1,
        2,
        3,
    )
    assert jax.eval_shape(lambda: otx.soft_top_k(v, 5, epsilon=0.1)).shape == (2, 3, 5)
    assert otx.soft_rank([7], epsilon=0.1).tolist() == [0]
    with pytest.raises(ValueError, match="`v` holds NaN"):
        otx.soft_rank([np.inf], epsilon=0.1)
    with pytest.raises(ValueError, match="`epsilon` must be positive"):
        otx.soft_rank([7], epsilon=0.0)
    with pytest.raises(ValueError, match="`q` must be between"):
        otx.soft_quantile(v, 50, epsilon=0.1)
    with pytest.raises(ValueError, match="`k` must be at most"):
        otx.soft_top_k(v, 6, epsilon=0.1)
    with pytest.raises(ValueError, match="last axis"):
        otx.soft_sort(1.0, epsilon=0.1)


@jax.jit
def among_many(v, epsilon):
    quantiles = jax.value_and_grad(
        lambda v: otx.soft_quantile(v, np.float32([0, 0.9]), epsilon=epsilon).sum()
    )
    return otx.soft_top_k(v, 5, epsilon=epsilon, mask=True), *quantiles(v)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-7])
def test_one_value_among_many_keeps_its_place(epsilon, rng):
    v = np.float32(rng.normal(size=20_000) + 100)
    mask, quantiles, gradient = among_many(v, epsilon)
    assert abs(mask.sum() - 5) < 1e-3 and abs(gradient.sum() - 2) < 1e-2  # a shift moves both quantiles
    assert abs(quantiles - np.quantile(v, [0, 0.9]).sum()) < 8 * epsilon**0.5


def test_many_targets_take_sinkhorns_steps_to_the_same_ranks(rng):
    v, probe = np.float32(load_breast_cancer().data[:300, 0]), np.float32(rng.normal(size=300))
    ranks, pull = jax.vjp(jax.jit(lambda v: otx.soft_rank(v, epsilon=0.003)), v)
    x, targets = np.float64((v - v.min()) / np.ptp(v)), np.linspace(0, 1, 300)
    exact = entropic.solve((x[:, None] - targets) ** 2, np.ones(300), np.ones(300), 0.003)
    G, inner = entropic.pull_back(exact, 300 * np.outer(probe, np.arange(300)))[0], (x > 0) & (x < 1)
    assert_close(ranks, 300 * exact.P @ np.arange(300), 1e-3)
    assert_close(pull(probe)[0][inner], 2 * (G.sum(1) * x - G @ targets)[inner] / np.ptp(v), 0.01)


def test_a_long_sort_of_two_values_has_a_gradient(rng):
    # The plan falls into two pieces, and the linear solve would magnify any round-off between them.
    labels, probes = np.float32(load_breast_cancer().target[:300]), np.float32(rng.normal(size=(6, 300)))
    gradient = jax.jit(jax.grad(lambda v, probe: otx.soft_sort(v, epsilon=3e-4) @ probe))
    zeros = int((labels == 0).sum())
    for probe in probes:
        assert_close(
            gradient(labels, probe), np.where(labels == 0, probe[:zeros].mean(), probe[zeros:].mean()), 0.01
        )


@pytest.mark.parametrize("n", [250, 1024, 20_000])
def test_quantiles_of_heavily_tied_values(n, rng):
    q, rows = np.linspace(0, 1, 21, dtype="f4"), rng.choice(load_digits().data.ravel(), (4, n))
    rows[:2] = np.maximum(rng.normal(size=(2, n)), 0)
    for epsilon in (1.0, 0.01, 1e-4):
        found = otx.soft_quantile(np.float32(rows), q, epsilon=epsilon)
        assert (np.diff(found, axis=0) > -1e-3).all()
    assert_close(found[2:-2, 2:], np.quantile(rows[2:], q[2:-2], axis=1), 1 / 16)  # one grey level


def test_the_gradient_has_no_unit():
    slope = jax.jit(jax.grad(lambda v: otx.soft_rank(v, epsilon=0.01)[0]))
    for unit in np.float32([1e-25, 1e25]):
        assert_close(slope(unit * TABLE[0]) * unit, slope(TABLE[0]), 1e-3)


@pytest.mark.parametrize("n", [200, 300], ids=["newton", "sinkhorn"])
def test_every_gradient_of_a_sharp_sort_of_clusters(n, rng):
    # The extremes also set the scale, and so could collect the round-off of all the others.
    v = np.float32(load_digits().target[:n] % 3 + 0.01 * rng.normal(size=n))
    probe, epsilon = np.float32(rng.normal(size=n)), 1e-4
    gradient = jax.jit(jax.grad(lambda v: otx.soft_sort(v, epsilon=epsilon) @ probe))(v)
    v, targets = np.float64(v), np.linspace(0, 1, n)
    x = (v - v.min()) / np.ptp(v)
    exact = entropic.solve((x[:, None] - targets) ** 2, np.ones(n), np.ones(n), epsilon)
    G = entropic.pull_back(exact, n * np.outer(v, probe))[0]
    slopes = 2 * (G.sum(1) * x - G @ targets) / np.ptp(v)
    wanted = n * exact.P @ probe + slopes
    wanted[[v.argmin(), v.argmax()]] -= slopes @ (1 - x), slopes @ x
    assert_close(gradient, wanted, 0.01)


@pytest.mark.parametrize("epsilon", [0.05, 0.003])
def test_a_quantiles_derivative_in_q_up_to_both_ends(epsilon):
    q = np.float32([0, 1e-9, 1e-4, 0.3, 0.5, 0.9999, 0.999999, 1])
    found = jax.jvp(lambda q: otx.soft_quantile(TABLE, q, epsilon=epsilon), (q,), (np.ones_like(q),))[1]
    for v, slopes in zip(np.float64(TABLE[:3]), found.T, strict=False):
        C = ((v - v.min()) / np.ptp(v) - np.linspace(0, 1, 3)[:, None]).T ** 2
        for at, slope in zip(np.float64(q), slopes, strict=True):
            low, high = (
                N * v @ entropic.solve(C, np.ones(N), [p * (N - 1), 1, (1 - p) * (N - 1)], epsilon).P[:, 1]
                for p in np.clip(at, 1e-6, 1 - 1e-6) + np.array([-5e-7, 5e-7])
            )
            assert slope == pytest.approx((high - low) / 1e-6, rel=0.02)
