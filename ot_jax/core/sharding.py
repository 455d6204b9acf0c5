"""Work on the rows of arrays, split over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

from ot_jax.core.batching import fold


def check_mesh(mesh: Any) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f'`mesh` must be a jax.sharding.Mesh, got {type(mesh).__name__}. Try Mesh(jax.devices(), "rows").'
        )
    return mesh


def replicated(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` run whole on each device that holds its arrays. XLA cannot partition a loop that is one kernel."""

    def call(*arrays: jax.Array) -> Any:
        meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
        mesh = next((mesh for mesh in meshes if mesh.size > 1), None)
        if mesh is None or mesh.manual_axes:
            return fn(*arrays)
        whole = PartitionSpec()
        return jax.shard_map(fn, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(*arrays)

    return call


def over_mesh(
    mesh: Mesh | None,
    fn: Callable[[Any, Any], tuple[Any, Any]],
    rows: PyTree,
    weights: PyTree,
    reduce: Callable[..., Any] = lax.psum,
) -> tuple[Any, Any]:
    """Run `total, out = fn(rows, weights)` on each device's rows. Reduce the totals, and join the outs.

    Vectors are whole on every device, and only the work on pairs is split. So a call sends a number of values
    linear in n + m. The last share is padded with copies of the last row, at weight zero.
    """
    if mesh is None:
        return fn(rows, weights)
    size, axes = jax.tree.leaves(rows)[0].shape[0], mesh.axis_names
    devices, height = mesh.size, -(-size // mesh.size)

    def share(x: jax.Array, mode: str) -> jax.Array:
        whole = fold(x, height * devices, mode=mode)[0]
        return lax.dynamic_slice_in_dim(whole, lax.axis_index(axes) * height, height)

    def local(rows: PyTree, weights: PyTree) -> tuple[Any, Any]:
        total, out = fn(
            jax.tree.map(lambda x: share(x, "edge"), rows),
            jax.tree.map(lambda x: share(x, "constant"), weights),
        )
        return jax.tree.map(lambda x: reduce(x, axes), total), jax.tree.map(
            lambda x: lax.all_gather(x, axes, tiled=True)[:size], out
        )

    # shard_map cannot capture an array whose type names an explicit axis, so no type may come to name one.
    traced = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves((rows, weights)))
    if any(seen.explicit_axes for seen in (jax.sharding.get_abstract_mesh(), *traced)):
        raise ValueError(
            "`mesh` cannot be used under jax.set_mesh, or with traced arrays, when their axes are explicit. "
            'Make the mesh with automatic axes: jax.sharding.Mesh(jax.devices(), "rows").'
        )
    mesh = Mesh(mesh.devices, axes, axis_types=(AxisType.Auto,) * len(axes))
    whole = PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(rows, weights)
