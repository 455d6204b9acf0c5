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
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, Rows, pad_to, select
from ot_jax.core.devices import scalar_loops
from ot_jax.core.fusion import totals
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.solvers.exact.networks import Network
from ot_jax.solvers.exact.pivots import BLOCK, Thread, pivots
from ot_jax.solvers.exact.sketch import Sketch
from ot_jax.solvers.exact.tree import NOISE, Arcs, Nodes, Tree, indices, take
from ot_jax.solvers.exact.wide_pivots import wide_pivots

GROWTH, LEAP = 5.0, 30.0  # of the penalty in a round, and in one that finds no arc
PIVOTS = 20  # the most in a round, for each node
PATIENCE = 50  # rounds that may improve neither bound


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
    cost: Scalar  # of the flow, or inf while any mass is left over
    dual: Dual  # the best so far
    idle: Array  # rounds since a bound improved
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
            cost=jnp.float64(jnp.inf),
            dual=Dual(jnp.float64(-jnp.inf), start.f, start.g),
            idle=jnp.int32(0),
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
        tree, thread = self._pivoted(
            state, slack, jnp.where(count == 0, 0, PIVOTS * len(weights)).astype(jnp.int32)
        )
        potential, tops = tree.climb()
        # The root's prices have moved every potential, and an offset would only add to their round-off.
        offset = jnp.where(indices(len(weights)) == tree.root, 0, (weights * potential).sum())
        tree, potential = tree.repriced(-offset), potential - offset
        arcs, f, g = network.price(potential, self.scale)
        f, g = jnp.where(network.a > 0, f, 0), jnp.where(network.b > 0, g, 0)
        terms = jnp.where(tree.parent == tree.root, 0, tree.flow * tree.rise)
        cost, size, by_rows, by_columns = totals(terms, jnp.abs(terms), network.a * f, network.b * g)
        dual = Dual(by_rows + by_columns, f, g)

        # A branch is settled if what it lacks is the round-off of its own weight. That of the caller's
        # precision is still moved while this is cheap, but clusters that are far apart exchange none.
        noise = jnp.where(state.penalty < LEAP * size, NOISE, max(self.weight_noise, NOISE))
        branches = jnp.zeros_like(weights).at[tops].add(weights, mode="promise_in_bounds")
        direction = take(jnp.where(jnp.abs(tree.flow) > noise * branches, jnp.sign(tree.flow), 0), tops)
        settled, paying = (direction == 0).all(), (arcs.margins(potential) < -2 * slack).any()

        cost = jnp.where(settled, cost, jnp.inf)
        infeasible = ~settled & ~paying & (False if self.dearest is None else state.penalty > self.dearest)
        dual = dual._replace(value=jnp.where(infeasible, jnp.inf, dual.value))
        idle = jnp.where(~settled | (cost < state.cost) | (dual.value > state.dual.value), 0, state.idle + 1)
        penalty = state.penalty * jnp.where(settled, 1, jnp.where(paying | (count == 0), GROWTH, LEAP))
        failed = ~(dual.value < jnp.inf) | (penalty == jnp.inf) | (idle >= PATIENCE)
        return SimplexState(
            tree=tree,
            thread=thread,
            potential=potential,
            arcs=arcs,
            earlier=state.earlier and state.arcs,
            direction=direction,
            penalty=penalty,
            cost=cost,
            dual=select(dual.value < state.dual.value, state.dual, dual),
            idle=idle,
            done=(settled & ~paying) | failed,
        )

    def _pivoted(self, state: SimplexState, slack: Scalar, most: Array) -> tuple[Tree, Thread | None]:
        change = state.penalty * state.direction
        tree = state.tree.repriced(change)
        pool = state.arcs if state.earlier is None else jax.tree.map(jnp.append, state.arcs, state.earlier)
        # Each block samples the whole list, which takes fewer pivots than a block of neighbours does.
        count = len(pool.costs) + -len(pool.costs) % BLOCK
        pool = jax.tree.map(lambda x: pad_to(x, (count,), "edge").reshape(BLOCK, -1).T.ravel(), pool)
        if state.thread is None:
            return wide_pivots(tree, pool, slack, most)[0], None
        return pivots(tree, state.thread, state.potential + change, pool, slack, most)[:2]
