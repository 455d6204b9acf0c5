"""The basis of the network simplex: a spanning tree of the nodes, under a root that can trade with each.

An arc from `tail` to `head` has the reduced cost `cost - potential[tail] + potential[head]`, which is 0 in
the tree. In transport the rows come first, with potential f, and then the columns, with potential -g.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ot_jax.core.arrays import IN_BOUNDS, T, entry, with_entry
from ot_jax.core.devices import on_gpu, scalar_loops

Nodes = Float[Array, " nodes"]

NOISE = 2.0**-44  # of a reduced cost, relative to its potentials, which are sums of many costs in float64


class Arcs(NamedTuple):
    tails: Int[Array, " arcs"]
    heads: Int[Array, " arcs"]
    costs: Float[Array, " arcs"]  # inf in a slot that holds no arc

    def reduced(self, potential: Nodes) -> Array:
        return self.costs - take(potential, self.tails) + take(potential, self.heads)

    def margins(self, potential: Nodes) -> Array:
        """The reduced costs plus their noise. An arc is worth a pivot if its margin is negative."""
        return self.reduced(potential) + NOISE * jnp.abs(take(potential, self.tails))


class Tree(NamedTuple):
    """Each node holds the arc to its parent. The root is the last node, and its own parent.

    An arc with no flow points up. Such a tree is strongly feasible, so that pivots cannot cycle, and the
    sign of a flow tells the arc's direction.
    """

    parent: Int[Array, " nodes"]
    flow: Nodes  # towards the parent
    rise: Nodes  # the node's potential less its parent's: the arc's cost if it points up, and else minus that

    @staticmethod
    def star(supply: Array, potential: Array) -> "Tree":
        """Every node trades with the root alone."""
        size = len(supply)
        return Tree(jnp.full(size + 1, size, jnp.int32), jnp.append(supply, 0), jnp.append(potential, 0))

    @property
    def root(self) -> int:
        return len(self.parent) - 1

    def repriced(self, change: Nodes) -> "Tree":
        """The tree in which each branch's potentials are higher by the change at its top."""
        return self._replace(rise=self.rise + jnp.where(self.parent == self.root, change, 0))

    def climb(self) -> tuple[Nodes, Int[Array, " nodes"]]:
        """Each node's potential less that of its top, and that top: its ancestor under the root."""
        top = self.parent == self.root

        def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rise, ancestor = state
            return rise + take(rise, ancestor), take(ancestor, ancestor)

        start = jnp.where(top, 0, self.rise), jnp.where(top, indices(len(top)), self.parent)
        return doubling(self.root, double, start)

    def potential(self) -> Nodes:
        heights, tops = self.climb()
        return heights + take(self.rise, tops)


def indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def take(x: Array, index: Array) -> Array:
    """x[index], for indices that are in range."""
    return x.at[index.astype(jnp.uint32)].get(**IN_BOUNDS)


def doubling(span: int, double: Callable[[Array, T], T], start: T) -> T:
    """`double(k, state)`, for as long as 2^k is within the span.

    On a GPU it is unrolled. Even a loop of known length ends a CUDA graph, and the host then launches each
    kernel by itself.
    """
    return lax.fori_loop(np.int32(0), np.int32(span.bit_length()), double, start, unroll=on_gpu())


def _lesser(x: tuple[Array, Array], y: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two values with their indices. It reduces faster than `argmin`, which orders ties and NaN."""
    return lax.select(y[0] < x[0], y[0], x[0]), lax.select(y[0] < x[0], y[1], x[1])


def least(values: Array, axis: int = 0) -> tuple[Array, Array]:
    """The minimum along an axis, and an index that has it. Where all are inf or NaN, that is inf and 0."""
    start = (
        jnp.asarray(jnp.inf if values.dtype.kind == "f" else jnp.iinfo(values.dtype).max, values.dtype),
        jnp.int32(0),
    )
    return lax.reduce((values, lax.broadcasted_iota(jnp.int32, values.shape, axis)), start, _lesser, (axis,))


def running_sum(x: Array) -> Array:
    """`cumsum`, for which XLA's own is several kernels on a CPU, and in float64 too large for a TPU."""

    def double(k: Array, sums: Array) -> Array:
        return sums + jnp.where(indices(len(x)) >= 1 << k, jnp.roll(sums, 1 << k), 0)

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total = state[0] + entry(x, k)
        return total, with_entry(state[1], k, total)

    if not scalar_loops():
        return doubling(len(x), double, x)
    return lax.fori_loop(jnp.int32(0), len(x), add, (jnp.zeros((), x.dtype), jnp.zeros_like(x)))[1]
