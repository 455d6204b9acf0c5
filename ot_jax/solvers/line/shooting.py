"""Unbalanced transport between two sorted measures, solved by shooting.

The first cell's potentials fix the whole staircase. They give its two masses, the side that runs out
advances, and the next potential is tight. In the end one side has mass left, and which one is monotone in the
start. So bisection finds two neighbouring starts whose walks end on opposite sides.

Those walks agree up to a cell in which both points run out at once, and so far they are the solution. What
follows is again a monotone family, from the one walk to the other:

    0       the column keeps a sliver of its mass
    1, 2    a new block starts, with any slack that its corner allows
    3       the row keeps a sliver

Each bisection thus settles a block. A wrong walk soon shows itself if rho is small beside the gaps, which is
where Frank-Wolfe is slow. Masses are logarithms, so that stray points have their own blocks too.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Int, Scalar

from ot_jax.backends.functions import absolute_power
from ot_jax.core.arrays import entry, log_weights, round_off, select, with_entry
from ot_jax.core.elementary import exp, expm1, log
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.line.pair import LineTransport
from ot_jax.solvers.line.staircase import Staircase, c_transform

PASSES = 2000  # the budget, in walks over all the cells
LEAST_BUDGET = 2**25  # in cells. Nearly equal measures take about 34 n^2.
LOG_EMPTY = -3e3  # for a zero weight: it holds no mass, and still feels its potential


class _Cell(NamedTuple):
    i: Int[Array, ""]
    j: Int[Array, ""]
    f: Scalar
    g: Scalar
    mass: Scalar
    left: Scalar  # what one of its points has beyond that
    heavy: Bool[Array, ""]  # that point is the row


class _Tables(NamedTuple):
    rows: Array
    masses: Array
    f: Array
    g: Array

    def record(self, cell: _Cell) -> "_Tables":
        places = cell.i + cell.j, cell.i + cell.j, cell.i, cell.j
        return _Tables(*map(with_entry, self, places, (cell.i, cell.mass, cell.f, cell.g)))


class _Shooter(eqx.Module):
    points: Pair
    logs: Pair  # of the weights
    beyond: Pair  # the logarithm of the weight after each point
    last: Pair  # each side's last point with mass
    kappa: Pair
    p: float = eqx.field(static=True)
    berg: bool = eqx.field(static=True)

    @property
    def far(self) -> float:
        """Beyond any potential or logarithm."""
        return math.exp(0.6 * math.log(jnp.finfo(self.logs[0].dtype).max))

    def rounded(self, product: Scalar) -> Scalar:
        """A walk must repeat to the last bit. The compiler fuses a product into a sum in some places only."""
        return jnp.minimum(product, jnp.finfo(product.dtype).max / 4)

    def cost(self, i: Array, j: Array) -> Scalar:
        return self.rounded(absolute_power(entry(self.points[0], i) - entry(self.points[1], j), self.p))

    def log_ratio(self, kappa: Scalar, potential: Scalar) -> Scalar:
        x = self.rounded(kappa * potential)
        return -log(jnp.maximum(1 + x, round_off(x))) if self.berg else -x  # log1p does not repeat

    def enter(self, cell: _Cell, down: Array, potential: Scalar | None = None) -> _Cell:
        """The next row or column, which takes what is left. Its potential is tight, unless it is given."""
        i, j = cell.i + down, cell.j + ~down
        if potential is None:
            potential = self.cost(i, j) - jnp.where(down, cell.g, cell.f)
        own = jnp.where(down, entry(self.logs[0], i), entry(self.logs[1], j))
        own += self.log_ratio(jnp.where(down, *self.kappa), potential)
        less, more = jnp.minimum(own, cell.left), jnp.maximum(own, cell.left)
        left = jnp.maximum(more + log(-expm1(less - more)), -self.far)
        f, g = jnp.where(down, potential, cell.f), jnp.where(down, cell.g, potential)
        return _Cell(i, j, f, g, less, left, down == (own > cell.left))

    def at_end(self, cell: _Cell) -> Array:
        return jnp.where(cell.heavy, cell.j >= self.last[1], cell.i >= self.last[0])

    def lost(self, cell: _Cell) -> Array:
        """Whether the other side can never take what is left. Past this point, its potentials only rise."""
        x, y = entry(self.points[0], cell.i), entry(self.points[1], cell.j)
        ratio = self.log_ratio(
            jnp.where(cell.heavy, *self.kappa[::-1]), jnp.where(cell.heavy, cell.g, cell.f)
        )
        weight = jnp.where(cell.heavy, entry(self.beyond[1], cell.j), entry(self.beyond[0], cell.i))
        return self.at_end(cell) | (jnp.where(cell.heavy, y >= x, x >= y) & (cell.left > ratio + weight))

    def start(self, light: _Cell, heavy: _Cell, family: Array, key: Array) -> _Cell:
        """A walk between two that part in one cell. Its rows grow heavier with `family`, then `key`."""
        v = jnp.clip(_ordered(key, light.f), -self.far, self.far)
        before = select(family == 0, light, heavy)
        sliver = before._replace(left=jnp.minimum(before.left, jnp.where(family == 0, -v, v)))

        # The smaller potential is the parameter, since it needs the digits.
        i, j, first = light.i + 1, light.j + 1, light.i < 0
        cost, v = self.cost(i, j), jnp.where(family == 1, v, -v)
        v = jnp.minimum(v, cost / 2)
        pair = jnp.where(family == 1, cost - v, v), jnp.where(family == 1, v, cost - v)
        most_f, most_g = self.cost(i, j - 1) - light.g, self.cost(i - 1, j) - heavy.f
        pair = select(~first & (pair[1] >= most_g), (cost - most_g, most_g), pair)
        lightest = ~first & (pair[0] >= most_f) & ((family == 1) | (pair[1] < most_g))
        f, g = select(lightest, (most_f, cost - most_f), pair)
        row = entry(self.logs[0], i) + self.log_ratio(self.kappa[0], f)
        block = self.enter(light._replace(i=i, f=f, left=row), jnp.array(False), g)
        return select(first | (family == 1) | (family == 2), block, self.enter(sliver, family == 0))

    def bisect(self, light: _Cell, heavy: _Cell, spent: Scalar) -> tuple[_Cell, _Cell, Scalar]:
        """The neighbouring starts whose walks end on opposite sides, found bit by bit."""
        bits, first = 8 * light.f.dtype.itemsize, light.i < 0
        one = jnp.ones((), f"uint{bits}")

        def settle(place: Array, state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
            family, key, spent = state
            trial = (
                family + jnp.maximum(2 - place, 0),
                jnp.where(place < 2, key, key | (one << (bits + 1 - place).astype(one.dtype))),
            )
            start = self.start(light, heavy, *trial)
            end = lax.while_loop(
                lambda cell: ~self.lost(cell), lambda cell: self.enter(cell, ~cell.heavy), start
            )
            # The first block has no cell before it, and so no slivers.
            kept = jnp.where(first & (place == 1), family == 0, ~end.heavy)
            return *select(kept, trial, (family, key)), spent + (end.i + end.j - light.i - light.j)

        family, key, spent = lax.fori_loop(
            jnp.int32(0), jnp.int32(bits + 2), settle, (jnp.int32(0), 0 * one, spent)
        )
        return (
            self.start(light, heavy, family, key),
            self.start(light, heavy, family + (key + one == 0), key + one),
            spent,
        )


def _ordered(key: Array, like: Array) -> Array:
    """The number whose rank among all numbers is `key`."""
    top = jnp.ones_like(key) << (8 * key.dtype.itemsize - 1)
    value = lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), like.dtype)
    return jnp.where(jnp.isnan(value), jnp.where(key >= top, jnp.inf, -jnp.inf), value)


@sequential_vmap
def _walk(shooter: _Shooter, wanted: Array) -> _Tables:
    (x, y), last = shooter.points, shooter.last
    cells, zero, origin = len(x) + len(y) - 1, jnp.zeros((), x.dtype), jnp.int32(-1)
    budget = float(max(PASSES * cells, LEAST_BUDGET))
    Walks = tuple[_Cell, _Cell, _Tables, Scalar]

    def follow(state: Walks) -> Walks:
        light, heavy = (shooter.enter(cell, ~cell.heavy) for cell in state[:2])
        return light, heavy, state[2].record(light), state[3]

    def block(state: Walks) -> Walks:
        before, _, tables, _ = state
        light, heavy, spent = shooter.bisect(*state[:2], state[3])
        corner = before._replace(i=before.i + 1, j=jnp.maximum(before.j, 0), mass=zero - jnp.inf)
        return lax.while_loop(
            lambda state: (state[0].heavy == state[1].heavy) & ~shooter.at_end(state[0]),
            follow,
            (light, heavy, tables.record(corner).record(light), spent),
        )

    def unfinished(state: Walks) -> Array:
        return wanted & (state[0].i < last[0]) & (state[0].j < last[1]) & (state[3] < budget)

    def attach(state: tuple[_Cell, _Tables]) -> tuple[_Cell, _Tables]:
        """When one side has ended, the rest of the other joins its last point."""
        cell = state[0]._replace(left=zero + shooter.far)
        cell = shooter.enter(cell, (cell.i < last[0]) | (cell.j == len(y) - 1))
        return cell, state[1].record(cell)

    start = _Cell(origin, origin, zero, zero, zero, zero, jnp.array(False))
    tables = _Tables(
        jnp.zeros(cells, jnp.int32), jnp.zeros(cells, x.dtype), jnp.zeros_like(x), jnp.zeros_like(y)
    )
    cell, _, tables, _ = lax.while_loop(unfinished, block, (start, start, tables, zero))
    return lax.while_loop(
        lambda state: wanted & (state[0].i + state[0].j < cells - 1), attach, (cell, tables)
    )[1]


def shoot(problem: LineTransport, wanted: Array, packed: bool = True) -> tuple[Array, Staircase]:
    """Feasible potentials and a plan, optimal unless the budget ran out.

    Empty points are `packed` if they come last, as copies of a live one.
    """
    (x, y), weights, kappa = problem.points, problem.weights, problem.penalty.kappa
    logs, beyond, last = zip(
        *(
            (
                jnp.maximum(log_weights(w), LOG_EMPTY),
                log_weights(jnp.pad(lax.cumsum(w, reverse=True)[1:], (0, 1))),
                jnp.where(w > 0, jnp.arange(len(w), dtype=jnp.int32), 0).max(),
            )
            for w in weights
        ),
        strict=True,
    )
    shooter = _Shooter((x, y), logs, beyond, last, (kappa[0], kappa[1]), problem.p, problem.penalty.berg)
    rows, masses, _, g = _walk(shooter, wanted)
    # A stray column's large potential must not lower a row's by its round-off.
    g -= 2 * round_off(g) * jnp.abs(g)
    f = c_transform(x, y, jnp.where(weights[1] > 0, g, -jnp.inf), problem.p)
    path = Staircase((rows, jnp.arange(len(rows), dtype=jnp.int32) - rows), (), exp(masses))
    live = jnp.minimum(*path.gather(weights)) > 0
    if not packed:
        g = jnp.where(weights[1] > 0, g, c_transform(y, x, f, problem.p))
    return jnp.concatenate([f, g]), path._replace(masses=jnp.where(live, path.masses, 0))
