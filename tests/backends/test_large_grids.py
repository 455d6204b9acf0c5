"""Bands along long axes, and starts from coarser grids. One long axis keeps the references cheap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_sample_images

import ot_jax as otx
from ot_jax.backends import axis, pyramid
from ot_jax.geometry.base import backend_of
from ot_jax.solvers.barycenters import coarse

SIDE = 301
STEPS = np.abs(np.arange(SIDE)[:, None] - np.arange(SIDE))


@functools.partial(jax.jit, static_argnums=2)
def along(h, rate, p):
    log_sums, pull = jax.vjp(lambda h: axis._by_band(h, rate, p), h)
    backend = backend_of(otx.Grid(SIDE, spacing=rate ** (1 / p), p=p))
    kernel = backend.reduced(backend.transform(h[:, 0]), jnp.ones_like(rate))
    return axis.maximum(h, rate, p), log_sums, pull(jnp.ones_like(h))[0], kernel.rmatvec(jnp.ones(SIDE))


@pytest.mark.parametrize("p", [1.0, 1.5, 2.0])
@given(seed=st.integers(0, 10**6))
def test_a_band_misses_nothing(p, seed):
    """On lines that are smooth, rough and full of holes."""
    rng = np.random.default_rng(seed)
    h = 10 ** rng.uniform(-1, 1.3, 19) * rng.normal(size=(SIDE, 19))
    h = np.where(np.arange(19) % 2, h, 0.2 * h.cumsum(0))
    h[1:][np.roll(rng.random((SIDE - 1, 19)).cumsum(0) % 40 < 30 * rng.random(), 7)] = -np.inf
    h, rate = np.float32(h), np.float32(10 ** rng.uniform(-2, 0.5) / 10 ** (p - 1))
    gains = h - np.float64(rate) * STEPS[:, :, None] ** p
    top, log_sums, columns, reduced = along(h, rate, p)
    assert_close(top, gains.max(1), 1e-6)
    assert_close(log_sums, logsumexp(gains, 1), 1e-6)
    assert_close(columns, softmax(gains, 1).sum(0), 1e-3)
    assert_close(reduced, np.exp(gains - gains.max(1, keepdims=True))[:, :, 0].sum(0), 1e-3)


def test_a_pyramid_keeps_mass_and_cubics():
    grid = otx.Grid((403, 5, 66))
    levels = pyramid.Pyramid.of(backend_of(grid).costs)
    masses = np.float32(np.random.default_rng(0).random(grid.shape[0]))
    assert levels.coarse.sides == (101, 5, 17)
    assert levels.restrict(masses).sum() == pytest.approx(masses.sum(), rel=1e-5)
    x, y = levels.coarse.points + (levels.coarse.spacing - grid.spacing) / 2, grid.points
    assert_close(levels.interpolate(x[:, 0] ** 3 - x[:, 1] * x[:, 2]), y[:, 0] ** 3 - y[:, 1] * y[:, 2], 1e-5)


def grey(shape):
    images = (image.mean(2)[: shape[0], 200 : 200 + shape[1]] for image in load_sample_images().images)
    return [np.float32(image / image.sum()) for image in images]


def test_the_c_transform_on_a_line_of_a_hundred_thousand_bins():
    a, b = (x.ravel() for x in grey((400, 330)))
    grid = otx.Grid(len(a))
    exact = otx.transport_1d(grid.points[:, 0], grid.points[:, 0], a, b)
    assert_close(jax.jit(lambda g: backend_of(grid).minimum(g))(exact.g), exact.f, 1e-4)


@pytest.fixture
def coarsening(monkeypatch):
    """Small grids coarsen too. No other test has these shapes, so no trace is shared."""
    monkeypatch.setattr(pyramid, "FEWEST_POINTS", 1)
    monkeypatch.setattr(coarse, "FEWEST_MASSES", 1)


def test_sinkhorn_from_a_coarser_grid(coarsening):
    a, b = grey((41, 38))
    grid = otx.Grid(a.shape)
    ours, plain = (
        otx.sinkhorn(g, a.ravel(), b.ravel(), epsilon=0.01) for g in (grid, otx.PointCloud(grid.points))
    )
    assert ours.converged and ours.steps < plain.steps
    assert_close(ours.value, plain.value, 1e-3)


def test_transport_from_a_coarser_grid(coarsening):
    a, b = grey((41, 38))
    ours = otx.transport(otx.Grid(a.shape), a, b, tol=1e-2, method=otx.Extragradient())
    assert (
        ours.converged
        and ours.lower_bound <= otx.transport(otx.Grid(a.shape), a, b).value <= ours.upper_bound
    )


def test_a_barycenter_from_a_coarser_grid(coarsening):
    images = np.stack(grey((41, 38)))
    grid = otx.Grid(images.shape[1:])
    ours = otx.barycenter(grid, images, epsilon=0.05)
    plain = otx.barycenter(otx.PointCloud(grid.points), images.reshape(2, -1), epsilon=0.05)
    assert (
        ours.converged and ours.steps < plain.steps and abs(ours.masses.ravel() - plain.masses).sum() < 0.02
    )
