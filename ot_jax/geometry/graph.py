"""The shortest paths of a mesh or a network."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.sparse import coo_array, csgraph

from ot_jax.backends.base import Backend
from ot_jax.backends.costs import MatrixCosts
from ot_jax.backends.functions import absolute_power, check_exponent
from ot_jax.backends.streamed import Stored
from ot_jax.core.arrays import as_array, where_finite, working_dtype
from ot_jax.core.derivatives import with_derivatives
from ot_jax.core.faults import Faults, any_fault, fault, nan_if, raise_faults
from ot_jax.geometry.cost_matrix import CostMatrix

Square = Float[Array, "n n"]
SHORTEST = 1e-30  # stands for an edge of length 0, which a dense matrix would lose


class Graph(CostMatrix):
    """The vertices of an undirected graph against themselves. The cost is the shortest path to the power p.

    All the paths are found at once, and kept as the matrix `C`. So build it once, outside a training loop,
    unless the lengths are learned. Vertices that no path joins cannot exchange mass.

    Args:
        adjacency: The edge lengths, `(n, n)`, sparse or dense. In a dense matrix, 0 or `inf` means no edge.
            An edge may be given in either direction, and the shorter counts.
        p: The exponent, at least 1.

    Examples:
        >>> otx.Graph([[0, 1, 0], [0, 0, 2], [0, 0, 0]]).C[0].tolist()
        [0.0, 1.0, 9.0]
    """

    def __init__(self, adjacency: Any, *, p: float = 2):
        if hasattr(adjacency, "tocoo"):  # SciPy's
            edges = adjacency.tocsr().tocoo()
            stored = np.where(edges.data == 0, np.float32(SHORTEST), edges.data)
            adjacency = coo_array((stored, (edges.row, edges.col)), edges.shape)
        lengths = as_array("adjacency", adjacency)
        if lengths.ndim != 2 or lengths.shape[0] != lengths.shape[1] or not lengths.size:
            raise ValueError(
                f"`adjacency` must be a square matrix of edge lengths, got shape {lengths.shape}."
            )
        self.C, faults = _costs(lengths.astype(working_dtype(lengths)), check_exponent("p", p))
        self.self_costs = None
        raise_faults(faults)

    def _backend(self) -> Backend:
        return Stored(MatrixCosts(self.C, symmetric=True))


@functools.partial(jax.jit, static_argnums=1)
def _costs(adjacency: Square, p: float) -> tuple[Square, Faults]:
    faults = fault(~(adjacency >= 0).all(), "`adjacency` holds NaN or a negative length.")
    lengths = jnp.where(adjacency > 0, adjacency, jnp.inf)
    lengths = jnp.minimum(lengths, lengths.T)
    kinds = lengths, jax.ShapeDtypeStruct(lengths.shape, jnp.int32)
    distances, previous = jax.pure_callback(
        _dijkstra, kinds, lax.stop_gradient(lengths), vmap_method="sequential"
    )
    distances = with_derivatives(distances, (lengths, previous), fn=lambda paths: _added(*paths))
    return nan_if(where_finite(lambda d: absolute_power(d, p), distances), any_fault(faults)), faults


def _dijkstra(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances, and the vertex before j on the way from i. That is j itself where there is none."""
    lengths = np.asarray(lengths)
    edges = np.nonzero(np.isfinite(lengths))
    graph = coo_array((lengths[edges], np.array(edges, np.int32)), lengths.shape)
    distances, previous = csgraph.dijkstra(graph, return_predecessors=True)
    previous = np.where(previous < 0, np.arange(len(lengths)), previous)
    return np.minimum(distances, distances.T).astype(lengths.dtype), previous.astype(np.int32)


def _added(lengths: Square, previous: Int[Array, "n n"]) -> Square:
    """The sums of the lengths along those paths. Each turn doubles the edges that a sum covers."""

    def double(paths: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], None]:
        earlier, start = (jnp.take_along_axis(x, paths[1], 1) for x in paths)
        return (paths[0] + earlier, start), None

    ends = jnp.arange(len(lengths))
    last = jnp.where(previous == ends, 0, lengths[previous, ends])
    return lax.scan(double, (last, previous), length=math.ceil(math.log2(len(lengths))))[0][0]
