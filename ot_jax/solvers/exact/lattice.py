"""The l1 cost on a grid, as a flow along the edges between neighbours. It has the CPU's form alone."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.axis import GridCosts
from ot_jax.compat.calls import one_kernel
from ot_jax.core.arrays import Columns, Rows
from ot_jax.core.tables import Table, repeat
from ot_jax.solvers.exact.networks import Entries, Network, Offer
from ot_jax.solvers.exact.sketch import c_transform
from ot_jax.solvers.exact.tree import Arcs, Nodes, Tree, indices


class Lattice(Network):
    """A node for each point, which gives a - b. What a point has on both sides stays where it is."""

    complete: ClassVar[bool] = True
    relays: ClassVar[bool] = True

    @property
    def weights(self) -> tuple[Array, Array]:
        return self.a, self.b

    def potential(self, f: Rows, g: Columns) -> Array:
        return f

    def price(self, potential: Nodes, unit: Scalar) -> Offer:
        backend, nodes, arcs = jax.tree.map(jnp.float64, self.backend), indices(len(self.a)), []
        costs = backend.costs
        assert isinstance(costs, GridCosts)
        for place, stride, (side, step) in zip(
            costs.coordinates(nodes), costs.strides, costs.axes(), strict=True
        ):
            inside = place < side - 1
            neighbours, lengths = jnp.where(inside, nodes + stride, nodes), jnp.where(inside, step, jnp.inf)
            arcs += [Arcs(nodes, neighbours, lengths), Arcs(neighbours, nodes, lengths)]
        g = -potential[:-1]
        return Offer(jax.tree.map(lambda *x: jnp.concatenate(x), *arcs), c_transform(backend, g, self.b), g)

    def plan(self, tree: Tree) -> tuple[Entries, Rows, Columns]:
        nodes = indices(tree.root)
        children = jnp.zeros(tree.root + 1, jnp.int32).at[tree.parent].add(1)
        blank = Entries(0 * nodes, 0 * nodes, jnp.zeros_like(self.a))
        moving, left = _decompose(tree.parent, children, self.a - self.b, (nodes, nodes, nodes), blank)
        staying = Entries(nodes, nodes, jnp.minimum(self.a, self.b))
        return jax.tree.map(jnp.append, moving, staying), jnp.maximum(left, 0), jnp.maximum(-left, 0)


@one_kernel
def _decompose(
    parents: Array, counts: Array, excesses: Array, lists: tuple[Array, ...], blank: Entries
) -> tuple[Entries, Array]:
    """Pair the nodes that give with those that take, so that no mass crosses an arc of the tree both ways.

    Each subtree has a list of its nodes that have not been paired, which all give or all take. From the
    leaves up, a list is paired off against its parent's as far as their signs differ, and the rest is joined
    to it. An empty list begins with the root. The second result is the excess that no list could take.
    """
    root = len(excesses)
    parent, children, excess = Table(parents), Table(counts), Table(excesses)
    first, last, following = map(Table, lists)
    entries = rows, columns, masses = [Table(x) for x in blank]

    def merge(child: Array, node: Array) -> None:
        def pair(state: tuple[Array, ...]) -> tuple[Array, ...]:
            u, v, x, y, _ = state
            mass = jnp.minimum(jnp.abs(x), jnp.abs(y))
            spent = mass == jnp.abs(x)
            # The node that is spent leaves its list, and lends its slot to the entry.
            gone = lax.select(spent, u, v)
            rows[gone], columns[gone], masses[gone] = lax.select(x > y, u, v), lax.select(x > y, v, u), mass
            excess[gone], excess[lax.select(spent, v, u)] = 0 * x, x + y
            behind = jnp.where(gone == last[lax.select(spent, child, node)], root, following[gone])
            return heads(lax.select(spent, behind, u), lax.select(spent, v, behind))

        def heads(u: Array, v: Array) -> tuple[Array, ...]:
            x, y = excess[u], excess[v]
            return u, v, x, y, (u != root) & (v != root) & (jnp.sign(x) * jnp.sign(y) <= 0)

        u, v = repeat(lambda state: state[4], pair, heads(first[child], first[node]), excess, *entries)[:2]
        ends = last[child], last[node]
        following[ends[0]] = v
        first[node], last[node] = jnp.where(u == root, v, u), jnp.where(v == root, *ends)

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        child, node = state[0], parent[state[0]]
        merge(child, node)
        left = children[node] - 1
        children[node] = jnp.where(left == 0, -1, left)  # so that it is not taken for a leaf
        return node, (left == 0) & (parent[node] != root)

    def from_leaf(node: Array) -> Array:
        start = node, (children[node] == 0) & (parent[node] != root)
        repeat(lambda state: state[1], climb, start, *written)
        return node + 1

    written = children, excess, first, last, following, *entries
    repeat(lambda node: node < root, from_leaf, jnp.int32(0), *written)
    return Entries(*(table.array for table in entries)), excess.array
