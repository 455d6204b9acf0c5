"""A sum over a traced list of tiles, against the same sum over a masked array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

from ot_jax.core.tiles import Tiles, tile_sums

RNG = np.random.default_rng(0)
POINT = tuple(np.float32(RNG.normal(size=shape)) for shape in ((5, 3), (7, 3), ()))
MASKS = RNG.random((3, 5, 7)) < np.array([0, 0.4, 1])[:, None, None]


def tile(x, y, scale):
    return jnp.sin(scale * x * y.sum())


def listed(point, mask):
    return tile_sums(tile, Tiles.where(mask), point, (5, 3), numbers=2**17)


def masked(point, mask):
    parts = jax.vmap(jax.vmap(tile, (None, 0, None)), (0, None, None))(*point)
    return jnp.where(mask[:, :, None], parts, 0).sum(1)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_under_vmap(inner, outer):
    def derivatives(sums):
        def loss(point, mask):
            return (sums(point, mask) ** 2).sum()

        found = jax.vmap(lambda mask: (loss(POINT, mask), outer(inner(loss))(POINT, mask)))(MASKS)
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(found)])

    assert_close(*(jax.jit(derivatives, static_argnums=0)(sums) for sums in (listed, masked)), 1e-5)
