"""The back end for a grid, whose cost is a sum over its axes. A pass takes one axis at a time.

A scaling is not separable, so the kernel cannot be a product of small matrices. It works on logarithms.
"""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends import axis
from ot_jax.backends.anchored import Response, Softmins
from ot_jax.backends.axis import GridCosts
from ot_jax.backends.base import Backend, Coarse, Extremes, Survey
from ot_jax.backends.factored import FactoredGibbs, FactoredKernel
from ot_jax.backends.gibbs import Gibbs
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.backends.pyramid import Pyramid
from ot_jax.backends.reduced import Transform
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import (
    Columns,
    Rows,
    dot,
    light_share,
    log_weights,
    replace,
    tiny,
    where_finite,
)
from ot_jax.core.batching import batch_max
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.elementary import capped_exp, exp, log, log1p


class Separable(Backend):
    costs: GridCosts

    @property
    def T(self) -> Self:
        return self

    def minimum(self, g: Columns) -> Rows:
        return -self.transform(g)[-1]

    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        return LogKernel(self.costs, scaling)

    def row_costs(self, scaling: Scaling) -> Rows:
        # Scaling the cost by 1 + t changes the sums at the rate -beta C.
        def sums(stretch: Scalar) -> Rows:
            costs = replace(self.costs, spacing=self.costs.spacing * stretch ** (1 / self.costs.p))
            return LogKernel(costs, scaling).matvec(jnp.ones_like(scaling.s))

        return jax.jvp(sums, (jnp.ones_like(scaling.beta),), (-1 / scaling.beta,))[1]

    def mean(self, a: Rows, b: Columns, *, allowed: bool = False) -> Scalar:
        return (b * self._mean_costs(a)).sum()

    def extremes(self) -> Extremes:
        costs = self.costs
        largest = ((costs.spacing * (jnp.array(costs.sides) - 1)) ** costs.p).sum()
        return Extremes(largest, largest, costs.spacing.min() ** costs.p)

    def survey(self, a: Rows, b: Columns, limit: Scalar | float = math.inf) -> Survey:
        prices = self._mean_costs(a / a.sum())
        return Survey(jnp.minimum((b / b.sum() * prices).sum(), limit), prices)

    def workspace(self) -> int:
        return 8 * self.costs.shape[0]

    @property
    def coarsens(self) -> bool:
        return Pyramid.of(self.costs) is not None

    def coarsened(self, a: Rows, b: Columns) -> Coarse:
        pyramid = Pyramid.of(self.costs)
        assert pyramid is not None
        coarse = Separable(pyramid.coarse)

        def lift(h: Rows, epsilon: Scalar | None) -> Columns:
            return pyramid.interpolate(
                coarse.minimum(h) if epsilon is None else coarse.softmin(h, None, epsilon)
            )

        return Coarse(coarse, pyramid.restrict(a), pyramid.restrict(b), lift)

    def softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        log_sum = functools.partial(self.costs.log_sum, beta=1 / epsilon)
        if b is None:
            return -epsilon * log_sum(where_finite(lambda g: g / epsilon, g))
        live = log_sum(g / epsilon + log_weights(b))

        def with_empty_bins() -> Rows:
            # Their share is zero, but not its derivative in their weights.
            scale = lax.stop_gradient(b.sum()) * light_share(b)
            h = jnp.where(b > 0, -jnp.inf, g / epsilon + log(scale))
            log_total, mean = jax.jvp(log_sum, (h,), (jnp.where(b > 0, 0, b) / scale,))
            return live + log1p(capped_exp(log_total - live, 20) * mean)

        return -epsilon * lax.cond(batch_max((b == 0).any()), with_empty_bins, lambda: live)

    def anchored(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Softmins:
        logs = g / epsilon, log_weights(a), log_weights(b)
        return LogSoftmins(jnp.zeros_like(a), None, self.costs, epsilon, *logs)

    def gibbs(self, epsilon: Scalar, wide: bool, g: Columns | None = None) -> Gibbs:
        return FactoredGibbs(self.costs, epsilon, wide)

    def transform(self, h: Columns) -> Transform:
        levels = [h]
        for side, rate in self.costs.axes():
            levels.append(axis.maximum(levels[-1].reshape(side, -1), rate, self.costs.p).T.ravel())
        return tuple(levels)

    def reduced(self, transform: Transform, beta: Scalar, budget: float = 0) -> Kernel:
        return FactoredKernel(self.costs, transform, beta, budget)

    def _mean_costs(self, a: Rows) -> Columns:
        """Each point's mean cost to a measure of mass 1."""
        sides, p = self.costs.sides, self.costs.p

        def along(k: int, side: int, rate: Scalar) -> Array:
            others = [other for other in range(len(sides)) if other != k]
            u, rows = a.reshape(sides).sum(others), jnp.arange(side, dtype=a.dtype)
            means = map_blocks(
                lambda i: dot(axis.unit_costs(i, side, p), u), rows, block_height(side, side, 256)
            )
            return jnp.expand_dims(rate * means, others)

        return functools.reduce(
            jnp.add, (along(k, *each) for k, each in enumerate(self.costs.axes()))
        ).ravel()


class LogKernel(Kernel):
    """The derivative of a log-sum along v is the mean of v under its softmax, which gives signed products."""

    costs: GridCosts
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, int]:
        return self.costs.shape

    def matvec(self, v: Float[Array, "*k m"]) -> Array:
        r, s, beta, b = self.scaling.r, self.scaling.s, self.scaling.beta, self.scaling.weights
        b = jnp.ones_like(s) if b is None else b
        live, mass = b > 0, lax.stop_gradient(b.sum())
        scale = lax.stop_gradient(
            jnp.where(live, jnp.maximum(b, mass * tiny(b) ** 0.75), mass * light_share(b))
        )
        h = beta * s + log(scale) + self.scaling.boost

        def share(bins: Array, cap: Array) -> Array:
            def along(v: Columns) -> tuple[Rows, Rows]:
                tangent = jnp.where(bins, b / scale, 0) * v
                return jax.jvp(
                    lambda h: self.costs.log_sum(h, beta), (jnp.where(bins, h, -jnp.inf),), (tangent,)
                )

            log_total, means = jax.vmap(along, out_axes=(None, 0))(jnp.atleast_2d(v))
            exponent = beta * r + log_total
            return exp(jnp.where(exponent > cap, cap, exponent)) * means

        # The empty bins matter to derivatives alone. They are summed apart, since their terms may be huge.
        caps = jnp.array([-0.9 * math.log(tiny(b)), 20], b.dtype)
        return jax.vmap(share)(jnp.stack([live, ~live]), caps).sum(0).reshape(v.shape)

    def dense(self) -> Array:
        return Streamed(self.costs).kernel(self.scaling).dense()


class LogSoftmins(Softmins):
    costs: GridCosts
    epsilon: Scalar
    anchor: Columns  # g0 / epsilon
    log_a: Rows
    log_b: Columns

    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        p = -self.costs.log_sum(self.anchor + self.log_b + x, 1 / self.epsilon, repeated=True)
        f = p if respond is None else p + respond(self.epsilon * p)
        return p, -self.costs.log_sum(f + self.log_a, 1 / self.epsilon, repeated=True) - self.anchor

    def noise(self, g0: Columns) -> Columns:
        return 8 + 2 * jnp.abs(g0)
