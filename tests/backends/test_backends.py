"""The contract of a back end, for every geometry and cost, against NumPy in float64."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, assert_close, cast, combinations, every_case, problem
from scipy.special import logsumexp

from ot_jax.backends.kernel import Scaling
from ot_jax.backends.shifted import Shifted
from ot_jax.geometry import CostMatrix
from ot_jax.geometry.base import backend_of, prepared


def inputs(case):
    p, rng = problem(case, scale=0.3), np.random.default_rng(4)
    p |= {"a": p["a"].ravel(), "b": p["b"].ravel()}
    p |= {"g": p["epsilon"] * rng.normal(size=len(p["b"])), "v": rng.normal(size=(2, len(p["b"])))}
    return p | {"f": softmin(case.costs(p)[0], p["g"], p["b"], p["epsilon"])}


def softmin(C, g, b, epsilon):
    return -epsilon * logsumexp((g - C) / epsilon, 1, b)


def plan(C, p):
    return p["b"] * np.exp((p["f"][:, None] + p["g"] - C) / p["epsilon"])


def backend(case, p):
    return backend_of(prepared(case.geometry(p), p["a"], p["b"]))


@combinations(*every_case(64))
def test_operations(name, dtype):
    case, accuracy = CASES[name], 3e-5 if dtype == np.float32 else 1e-11

    @jax.jit
    def operations(p):
        a, b, f, g, v, epsilon = (p[name] for name in ("a", "b", "f", "g", "v", "epsilon"))
        pairs, scaling = backend(case, p), Scaling.of_plan(f, g, b, epsilon)
        kernel, resident, transform = pairs.kernel(scaling), pairs.resident(), pairs.transform(g)
        near = resident.anchored(g, a, b, epsilon)
        rows, columns = near.sweep(v[0])
        return {
            "minimum": pairs.minimum(g),
            "transposed minimum": pairs.T.minimum(f),
            "mean": pairs.mean(a, b),
            "largest": pairs.extremes().largest,
            "row_costs": pairs.row_costs(scaling),
            "matvec": kernel.matvec(v),
            "rmatvec": kernel.rmatvec(a),
            "dense": kernel.dense(),
            "anchored rows": near.f0 + epsilon * rows,
            "anchored columns": g + epsilon * columns,
            "gibbs": resident.gibbs(epsilon, wide=True).log_sums(v)[0],
            "reduced": resident.reduced(transform, 1 / epsilon, math.inf).scaled_sums(a, b)[1],
            "streamed reduced": pairs.reduced(transform, 1 / epsilon).scaled_sums(a, b)[1],
        }

    p = inputs(case)
    (a, b, f, g, v, epsilon), C = (p[name] for name in ("a", "b", "f", "g", "v", "epsilon")), case.costs(p)[0]
    K, moved = plan(C, p), softmin(C, g + epsilon * v[0], b, epsilon)
    expected = {
        "minimum": (C - g).min(1),
        "transposed minimum": (C.T - f).min(1),
        "mean": a @ C @ b,
        "largest": np.abs(C).max(),
        "row_costs": (K * C).sum(1),
        "matvec": v @ K.T,
        "rmatvec": a @ K,
        "dense": K,
        "anchored rows": moved,
        "anchored columns": softmin(C.T, moved, a, epsilon),
        "gibbs": logsumexp(v[:, None] - C / epsilon, 2),
        "reduced": a @ K,
        "streamed reduced": a @ K,
    }
    for operation, found in operations(cast(p, dtype)).items():
        assert found.dtype == dtype, operation
        assert_close(found, expected[operation], accuracy)


def test_row_and_column_terms_are_added_to_the_costs(rng):
    C, rows, columns = (np.float32(rng.normal(size=shape)) for shape in ((5, 7), 5, 7))
    a, b, whole = np.full(5, 1 / 5, "f4"), np.full(7, 1 / 7, "f4"), np.float64(C) + rows[:, None] + columns

    @jax.jit
    def operations(C):
        pairs = Shifted(backend_of(CostMatrix(C)), rows, columns)
        row_costs = pairs.row_costs(Scaling.of_plan(a, b, b, jnp.float32(2)))
        return pairs.T.minimum(a), pairs.mean(a, b), row_costs, pairs.extremes()

    minimum, mean, row_costs, extremes = operations(C)
    assert_close(minimum, (whole.T - a).min(1), 1e-5)
    assert_close(mean, whole.mean(), 1e-5)
    assert_close(row_costs, (plan(whole, {"f": a, "g": b, "b": b, "epsilon": 2}) * whole).sum(1), 1e-5)
    assert extremes.least <= abs(whole).min() and abs(whole).max() <= extremes.largest
    assert whole.max() <= extremes.ceiling


@pytest.mark.parametrize("name", CASES)
def test_a_product_has_two_derivatives_in_everything(name):
    case, p, rng = CASES[name], inputs(CASES[name]), np.random.default_rng(5)
    direction = {key: x * rng.normal(size=np.shape(x)) for key, x in p.items()}

    def ours(t):
        q = jax.tree.map(lambda x, dx: x + t * dx, *cast((p, direction), np.float32))
        kernel = backend(case, q).kernel(Scaling.of_plan(q["f"], q["g"], q["b"], q["epsilon"]))
        return q["a"] @ kernel.matvec(q["v"][0] ** 2)

    def theirs(t):
        q = {key: x + t * direction[key] for key, x in p.items()}
        return q["a"] @ plan(case.costs(q)[0], q) @ q["v"][0] ** 2

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (jnp.ones_like(t),)))(np.float32(0))
    below, here, above = map(theirs, (-1e-5, 0, 1e-5))
    assert first == pytest.approx((above - below) / 2e-5, rel=1e-3)
    assert second == pytest.approx((above - 2 * here + below) / 1e-10, rel=1e-2)
