"""The CPU's pivots, each of which touches only its cycle and the nodes whose potentials change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Scalar

from ot_jax.compat.calls import one_kernel
from ot_jax.core.arrays import T
from ot_jax.core.tables import Table, repeat
from ot_jax.solvers.exact.tree import Arcs, Nodes, Tree, indices, least

BLOCK = 64  # arcs priced at a time. The most negative of them enters.
STRIDE = 2  # nodes visited from each end of a subtree in one turn of a loop


class Thread(NamedTuple):
    """The tree's nodes in preorder, as a circular list. A subtree is the run from its node to its `last`."""

    after: Int[Array, " nodes"]
    before: Int[Array, " nodes"]
    last: Int[Array, " nodes"]
    size: Int[Array, " nodes"]  # of the subtree

    @staticmethod
    def star(root: int) -> "Thread":
        nodes = indices(root + 1)
        return Thread(
            (nodes + 1) % (root + 1),
            (nodes + root) % (root + 1),
            jnp.minimum(nodes, root - 1),
            jnp.where(nodes == root, jnp.int32(root + 1), 1),
        )


class _Blocking(NamedTuple):
    """On one side of a cycle, the arc that runs dry first."""

    flow: Scalar
    node: Array


class _Stem(NamedTuple):
    """A node whose arc is to turn round, with its new entries and what the thread was at its old child."""

    child: Array  # its new parent
    node: Array
    flow: Scalar
    rise: Scalar
    size: Array
    end: Array  # of the new thread so far
    before_child: Array
    child_last: Array
    after_child: Array  # the node after `child_last`


