"""`log_dense`, `top_k` and `sample_rows`, for every kind of plan."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
from cases import assert_close, temporaries
from sklearn.datasets import load_iris

import ot_jax as otx

X, Y = np.float32(load_iris().data[:37]), np.float32(load_iris().data[60:71])
A, B = (np.float32(reference.weights(np.random.default_rng(0), n)) for n in (37, 11))
A, B = (w * (np.arange(len(w)) != 2) / (1 - w[2]) for w in (A, B))
CLOUD, GRID = otx.PointCloud(X, Y), otx.Grid((6, 5))
IMAGES = np.float32(np.random.default_rng(1).dirichlet(np.ones(30), 2))


@functools.cache
def lazy():
    return otx.sinkhorn(CLOUD, A, B, epsilon=0.1, tol=0.05).plan


PLANS = {
    "lazy": lazy,
    "grid": lambda: otx.sinkhorn(GRID, *IMAGES, epsilon=0.05, tol=0.05).plan.rounded(),
    "rounded": lambda: lazy().rounded(),
    "transposed": lambda: lazy().rounded().T,
    "sparse": lambda: otx.transport_1d(X[:, 0], Y[:, 0], A, B).plan,
    "matching": lambda: otx.assignment(CLOUD).plan,
}


@pytest.mark.parametrize("name", PLANS)
def test_the_readers_agree_with_the_matrix(name):
    plan = PLANS[name]()
    P, (masses, columns) = np.asarray(plan.dense()), map(np.asarray, plan.top_k(5))
    assert np.allclose(np.exp(plan.log_dense()), P, rtol=2e-4, atol=1e-9)
    assert np.allclose(masses, -np.sort(-P)[:, :5], rtol=2e-4, atol=1e-9)
    assert np.allclose(masses, np.take_along_axis(P, columns, 1), rtol=2e-4, atol=1e-9)
    assert all(len(set(row)) == 5 for row in columns.tolist())

    draws = np.asarray(jax.jit(jax.vmap(plan.sample_rows))(jax.random.split(jax.random.key(0), 4000)))
    live = P.sum(1) > 0
    shares = (draws[:, live, None] == np.arange(P.shape[1])).mean(0)
    assert np.abs(shares - P[live] / P[live].sum(1, keepdims=True)).max() < 0.035
    assert not shares[P[live] == 0].any()
    assert not isinstance(plan, otx.SparsePlan) or (draws[:, ~live] == -1).all()


def test_derivatives_hold_where_the_entries_underflow(rng):
    epsilon, direction = 0.01, np.float32(rng.normal(size=X.shape))
    rows, columns = np.nonzero(np.outer(A, B))
    C = reference.power_cost(X, Y)
    forbidden = np.where(np.eye(*C.shape, 5), np.inf, 0).astype("f4")

    def readings(t):
        C = (((X + t * direction)[:, None] - Y) ** 2).sum(2) + forbidden
        plan = otx.sinkhorn(otx.CostMatrix(C), A, B, epsilon=epsilon * (1 + t)).plan
        logs = jnp.where(forbidden == 0, plan.log_dense(), 0)[rows, columns]
        return jnp.stack([logs.mean(), plan.top_k(2)[0][:, 1].sum(), plan.rounded().top_k(1)[0].sum()])

    def expected(t):
        C, e = reference.power_cost(np.float64(X) + t * direction, Y) + forbidden, epsilon * (1 + t)
        s = entropic.solve(C, A, B, e)
        logs = np.where(forbidden == 0, (s.f[:, None] + s.g - C) / e, 0)[rows, columns]
        logs += np.where(forbidden[rows, columns] == 0, np.log(np.outer(A, B)[rows, columns]), 0)
        assert logs.min() < -150
        return np.array([logs.mean(), *np.sort(s.P)[:, -2:].sum(0)])

    slopes = jax.jit(jax.jacrev(readings))(np.float32(0))
    for found, wanted in zip(slopes, (expected(1e-6) - expected(-1e-6)) / 2e-6, strict=True):
        assert_close(found, wanted, 0.02)


def test_a_batch_of_plans():
    plans = jax.tree.map(lambda x: jnp.stack([x, x]), lazy())
    assert np.allclose(plans.top_k(2)[0][1], lazy().top_k(2)[0]) and plans.log_dense().shape == (2, 37, 11)
    assert plans.sample_rows(jax.random.key(0)).shape == (2, 37)
    with pytest.raises(ValueError, match="at most the plan's 11 columns"):
        lazy().top_k(12)


def test_memory_is_linear():
    def read(x, y, f):
        weights = jnp.ones_like(f)
        plan = otx.Plan(otx.PointCloud(x, y, backend="stream"), weights, weights, f, f, f[0])
        return plan.top_k(8)[0].sum(), plan.sample_rows(jax.random.key(0))

    assert temporaries(jax.grad(read, has_aux=True), (50_000, 3), (50_000, 3), (50_000,)) < 2e8
