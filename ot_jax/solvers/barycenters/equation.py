"""The iteration that all entropic barycenters share.

With psi_k = g_k / epsilon, the potential on measure nu_k, one step is

    L_k   = log K (nu_k exp psi_k)            so f_k = -epsilon L_k
    mu    = a function of sum_k w_k L_k       which is what tells the methods apart
    psi_k = (1 - damping) psi_k - damping log K^T (mu exp(-L_k))
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.base import Backend
from ot_jax.core.arrays import dot, finite_or_zero, log_weights, round_off, row_sums
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import capped_exp, exp
from ot_jax.core.faults import Faults
from ot_jax.geometry import Geometry
from ot_jax.iteration.dual import Dual, Evaluation, Point
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.loop import Form
from ot_jax.solvers.barycenters.inputs import BarycenterProblem
from ot_jax.solvers.barycenters.sums import Sums

Support = Float[Array, " n"]
Own = Float[Array, "rows n"]  # the unknowns that a method adds to the potentials
HORIZON, DRIFT = 100.0, 4e-3  # so many more steps may move a sparse barycenter this far, or by `tol`
BOOST_NOISE = 100  # round-offs from the kernel's boost, which each fast sum adds and takes away


class Outer(NamedTuple):
    """The barycenter that a method makes of the mixed potentials."""

    log_masses: Support
    penalty: Scalar  # the method's term of the objective, in units of epsilon
    used: Own  # the method's unknowns that give these masses
    updated: Own  # and their next value
    error: Scalar | float = 0.0
    underflow: Scalar | float = 0.0  # the mass that rests on terms lost to underflow


class Workspace(NamedTuple):
    cross: Sums
    own: Sums | None  # the barycenter's support against itself
    log_measures: Array | None  # None where derivatives in the measures are wanted


class Solved(NamedTuple):
    """A barycenter with its plans."""

    z: Vector
    sums: Float[Array, "K n"]  # L
    log_masses: Support


class Step(NamedTuple):
    solved: Solved  # what `error` describes
    updated: Vector
    size: Scalar  # of the potentials, in units of epsilon
    error: Scalar
    underflow: Scalar


def _unsure(step: Step) -> Array:
    return batch_max(~(step.underflow <= 0.02 * jnp.minimum(step.error, 1) + round_off(step.error)))


class Barycentric(Equation, Dual):
    """The equation for z = (psi, the method's own unknowns), and its fast form."""

    problem: BarycenterProblem
    damping: Scalar

    form: ClassVar[Form] = "branching"
    anchored: ClassVar[bool] = False
    passable: ClassVar[float] = 1e-3

    @abc.abstractmethod
    def outer(self, mixed: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        """The barycenter for `mixed` = sum_k w_k L_k. With `refine`, it may first improve `own`."""

    def own_start(self) -> Own:
        return jnp.zeros((0, self.problem.geometry.shape[0]), self.epsilon.dtype)

    def own_backend(self) -> Backend | None:
        return None

    def schedule(self, own: Own, outer: Outer, marginal_error: Scalar) -> Own:
        """The method's next unknowns, once the marginals' error is known."""
        return outer.updated

    def sparse_error(self, change: Scalar, growth: Array) -> Scalar:
        """The error of a method with a sparse limit, from a step's L1 change and its change of each log mass.

        Those limits are approached slowly, so the change counts for many steps. A point with next to no mass
        moves nothing, but shows by its growth that the mass belongs there.
        """
        return jnp.maximum(change, self.strictness() * (change + jnp.maximum(growth.max(), 0) / HORIZON))

    def strictness(self) -> Scalar:
        """The factor by which `sparse_error` exceeds the change."""
        return HORIZON * jnp.minimum(self.problem.tol / DRIFT, 1)

    def revived(self, own: Own) -> Own:
        """The method's unknowns for a warm start, from those of another problem."""
        return own

    def magnification(self) -> Scalar | float:
        """How much more the error feels round-off than Sinkhorn's does."""
        return 1 / self.damping

    def entropy_weight(self) -> Scalar | float:
        """The weight of the barycenter's own entropy in the objective, in units of epsilon."""
        return 0.0

    def relaxation(self) -> Float[Array, "repeats 2"]:
        """The rate and momentum of each repeat that solves for a tangent of the method's own unknowns."""
        return jnp.array([[1, 0]], self.epsilon.dtype)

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
        problem, own = self.problem, self.own_backend()
        logs = None if epsilon is None else log_weights(problem.measures)
        epsilon = self.epsilon if epsilon is None else epsilon
        cross = Sums(problem.backend, epsilon, problem.stacked, mesh=problem.mesh)
        return Workspace(cross, None if own is None else Sums(own, epsilon), logs)

    def fast(self, epsilon: Scalar, wide: bool, moving: bool = False) -> Workspace:
        """`moving` is for a derivative in the points."""
        cross, own, logs = self.exact(epsilon)
        return Workspace(cross.fast(wide, moving), None if own is None else own.fast(wide, moving), logs)

    def with_measures(self, workspace: Workspace) -> Workspace:
        """A workspace for these measures, on the kernels of another."""
        return workspace._replace(log_measures=log_weights(self.problem.measures))

    def fallback(self, workspace: Workspace) -> Workspace:
        """A fast workspace made exact. A symmetric cost's sums hold wherever the barycenter has mass."""
        own = workspace.own
        own = own if own is None or own.backend.costs.symmetric else own.exact()
        return workspace._replace(cross=workspace.cross.exact(), own=own)

    def mix(self, sums: Float[Array, "K n"]) -> Support:
        """sum_k w_k L_k, which is -inf at a point that a measure in use cannot reach."""
        w = self.problem.weights
        return jnp.where(
            ((sums == -jnp.inf) & (w > 0)[:, None]).any(0), -jnp.inf, dot(w, finite_or_zero(sums))
        )

    def mixed(self, solved: Solved) -> Support:
        """`mix` at a solution, whose sums are finite."""
        return jnp.where(solved.log_masses == -jnp.inf, -jnp.inf, dot(self.problem.weights, solved.sums))

    def value(self, solved: Solved) -> Scalar:
        """The objective, in units of epsilon."""
        (psi, own), mixed, problem = self.split(solved.z), self.mixed(solved), self.problem
        outer = self.outer(mixed, own, self.exact().own, refine=False)
        gain = dot(problem.weights, row_sums(problem.measures * psi))
        return gain - dot(exp(outer.log_masses), finite_or_zero(mixed)) + outer.penalty

    def metric(self) -> Float[Array, "K m"]:
        """The inner product of the potentials. A measure of weight zero needs its plan too."""
        nu, w = self.problem.measures, self.problem.weights
        return jnp.maximum(w, 0.03 / len(w))[:, None] * nu

    def step(self, z: Vector, workspace: Workspace, refine: bool = True) -> Step:
        (psi, own), nu, w = self.split(z), self.problem.measures, self.problem.weights
        L, underflow = workspace.cross(psi, nu, workspace.log_measures)
        mixed, L = (self.mix(L), finite_or_zero(L)) if workspace.cross.gibbs is None else (dot(w, L), L)
        outer = self.outer(mixed, own, workspace.own, refine)
        mu = exp(outer.log_masses)
        back, underflow_back = workspace.cross.T(outer.log_masses - L)
        target = -finite_or_zero(back)
        marginal_error = row_sums(lax.stop_gradient(nu * jnp.abs(capped_exp(psi - target, 60) - 1))).max()
        # An empty bin has no part in the step, so it takes its exact potential at once.
        updated = jnp.where(nu > 0, psi + self.damping * (target - psi), target)
        updated = updated - row_sums(nu * updated)[:, None]  # the gauge <nu_k, psi_k> = 0
        underflow = dot(underflow, mu).max() + row_sums(underflow_back * nu).max()
        return Step(
            solved=Solved(self.join(jnp.where(nu > 0, psi, target), outer.used), L, outer.log_masses),
            updated=self.join(updated, self.schedule(own, outer, marginal_error)),
            size=(row_sums(nu * jnp.abs(psi)) + dot(jnp.abs(L), mu)).mean(),
            error=marginal_error + lax.stop_gradient(outer.error),
            underflow=underflow + outer.underflow,
        )

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        step = self.step(z, self.exact())
        return step.updated, step.error

    def precision(self) -> Scalar:
        # Mass that crosses between distant groups is little of the residual, and may be most of the result.
        return jnp.minimum(self.problem.tol, 1e-5)

    def workspace(self) -> int:
        return self.problem.first.workspace() + 16 * self.problem.measures.size

    def shared(self, batched: Any) -> int:
        varies = any(jax.tree.leaves((batched.problem.geometry, batched.problem.epsilon)))
        return 0 if varies else self.problem.first.workspace()

    def prepare(self, point: Point) -> tuple[Point, Workspace]:
        return point, self.fast(point.temperature, wide=True)

    def evaluate(self, workspace: Workspace, point: Point, count: Array) -> Evaluation:
        """A fast step, or an exact one if underflow could matter to it."""
        z = self._unknowns(point)
        fast = self.step(z, workspace)
        step = lax.cond(_unsure(fast), lambda: self.step(z, self.fallback(workspace)), lambda: fast)
        return self._evaluation(z, step)

    def attempt(self, workspace: Workspace, point: Point, count: Array) -> tuple[Evaluation, Array]:
        z = self._unknowns(point)
        fast = self.step(z, workspace)
        return self._evaluation(z, fast), ~_unsure(fast)

    def _unknowns(self, point: Point) -> Vector:
        return self.join(point.anchor / point.temperature + point.offset, point.nested)

    def _evaluation(self, z: Vector, step: Step) -> Evaluation:
        psi, own = self.split(step.updated)
        noise = round_off(z) * (BOOST_NOISE + step.size) * self.magnification()
        return Evaluation(psi - self.split(z)[0], self.metric(), own, step.error, noise, step.solved)


class Method(eqx.Module):
    """Which barycenter to compute."""

    accelerate: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _equation(self, problem: BarycenterProblem, source: Geometry) -> tuple[Barycentric, Faults]:
        """The equation, and the checks of the method's own numbers. `source` is the user's geometry."""

    def _restricted(self, restrict: Callable[[Array], Array]) -> "Method":
        """The method for a coarser grid, to which `restrict` takes flat masses."""
        return self

    def _ill_posed(self) -> str | None:
        return None


def ill_posed(method: Method) -> str | None:
    """If the method's limit has no useful derivative, the option that would give it one."""
    return method._ill_posed()
