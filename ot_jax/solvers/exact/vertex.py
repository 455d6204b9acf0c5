"""An optimal vertex of the transport polytope, with its certificate. Nothing here is differentiated."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.axis import GridCosts
from ot_jax.backends.base import Backend
from ot_jax.backends.costs import Costs
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, round_off, select, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.devices import on_cpu, scalar_loops
from ot_jax.core.double import with_float64
from ot_jax.core.fusion import totals
from ot_jax.iteration.loop import Loop, Run
from ot_jax.solvers.exact.bracket import Bracket, bracket, rounded_down
from ot_jax.solvers.exact.dustbin import dustbin_weights, with_dustbins
from ot_jax.solvers.exact.lattice import Lattice
from ot_jax.solvers.exact.networks import Bipartite, Entries, Network
from ot_jax.solvers.exact.precision import for_many_passes
from ot_jax.solvers.exact.simplex import Simplex, SimplexState
from ot_jax.solvers.exact.sketch import Sketch, annealed, c_transform, reductions
from ot_jax.solvers.exact.tree import NOISE, indices, running_sum

ANNEALED_FROM = 2**14 + 1  # pairs


class Vertex(NamedTuple):
    entries: Entries  # n + m - 1 of them, with those of no mass last
    f: Rows
    g: Columns
    bounds: Bracket


def optimal_vertex(
    backend: Backend,
    a: Rows,
    b: Columns,
    g: Columns | None,
    skip: Array,
    loop: Loop,
    moved: Scalar | None = None,
) -> Run:
    """A run whose state is the `Vertex`. `g` is a potential to start from.

    If only the mass `moved` is to go, each potential has one more entry, for that side's dustbin.
    """
    nbytes = None if on_cpu() else 4 * backend.workspace() + 2048 * (len(a) + len(b))
    return with_float64(functools.partial(_solve, loop), backend, a, b, g, skip, moved, nbytes=nbytes)


def _solve(
    loop: Loop, given: Backend, a: Rows, b: Columns, g: Columns | None, skip: Array, moved: Scalar | None
) -> Run:
    dtype, wide, (n, m) = a.dtype, (a.astype(jnp.float64), b.astype(jnp.float64)), given.costs.shape
    if moved is not None:
        wide = dustbin_weights(*wide, moved.astype(jnp.float64))
    masses = totals(*wide)
    mass, wide = jnp.sqrt(masses[0]) * jnp.sqrt(masses[1]), (wide[0] / masses[0], wide[1] / masses[1])
    a, b = (w.astype(dtype) for w in wide)
    if moved is None:
        backend, noise = for_many_passes(given, a, b)
    else:
        backend, noise = for_many_passes(given, a[:n] / a[:n].sum(), b[:m] / b[:m].sum())
        g = (
            None
            if g is None
            else jnp.append(g, -jnp.where(a[:n] > 0, c_transform(backend, g, b[:m]), -jnp.inf).max())
        )
        backend, given = with_dustbins(backend), with_dustbins(given)
    lattice = isinstance(backend.costs, GridCosts) and backend.costs.p == 1 and scalar_loops()
    network = (Lattice if lattice else Bipartite)(backend, *wide)
    start = jax.tree.map(jnp.float64, _start(network, a, b, g, skip))
    dearest = None
    if backend.costs.forbids:
        dearest = 4 * (len(a) + len(b)) * (jnp.float64(backend.extremes().largest) + start.scale)
    simplex = Simplex(network, start.scale, dearest, 2 * round_off(a))
    run = loop.run(simplex, simplex.init(start, skip))
    vertex = _certified(simplex, given.costs, run.state, mass, noise, dtype)
    if moved is not None:
        rows, columns, carried = vertex.entries
        real = Entries(rows, columns, jnp.where((rows < n) & (columns < m), carried, 0))
        vertex = vertex._replace(entries=real.compact(n + m - 1))
    history, bounds = run.history, run.bounds
    if history is not None and bounds is not None:
        last = jnp.where(run.steps > 0, run.steps - 1, len(history))
        history = history.astype(dtype).at[last].set(vertex.bounds.error)
        bounds = (mass * bounds).astype(dtype).at[last].set(jnp.stack(vertex.bounds[1:3]))
    return Run(vertex, run.steps, history, bounds)


def _start(network: Network, a: Rows, b: Columns, g: Columns | None, skip: Array) -> Sketch:
    backend, zero = network.backend, jnp.zeros_like(b)
    if isinstance(network, Lattice):
        # No path costs more than this, so one round does it all. A warm start would take as long.
        dearest = backend.extremes().largest + tiny(b)
        f = jnp.where(network.a >= network.b, dearest, -dearest)
        return Sketch(f, -f, dearest)
    start = reductions(backend, a, b, zero)
    if g is not None:  # another problem's potential may be worse than none
        warm = reductions(backend, a, b, g - (b * g).sum())
        gain = (a * (warm.f - start.f)).sum() + (b * (warm.g - start.g)).sum()
        start = select(jnp.isfinite(g).all() & (gain > 0), warm, start)
    if len(a) * len(b) >= ANNEALED_FROM:
        return annealed(backend, a, b, start, skip)
    return start._replace(scale=3 * start.scale)  # a wide first guess, which one round usually covers


def _certified(
    simplex: Simplex, costs: Costs, state: SimplexState, mass: Scalar, noise: Scalar | float, dtype: jnp.dtype
) -> Vertex:
    network = simplex.network
    entries, (dual, f, g) = _plan(network, state), state.dual
    on_rows, on_columns, size = totals(network.a * f, network.b * g, network.a * jnp.abs(f))
    bounds = bracket(costs, entries, dual, size, noise, dtype, simplex.scale)
    shift = finite_or_zero((on_columns - on_rows) / 2)
    f, g = _extended(network, rounded_down(f, dtype, shift - noise), rounded_down(g, dtype, -shift))
    return Vertex(
        entries._replace(masses=(mass * entries.masses).astype(dtype)), f, g, bounds.cast(dtype, mass)
    )


def _plan(network: Network, state: SimplexState) -> Entries:
    """The tree's plan. Of a run that was cut short, the mass left over is paired in order."""
    (n, m), (placed, *left) = network.backend.costs.shape, network.plan(state.tree)
    unfinished, zeros = state.cost == jnp.inf, jnp.zeros(n + m, jnp.int32)
    none = Entries(zeros, zeros, jnp.zeros(n + m))
    rest = lax.cond(batch_max(unfinished), lambda: _in_order(*(unfinished * w for w in left)), lambda: none)
    return jax.tree.map(jnp.append, placed, rest).compact(n + m - 1)


