"""An optimal assignment, with its certificate. Nothing here is differentiated."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ot_jax.backends.base import Backend
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, round_off
from ot_jax.core.devices import on_cpu
from ot_jax.core.double import with_float64
from ot_jax.core.fusion import totals
from ot_jax.solvers.exact import forests, paths, warpgroup
from ot_jax.solvers.exact.bracket import Bracket, bracket, rounded_down
from ot_jax.solvers.exact.matching import Market
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.exact.precision import for_many_passes
from ot_jax.solvers.exact.pricing import raised
from ot_jax.solvers.exact.sketch import annealed, reductions
from ot_jax.solvers.exact.tree import indices, running_sum, take

ANNEALED_FROM = 200  # rows, for a search that takes one at a time


class Pairing(NamedTuple):
    entries: Entries  # one for each row, with the matched ones first
    f: Rows
    g: Columns
    bounds: Bracket
    steps: Array


def optimal_pairing(backend: Backend, rows: Rows, columns: Columns, masked: bool, skip: Array) -> Pairing:
    """`rows` and `columns` are 1 or 0, and the columns are no fewer. If `masked`, some of them may be 0."""
    nbytes = None if on_cpu() else 4 * backend.workspace()
    return with_float64(functools.partial(_solve, masked=masked), backend, rows, columns, skip, nbytes=nbytes)


def _solve(given: Backend, rows: Rows, columns: Columns, skip: Array, masked: bool) -> Pairing:
    dtype, live, real = rows.dtype, rows > 0, columns > 0
    counts = live.sum(dtype=jnp.int32), real.sum(dtype=jnp.int32)
    a, b = (side / jnp.maximum(count, 1) for side, count in zip((rows, columns), counts, strict=True))
    backend, noise = for_many_passes(given, a, b)
    stand_ins = ~real & (running_sum((~real).astype(jnp.int32)) <= counts[0] - counts[1]) if masked else None
    market = Market(
        backend if isinstance(backend, Streamed) else Streamed(backend.costs),
        live & ~skip,
        real if stand_ins is None else real | stand_ins,
        stand_ins,
    )
    augment = paths.augment if on_cpu() else warpgroup.augment if warpgroup.suits(market) else forests.augment
    # A column that stays free must have the potential 0, so only a square problem can start elsewhere.
    g, square = jnp.zeros_like(b), counts[0] == counts[1]
    if len(a) == len(b):
        start = reductions(backend, a, b, g)
        if len(a) >= ANNEALED_FROM or augment is forests.augment:
            start = annealed(backend, a, b, start, skip | ~square)
        g = jnp.where(square, start.g, 0)
    f = market.map(lambda C, _: (C - jnp.where(market.columns, g, -jnp.inf)).min(1))
    faulty = (live & (jnp.isnan(f) | (f == -jnp.inf))).any()
    f = finite_or_zero(f).astype(jnp.float64)
    match, f, g, steps = augment(market, f - round_off(a) * jnp.abs(f), g.astype(jnp.float64))

    # The certificate rests on a pass of its own, and on none of the search's arithmetic.
    open_g = jnp.where(market.columns, g, -jnp.inf)
    f = finite_or_zero(market.map(lambda C, _: (raised(C, backend.costs) - open_g).min(1)))
    stranded, matched = (live & (match < 0)).any(), (match >= 0) & take(real, jnp.maximum(match, 0))
    # The larger side's potential peaks at 0. If that is the rows', a stand-in's potential bounds it.
    anchors = real if stand_ins is None else jnp.where(stand_ins.any(), stand_ins, real)
    shift = finite_or_zero(jnp.where(anchors, g, -jnp.inf).max())
    size = jnp.where(live, jnp.abs(f) + jnp.abs(shift), 0).sum()
    f = jnp.where(live, rounded_down(f, jnp.float64, shift), 0)
    g = jnp.where(real, rounded_down(g, jnp.float64, -shift), 0)
    entries = Entries(indices(len(a)), match, matched.astype(dtype)).compact(len(a))
    by_rows, by_columns = totals(f, g)
    dual = jnp.where(faulty, jnp.nan, jnp.where(stranded, jnp.inf, by_rows + by_columns))
    bounds = bracket(given.costs, entries, dual, size, noise * jnp.minimum(*counts), dtype)
    bounds = bounds._replace(value=jnp.where(stranded, jnp.inf, bounds.value))
    f = jnp.where(live, f - noise, 0)
    return Pairing(entries, rounded_down(f, dtype), rounded_down(g, dtype), bounds.cast(dtype), steps)
