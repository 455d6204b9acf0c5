"""The sort, merges and sums under the solvers on the line, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, measure
from hypothesis import given
from hypothesis import strategies as st

from ot_jax.solvers.line import serial, staircase


@pytest.mark.parametrize("size", [600, 2**16])
def test_the_radix_sort_is_numpys_stable_sort(size, dtype, rng):
    x = rng.normal(size=(2, size)) * 10.0 ** rng.integers(-30, 30, size)
    x[:, :200] = rng.choice([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf], (2, 200))
    x = rng.permuted(x.astype(dtype), axis=1)
    np.testing.assert_array_equal(jax.vmap(serial.argsort)(jnp.array(x)), np.argsort(x, stable=True))


@given(st.integers(0, 2**31))
def test_ranks_are_those_of_a_binary_search(seed):
    rng = np.random.default_rng(seed)
    marks, x = (np.sort(measure(rng, n)[0]) for n in (5, 9))
    np.testing.assert_array_equal(jax.jit(staircase.ranks)(marks, x), np.searchsorted(marks, x, "right"))


@pytest.mark.parametrize("cpu", [True, False])
def test_integration_keeps_its_digits_beside_far_points(cpu, monkeypatch, rng):
    monkeypatch.setattr(staircase, "scalar_loops", lambda: cpu)
    jumps = np.float32(np.r_[1e20, rng.random(999), -1e20])
    sums = np.r_[0, np.cumsum(np.float64(jumps[1:-1]))]
    assert_close(staircase.integrate(jnp.array(jumps), jnp.int32(401))[1:-1], sums - sums[400], 1e-6)


@given(st.integers(0, 2**31))
def test_the_c_transform_is_the_dense_minimum(seed):
    rng = np.random.default_rng(seed)
    x, y = (np.sort(measure(rng, n)[0]) for n in (21, 13))
    g = np.float32(
        np.where(
            np.arange(13) % 12 * rng.integers(0, 3, 13) + (np.arange(13) == 6), rng.normal(size=13), -np.inf
        )
    )
    assert np.allclose(
        jax.jit(staircase.c_transform, static_argnums=3)(x, y, g, 2.0),
        (reference.power_cost(x, y) - g).min(1),
        atol=1e-6,
    )


@pytest.mark.parametrize("size", [9, 1, 50_000])
def test_the_merge_for_accelerators_gives_the_loops_plan(size, monkeypatch, rng):
    a, b = (np.float32(reference.weights(rng, n)) for n in (size, 2 * size + 1))
    a, b = (measure(rng, n)[1] for n in (9, 6)) if size == 9 else (a, b)
    loop = jax.jit(lambda: staircase.staircase((jnp.array(a), jnp.array(b))))()
    monkeypatch.setattr(staircase, "scalar_loops", lambda: False)
    merge = jax.jit(lambda: staircase.staircase((jnp.array(a), jnp.array(b))))()
    assert np.abs(loop.masses - merge.masses).sum() < 1e-6
    assert all(np.mean(u == v) > 0.999 for u, v in zip(loop.indices, merge.indices, strict=True))
