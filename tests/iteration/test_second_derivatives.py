"""Second derivatives in float32, against finite differences of float64 references."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, small_digits
from scipy.linalg import sqrtm

import ot_jax as otx

WEIGHTS, TOWARDS = np.array([0.2, 0.3, 0.5]), np.array([1.0, -1, 0])
METHODS = {
    "debiased": otx.Debiased(),
    "ibp": otx.IBP(),
    "doubly entropic": otx.DoublyEntropic(),
    "extragradient": otx.Extragradient(),
}


def curvature(fn, h=3e-3):
    return reference.slope(lambda s: (fn(s + h) - fn(s - h)) / (2 * h), h)


def forward_over_reverse(fn):
    return jax.jit(jax.jacfwd(jax.grad(fn)))(0.0)


def in_a_loop(fn):
    """The same function, called as a training loop would call it."""
    return lambda t: jax.lax.map(fn, jnp.stack([t, t])).mean()


def their_barycenter(name, C, measures, weights, epsilon):
    if name == "debiased":
        return reference.debiased(C, measures, weights, epsilon=epsilon, smoothing=0.01)
    tau = epsilon / 2 if name == "doubly entropic" else epsilon
    return reference.doubly_entropic(C, measures, weights, epsilon=epsilon, tau=tau)


def support(kind):
    """A geometry, its cost, and four digits on it."""
    images = np.float64(small_digits(7)[[0, 600, 1700, 4100]]) + 0.5
    if kind == "line":
        return otx.Grid(7), reference.grid_cost((7,)), images.sum(1)
    if kind == "long":  # past 32 points a side, a grid has a kernel for each measure
        return otx.Grid((35, 2)), reference.grid_cost((35, 2)), np.repeat(images[:, :, 2:4], 5, 1)
    x, C = np.float32(reference.grid_points((7, 7))), reference.grid_cost((7, 7))
    if kind == "grid":
        return otx.Grid((7, 7)), C, images
    geometry = otx.CostMatrix(np.float32(C)) if kind == "matrix" else otx.PointCloud(x, backend=kind)
    return geometry, C, images.reshape(4, -1)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("debiased", "grid"),
        ("ibp", "stream"),
        ("ibp", "long"),
        ("extragradient", "grid"),
    ],
)
def test_a_barycenter_in_its_weights_measures_and_epsilon(name, kind, rng):
    geometry, C, images = support(kind)
    target, d = images[3].ravel() / images[3].sum(), images[:3] * rng.normal(size=images[:3].shape)

    def loss(barycenter, t):
        masses = barycenter(images[:3] + t * d, WEIGHTS + t * TOWARDS, 0.05 + 0.02 * t)
        return ((masses.ravel() - target) ** 2).sum()

    def ours(measures, weights, epsilon):
        return otx.barycenter(geometry, measures, weights, epsilon=epsilon, method=METHODS[name]).masses

    expected = curvature(lambda t: loss(lambda *p: their_barycenter(name, C, *p), t))
    assert_close(forward_over_reverse(lambda t: loss(ours, t)), expected, 0.03)


def test_an_optimal_value_in_a_loop():
    # Past 16 dimensions the costs come from a product, in which some entries are replaced.
    x, y, d = np.float64(small_digits(7)[::100][:48]).reshape(3, 16, -1) / 255

    def ours(t):
        return otx.sinkhorn(otx.PointCloud(np.float32(x) + t * np.float32(d), np.float32(y)), epsilon=1).value

    expected = curvature(lambda t: reference.sinkhorn(reference.power_cost(x + t * d, y), epsilon=1).value)
    assert_close(forward_over_reverse(in_a_loop(ours)), expected, 0.01)


def test_a_barycenter_in_a_loop():
    geometry, C, images = support("line")

    def ours(t):
        weights = WEIGHTS + t * TOWARDS
        return (
            otx.barycenter(geometry, images[:3], weights, epsilon=0.05, method=otx.IBP()).masses ** 2
        ).sum()

    expected = curvature(
        lambda t: (their_barycenter("ibp", C, images[:3], WEIGHTS + t * TOWARDS, 0.05) ** 2).sum()
    )
    assert_close(forward_over_reverse(in_a_loop(ours)), expected, 0.03)


def test_a_matrix_root_at_repeated_eigenvalues_in_a_loop(rng):
    D, B, mean = np.cov(rng.normal(size=(3, 9))), 2 * np.eye(3), np.zeros(3, np.float32)

    def ours(t):
        return otx.gaussian.cost(mean, jnp.eye(3) + t * np.float32(D), mean, np.float32(B))

    def theirs(t):
        A = np.eye(3) + t * D
        return np.trace(A + B - 2 * sqrtm(2 * A))

    assert_close(forward_over_reverse(in_a_loop(ours)), curvature(theirs), 1e-3)


def test_no_rule_is_declared_in_a_way_that_a_loop_would_drop():
    found = {
        (path.name, ast.unparse(node))
        for path in Path(otx.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr.endswith(("custom_jvp", "custom_vjp"))
    }
    # The one in functions.py only reorders a derivative that its body has too.
    assert found == {("derivatives.py", "eqx.filter_custom_jvp"), ("functions.py", "jax.custom_jvp")}
