"""Our exponentials and logarithms, and the solvers on a device whose own are coarse."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
from cases import small_digits
from hardware import pretending, with_subnormals
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import primitives
from jax.interpreters import mlir
from scipy.spatial.distance import cdist

import ot_jax as otx
from ot_jax.core import elementary
from ot_jax.geometry.base import flat_weights

ON_TPU = {name: jax.jit(getattr(elementary, name)) for name in ("log", "log1p", "exp", "expm1")}


def computed(name, x):
    with pretending("v5e"):
        return np.asarray(ON_TPU[name](np.float32(x)))


@pytest.mark.parametrize("name", ON_TPU)
@given(seed=st.integers(0, 2**32 - 1))
def test_each_is_within_a_few_round_offs(name, seed):
    rng = np.random.default_rng(seed)
    small = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-30, -1e-3, 2000)
    near = np.r_[small, rng.uniform(-1, 1, 2000)]
    far = rng.uniform(-87, 88, 2000)
    x = np.float32(
        {"log": np.r_[1 + near, np.exp(far)], "log1p": np.r_[near, np.exp(far)]}.get(name, np.r_[near, far])
    )
    exact = getattr(np, name)(np.float64(x))
    # An exponential may also feel one rounding of its argument.
    allowed = 4e-7 + (1e-7 * np.abs(x) if "exp" in name else 0)
    assert (np.abs(computed(name, x) - exact) <= allowed * np.abs(exact)).all()


@pytest.mark.parametrize("name", ON_TPU)
def test_limits_and_derivatives(name):
    x = np.float32([0, -0.0, np.inf, -np.inf, np.nan, -1, -200, 200])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(computed(name, x), getattr(np, name)(x), rtol=1e-6)
    with pretending("v5e"):
        ours, plain = (jax.jit(jax.grad(jax.grad(fn)))(0.3) for fn in (ON_TPU[name], getattr(jnp, name)))
    assert ours == pytest.approx(float(plain), rel=1e-6)


def test_the_logarithm_of_a_subnormal_number():
    x = np.float32([1e-45, 3e-42, 1.1e-38, 1.2e-38, 0.5])
    np.testing.assert_allclose(with_subnormals(elementary.log, x), np.log(np.float64(x)), rtol=3e-7)


def test_a_subnormal_weight_is_zero_and_keeps_its_derivative():
    x = np.float32([1e-45, -3e-42, 1.1e-38, 1.2e-38, 0.5])
    weights, slopes = with_subnormals(
        lambda x: jax.jvp(lambda x: flat_weights(x, 5, x.dtype), (x,), (jnp.ones_like(x),)), x
    )
    assert list(np.asarray(weights)) == [0, 0, 0, *x[3:]] and (slopes == 1).all()


def test_no_mass_has_no_entropy():
    found = elementary.xlogy(jnp.array([0.0, 0.0, 0.0, 2.0]), jnp.array([0.0, 3.0, np.inf, 3.0]))
    np.testing.assert_allclose(found, [0, 0, 0, 2 * np.log(3)], rtol=1e-6)


@pytest.fixture(params=["cpu", "v5e"])
def coarse(request, monkeypatch, cpu):
    """Logarithms that are 1e-4 wrong. As on a TPU, the exponentials are then too, relative to their size."""
    names = ["log", "log1p"] + ["exp", "expm1"] * (request.param != "cpu")
    # JAX has no public way to read a lowering rule, or to remove one.
    from jax._src.interpreters.mlir import _lowerings, _platform_specific_lowerings

    def spoilt(name, exact):
        def spoil(y):
            error = jnp.where(jnp.sin(1e4 * jnp.clip(y, -100, 100)) > 0.5, 1e-4, -1e-4)
            return y * (1 + error) if "exp" in name else y + error

        def rule(context, x, **options):
            return mlir.lower_fun(spoil, multiple_results=False)(context, *exact.rule(context, x, **options))

        return rule

    for name in names:
        primitive = getattr(primitives, f"{name}_p")
        monkeypatch.setitem(_platform_specific_lowerings["cpu"], primitive, None)
        mlir.register_lowering(primitive, spoilt(name, _lowerings[primitive]), "cpu")
    jax.clear_caches()
    assert abs(jax.jit(jnp.log)(1.0)) == pytest.approx(1e-4)
    with contextlib.nullcontext() if request.param == "cpu" else pretending("v5e"):
        yield "stream" if request.param == "cpu" else "pallas_interpret"
    monkeypatch.undo()
    jax.clear_caches()


def test_certificates_hold_and_sinkhorn_converges_on_coarse_hardware(coarse, rng):
    x, y = small_digits(7)[::60].reshape(2, 42, -1)[:, :, 15:27] / 255
    a, b = (np.float32((1 + rng.multinomial(1024 - 42, np.full(42, 1 / 42))) / 1024) for _ in range(2))
    cloud, C = otx.PointCloud(x, y, backend=coarse), cdist(x, y, "sqeuclidean")

    solution = otx.sinkhorn(cloud, a, b, epsilon=0.3, tol=1e-5)
    plan = np.outer(a, b) * np.exp((np.float64(solution.f)[:, None] + np.float64(solution.g) - C) / 0.3)
    assert solution.converged and np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum() <= 1e-5

    certify = jax.jit(lambda epsilon: otx.transport(cloud, a, b, epsilon=epsilon, tol=1e-4))
    for epsilon in (0.0, 0.25, 4.25, 100.0):
        bounds, exact = (
            certify(epsilon),
            entropic.solve(C, a, b, epsilon).value if epsilon else reference.exact(C, a, b),
        )
        assert float(bounds.lower_bound) <= exact <= float(bounds.upper_bound)
        assert bounds.upper_bound - bounds.lower_bound < 1e-3 * exact

    x, y, a, b = x[:7].sum(1), y[:6].sum(1), a[:7], 2 * b[:6]
    penalty = "kl" if coarse == "stream" else "berg"
    line = otx.transport_1d(x, y, a, b, rho=3.0, penalty=penalty)
    exact = reference.relaxed(reference.power_cost(x, y), [np.float64(a), np.float64(b)], [3.0, 3.0], penalty)
    assert line.converged and float(line.lower_bound) <= exact <= float(line.upper_bound)


def test_advice_can_be_followed_on_a_tpu():
    far = 1e8 + np.arange(6.0)
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        otx.PointCloud(far)
    with pretending("v5e"), pytest.warns() as caught:
        otx.PointCloud(far)
        otx.sinkhorn(otx.PointCloud(np.arange(6.0), np.arange(5.0) ** 2), epsilon=3.0, tol=1e-12)
    messages = [str(warning.message) for warning in caught]
    assert "Subtract" in messages[0] and "round-off" in messages[-1]
    assert not any("float64" in message or "x64" in message for message in messages)
