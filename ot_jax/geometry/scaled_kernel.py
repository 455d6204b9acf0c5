"""The Gibbs kernel, scaled on both sides so that plain products neither overflow nor underflow.

With h = g0 + epsilon log b, and a normalised to mass 1,

    r_i = min_j (C_ij - h_j) + epsilon log a_i        s_j = min_i (C_ij - r_i)
    Q_ij = exp((r_i + s_j - C_ij) / epsilon)          w_j = exp((h_j - s_j) / epsilon)

Every column of Q has largest entry 1, and row i of Q diag(w) has largest entry a_i. Sums along both
axes are therefore accurate, even for a column that receives no mass yet. Then for g = g0 + epsilon x,

    f = r - epsilon log Q (w exp x)        g' = s - epsilon log Q^T (a / Q (w exp x))
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax._arrays import dot, light_share, log_weights, tiny
from ot_jax.geometry.base import Columns, Kernel, Response, Rows
from ot_jax.geometry.elementary import capped_exp

if TYPE_CHECKING:
    from ot_jax.geometry.pairwise import Pairwise


class ScaledKernel(Kernel):
    """Q in memory, or the means to recompute it block by block."""

    matrix: Array | None
    geometry: "Pairwise"
    epsilon: Scalar
    f0: Rows  # r
    s: Columns
    a: Rows
    log_w: Columns
    shift: Columns  # the offset of s from g0
    stranded: Array

    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        w = jnp.exp(self.log_w + x)

        def sums(Q: Array, r: Array, a: Array) -> tuple[Columns, Array]:
            rows = dot(Q, w) + tiny(w)
            return dot(self.scalings(rows, r, a, respond), Q), rows

        def add_block(total: Columns, C: Array, r: Array, a: Array) -> tuple[Columns, Array]:
            columns, rows = sums(_entries(C, r, self.s, self.epsilon), r, a)
            return total + columns, rows

        if self.matrix is None:
            columns, rows = self.geometry._scan(add_block, jnp.zeros_like(w), self.f0, self.a)
        else:
            columns, rows = sums(self.matrix, self.f0, self.a)
        return -jnp.log(rows), self.shift - jnp.log(columns + tiny(w))

    def noise(self, g0: Columns) -> float:
        return 8.0  # the anchor was rounded into Q once

    def scalings(self, rows: Array, r: Array, a: Array, respond: Response | None) -> Array:
        """What takes rows with these sums to their marginal."""
        if respond is None:
            return a / rows
        logs = jnp.log(rows)
        return a * capped_exp(respond(r - self.epsilon * logs) - logs, -0.8 * math.log(tiny(rows)))


def _entries(C: Array, r: Array, s: Columns, epsilon: Scalar) -> Array:
    # The cap binds only between two points of next to no mass.
    return capped_exp((s - (C - r[:, None])) * (1 / epsilon), -0.68 * math.log(tiny(s)))


def scaled_kernel(geometry: "Pairwise", g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> ScaledKernel:
    mass = a.sum()
    a, log_b = a / mass, log_weights(b)
    h = g + epsilon * log_b
    # Light rows are scaled as if heavier, so that their potentials are accurate too.
    floored = jnp.maximum(a, light_share(a))
    lift = epsilon * jnp.log(floored)

    def scalings(s: Columns, C: Array, lift: Array, share: Array) -> tuple[Columns, Array]:
        r = (C - h).min(1) + lift
        level = jnp.where(r < jnp.inf, r, 0) + epsilon * log_weights(share)
        return jnp.minimum(s, (C - level[:, None]).min(0)), r

    s, r = geometry._scan(scalings, jnp.full_like(g, jnp.inf), lift, a / floored, lax.pmin)
    stranded = ((r == jnp.inf) & (a > 0)).any() | ((s == jnp.inf) & (b > 0)).any()
    r, s = jnp.where(r == jnp.inf, 0, r), jnp.where(s == jnp.inf, g, s)
    # Tied to the scalings, cheap costs are not hoisted out of the solver's loop into a second n*m array.
    geometry, r = lax.optimization_barrier((geometry, r))
    offset = (s - g) / epsilon
    return ScaledKernel(
        matrix=_entries(geometry._matrix(), r, s, epsilon) if geometry._stores_kernel else None,
        geometry=geometry,
        epsilon=epsilon,
        f0=r,
        s=s,
        a=a,
        log_w=jnp.minimum(log_b - offset, 10),  # at most 0, but for round-off at a tiny epsilon
        shift=offset - jnp.log(mass),
        stranded=stranded,
    )
