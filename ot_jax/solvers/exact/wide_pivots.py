"""An accelerator's pivots: many at a time, by operations on all the nodes.

Pivots whose cycles share no arc of the tree leave each other's cycles and reduced costs as they are. So
taking them together is the same as taking them in turn.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from ot_jax.solvers.exact.tree import Arcs, Tree, doubling, indices, least, take

WIDTH = 64  # arcs that try to enter in one step. It is a multiple of 32.


def wide_pivots(tree: Tree, arcs: Arcs, slack: Scalar, most: Array) -> tuple[Tree, Array]:
    """Step until no margin is under `-slack`, or `most` times. The arcs fill whole blocks of `WIDTH`."""

    def step(state: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        tree, count, _ = state
        margins, blocks = least(arcs.margins(tree.potential()).reshape(-1, WIDTH))
        entering = Arcs(*(take(x, blocks * WIDTH + indices(WIDTH)) for x in arcs))
        wanted = margins < -slack
        return _pivot(tree, entering, margins, wanted), count + wanted.any(), wanted.any()

    return lax.while_loop(
        lambda state: state[2] & (state[1] < most), step, (tree, jnp.int32(0), jnp.array(True))
    )[:2]


def _pivot(tree: Tree, entering: Arcs, margins: Array, wanted: Array) -> Tree:
    size = len(tree.parent)
    above, depth = _ancestors(tree, jnp.stack([entering.tails, entering.heads]))
    behind, ahead = above[0] & ~above[1] & wanted[:, None], above[1] & ~above[0] & wanted[:, None]
    # An arc of the tree goes to the most negative of the cycles through it, and a pivot needs all of its own.
    owner = least(jnp.where(behind | ahead, margins[:, None], jnp.inf))[1]
    taken = wanted & (~(behind | ahead) | (owner == indices(WIDTH)[:, None])).all(1)
    behind, ahead = behind & taken[:, None], ahead & taken[:, None]

    room = jnp.where(jnp.where(tree.flow >= 0, behind, ahead), jnp.abs(tree.flow), jnp.inf)
    amount = jnp.where(taken, room.min(1), 0)
    # Of arcs that run dry together, the last one round the cycle from its apex leaves.
    order = jnp.where(room == amount[:, None], jnp.where(ahead, 2 * size - depth, depth), -1)
    leaving = lax.argmax(order, 1, jnp.int32)
    up = order.max(1) < size
    flow = tree.flow + take(amount, owner) * (ahead.any(0).astype(amount.dtype) - behind.any(0))

    # The arcs between the entering one and the leaving one turn round, and so pass to their parents.
    stem = (jnp.where(up[:, None], behind, ahead) & (depth > take(depth, leaving)[:, None])).any(0)
    inside, outside = (
        jnp.where(up, entering.tails, entering.heads),
        jnp.where(up, entering.heads, entering.tails),
    )
    holders = jnp.concatenate([jnp.where(stem, tree.parent, size), jnp.where(taken, inside, size)])
    sign = jnp.where(up, 1.0, -1.0)
    changes = (indices(size), outside), (-flow, sign * amount), (-tree.rise, sign * entering.costs)
    tables = zip(tree._replace(flow=flow), changes, strict=True)
    return Tree(*(table.at[holders].set(jnp.concatenate(values), mode="drop") for table, values in tables))


def _ancestors(
    tree: Tree, ends: Int[Array, "2 width"]
) -> tuple[Bool[Array, "2 width nodes"], Int[Array, " nodes"]]:
    """For each end, the nodes from it up to below the root. Then each node's depth.

    An end is one bit, and by pointer doubling each node comes to hold the sum of the bits in its subtree.
    """
    nodes, bits = indices(len(tree.parent)), jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)
    marks = jnp.where(nodes[:, None, None] == ends.reshape(-1, 32), bits, 0).sum(2, dtype=jnp.uint32)

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        marks, depth, ancestor = state
        return marks.at[ancestor].add(marks), depth + take(depth, ancestor), take(ancestor, ancestor)

    start = marks, (nodes != tree.root).astype(jnp.int32), tree.parent
    marks, depth, _ = doubling(tree.root, double, start)
    above = (marks.T[:, None] & bits[:, None] != 0) & (nodes != tree.root)
    return above.reshape(*ends.shape, -1), depth
