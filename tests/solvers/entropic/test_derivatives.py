"""Derivatives against finite differences of the NumPy reference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CASES, assert_close, cast, combinations, problem, tolerances

import ot_jax as otx


def probes(case):
    """Fixed random vectors that turn the potentials and the plan into numbers."""
    rng = np.random.default_rng(4)
    return [rng.normal(size=np.prod(shape)) for shape in case.shapes]


def normalised(p):
    return (2 * w / w.sum() for w in (p["a"], p["b"]))


def ours(case, p, *, tol, **options):
    u, v = cast(probes(case), p["a"].dtype)
    s = otx.sinkhorn(case.geometry(p), *normalised(p), epsilon=p["epsilon"], tol=tol, **options)
    return jnp.stack([s.value, s.transport_cost, u @ s.f.ravel(), v @ s.g.ravel(), u @ s.plan.apply(v)])


def theirs(case, p):
    u, v = probes(case)
    s = reference.sinkhorn(case.costs(p)[0], *normalised(p), epsilon=p["epsilon"])
    return np.array([s.value, s.cost, u @ s.f, v @ s.g, u @ s.P @ v])


def our_divergence(case, p, *, tol, **options):
    return otx.sinkhorn_divergence(
        case.geometry(p), *normalised(p), epsilon=p["epsilon"], tol=tol, **options
    ).value


def their_divergence(case, p):
    return reference.divergence(case.costs(p), *normalised(p), epsilon=p["epsilon"])


def direction(p, seed=5):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=np.shape(x)) * np.abs(x).mean() for name, x in p.items()}


def moved(p, d, t):
    return {name: x + t * d.get(name, 0) for name, x in p.items()}


def check_jacobian(jacobian, fn, p, accuracy):
    """Compare the slope along a random direction in each parameter."""
    for name, d in direction(p).items():
        expected = reference.slope(lambda t, name=name, d=d: fn(moved(p, {name: d}, t)), 1e-5)
        actual = np.tensordot(np.asarray(jacobian[name]), d, d.ndim)
        scale = np.abs(expected) + 0.1 * np.abs(expected).max() + 1e-3 * np.abs(fn(p)).max()
        assert (np.abs(actual - expected) <= accuracy * scale).all(), (name, actual, expected)


def accuracy_of(dtype):
    return 3e-3 if dtype == np.float32 else 1e-6


@combinations(
    "sqeuclidean-dense/32",
    "module-stream/64",
    "grid-2d/64",
    "wide-stream/32",
    "euclidean-dense/32",
    "cosine-stream/32",
    "matrix/32",
)
def test_reverse_mode(name, dtype):
    case = CASES[name]
    p = problem(case)
    jacobian = jax.jit(jax.jacrev(functools.partial(ours, case, tol=tolerances(dtype)[0])))(cast(p, dtype))
    check_jacobian(jacobian, functools.partial(theirs, case), p, accuracy_of(dtype))


@combinations("sqeuclidean-stream/32", "wide-dense/64", "grid-1d/32")
def test_forward_mode_and_forward_over_reverse(name, dtype):
    case = CASES[name]
    p = problem(case)
    d, e = direction(p), direction(p, 6)
    fn = functools.partial(ours, case, tol=tolerances(dtype)[0])

    @jax.jit
    def derivatives(p, d, e):
        def slope(p):
            return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(lambda p: fn(p)[0])(p), d)))

        return jax.jvp(fn, (p,), (d,))[1], jax.jvp(slope, (p,), (e,))[1]

    def expected(p):
        return reference.slope(lambda t: theirs(case, moved(p, d, t)), 1e-5)

    slopes, curvature = derivatives(*cast((p, d, e), dtype))
    assert_close(slopes, expected(p), accuracy_of(dtype))
    assert_close(
        curvature, reference.slope(lambda t: expected(moved(p, e, t))[0], 1e-4), max(1e-4, accuracy_of(dtype))
    )


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.grad, jax.jacfwd), (jax.grad, jax.grad)],
    ids=["forward-forward", "reverse-forward", "reverse-reverse"],
)
@combinations("sqeuclidean-stream/32")
def test_the_other_second_derivatives(outer, inner, name, dtype):
    case = CASES[name]
    p = problem(case)
    d = direction(p)

    def line(t):
        q = moved(cast(p, dtype), cast(d, dtype), t)
        return ours(case, q, tol=tolerances(dtype)[0])[-1] + our_divergence(case, q, tol=tolerances(dtype)[0])

    def expected(t):
        return theirs(case, moved(p, d, t))[-1] + their_divergence(case, moved(p, d, t))

    curvature = reference.slope(lambda s: reference.slope(lambda t: expected(s + t), 1e-3), 1e-3)
    np.testing.assert_allclose(jax.jit(outer(inner(line)))(dtype(0)), curvature, rtol=3 * accuracy_of(dtype))


@combinations("euclidean-dense/32", "closure/64", "wide-dense/32", "matrix/32", "grid-2d/32")
def test_divergence_gradient(name, dtype):
    case = CASES[name]
    p = problem(case)
    gradient = jax.jit(jax.grad(functools.partial(our_divergence, case, tol=tolerances(dtype)[0])))(
        cast(p, dtype)
    )
    check_jacobian(gradient, functools.partial(their_divergence, case), p, accuracy_of(dtype))


@combinations("sqeuclidean-stream/32", "grid-1d/64")
def test_derivative_in_a_zero_weight_is_the_one_sided_one(name, dtype):
    case = CASES[name]
    p = problem(case)
    p["a"][1] = p["b"][3] = 0
    d = {name: np.abs(x) for name, x in direction(p).items() if name in "ab"}
    jacobian = jax.jit(jax.jacrev(functools.partial(ours, case, tol=tolerances(dtype)[0])))(cast(p, dtype))
    at = [theirs(case, moved(p, d, k * 1e-6)) for k in range(3)]
    assert_close(
        sum(jacobian[name] @ d[name] for name in d),
        (4 * at[1] - 3 * at[0] - at[2]) / 2e-6,
        max(1e-5, accuracy_of(dtype)),
    )


@combinations("sqeuclidean-stream/32", "grid-1d/64")
def test_unrolled_converges_to_the_same_derivatives(name, dtype):
    case = CASES[name]
    p = problem(case, scale=0.3)
    options = {"tol": tolerances(dtype)[0], "adjoint": otx.Unrolled()}
    jacobian = jax.jit(jax.jacrev(functools.partial(ours, case, **options)))(cast(p, dtype))
    check_jacobian(jacobian, functools.partial(theirs, case), p, accuracy_of(dtype))


def test_unrolled_is_the_exact_derivative_of_a_truncated_run(x64):
    case = CASES["sqeuclidean-dense"]
    p = problem(case)

    @jax.jit
    def line(t):
        q = moved(cast(p, float), direction(p), t)
        return our_divergence(case, q, tol=0, max_steps=3, adjoint=otx.Unrolled())

    both = jax.jit(lambda t: jax.jvp(jax.grad(line), (t,), (1.0,)))
    assert_close(both(0.0)[0], reference.slope(line), 1e-8)
    assert_close(both(0.0)[1], reference.slope(lambda t: both(t)[0]), 1e-7)
    assert abs(line(0.0) - their_divergence(case, p)) > 1e-4


def test_a_failed_linear_solve_gives_nan():
    case = CASES["sqeuclidean-dense"]
    p = cast(problem(case, scale=0.02), np.float32)
    jacobian = jax.jacrev(functools.partial(ours, case, tol=1e-4, adjoint=otx.Implicit(max_steps=2)))(p)["x"]
    assert np.isfinite(jacobian[0]).all() and np.isnan(jacobian[1:]).all()


def test_plan_gradient_near_a_permutation(rng):
    x, y, v = rng.normal(size=(3, 20, 2))
    d = rng.normal(size=x.shape)

    def loss(x):
        return (otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.02, tol=1e-4).plan.apply(y) * v).sum()

    def expected(t):
        return (reference.sinkhorn(reference.power_cost(x + t * d, y), epsilon=0.02).P @ y * v).sum()

    assert_close((jax.grad(loss)(x) * d).sum(), reference.slope(expected), 1e-2)


@combinations("l1-stream/32", "cosine-dense/32", "closure/32", "matrix/32")
def test_value_gradient(name, dtype):
    case = CASES[name]
    p = problem(case)

    def value(p):
        return otx.sinkhorn(
            case.geometry(p), *normalised(p), epsilon=p["epsilon"], tol=tolerances(dtype)[0]
        ).value

    check_jacobian(
        jax.jit(jax.grad(value))(cast(p, dtype)), lambda p: theirs(case, p)[0], p, accuracy_of(dtype)
    )


def test_a_grid_large_enough_for_tiles(rng):
    a, b, d = (reference.weights(rng, 100) for _ in range(3))

    def cost(t):
        return otx.sinkhorn(
            otx.Grid(100), a + t * (d - a), b, epsilon=3e-4 * (1 + t), tol=1e-4
        ).transport_cost

    def expected(t):
        return reference.sinkhorn(
            reference.grid_cost((100,)), a + t * (d - a), b, epsilon=3e-4 * (1 + t)
        ).cost

    assert_close(jax.jit(jax.grad(cost))(0.0), reference.slope(expected), 1e-2)


def test_gradients_under_vmap_equal_those_of_a_loop(rng):
    xs, y = jnp.asarray(rng.normal(size=(5, 200, 2))), rng.normal(size=(170, 2))
    gradient = jax.jit(
        jax.grad(lambda x: otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.3, tol=1e-5).transport_cost)
    )
    assert_close(jax.vmap(gradient)(xs), np.stack([gradient(x) for x in xs]), 1e-3)


def test_a_plans_gradient_with_far_padding_few_columns_and_a_batch_of_weights():
    from sklearn.datasets import load_breast_cancer

    x = np.float32(load_breast_cancer().data[:500, :1] / 30)
    y, a = np.float32([[0], [0.5], [1]]), np.float32(np.arange(500) < 450) / 450
    x[450:], batch = 1e4, np.float32([[q, 0.002, 0.998 - q] for q in np.linspace(0.1, 0.9, 9)])

    def middle(x, b):
        return otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=1e-3).plan.T.barycentric_map()[1, 0]

    gradient = jax.jit(jax.grad(lambda x: jax.vmap(middle, (None, 0))(x, batch).mean()))(x)
    # A common shift of the points leaves the plan as it is, and so moves the mean with it.
    assert abs(gradient.sum() - 1) < 0.02 and not gradient[450:].any()
