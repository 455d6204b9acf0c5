"""The faults of plain JAX that `compat` and the operations built on it work around.

A failure here means that JAX has changed. Note the release, and delete the remedy once no older is supported.
"""

import re
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import with_all_passes
from jax import lax
from jax.experimental import pallas as pl

from ot_jax.compat import releases
from ot_jax.compat.calls import one_kernel
from ot_jax.core.derivatives import custom_jvp, elementwise
from ot_jax.core.double import with_float64


def test_custom_jvp_and_elementwise_since_a_scan_drops_a_rule():
    def flat(x):
        return jnp.exp(lax.stop_gradient(x))

    plain, ours = jax.custom_jvp(flat), custom_jvp(flat)
    plain.defjvp(lambda x, dx: (plain(*x), plain(*x) * dx[0]))
    ours.def_jvp(lambda x, dx: (ours(*x), ours(*x) * dx[0]))
    single = elementwise("exp", flat, lambda dx, value, _: value * dx)

    def curvature(exp):
        return jax.jacfwd(jax.grad(lambda x: lax.map(exp, x[None]).sum()))(0.0)

    assert [curvature(exp) for exp in (plain, ours, single)] == [releases.VERSION >= (0, 12), 1, 1]


def test_tile_sums_since_a_loop_of_traced_length_cannot_be_reversed():
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.jit(jax.grad(lambda x, n: lax.fori_loop(0, n, lambda _, total: total + x, 0.0)))(1.0, 3)


def test_linear_product_since_a_kernel_has_no_transpose():
    def double(x, out):
        out[...] = 2 * x[...]

    kernel = pl.pallas_call(double, jax.ShapeDtypeStruct((8,), np.float32), interpret=True)
    assert (kernel(jnp.ones(8)) == 2).all()
    with pytest.raises(Exception, match=r"(?i)transpos|lineariz|must override"):
        jax.linear_transpose(kernel, jnp.ones(8))(jnp.ones(8))


def test_undefined_since_a_rule_runs_for_results_that_nothing_uses():
    seen, refusing = [], jax.custom_jvp(lambda x: x)
    refusing.defjvp(lambda x, dx: seen.append(True) or (x[0], dx[0]))
    assert jax.grad(lambda x: (2 * x, refusing(x))[0])(1.0) == 2 and seen


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_with_float64_since_lowering_forgets_the_flag():
    def largest(x):
        return jnp.argmax(jnp.float64(x)).astype(x.dtype)

    def plain(x):
        with releases.enable_x64(True):
            return largest(x)

    x = np.float32([1, 3, 2])
    assert jax.jit(lambda x: with_float64(largest, x))(x) == 1
    with pytest.raises(TypeError, match="dtypes should match"):
        jax.jit(plain)(x)


def test_one_kernel_since_xla_keeps_only_the_smallest_loops_whole(cpu):
    def scaled(x):
        def step(k, x):
            return lax.dynamic_update_slice(x, 2 * lax.dynamic_slice(x, (k,), (512,)), (k + 1,))

        return lax.fori_loop(0, 1000, step, x)

    x = jax.ShapeDtypeStruct((100_000,), np.float32)
    whole = ["xla_cpu_small_call" in with_all_passes(fn, x).as_text() for fn in (scaled, one_kernel(scaled))]
    assert whole == [releases.VERSION >= (0, 12), True]


def test_each_switch_since_a_supported_release_lies_before_it():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    oldest = tuple(map(int, re.fullmatch(r"jax>=(.*)", project["dependencies"][0])[1].split(".")))
    switches = {
        "enable_x64": (0, 8),
        "cheap_options": (0, 11),
        "SLOW_SCALAR_LOOPS": (0, 11, 2),
        "custom_jvp and elementwise": (0, 12),
        "TRITON_WARNS": releases.TRITON_WARNS,
        "MOSAIC_GPU_FROM": releases.MOSAIC_GPU_FROM,
    }
    assert [name for name, first in switches.items() if oldest >= first] == []
