"""The iteration that all entropic barycenters share.

With psi_k = g_k / epsilon, the potential on measure nu_k, one step is

    L_k   = log K (nu_k exp psi_k)            so f_k = -epsilon L_k
    mu    = a function of sum_k w_k L_k       which is what tells the methods apart
    psi_k = (1 - damping) psi_k - damping log K^T (mu exp(-L_k))
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import T, dot, finite_or_zero, log_weights, round_off
from ot_jax._batching import batch_max
from ot_jax._faults import Faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.elementary import capped_exp
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.fixed_point import Evaluation, FixedPoint
from ot_jax.solvers.barycenters.inputs import Problem
from ot_jax.solvers.barycenters.sums import Sums

Support = Float[Array, " n"]
Own = Float[Array, "rows n"]  # the unknowns that a method adds to the potentials


class Outer(NamedTuple):
    """The barycenter that a method makes of the mixed potentials."""

    log_masses: Support
    penalty: Scalar  # the method's term of the objective, in units of epsilon
    used: Own  # the method's unknowns that give these masses
    updated: Own  # and their next value
    error: Scalar | float = 0.0
    doubt: Scalar | float = 0.0  # the mass that rests on terms lost to underflow


class Workspace(NamedTuple):
    cross: Sums
    own: Sums | None  # the barycenter's support against itself
    log_measures: Array | None  # None where derivatives in the measures are wanted


class Step(NamedTuple):
    used: Vector  # the unknowns of the plans that `error` describes
    updated: Vector
    log_masses: Support
    sums: Float[Array, "K n"]  # L
    value: Scalar  # the objective, in units of epsilon
    size: Scalar  # of the potentials, in units of epsilon
    error: Scalar
    doubt: Scalar


def _unsure(step: Step) -> Array:
    return batch_max(~(step.doubt <= 0.02 * jnp.minimum(step.error, 1) + round_off(step.error)))


class Barycentric(Equation, FixedPoint):
    """The equation for z = (psi, the method's own unknowns), and its fast form."""

    problem: Problem
    damping: Scalar

    ascends: ClassVar[bool] = False  # whether a plain step never lowers the value

    @abc.abstractmethod
    def outer(self, mixed: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        """The barycenter for `mixed` = sum_k w_k L_k. With `refine`, it may first improve `own`."""

    def own_start(self) -> Own:
        return jnp.zeros((0, self.problem.geometry.shape[0]), self.epsilon.dtype)

    def own_geometry(self) -> Geometry | None:
        return None

    def schedule(self, own: Own, outer: Outer, marginal_error: Scalar) -> Own:
        """The method's next unknowns, once the marginals' error is known."""
        return outer.updated

    def magnification(self) -> Scalar | float:
        """How much more the error feels round-off than Sinkhorn's does."""
        return 1 / self.damping

    def first_potentials(self) -> Array:
        """Where a plain run starts."""
        return jnp.zeros_like(self.problem.measures)

    @property
    def epsilon(self) -> Scalar:
        return self.problem.epsilon

    def split(self, z: Vector) -> tuple[Float[Array, "K m"], Own]:
        measures = self.problem.measures
        psi, own = jnp.split(z, [measures.size])
        return psi.reshape(measures.shape), own.reshape(-1, self.problem.geometry.shape[0])

    def join(self, psi: Array, own: Own) -> Vector:
        return jnp.concatenate([psi.ravel(), own.ravel()])

    def exact(self, epsilon: Scalar | None = None) -> Workspace:
        """The exact sums. Given an epsilon, they are for a run that needs no derivative in the measures."""
        problem, own = self.problem, self.own_geometry()
        logs = None if epsilon is None else log_weights(problem.measures)
        epsilon = self.epsilon if epsilon is None else epsilon
        cross = Sums(problem.geometry, epsilon, problem.stacked, mesh=problem.mesh)
        return Workspace(cross, None if own is None else Sums(own, epsilon), logs)

    def fast(self, epsilon: Scalar, wide: bool) -> Workspace:
        cross, own, logs = self.exact(epsilon)
        return Workspace(cross.fast(wide), None if own is None else own.fast(wide), logs)

    def fallback(self, workspace: Workspace) -> Workspace:
        """A fast workspace made exact. A symmetric cost's sums hold wherever the barycenter has mass."""
        own = workspace.own
        own = own if own is None or own.geometry._symmetric else own.exact()
        return workspace._replace(cross=workspace.cross.exact(), own=own)

    def step(self, z: Vector, workspace: Workspace, refine: bool = True) -> Step:
        (psi, own), nu, w = self.split(z), self.problem.measures, self.problem.weights
        L, doubt = workspace.cross(psi, nu, workspace.log_measures)
        barred = -jnp.inf == L  # a point that a measure cannot reach
        L = finite_or_zero(L) if workspace.cross.gibbs is None else L
        mixed = dot(w, L)
        if workspace.cross.gibbs is None:
            mixed = jnp.where((barred & (w > 0)[:, None]).any(0), -jnp.inf, mixed)
        outer = self.outer(mixed, own, workspace.own, refine)
        mu = jnp.exp(outer.log_masses)
        back, doubt_back = workspace.cross.T(outer.log_masses - L)
        target = -finite_or_zero(back)
        gaps = lax.stop_gradient(nu * jnp.abs(capped_exp(psi - target, 60) - 1))
        marginal_error = (
            lax.optimization_barrier(gaps).sum(1).max()
        )  # fused, the sum is ten times slower on CPU
        # An empty bin has no part in the step, so it takes its exact potential at once.
        updated = jnp.where(nu > 0, psi + self.damping * (target - psi), target)
        updated = updated - (nu * updated).sum(1, keepdims=True)  # the gauge <nu_k, psi_k> = 0
        doubt = dot(doubt, mu).max() + (doubt_back * nu).sum(1).max()
        return Step(
            used=self.join(jnp.where(nu > 0, psi, target), outer.used),
            updated=self.join(updated, self.schedule(own, outer, marginal_error)),
            log_masses=outer.log_masses,
            sums=L,
            value=dot(w, (nu * psi).sum(1)) - dot(mu, finite_or_zero(mixed)) + outer.penalty,
            size=(nu * jnp.abs(psi)).sum() / len(w) + (mu * jnp.abs(L)).sum() / len(w),
            error=marginal_error + lax.stop_gradient(outer.error),
            doubt=doubt + outer.doubt,
        )

    def surely(self, fn: Callable[[Workspace], tuple[T, Step]], workspace: Workspace) -> tuple[T, Step]:
        """`fn` on the fast workspace, or on the exact one if underflow could matter to its step."""
        result = fn(workspace)
        return lax.cond(_unsure(result[1]), lambda: fn(self.fallback(workspace)), lambda: result)

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        step = self.step(z, self.exact())
        return step.updated, step.error

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        workspace = self.fast(self.epsilon, wide=False)
        unsure = _unsure(self.step(z, workspace))
        # Checkpointed, or its intermediates would take memory even when it is not used.
        exact = jax.checkpoint(lambda z: self.step(z, self.fallback(workspace)).updated)
        return lambda offset: lax.cond(unsure, exact, lambda z: self.step(z, workspace).updated, z + offset)

    def precision(self) -> Scalar:
        return jnp.minimum(self.problem.tol, 1e-3)

    def active(self) -> Array:
        return self.join(self.problem.measures > 0, jnp.ones(self.own_start().shape, bool))

    def workspace(self) -> int:
        return self.problem.first._workspace() + 16 * self.problem.measures.size

    # The fast form iterates on epsilon z, with the final epsilon. A stage's larger epsilon then keeps the
    # potentials g, and leaves the method's own unknowns as they are.

    def prepare(self, anchor: Vector, epsilon: Scalar) -> Workspace:
        return self.fast(epsilon, wide=True)

    def evaluate(
        self, workspace: Workspace, anchor: Vector, offset: Vector, epsilon: Scalar, count: Array
    ) -> Evaluation:
        nu, w = self.problem.measures, self.problem.weights
        psi, own = self.split(anchor / epsilon + offset)
        ratio = epsilon / self.epsilon
        z = self.join(psi, own * ratio)
        _, step = self.surely(lambda workspace: (None, self.step(z, workspace)), workspace)
        next_psi, next_own = self.split(step.updated)
        # A measure of weight zero needs its plan too.
        shares = (w + 1 / len(w))[:, None] / 2
        return Evaluation(
            residual=self.join(next_psi - psi, next_own / ratio - own),
            metric=self.join(shares * nu, jnp.broadcast_to(jnp.exp(step.log_masses) * ratio**2, own.shape)),
            error=step.error,
            noise=round_off(ratio) * (16 + 6 * step.size) * self.magnification(),
            merit=step.value if self.ascends else -jnp.log(step.error),
            slack=4 * round_off(ratio) * (1 + step.size) if self.ascends else jnp.full_like(ratio, 0.7),
            result=step.used,
        )


class Method(eqx.Module):
    """Which barycenter to compute."""

    accelerate: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _equation(self, problem: Problem, source: Geometry) -> tuple[Barycentric, Faults]:
        """The equation, and the checks of the method's own numbers. `source` is the user's geometry."""

    def _ill_posed(self) -> str | None:
        """If the limit has no useful derivative, the option that would give it one."""
        return None