def _in_order(a: Rows, b: Columns) -> Entries:
    """The north-west corner rule. An entry lies between two neighbours among both cumulative sums."""
    n = len(a)
    ends = jnp.append(running_sum(a), running_sum(b))
    ends, owners = lax.sort((jnp.minimum(ends, jnp.minimum(ends[n - 1], ends[-1])), indices(len(ends))))
    rows = running_sum((owners < n).astype(jnp.int32)) - (owners < n)
    masses = jnp.diff(ends, prepend=0)
    # A parallel sum may move by its round-off at a weight of zero.
    return Entries(rows, indices(len(ends)) - rows, jnp.where(masses > NOISE / 16 * ends[-1], masses, 0))


def _extended(network: Network, f: Rows, g: Columns) -> tuple[Rows, Columns]:
    """The potentials, with their c-transforms at the points of no weight."""
    backend, a, b = network.backend, network.a, network.b

    def extend(f: Rows, g: Columns) -> tuple[Rows, Columns]:
        g = jnp.where(b > 0, g, rounded_down(c_transform(backend.T, f, a), f.dtype))
        return jnp.where(a > 0, f, rounded_down(backend.minimum(g), f.dtype)), g

    return lax.cond(batch_max((jnp.append(a, b) == 0).any()), extend, lambda *h: h, f, g)
