"""A digest of a pytree, by which a traced program knows it again without keeping a copy."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

DIGEST_SIZE = 4


def digest(tree: PyTree) -> Float[Array, " 4"]:
    """64 bits that depend on the structure, the static fields and every entry. Each float holds 16."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(tree))
    layout = f"{structure} {[(x.shape, x.dtype.name) for x in leaves]}"
    total = jnp.zeros(2, jnp.uint32)
    for k, words in enumerate(map(_words, leaves)):
        places = lax.iota(jnp.uint32, words.size)
        seeds = (np.uint32(zlib.crc32(f"{layout} {k} {half}".encode())) for half in range(2))
        terms = tuple(_mixed(words ^ _mixed(places + seed)) for seed in seeds)
        total += jnp.stack([each.sum(dtype=jnp.uint32) for each in terms])
    return jnp.concatenate([total >> 16, total & 0xFFFF]).astype(jnp.float32)


def _words(x: Array) -> Array:
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    return x.ravel().view(f"uint{min(8 * x.dtype.itemsize, 32)}").astype(jnp.uint32)


def _mixed(x: Array) -> Array:
    """The finaliser of Appleby's MurmurHash3: a bijection in which each bit moves all the others."""
    x = (x ^ x >> 16) * np.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * np.uint32(0xC2B2AE35)
    return x ^ x >> 16
