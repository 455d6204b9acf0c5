"""A GPU's form of a loop, with few launches for each step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ot_jax.core.arrays import T
from ot_jax.core.batching import batch_max
from ot_jax.core.fusion import is_number


def packed_while(going: Callable[[T], Array], body: Callable[[T], T], state: T, length: int = 1) -> T:
    """`lax.while_loop` for a GPU, with `length` steps for each test. It is not for derivatives.

    Each leaf that a loop carries costs a launch, and often another for a copy. So the scalars travel as the
    bits of one vector. Under vmap all run until none is `going`, so `body` must leave a finished state alone.
    """
    leaves, structure = jax.tree.flatten(state)
    leaves = list(map(jnp.asarray, leaves))
    kinds = {k: x.dtype for k, x in enumerate(leaves) if is_number(x)}
    word = np.dtype(f"i{max(4, *(kind.itemsize for kind in kinds.values()))}")

    def pack(state: T) -> tuple[Array, list[Any]]:
        leaves = jax.tree.leaves(state)
        words = [_bits(jnp.asarray(leaves[k], kind)).astype(word) for k, kind in kinds.items()]
        return jnp.stack(words), [None if k in kinds else x for k, x in enumerate(leaves)]

    def unpack(carry: tuple[Array, list[Any]]) -> T:
        scalars = {k: _from_bits(x, kind) for x, (k, kind) in zip(carry[0], kinds.items(), strict=True)}
        return jax.tree.unflatten(structure, [scalars.get(k, x) for k, x in enumerate(carry[1])])

    def steps(carry: Any) -> Any:
        # XLA does not test a loop whose length it knows.
        return lax.fori_loop(0, length, lambda _, carry: pack(body(unpack(carry))), carry, unroll=length == 1)

    return unpack(lax.while_loop(lambda carry: batch_max(going(unpack(carry))), steps, pack(state)))


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"i{x.itemsize}")) if x.dtype.kind == "f" else x


def _from_bits(word: Array, dtype: np.dtype) -> Array:
    if dtype.kind != "f":
        return word.astype(dtype)
    return lax.bitcast_convert_type(word.astype(f"i{dtype.itemsize}"), dtype)
