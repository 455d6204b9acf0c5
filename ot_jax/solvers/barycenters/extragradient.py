"""The barycenter by the dual extragradient method: Algorithm 4 of Burns and Liang (2025).

Each measure has its own plan and dual vector. The plans share their rows' sums,

    mu ~ exp(sum_k w_k log Z_k)          Z_k = sum_j exp(u_kj - beta C_ij)

With epsilon > 0 the limit is IBP's. With epsilon = 0 it is the exact barycenter.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Kernel, shares
from ot_jax.backends.reduced import Transform
from ot_jax.core.arrays import finite_or_zero, log_weights, round_off, select, tiny
from ot_jax.core.elementary import log, softmax
from ot_jax.geometry.base import flat_weights
from ot_jax.iteration.loop import Loop, Run
from ot_jax.plans.rounding import Point, rounding, scalings, transform
from ot_jax.solvers.barycenters.inputs import BarycenterProblem
from ot_jax.solvers.certified.certificate import (
    Bounds,
    Certificate,
    Diagnosis,
    Lower,
    Upper,
    cooling_gap,
    upper_bound,
)
from ot_jax.solvers.certified.extragradient import Extragradient, ExtragradientSteps, Start
from ot_jax.solvers.certified.saddle import Saddle, Scales

STORED_NUMBERS = 2**25  # in all the kernels together


class _Barycenter(Saddle):
    """With epsilon = 0 the error is the relative gap, and the upper bound's `f` holds mu.

    Otherwise it is IBP's marginal error at theta. That takes the upper bound's place, over a lower one of 0.
    """

    problem: BarycenterProblem
    regularised: bool = eqx.field(static=True)

    def transform(self, anchor: Array) -> Transform:
        return self._each(lambda backend, _, anchor, b: transform(backend, anchor, b), anchor, self.b)

    def largest(self) -> Scalar:
        return self._each(lambda backend, _: backend.extremes().largest).max()

    def error(self, bounds: Bounds) -> Scalar:
        return bounds.upper.value if self.regularised else super().error(bounds)

    def mirror(
        self, levels: Transform, beta: Scalar, w: Array, finish: Callable[..., Any], *data: Array
    ) -> Any:
        def columns(backend: Backend, weight: Scalar, levels: Transform, w: Array) -> Array:
            kernel = backend.reduced(levels, beta, STORED_NUMBERS / len(self.b))
            return jax.vmap(lambda w: _sweep(levels, kernel, beta, weight, w)[1])(w)

        return finish(self._each(columns, levels, w.swapaxes(0, 1)).swapaxes(0, 1), *data)

    def certify(self, levels: Transform, point: Point, theta: Array, *, detour: bool = True) -> Certificate:
        tol = self.tol if detour and not self.regularised else None

        def bound(
            backend: Backend, weight: Scalar, levels: Transform, plan: Any, b: Array, theta: Array
        ) -> Any:
            kernel, own = backend.reduced(levels, point.beta), Point(plan[0], plan[1], point.beta)
            mu = _sweep(levels, kernel, point.beta, weight, scalings(own.offset))[0]
            upper, diagnosis = upper_bound(
                backend,
                levels,
                rounding(kernel, own.offset, mu, b),
                own,
                mu,
                b,
                0 * self.epsilon,
                self.cancellation,
                tol,
            )
            transformed = transform(backend, theta, b)
            if not self.regularised:
                return upper, diagnosis, mu, -transformed[-1]
            kernel = backend.reduced(transformed, 1 / self.epsilon)
            return (
                upper,
                diagnosis,
                mu,
                _sweep(transformed, kernel, 1 / self.epsilon, weight, jnp.ones_like(b))[1],
            )

        w, theta = self.problem.weights, theta - (self.b * theta).sum(1, keepdims=True)
        each, diagnosis, mu, image = self._each(bound, levels, point[:2], self.b, theta)

        def mean(x: Array) -> Array:
            return jnp.tensordot(
                w, jnp.where(w.reshape(-1, *[1] * (x.ndim - 1)) > 0, x, 0), 1, precision="highest"
            )

        upper = Upper(mean(each.value), point, mu[0], each.repaired, mean(each.padding))
        diagnosis = Diagnosis(diagnosis.columns, mean(diagnosis.repair), mean(diagnosis.price))
        if self.regularised:
            # IBP's error stands for the bias, and the plans' own for the repair.
            error, repair = (jnp.abs(x - self.b).sum(1).max() for x in (image, diagnosis.columns))
            upper = upper._replace(
                value=error, point=point._replace(anchor=theta), padding=round_off(w) * w.sum()
            )
            cold = self.epsilon * point.beta > 0.99
            return Certificate(
                Bounds(upper, Lower(0 * error, image, theta, upper.padding)),
                diagnosis._replace(repair=repair),
                jnp.where(cold, repair, error / 8),
            )
        lower = Lower(mean(image).min() - upper.padding, image, theta, upper.padding)
        return Certificate(Bounds(upper, lower), diagnosis, cooling_gap(upper, lower, diagnosis))

    def _each(self, fn: Callable[..., Any], *stacks: Any) -> Any:
        """`fn(backend, weight, *rows)` for all the measures at once."""
        axes = (0 if self.problem.stacked else None, 0, *[0] * len(stacks))
        return jax.vmap(fn, axes, axis_name="measures")(self.problem.backend, self.problem.weights, *stacks)


def _sweep(levels: Transform, kernel: Kernel, beta: Scalar, weight: Scalar, w: Array) -> tuple[Array, Array]:
    """mu, and one measure's column sums."""
    sums = kernel.matvec(w)
    f = lax.psum(weight * jnp.where(weight > 0, -levels[-1], 0), "measures")
    logs = lax.psum(weight * log(sums + tiny(sums)), "measures")
    mu = softmax(jnp.where(f == jnp.inf, -jnp.inf, logs - beta * finite_or_zero(f - f.min())))
    return mu, w * kernel.rmatvec(shares(mu, sums))


def iterate(
    method: Extragradient,
    regularised: bool,
    loop: Loop,
    problem: BarycenterProblem,
    start: Start,
    warm: Array,
    skip: Array,
) -> Run:
    """The run's state is the bounds, with their error."""
    nu, backend = problem.measures, problem.first
    uniform = flat_weights(None, backend.costs.shape[0], nu.dtype)
    spread = backend.survey(uniform, problem.typical).spread
    cancellation = backend.costs.cancellation(uniform, problem.typical)
    each = jax.vmap(lambda backend, b: Scales.of(backend.T, b, uniform), (0 if problem.stacked else None, 0))(
        problem.backend, nu
    )
    scales = Scales(each.least.min(), each.nearest.max(), each.negative.max())
    saddle = _Barycenter(
        b=nu,
        epsilon=problem.epsilon,
        tol=0.9 * problem.tol if regularised else problem.tol,  # room for the round-off of the final check
        spread=jnp.where(spread > 0, spread, 1),
        cancellation=cancellation,
        resolution=scales.resolution(cancellation, problem.epsilon),
        problem=problem,
        regularised=regularised,
    )
    steps, logs = ExtragradientSteps.of(method, saddle), finite_or_zero(log_weights(nu))
    start = Start(start.logits + logs, start.beta, start.theta + problem.epsilon * logs)
    bounds = None
    if not regularised:
        point = saddle.greedy_point(scales)
        bounds = saddle.if_solved(
            saddle.certify(saddle.transform(point.anchor), point, point.anchor, detour=False)
        )
    run = loop.run(steps, steps.init(select(warm, start, steps.cold()), bounds, skip))
    return run._replace(state=(run.state.bounds, saddle.error(run.state.bounds)))
