"""The CPU's forms of a sort, a merge and a running sum. None has a derivative.

XLA compiles a loop over scalars to one kernel, several times faster than the parallel forms. It does so only
while the body touches under a kilobyte and copies no array. So the bodies are short, a table is read only
after it is written, and vmap runs them one after another.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import IN_BOUNDS, entry, with_entry


def two_sum(x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
    """x + y, and exactly what its rounding lost."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


@sequential_vmap
def argsort(x: Array) -> Array:
    """A stable radix sort."""
    bits, width = 8 * x.dtype.itemsize, 11 if len(x) < 2**16 else 16  # of a key, and of a pass
    keys = lax.bitcast_convert_type(jnp.where(x == 0, 0, x), f"int{bits}")
    keys ^= (keys >> (bits - 1)) | jnp.iinfo(keys.dtype).min  # unsigned, these rise with x

    def distribute(order: Array, shift: Array) -> tuple[Array, None]:
        digits = lax.shift_right_logical(keys, shift).astype(jnp.int32) & (2**width - 1)
        digits = digits.at[order].get(**IN_BOUNDS)

        def count(counts: Array, digit: Array) -> tuple[Array, None]:
            return with_entry(counts, digit, entry(counts, digit) + 1), None

        def place(tables: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            last = count(tables[0], item[0])[0]
            return (last, with_entry(tables[1], entry(last, item[0]), item[1])), None

        counts = lax.scan(count, jnp.zeros(2**width, jnp.int32), digits)[0]
        last = lax.scan(lambda total, count: (total + count, total), jnp.int32(-1), counts)[1]
        return lax.scan(place, (last, jnp.zeros_like(order)), (digits, order))[0][1], None

    shifts = jnp.arange(0, bits, width, keys.dtype)
    return lax.scan(distribute, jnp.arange(len(x), dtype=jnp.int32), shifts)[0]


@sequential_vmap
def walk(a: Array, b: Array, remainders: tuple[Array, Array] | None) -> tuple[Array, Array, Array, Array]:
    """Algorithm 1. For each cell its row and its mass, and for each row and each column its last cell."""
    n, m = len(a), len(b)

    def advance(cell: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `ahead` is a's cumulative sum less b's. Its round-off comes back a cell late, off the critical path.
        i, ahead, lost, pending, mass, rows, masses, row_exits, column_exits = state
        j, lead = cell - i, ahead + lost
        down = (j == m - 1) | ((lead <= 0) & (i < n - 1))
        share = down.astype(a.dtype)  # a product, since a branch would be mispredicted

        def entering(a: Array, b: Array) -> Scalar:
            return share * entry(a, i + 1) + (share - 1) * entry(b, j + 1)

        weight = entering(a, b)
        ahead, error = two_sum(ahead, weight)
        return (
            i + down,
            ahead,
            lost + (pending if remainders is None else pending + entering(*remainders)),
            error,
            jnp.clip((1 - 2 * share) * (lead + pending), 0, jnp.abs(weight)),
            with_entry(rows, cell, i),
            with_entry(masses, cell, mass),
            with_entry(row_exits, i, cell),
            with_entry(column_exits, j, cell),
        )

    tables = (
        jnp.zeros(*each) for each in ((n + m - 1, "int32"), (n + m - 1, a.dtype), (n, "int32"), (m, "int32"))
    )
    ahead, lost = two_sum(a[0], -b[0])
    lost += 0 if remainders is None else remainders[0][0] - remainders[1][0]
    start = jnp.int32(0), ahead, lost, jnp.zeros_like(lost), jnp.minimum(a[0], b[0]), *tables
    return lax.fori_loop(jnp.int32(0), jnp.int32(n + m - 1), advance, start)[5:]


@sequential_vmap
def integrate(jumps: Array, origin: Array) -> Array:
    """`staircase.integrate`, with compensated sums."""
    size = len(jumps)

    def add(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        right, going = origin + k < size, (origin + k != size).astype(jumps.dtype)
        index = jnp.where(right, origin + k, size - 1 - k)
        total, error = two_sum(going * state[0], jnp.where(right, 1, -1) * entry(jumps, index))
        lost = going * state[1] + error
        return total, lost, with_entry(state[2], index + right, total + lost)

    zero, sums = jnp.zeros((), jumps.dtype), jnp.zeros(size + 1, jumps.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, (zero, zero, sums))[2] if size else sums


@sequential_vmap
def ranks(marks: Array, x: Array) -> Array:
    """`staircase.ranks`, by a merge."""
    n, m = len(x), len(marks)

    def advance(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        j, found = state
        reached = (j < m) & (entry(marks, j) <= entry(x, k - j))
        return j + reached, with_entry(found, k - j, j)

    start = jnp.int32(0), jnp.zeros(n + 1, jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n + m), advance, start)[1][:n]
