"""Loops over scalars that change arrays in place, compiled to a single kernel on a CPU.

XLA's CPU runtime dispatches each operation of a loop by itself, which takes a hundred times as long as a
scalar operation does. `one_kernel` asks it to compile a whole function instead. XLA also copies an array
before a write, unless every read of the old contents is known to come first. A `Table` says that they do.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ot_jax.compat.calls import apart
from ot_jax.core.arrays import T, entry, with_entry

_entry = apart(entry)
_after = apart(lambda array, *reads: lax.optimization_barrier((array, *reads))[0])


class _Loops(threading.local):
    """For each loop that is being traced, the tables that it only reads."""

    def __init__(self) -> None:
        self.open: list[dict[Table, None]] = []


_loops = _Loops()


class Table:
    """A vector whose entries are read and assigned one at a time. Indices must not be negative."""

    def __init__(self, array: Array):
        self.array = array
        self._reads: list[Array] = []  # since the last write
        self._depth = len(_loops.open)  # of the innermost loop that may write it

    def __getitem__(self, k: Array) -> Array:
        return self.read(entry, _index(k))

    def __setitem__(self, k: Array, value: ArrayLike) -> None:
        self.array = with_entry(self._released(), _index(k), jnp.asarray(value, self.array.dtype))

    def add(self, k: Array, change: Array) -> None:
        array, k = self._released(), _index(k)
        self.array = with_entry(array, k, _entry(array, k) + change)

    def read(self, fn: Callable[..., T], *args: Any) -> T:
        """`fn(entries, *args)`."""
        if self._depth < len(_loops.open):  # the whole loop is then one read
            _loops.open[self._depth][self] = None
            return fn(self.array, *args)
        found: Any = (_entry if fn is entry else apart(fn))(self.array, *args)
        self._reads.extend(jax.tree.leaves(found))
        return found

    def whole(self) -> Array:
        """All the entries. What is computed from them must bear on the next write."""
        return self.read(lambda x: x) if self._depth < len(_loops.open) else self.array

    def rewrite(self, fn: Callable[..., Array], *args: Any) -> None:
        """Replace all the entries by `fn(entries, *args)`."""
        self.array = fn(self._released(), *args)

    def _released(self) -> Array:
        """The array, once all the reads so far are done."""
        assert self._depth == len(_loops.open), "A loop must list the tables that it writes."
        reads, self._reads = self._reads, []
        return _after(self.array, *reads) if reads else self.array


def repeat(going: Callable[[T], Array], step: Callable[[T], T], state: Any, *written: Table) -> T:
    """`lax.while_loop`, for a step that writes these tables. It may read any, and `going` may read others."""
    arrays, depth = [table._released() for table in written], len(_loops.open)

    def bind(arrays: list[Array], depth: int) -> None:
        for table, array in zip(written, arrays, strict=True):
            table.array, table._reads, table._depth = array, [], depth

    def body(carry: tuple[T, list[Array]]) -> tuple[T, list[Array]]:
        bind(carry[1], depth + 1)
        return step(carry[0]), [table.array for table in written]

    _loops.open.append({})
    try:
        state, arrays = lax.while_loop(lambda carry: going(carry[0]), body, (state, arrays))
    finally:
        read = _loops.open.pop()
    bind(arrays, depth)
    for table in read:
        table._reads.append(jax.tree.leaves(state)[0])
    return state


def _index(k: Array) -> Array:
    return jnp.asarray(k).astype(jnp.uint32)  # XLA clamps every index, and an unsigned one at one end only
