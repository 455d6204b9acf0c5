"""The kernel applied to all K measures, in the log domain: exactly, or fast with their underflow."""

import operator
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.gibbs import Estimate, Gibbs
from ot_jax.core.arrays import T as Result
from ot_jax.core.arrays import log_weights, replace, row_sums, where_finite
from ot_jax.core.batching import batch_max
from ot_jax.core.blocks import GPU_SMALL_BLOCK
from ot_jax.core.derivatives import differentiated
from ot_jax.core.devices import on_gpu
from ot_jax.core.sharding import over_mesh

CPU_SMALL_BLOCK = 2**17  # numbers that stay in cache


class Sums(eqx.Module):
    """h -> log sum_j weights_j exp(h_j - C_ij / epsilon), for each row of h. It is exact without `gibbs`.

    `slack` is the mass that may rest on terms lost to underflow, before `surely` takes the exact sums.
    """

    backend: Backend
    epsilon: Scalar
    stacked: bool = eqx.field(static=True, default=False)
    gibbs: Gibbs | None = None
    separate: bool = eqx.field(static=True, default=False)  # each row has its own
    slack: Scalar | None = None
    mesh: jax.sharding.Mesh | None = eqx.field(static=True, default=None)  # splits the measures

    def resident(self, moving: bool = False) -> Self:
        """Equal sums for many passes. `moving` is for a derivative in the points."""
        resident = operator.methodcaller("resident", moving)
        return replace(self, backend=(jax.vmap(resident) if self.stacked else resident)(self.backend))

    def shared(self, wide: bool) -> Self:
        """Fast, by one kernel."""
        return replace(self, gibbs=self.backend.gibbs(self.epsilon, wide))

    def near(self, h: Array, wide: bool) -> Self:
        """Fast, by a kernel for each row of h. Near it no sum underflows, however sharp the kernel is."""
        build = jax.vmap(
            lambda backend, g: backend.gibbs(self.epsilon, wide, g), (0 if self.stacked else None, 0)
        )
        return replace(self, gibbs=build(self.backend, lax.stop_gradient(self.epsilon * h)), separate=True)

    def only(self, k: Array) -> Self:
        """Fast sums for that row alone."""
        gibbs = (
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, k, 1), self.gibbs)
            if self.separate
            else self.gibbs
        )
        return replace(self, gibbs=gibbs, mesh=None)

    def exact(self) -> Self:
        return replace(self, gibbs=None, slack=None)

    def surely(self, fn: Callable[["Sums"], tuple[Result, Scalar]]) -> tuple[Result, Scalar]:
        """`fn(self)`, which gives a result and its `lost` mass. If that is too much, it is redone exactly."""
        fast = fn(self)
        if self.slack is None or self.gibbs is None:
            return fast
        exact = jax.checkpoint(lambda: fn(self.exact()))  # or a derivative would store the unused branch
        return lax.cond(batch_max(~(fast[1] <= self.slack)), exact, lambda: fast)

    def lost(self, underflow: Array, masses: Array) -> Scalar:
        """The most of these masses, in any row, that rests on lost terms."""
        if self.gibbs is None:
            return jnp.zeros((), underflow.dtype)
        return row_sums(lax.stop_gradient(underflow * masses)).max()

    def under(self, masses: Array, h: Array, *weights: Array | None) -> tuple[Estimate, Scalar]:
        """The sums, accurate where these masses lie."""

        def estimate(sums: Sums) -> tuple[Estimate, Scalar]:
            found = sums(h, *weights)
            return found, sums.lost(found[1], masses)

        return self.surely(estimate)

    @property
    def T(self) -> Self:
        return replace(self, backend=self.backend.T, gibbs=None if self.gibbs is None else self.gibbs.T)

    def __call__(self, h: Array, weights: Array | None = None, logs: Array | None = None) -> Estimate:
        """Give the weights, to differentiate in them, or else their logarithms."""
        if self.mesh is not None:
            whole = replace(self, mesh=None)

            def share(rows: Any, _: None) -> tuple[None, Estimate]:
                own = replace(whole, backend=rows[0][0], gibbs=rows[0][1]) if self.stacked else whole
                return None, own(*rows[1:])

            parts = (self.backend, self.gibbs) if self.stacked else None
            return over_mesh(self.mesh, share, (parts, h, weights, logs), None)[1]
        if logs is None and weights is not None:
            # The derivative in an empty bin takes a second pass, which the compiler drops with its branch.
            return lax.cond(
                differentiated(weights),
                lambda: self._exactly(h, weights),
                lambda: self._exactly(h + log_weights(weights), None),
            )
        guide = None
        if logs is not None:
            h, guide = h + logs, h + jnp.maximum(logs, logs.max(1, keepdims=True) - 5)
        if self.gibbs is None:
            return self._exactly(h, None)
        if self.separate:
            sums, underflow = jax.vmap(lambda gibbs, h: gibbs.log_sums(h[None]))(self.gibbs, h)
            return sums[:, 0], underflow[:, 0]
        return self.gibbs.log_sums(h, guide)

    def _exactly(self, h: Array, weights: Array | None) -> Estimate:
        g = where_finite(lambda h: self.epsilon * h, h)
        sums = self.each(lambda backend, g, w: backend.softmin(g, w, self.epsilon), g, weights)
        return -where_finite(lambda f: f / self.epsilon, sums), jnp.zeros_like(sums)

    def each(self, fn: Callable[..., Array], *arrays: Array | None) -> Array:
        """`fn(backend, *rows)` for one measure after another, or for all the small ones at once."""
        if self.stacked:
            return lax.map(lambda inputs: fn(*inputs), (self.backend, *arrays))
        numbers = len(jax.tree.leaves(arrays)[0]) * self.backend.workspace()
        if numbers <= (GPU_SMALL_BLOCK if on_gpu() else CPU_SMALL_BLOCK):
            return jax.vmap(lambda rows: fn(self.backend, *rows))(arrays)
        return lax.map(lambda rows: fn(self.backend, *rows), arrays)
