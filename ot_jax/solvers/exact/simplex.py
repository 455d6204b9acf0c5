"""The network simplex, on a few arcs at a time.

A round prices all the arcs, and pivots on the most promising until none of those pays. At first every node
trades with the root, at a price near its starting potential. While a branch of the tree still trades there,
its price worsens from round to round, until its own arcs are cheaper. One large price would do the same, but
it would throw away the start, and leave the potentials with its round-off.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, Rows, finite_or_zero, pad_to, select
from ot_jax.core.devices import scalar_loops
from ot_jax.core.fusion import totals
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.solvers.exact.networks import Network
from ot_jax.solvers.exact.pivots import BLOCK, Thread, pivots
from ot_jax.solvers.exact.sketch import Sketch
from ot_jax.solvers.exact.tree import NOISE, Arcs, Nodes, Tree, indices, take
from ot_jax.solvers.exact.wide_pivots import wide_pivots

GROWTH, LEAP = 5.0, 30.0  # of the penalty in a round, and in one that can do nothing
PIVOTS = 20  # the most in a round, for each node
PATIENCE = 50  # rounds that may improve neither bound
CHASES = 8  # rounds that may pivot for a mass within float64's round-off. The caller's gets `PATIENCE`.


class Dual(NamedTuple):
    value: Scalar
    f: Rows
    g: Columns


class SimplexState(NamedTuple):
    tree: Tree
    thread: Thread | None
    potential: Nodes
    arcs: Arcs  # the latest candidates
    earlier: Arcs | None  # those before them
    direction: Nodes  # for each node, the sign of its branch's trade with the root, or 0 if that is settled
    penalty: Scalar  # by which such a branch's price worsens next
    left: Scalar  # the trade of those branches
    cost: Scalar  # of the flow, or inf while any mass is left over
    dual: Dual  # the best so far
    idle: Array  # rounds since a bound improved
    chased: Array  # rounds that have pivoted for a mass under the round-off of the whole
    done: Array


class Simplex(Solver[SimplexState]):
    network: Network
    scale: Scalar  # a typical reduced cost
    dearest: Scalar | None  # no path of allowed pairs costs more. It is None if all are allowed.
    weight_noise: float = eqx.field(static=True)  # the round-off of the caller's weights

    def init(self, start: Sketch, skip: Array) -> SimplexState:
        """The first round has no candidates yet, and only prices."""
        given, taken = self.network.weights
        tree = Tree.star(given - taken, self.network.potential(start.f, start.g))
        shapes = jax.eval_shape(self.network.price, tree.rise, self.scale).arcs
        none = Arcs(
            *(jnp.full(x.shape, fill, x.dtype) for x, fill in zip(shapes, (0, 0, jnp.inf), strict=True))
        )
        return SimplexState(
            tree=tree,
            thread=Thread.star(tree.root) if scalar_loops() else None,
            potential=tree.rise,
            arcs=none,
            earlier=None if self.network.complete else none,
            direction=jnp.zeros_like(tree.rise),
            penalty=start.scale / GROWTH,
            left=jnp.float64(jnp.inf),
            cost=jnp.float64(jnp.inf),
            dual=Dual(jnp.float64(-jnp.inf), start.f, start.g),
            idle=jnp.int32(0),
            chased=jnp.int32(0),
            done=skip,
        )

    def signal(self, state: SimplexState) -> Signal:
        gap = jnp.where(
            state.cost == state.dual.value, 0, (state.cost - state.dual.value) / jnp.abs(state.cost)
        )
        error = jnp.where(state.cost == jnp.inf, jnp.inf, jnp.maximum(gap, 0))
        return Signal(error, state.done, bounds=(state.dual.value, state.cost))

    def step(self, state: SimplexState, workspace: None, count: Array) -> SimplexState:
        network, (given, taken) = self.network, self.network.weights
        weights = jnp.append(given + taken, 0) / 2
        slack = NOISE * (weights * jnp.abs(state.potential)).sum()
        tree, thread, pivoted = self._pivoted(
            state, slack, jnp.where(count == 0, 0, PIVOTS * len(weights)).astype(jnp.int32)
        )
        tree, potential, tops, branches = _centred(tree, weights)

        arcs, f, g = network.price(potential, self.scale)
        f, g = jnp.where(network.a > 0, f, 0), jnp.where(network.b > 0, g, 0)
        terms = jnp.where(tree.parent == tree.root, 0, tree.flow * tree.rise)
        size = jnp.abs(terms).sum()
        unsettled = self._unsettled(tree, branches, cheap=state.penalty < LEAP * (size + self.scale))
        cost, by_rows, by_columns, potentials, left = totals(
            terms, network.a * f, network.b * g, weights * jnp.abs(potential), jnp.abs(unsettled)
        )
        paying = (arcs.margins(potential) < -2 * slack).any()
        stuck = ~paying & ~pivoted & (count > 0)  # so the penalty is too small for any arc
        stranded = stuck & (False if self.dearest is None else state.penalty > self.dearest)
        # The weights' round-off may be more than the last light nodes can hold, which then pass it round.
        faint = left <= max(self.weight_noise, NOISE)
        settled = (left == 0) | (
            faint & (stranded | (state.chased >= jnp.where(left <= NOISE, CHASES, PATIENCE)))
        )

        cost = jnp.where(settled, cost, jnp.inf)
        value = jnp.where(stranded & ~settled, jnp.inf, by_rows + by_columns - NOISE / 16 * potentials)
        idle = jnp.where(~settled | (cost < state.cost) | (value > state.dual.value), 0, state.idle + 1)
        # If a round placed next to nothing, the mass may need arcs as dear as any on offer.
        costs = jnp.where(
            ~faint & (left > 0.99 * state.left), jnp.abs(finite_or_zero(arcs.costs)).max(), size
        )
        penalty = jnp.where(settled, state.penalty, _grown(state.penalty, stuck, costs + self.scale))
        failed = ~(value < jnp.inf) | (penalty == jnp.inf) | (idle >= PATIENCE)
        return SimplexState(
            tree=tree,
            thread=thread,
            potential=potential,
            arcs=arcs,
            earlier=state.earlier and state.arcs,
            direction=jnp.where(settled, 0, jnp.sign(take(unsettled, tops))),
            penalty=penalty,
            left=left,
            cost=cost,
            dual=select(value < state.dual.value, state.dual, Dual(value, f, g)),
            idle=idle,
            chased=state.chased + (faint & pivoted & ~settled),
            done=(settled & ~paying) | failed,
        )

    def _unsettled(self, tree: Tree, branches: Nodes, cheap: Array) -> Nodes:
        """Each top's trade with the root, unless that is the round-off of its branch's weight.

        Round-off in the caller's precision is still moved while that is `cheap`. So the marginals are as
        good as they can be, but clusters that are far apart exchange none.
        """
        noise = jnp.where(cheap, NOISE, max(self.weight_noise, NOISE))
        real = jnp.abs(tree.flow) > noise * branches + NOISE * self.network.relays
        return jnp.where(real & (tree.parent == tree.root), tree.flow, 0)

    def _pivoted(self, state: SimplexState, slack: Scalar, most: Array) -> tuple[Tree, Thread | None, Array]:
        """The tree after the round's pivots, and whether there were any."""
        change = state.penalty * state.direction
        tree, thread = state.tree.repriced(change), state.thread
        pool = state.arcs if state.earlier is None else jax.tree.map(jnp.append, state.arcs, state.earlier)
        # Each block samples the whole list, which takes fewer pivots than a block of neighbours does.
        length = len(pool.costs) + -len(pool.costs) % BLOCK
        pool = jax.tree.map(lambda x: pad_to(x, (length,), "edge").reshape(BLOCK, -1).T.ravel(), pool)
        if thread is None:
            tree, count = wide_pivots(tree, pool, slack, most)
        else:
            tree, thread, count = pivots(tree, thread, state.potential + change, pool, slack, most)
        return tree, thread, count > 0


def _centred(tree: Tree, weights: Nodes) -> tuple[Tree, Nodes, Array, Nodes]:
    """The tree with its heaviest branch at the price 0, its potentials, its tops and their branches' weights.

    The penalties move every potential, and an offset would only add to their round-off.
    """
    heights, tops = tree.climb()
    branches = jnp.zeros_like(weights).at[tops].add(weights, mode="promise_in_bounds")
    offset = tree.rise[lax.argmax(branches, 0, jnp.int32)]
    tree = tree.repriced(jnp.where(indices(len(weights)) == tree.root, 0, -offset))
    return tree, heights + take(tree.rise, tops), tops, branches


def _grown(penalty: Scalar, stuck: Array, costs: Scalar) -> Scalar:
    """Unless it is `stuck`, the simplex lacks only candidates, and a penalty beyond the costs adds noise."""
    return jnp.where(stuck, LEAP * penalty, jnp.minimum(GROWTH * penalty, jnp.maximum(penalty, LEAP * costs)))