class _Basis:
    """A tree, its thread and its potentials, as tables."""

    def __init__(self, tree: Tree, thread: Thread, potential: Nodes):
        self.root = tree.root
        self.tables = [Table(x) for x in (*tree, *thread, potential)]
        self.parent, self.flow, self.rise, self.after, self.before, self.last, self.size, self.potential = (
            self.tables
        )

    def pivot(self, tail: Array, head: Array, cost: Scalar) -> None:
        reduced = cost - self.potential[tail] + self.potential[head]
        apex, behind, ahead = self.cycle(tail, head)
        # Of arcs that run dry together, the last one round the cycle from its apex leaves.
        up = behind.flow < ahead.flow
        amount, leaving = jnp.minimum(behind.flow, ahead.flow), jnp.where(up, behind.node, ahead.node)
        inside, outside, sign = jnp.where(up, tail, head), jnp.where(up, head, tail), jnp.where(up, 1.0, -1.0)
        moved = self.size[leaving]
        self.push(inside, outside, apex, sign * amount, moved)
        self.cut(leaving)
        end = self.graft(inside, outside, leaving, sign * amount, sign * cost, moved)
        self.shift(inside, end, moved, sign * reduced)

    def cycle(self, tail: Array, head: Array) -> tuple[Array, _Blocking, _Blocking]:
        """Climb from both ends of an arc until they meet. A smaller subtree cannot hold the other end."""

        def climb(
            state: tuple[Array, Array, _Blocking, _Blocking],
        ) -> tuple[Array, Array, _Blocking, _Blocking]:
            u, v, behind, ahead = state
            first, down, up = self.size[u] < self.size[v], self.flow[u], -self.flow[v]
            behind = _if(first & (down >= 0) & (down < behind.flow), _Blocking(down, u), behind)
            ahead = _if(~first & (up > 0) & (up <= ahead.flow), _Blocking(up, v), ahead)
            return lax.select(first, self.parent[u], u), lax.select(first, v, self.parent[v]), behind, ahead

        none = _Blocking(jnp.float64(jnp.inf), tail)
        return repeat(lambda state: state[0] != state[1], climb, (tail, head, none, none))[1:]

    def push(self, inside: Array, outside: Array, apex: Array, amount: Scalar, moved: Array) -> None:
        """Send `amount` round the cycle, and move the count of the `moved` nodes to its other side."""

        def climb(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            for node, sign in zip(ends, (-1, 1), strict=True):
                self.flow.add(node, jnp.where(node == apex, 0, sign * amount))
                self.size.add(node, jnp.where(node == apex, 0, sign * moved))
            u, v = (lax.select(node == apex, node, self.parent[node]) for node in ends)
            return u, v

        repeat(lambda ends: ends[0] != ends[1], climb, (inside, outside), self.flow, self.size)

    def cut(self, node: Array) -> None:
        """Take a subtree out of the thread."""
        previous, last = self.before[node], self.last[node]
        self.link(previous, self.after[last])
        self.replace_last(self.parent[node], last, previous)

    def graft(
        self, inside: Array, outside: Array, top: Array, flow: Scalar, rise: Scalar, moved: Array
    ) -> Array:
        """Hang the cut subtree from `outside` by its node `inside`, and return its last node.

        The arcs from there up to its old `top` turn round. Each node on that stem follows its old child in
        the thread, with the two runs that lay before and after that child's.
        """

        def turn(stem: _Stem) -> _Stem:
            node, last = stem.node, self.last[stem.node]
            split = last != stem.child_last  # whether the second run has any nodes
            following = _Stem(
                child=node,
                node=self.parent[node],
                flow=-self.flow[node],
                rise=-self.rise[node],
                size=-self.size[node],  # from which `push` has taken all the moved nodes
                end=lax.select(split, last, stem.before_child),
                before_child=self.before[node],
                child_last=last,
                after_child=lax.select(split, self.after[last], stem.after_child),
            )
            self.parent[node], self.flow[node], self.rise[node] = stem.child, stem.flow, stem.rise
            self.size[node], self.last[node] = stem.size, outside  # until the end is known
            self.link(*_if(split, (stem.before_child, stem.after_child), (stem.end, node)))
            self.link(stem.end, node)
            return following

        rest, last = self.after[outside], self.last[inside]
        start = _Stem(outside, inside, flow, rise, moved, outside, last, last, self.after[last])
        end = repeat(lambda stem: stem.child != top, turn, start, *self.tables[:-1]).end
        self.link(end, rest)
        self.replace_last(top, outside, end)
        return end

    def shift(self, first: Array, last: Array, count: Array, change: Scalar) -> None:
        """Raise the potentials of a run of nodes, or lower those of all the others if they are fewer."""
        others = self.root + 1 - count
        run = count, first, last, change
        count, first, last, change = _if(
            others < count, (others, self.after[last], self.before[first], -change), run
        )

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, u, v = state
            for k in range(0, 2 * STRIDE, 2):
                self.potential.add(u, jnp.where(left > k, change, 0))
                self.potential.add(v, jnp.where(left > k + 1, change, 0))
                u, v = self.after[u], self.before[v]
            return left - 2 * STRIDE, u, v

        repeat(lambda state: state[0] > 0, visit, (count, first, last), self.potential)

    def link(self, first: Array, second: Array) -> None:
        self.after[first], self.before[second] = second, first

    def replace_last(self, node: Array, old: Array, new: Array) -> None:
        """In the node and its ancestors, as far as their subtrees end in `old`."""

        def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
            self.last[state[0]] = new
            parent = self.parent[state[0]]
            return parent, self.last[parent]

        repeat(lambda state: state[1] == old, climb, (node, self.last[node]), self.last)


def _if(condition: Array, yes: T, no: T) -> T:
    """`select` for scalars of one type, which traces faster."""
    return jax.tree.map(lambda x, y: lax.select(condition, x, y), yes, no)


@one_kernel
def pivots(
    tree: Tree, thread: Thread, potential: Nodes, arcs: Arcs, slack: Scalar, most: Array
) -> tuple[Tree, Thread, Array]:
    """Pivot until no margin is under `-slack`, or `most` times. The arcs fill whole blocks."""
    basis, total = _Basis(tree, thread, potential), len(arcs.costs)
    tails, heads, costs = map(Table, arcs)

    def price(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, first, seen = state
        block = Arcs(*(lax.dynamic_slice_in_dim(x, first, BLOCK, allow_negative_indices=False) for x in arcs))
        margin, k = least(basis.potential.read(block.margins))
        return margin, first + k, jnp.where(first + BLOCK < total, first + BLOCK, 0), seen + BLOCK

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, first, _ = state
        start = jnp.float64(0), first, first, jnp.int32(0)
        margin, arc, first, _ = repeat(lambda state: ~(state[0] < -slack) & (state[3] < total), price, start)
        found = margin < -slack

        def once(_: Array) -> Array:
            basis.pivot(tails[arc], heads[arc], costs[arc])
            return jnp.array(False)

        repeat(lambda going: going, once, found, *basis.tables)  # a conditional would copy the tables
        return count + found, first, found

    start = jnp.int32(0), jnp.int32(0), jnp.array(True)
    count = repeat(lambda state: state[2] & (state[0] < most), step, start, *basis.tables)[0]
    arrays = [table.array for table in basis.tables]
    return Tree(*arrays[:3]), Thread(*arrays[3:7]), count
