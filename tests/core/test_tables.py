"""Scalar loops are fast only as one kernel that copies no table, which no result would show."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from cases import with_all_passes

import ot_jax as otx
from ot_jax.compat.calls import one_kernel
from ot_jax.core.devices import scalar_loops
from ot_jax.core.double import with_float64
from ot_jax.core.tables import Table, repeat


def test_an_insertion_sort(rng):
    @one_kernel
    def sort(x, unused):
        table = Table(x)

        def sink(state):
            k = state[0]
            table[k - 1], table[k] = table[k], table[k - 1]
            return k - 1, (k > 1) & (table[jnp.maximum(k - 2, 0)] > table[k - 1])

        def insert(k):
            repeat(lambda state: state[1], sink, (k, table[k - 1] > table[k]), table)
            return k + 1

        repeat(lambda k: k < len(x), insert, jnp.int32(1), table)
        return table.array

    x = np.float32(rng.normal(size=150))
    assert (jax.jit(sort)(x, x + 1) == np.sort(x)).all()


def test_the_exact_solvers_loops_are_whole_kernels_and_copy_no_table():
    def both(x, y):
        cloud = otx.PointCloud(x, y)
        return otx.assignment(cloud).match, otx.transport(cloud).value

    text = with_all_passes(both, *(jax.ShapeDtypeStruct((k, 2), np.float32) for k in (100, 120))).as_text()
    bodies = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def called(body):
        for name in re.findall(r"(?:body|to_apply)=(%[\w.-]+)", body):
            yield from (bodies[name], *called(bodies[name]))

    kernels = re.findall(
        r'to_apply=(%[\w.-]+), frontend_attributes={inlineable="false",xla_cpu_small_call', text
    )
    assert len(kernels) == 1 + scalar_loops()
    for kernel in kernels:
        assert not [
            line for body in called(bodies[kernel]) for line in re.findall(r"\[\d{3}\]\S* copy\(", body)
        ]


def test_float64_stays_inside_under_every_transformation():
    def excess(x, y):
        return with_float64(lambda x, y: ((jnp.float64(x) + y) - x).astype(x.dtype), x, y) * y

    x, y = np.float32([1e6, 2e6]), np.float32(1e-2)
    slopes = jax.jit(jax.vmap(jax.grad(jax.checkpoint(excess), 1), (0, None)))(x, y)
    assert slopes.dtype == np.float32 and np.allclose([*slopes, excess(x[0], y) / y], y, rtol=1e-6)
    with jax.disable_jit():
        assert np.isclose(excess(x[0], y), y * y, rtol=1e-6)
