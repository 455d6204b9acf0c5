"""Measures with a channel axis, such as colour images.

Each channel has a barycenter of its own, for the same weights. Its share of the result's mass is the
weighted mean of its shares in the measures. With rho, each channel has the mass that it finds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ot_jax.core.arrays import T, as_array, round_off
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import check_geometry


def check_channel_axis(axis: Any, geometry: Any) -> int | None:
    """The axis, counted from the end, so that it holds for one measure and for a stack alike."""
    if axis is None:
        return None
    if isinstance(geometry, Sequence):
        raise ValueError("`channel_axis` needs one `geometry` for all the measures, and not a list.")
    check_geometry(geometry)
    rank = len(geometry.weight_shapes[0]) + 1
    if isinstance(axis, bool) or not isinstance(axis, int | np.integer) or not -rank <= axis < rank:
        raise ValueError(
            f"`channel_axis` must be None, or an axis of one measure: -1 if the channels come last, and 0 "
            f"if they come first. Got {axis!r}."
        )
    return int(axis) % rank - rank


def as_measures(name: str, geometry: Geometry, measures: Any, side: int, axis: int | None = None) -> Array:
    """Check a stack of measures on one side of a geometry. `axis` is from `check_channel_axis`."""
    array, shape = as_array(name, measures), geometry.weight_shapes[side]
    wanted, found = [*map(str, shape)], list(array.shape[1:])
    if axis is None:
        valid = tuple(found) in (shape, (geometry.shape[side],))
        remedy = "For channels, pass `channel_axis`."
    else:
        wanted.insert(len(wanted) + 1 + axis, "channels")
        valid = len(found) == len(wanted) and found.pop(axis) > 0 and tuple(found) == shape
        remedy = "Check `channel_axis`, which counts the axes of one measure."
    if not valid or not len(array):
        raise ValueError(
            f"`{name}` must have shape (count, {', '.join(wanted)}), got {array.shape}. "
            + (remedy if array.ndim == len(shape) + 2 else "Stack the measures along a first axis.")
        )
    return array


def split(measures: Array, axis: int | None) -> tuple[Float[Array, "C K m"], Float[Array, "K C"]]:
    """Each channel of each measure, flat and of any mass, and its share of that measure's mass."""
    if axis is None:
        return measures.reshape(1, len(measures), -1), jnp.ones((len(measures), 1), measures.dtype)
    flat = jnp.moveaxis(measures, axis, 0).reshape(measures.shape[axis], len(measures), -1)
    masses = flat.sum(2)
    # An empty channel needs a shape all the same. It gets the one that a faint grey tint would give it.
    tint = round_off(flat) ** 2 * flat.sum(0)
    return jnp.where((flat == 0).all(2, keepdims=True), tint, flat), (masses / masses.sum(0)).T


def join(
    masses: Float[Array, "C n"], shares: Float[Array, " C"], shape: tuple[int, ...], axis: int | None
) -> Array:
    """One measure, from channels of this shape and their shares. A single channel is whole."""
    if axis is None:
        return masses.reshape(shape)
    return jnp.moveaxis((shares[:, None] * masses).reshape(-1, *shape), 0, axis)


def over_channels(fn: Callable[..., T], *stacks: Any) -> T:
    """`jax.vmap(fn)(*stacks)`. A single channel is spared the selections that vmap adds to loops."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(fn)(*stacks)
    return jax.tree.map(lambda x: x[None], fn(*jax.tree.map(lambda x: x[0], stacks)))
