"""Digests of pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ot_jax.core.digest import digest


@pytest.mark.parametrize("kind", [np.float64, np.float32, jnp.bfloat16, np.int8])
def test_every_bit_and_every_exchange_of_entries_counts(kind, x64):
    x = np.arange(1, 13).astype(kind)
    bits = np.unpackbits(x.view(np.uint8))
    flipped = np.packbits(bits ^ np.eye(len(bits), dtype=np.uint8), axis=1).view(kind)
    exchanged = [x[np.r_[:i, j, i + 1 : j, i, j + 1 : 12]] for j in range(12) for i in range(j)]
    found = np.asarray(jax.jit(jax.vmap(digest))(np.vstack([x, flipped, *exchanged])))
    for half in (found[:, ::2], found[:, 1::2]):
        assert len(np.unique(half, axis=0)) == len(found)
    assert (found[0] == digest(jnp.asarray(x))).all()


def test_structure_shapes_and_types_count():
    x, y = jnp.zeros(4), jnp.ones(4)
    trees = (x, y), (y, x), [x, y], (x.reshape(2, 2), y), (x.astype(int), y), (x > 0, y), (y > 0, y)
    keys = jax.random.key(0), jax.random.key(1)
    assert len({tuple(jax.jit(digest)(tree).tolist()) for tree in (*trees, *keys)}) == 9
