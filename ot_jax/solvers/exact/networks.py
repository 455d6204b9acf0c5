"""A transport problem as a flow between nodes, and the plan that a flow stands for. All is float64 here."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from ot_jax.backends.axis import GridCosts
from ot_jax.backends.base import Backend
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows
from ot_jax.solvers.exact.pricing import Prices, price_blocks, price_grid
from ot_jax.solvers.exact.tree import Arcs, Nodes, Tree, indices, running_sum, take

FEW_PAIRS = 2**12  # up to here, every pair is a candidate


class Entries(NamedTuple):
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    masses: Float[Array, " entries"]

    def compact(self, count: int) -> "Entries":
        """Those that have mass, followed by zeros up to this count."""
        kept = self.masses > 0
        places = jnp.where(kept, running_sum(kept.astype(jnp.int32)) - 1, count)
        sources = jnp.full(count, len(kept), jnp.int32).at[places].set(indices(len(kept)), mode="drop")
        return Entries(*(x.at[sources].get(mode="fill", fill_value=0) for x in self))


class Offer(NamedTuple):
    """What pricing finds: arcs that may pay, and potentials that are feasible where there is weight."""

    arcs: Arcs
    f: Rows
    g: Columns


class Network(eqx.Module):
    """`a` and `b` have mass 1."""

    backend: Backend
    a: Rows
    b: Columns

    relays: ClassVar[bool] = False  # whether flow passes through nodes, and so has the whole mass's round-off

    @property
    @abc.abstractmethod
    def weights(self) -> tuple[Array, Array]:
        """What each node but the root gives, and what it takes."""

    @property
    @abc.abstractmethod
    def complete(self) -> bool:
        """Whether each offer holds every arc."""

    @abc.abstractmethod
    def potential(self, f: Rows, g: Columns) -> Array:
        """That of each node but the root."""

    @abc.abstractmethod
    def price(self, potential: Nodes, unit: Scalar) -> Offer:
        """`unit` is about the size of the reduced costs that matter."""

    @abc.abstractmethod
    def plan(self, tree: Tree) -> tuple[Entries, Rows, Columns]:
        """The plan of the flow that does not pass through the root, and the weights that it leaves over."""


class Bipartite(Network):
    """An arc from each row to each column."""

    @property
    def weights(self) -> tuple[Array, Array]:
        return jnp.pad(self.a, (0, len(self.b))), jnp.pad(self.b, (len(self.a), 0))

    @property
    def complete(self) -> bool:
        return len(self.a) * len(self.b) <= FEW_PAIRS

    def potential(self, f: Rows, g: Columns) -> Array:
        return jnp.concatenate([f, -g])

    def price(self, potential: Nodes, unit: Scalar) -> Offer:
        (n, m), costs = self.backend.costs.shape, self.backend.costs
        f, g = (
            jnp.where(self.a > 0, potential[:n], -jnp.inf),
            jnp.where(self.b > 0, -potential[n:-1], -jnp.inf),
        )
        if self.complete:
            C = costs.matrix().astype(f.dtype)
            rows, columns = jnp.indices((n, m), jnp.int32).reshape(2, -1)
            prices = Prices(rows, columns, (C - g).min(1))
            offered = C.ravel()
        else:
            if isinstance(self.backend, Streamed):
                prices = price_blocks(self.backend, f, g, unit)
            else:
                assert isinstance(costs, GridCosts)
                costs = jax.tree.map(jnp.float64, costs)
                prices = price_grid(costs, f, g)
            offered = costs.pairs(prices.rows, prices.columns).astype(f.dtype)
        live = (take(self.a, prices.rows) > 0) & (take(self.b, prices.columns) > 0)
        return Offer(Arcs(prices.rows, n + prices.columns, jnp.where(live, offered, jnp.inf)), prices.f, g)

    def plan(self, tree: Tree) -> tuple[Entries, Rows, Columns]:
        nodes, parent, flow, n = indices(tree.root), tree.parent[:-1], jnp.abs(tree.flow[:-1]), len(self.a)
        left = jnp.where(parent == tree.root, flow, 0)
        return (
            Entries(jnp.minimum(nodes, parent), jnp.maximum(nodes, parent) - n, flow - left),
            left[:n],
            left[n:],
        )
