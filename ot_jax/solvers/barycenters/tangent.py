"""A barycenter's step, linearised at its solution.

The derivative of a log-sum is a mean under the plan. Write R_k v for the mean of v over measure k given a
point of the barycenter, and C_k u for the mean of u over the barycenter given a point of the measure. Then

    dL_k = R_k dpsi_k        d log mu = outer'(sum_k w_k dL_k + shift)        dpsi_k = -C_k (d log mu - dL_k)

The barycenter minimises an objective, so this system is self-adjoint. With the gradient of a loss in mu as
the shift, its solution is the loss's adjoint, and L_k . dmu is the loss's derivative in w_k.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.gibbs import Estimate
from ot_jax.core.arrays import dot, round_off, row_sums
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import exp
from ot_jax.iteration.equation import Vector
from ot_jax.solvers.barycenters.equation import Barycentric, Own, Solved, Support, Workspace

Linear = Callable[[Any], Any]


class Tangent(NamedTuple):
    """The first-order change of a `Solved`."""

    z: Vector
    sums: Float[Array, "K n"]
    log_masses: Support


class Sources(NamedTuple):
    """Terms that are added to each line of the linear step."""

    sums: Any = 0.0
    shift: Any = 0.0
    log_masses: Any = 0.0
    own: Any = 0.0
    rows: Any = 0.0  # to the argument of R
    columns: Any = 0.0  # to the argument of C
    psi: Any = 0.0
    mean: Any = 0.0  # of each psi


class Linearised(eqx.Module):
    """The linear maps at one solution. They are products with the fast kernel, unless that underflows.

    A derivative in the measures reads the potentials of their `empty_bins` too.
    """

    equation: Barycentric
    workspace: Workspace
    solved: Solved
    mu: Support
    psi: Float[Array, "K m"]
    f: Float[Array, "K n"]  # log mu - L
    point: tuple[Support, Own]  # the arguments of the method's `outer`
    fast: tuple[Linear, Linear, Linear]  # R, C and outer'
    unsure: Array

    def __init__(self, equation: Barycentric, workspace: Workspace, solved: Solved, empty_bins: bool = False):
        self.equation, self.workspace, self.solved = equation, workspace, solved
        nu, weights = equation.problem.measures, equation.problem.weights
        self.mu, self.f = exp(solved.log_masses), solved.log_masses - solved.sums
        self.psi, own = equation.split(solved.z)
        self.point = equation.mixed(solved), own
        _, self.fast, (rows, columns, underflow) = zip(
            *(
                jax.linearize(functools.partial(fn, equation, workspace), x, has_aux=True)
                for fn, x in ((_rows, self.psi), (_columns, self.f), (_outer, self.point))
            ),
            strict=True,
        )
        bins = nu + (weights > 0)[:, None] / nu.shape[1] if empty_bins else nu
        underflow = lax.stop_gradient(dot(rows, self.mu).max() + row_sums(columns * bins).max() + underflow)
        self.unsure = ~(underflow <= 1e3 * round_off(nu))

    def step(self, z: Vector | None, sources: Sources) -> tuple[Vector, Tangent]:
        """The next tangent of the unknowns, and the tangents that go with this one. None is a z of zero."""
        equation, nu = self.equation, self.equation.problem.measures
        psi, own = equation.split(jnp.zeros_like(self.solved.z) if z is None else z)
        sums = sources.sums + jnp.zeros_like(self.f)
        if z is not None:
            sums += self._surely(self.fast[0], _rows, self.psi, psi + sources.rows)
        mixed = dot(equation.problem.weights, sums) + sources.shift
        own, log_masses = self._relax(
            functools.partial(self._of_own, self.fast[2], _outer), mixed, own, sources.own
        )
        log_masses = log_masses + sources.log_masses
        target = sources.psi - self._surely(
            self.fast[1], _columns, self.f, log_masses - sums + sources.columns
        )
        updated = jnp.where(nu > 0, psi + equation.damping * (target - psi), target)
        updated = updated - (row_sums(nu * updated) + sources.mean)[:, None]
        return equation.join(updated, own), Tangent(equation.join(psi, own), sums, log_masses)

    def curvature_of_outer(
        self, first: tuple[Support, Own], second: tuple[Support, Own]
    ) -> tuple[Support, Own]:
        """The second derivative of the method's `outer` along two tangents."""

        def tangent(
            equation: Barycentric, workspace: Workspace, point: tuple[Support, Own]
        ) -> tuple[Any, None]:
            return jax.jvp(lambda point: _outer(equation, workspace, point)[0], (point,), (first,))[1], None

        def fast(v: tuple[Support, Own]) -> Any:
            return jax.jvp(
                lambda point: tangent(self.equation, self.workspace, point)[0], (self.point,), (v,)
            )[1]

        return self._of_own(fast, tangent, second)

    def jacobian(self) -> Float[Array, "K n"]:
        """About d log mu, as the weights move towards each vertex. It is for a model of the Hessian.

        Exactly, the potentials' reaction would take K solves of the system above. It damps the shift by the
        harmonic mean of the maps 1 - R_k C_k, and here the heaviest measure's map stands for that mean.
        """
        equation, workspace = self.equation, self.workspace
        weights = equation.problem.weights
        assert workspace.log_measures is not None
        psi, f, logs = (
            lax.dynamic_slice_in_dim(x, weights.argmax(), 1)
            for x in (self.psi, self.f, workspace.log_measures)
        )
        rows = jax.linearize(lambda psi: workspace.cross(psi, None, logs)[0], psi)[1]
        columns = jax.linearize(lambda f: workspace.cross.T(f)[0], f)[1]

        def column(shift: Support) -> Support:
            shift = shift - rows(columns(shift[None]))[0]
            return self._relax(self.fast[2], shift, jnp.zeros_like(self.point[1]), 0.0)[1]

        return jax.vmap(column)(self.shifts())

    def bending(self, jacobian: Float[Array, "K n"], adjoint: Tangent) -> Float[Array, "K K"]:
        """About the second derivative in the weights of shift . mu, for the shift that has this adjoint.

        It is what Gauss-Newton's Hessian leaves out, less the third cumulants of the plans.
        """
        sums = adjoint.sums - dot(self.equation.problem.weights, adjoint.sums)
        half = dot(
            self.mu * jacobian, (sums + self.equation.entropy_weight() / 2 * adjoint.log_masses * jacobian).T
        )
        return half + half.T

    def shifts(self) -> Float[Array, "K n"]:
        """The changes of the mixed sums as the weights move towards each vertex, with mean zero."""
        shifts = self.solved.sums - dot(self.equation.problem.weights, self.solved.sums)
        return shifts - dot(shifts, self.mu)[:, None]

    def _relax(self, outer: Callable[..., Any], mixed: Support, own: Own, source: Any) -> tuple[Own, Support]:
        """Nearly solve for the tangent of the method's own unknowns. Returns it, and that of log mu."""
        if not own.size:
            return own, outer((mixed, own))[0]

        def repeat(carry: tuple[Array, ...], factors: Array) -> tuple[tuple[Array, ...], None]:
            own, velocity, mixed, source = carry
            velocity = factors[0] * (outer((mixed, own))[1] + source - own) + factors[1] * velocity
            # JAX 0.7 transposes a scan in its carry only. The products keep the constant tangents there.
            return (own + velocity, velocity, 1 * mixed, 1 * source), None

        start: tuple[Array, ...] = own, jnp.zeros_like(own), mixed, jnp.asarray(source, own.dtype)
        own = lax.scan(repeat, start, self.equation.relaxation())[0][0]
        return own, outer((mixed, own))[0]

    def _of_own(self, fast: Linear, fn: Callable[..., Any], v: Any) -> Any:
        """`_surely` for a map of `point`. It needs no exact form if the method's own sums have none."""
        own = self.equation.fallback(self.workspace).own
        return fast(v) if own is None or own.gibbs is not None else self._surely(fast, fn, self.point, v)

    def _surely(self, fast: Linear, fn: Callable[..., Any], x: Any, v: Any) -> Any:
        """`fast(v)`, or where underflow could matter, the exact derivative of `fn` at x along v."""
        if self.workspace.cross.gibbs is None:
            return fast(v)
        workspace = self.equation.fallback(self.workspace)

        @jax.checkpoint  # or its intermediates would take memory even when it is not used
        def exact(v: Any) -> Any:
            return jax.jvp(lambda x: fn(self.equation, workspace, x)[0], (x,), (v,))[1]

        return lax.cond(batch_max(self.unsure), exact, lambda v: fast(v), v)


# The three parts of a step, each with its underflow.


def _rows(equation: Barycentric, workspace: Workspace, psi: Array) -> Estimate:
    return workspace.cross(psi, equation.problem.measures, workspace.log_measures)


def _columns(equation: Barycentric, workspace: Workspace, f: Array) -> Estimate:
    return workspace.cross.T(f)


def _outer(equation: Barycentric, workspace: Workspace, point: tuple[Support, Own]) -> tuple[Any, Scalar]:
    outer = equation.outer(*point, workspace.own, refine=False)
    return (outer.log_masses, outer.updated), jnp.asarray(outer.underflow, outer.log_masses.dtype)
