"""The iteration that all entropic barycenters share.

With psi_k = g_k / epsilon, the potential on measure nu_k, one step is

    L_k   = log K (nu_k exp psi_k)            so f_k = -epsilon L_k
    mu    = a function of sum_k w_k L_k       which is what tells the methods apart
    psi_k = (1 - damping) psi_k - damping log K^T (mu exp(-L_k))

`marginals` has what rho changes in it.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.anchored import kernel_reach
from ot_jax.backends.base import Backend
from ot_jax.backends.gibbs import Estimate
from ot_jax.core.arrays import dot, finite_or_zero, log_weights, replace, round_off, row_sums
from ot_jax.core.batching import batch_max
from ot_jax.core.devices import on_cpu
from ot_jax.core.elementary import capped_exp, exp
from ot_jax.iteration.dual import Dual, Evaluation, Point
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.loop import Form
from ot_jax.solvers.barycenters.inputs import BarycenterProblem
from ot_jax.solvers.barycenters.marginals import Fixed
from ot_jax.solvers.barycenters.sums import Sums

Support = Float[Array, " n"]
Potentials = Float[Array, "K m"]
Own = Float[Array, "rows n"]  # the unknowns that a method adds to the potentials
HORIZON, DRIFT = 100.0, 4e-3  # so many more steps may move a sparse barycenter this far, or by `tol`
SUM_NOISE = 100  # a bound on the round-offs in a fast sum, besides those of its arguments
MOST_ANCHORED = 2**21  # numbers in the kernels of all the measures, which then stay in a cache
TANGENT_SLACK = 1e3  # round-offs of mass that a derivative's fast sums may lose


class Outer(NamedTuple):
    """The barycenter that a method makes of the mixed potentials."""

    log_masses: Support  # for the potentials' step
    found: tuple[Own, Support]  # the method's unknowns and the log masses, as a result
    updated: Own  # the unknowns' next value
    error: Scalar | float = 0.0
    lost: Scalar | float = 0.0  # the mass that rests on terms lost to underflow
    pace: Scalar | float = 1.0  # of the potentials' step, besides its damping


class Workspace(NamedTuple):
    cross: Sums
    own: Sums | None  # the barycenter's support against itself
    log_measures: Array | None  # None where derivatives in the measures are wanted

    def within(self, slack: Scalar) -> "Workspace":
        """One that loses no more mass. A symmetric cost's own sums hold wherever the barycenter has mass."""
        own = self.own
        own = own if own is None or own.backend.costs.symmetric else replace(own, slack=slack)
        return self._replace(cross=replace(self.cross, slack=slack), own=own)


class Solved(NamedTuple):
    """A barycenter with its plans, or their first-order changes."""

    psi: Potentials
    own: Own
    sums: Float[Array, "K n"]  # L
    log_masses: Support


class Step(NamedTuple):
    solved: Solved  # what `error` describes
    psi: Potentials
    own: Own
    size: Scalar  # of the potentials, in units of epsilon
    error: Scalar
    lost: Scalar


def _slack(error: Scalar) -> Scalar:
    return 0.02 * jnp.minimum(error, 1) + round_off(error)


class Barycentric(Equation, Dual):
    """The equation for z = (psi, the method's own unknowns), and its fast form.

    As a `Dual`, it moves the soft-minima, of which the potentials keep a share. Its nested unknowns are the
    method's own and the last error, and its result has that error.
    """

    problem: BarycenterProblem
    damping: Scalar

    form: ClassVar[Form] = "branching"
    in_step: ClassVar[bool] = True
    passable: ClassVar[float] = 1e-3

    @abc.abstractmethod
    def logits(self, mixed: Support, own: Own) -> Support:
        """log mu, up to a constant if its mass is fixed. It is then affine in both arguments."""

    @abc.abstractmethod
    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> Scalar | float:
        """The method's term of the objective, in units of epsilon."""

    def outer(self, mixed: Support, log_masses: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        """The step of the unknowns that gave these masses. With `refine`, it may first improve both."""
        return Outer(log_masses, (own, log_masses), own)

    def own_sums(self, own: Own, sums: Sums | None, masses: Support) -> Estimate:
        """The log-sums S in the equation of the method's unknowns: own + S = log mu, up to a constant."""
        return own, own

    def paced(self, log_masses: Support, own: Own, residual: Own) -> Own:
        """The residual of the method's unknowns, scaled so that a full step is stable."""
        return residual

    def curvature(self, solved: Solved, first: Solved, second: Solved) -> Support | float:
        """The second derivative along two tangents of the mixed sums, as a function of log mu and `own`."""
        return 0.0

    def translation(self, solved: Solved) -> Float[Array, "K 1"]:
        """A further step of each potential by a constant, where that changes anything."""
        return jnp.zeros((len(solved.psi), 1), solved.psi.dtype)

    def own_start(self) -> Own:
        return jnp.zeros((0, self.problem.geometry.shape[0]), self.epsilon.dtype)

    def bias(self) -> Support | float:
        """What the method adds to the mixed potentials, in the cost's units."""
        return 0.0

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

    def settled(self, own: Own, log_masses: Support, residual: Own, held: Array) -> tuple[Own, Support]:
        """Both as a result, where a step's shortcuts `held` points up, with this residual in `own`."""
        return own, log_masses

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

    @property
    def marginals(self) -> Fixed:
        return self.problem.marginals

    @property
    def weights(self) -> Array:
        """Those of the measures' terms in the dual."""
        return self.marginals.weights

    def split(self, z: Vector) -> tuple[Potentials, Own]:
        measures = self.problem.measures
        psi, own = jnp.split(z, [measures.size])
        return psi.reshape(measures.shape), own.reshape(-1, self.problem.geometry.shape[0])

    def join(self, psi: Array, own: Own) -> Vector:
        return jnp.concatenate([psi.ravel(), own.ravel()])

    @property
    def anchored(self) -> bool:
        """Whether each measure has its own kernel. A shared one is faster only until it underflows."""
        problem = self.problem
        small = problem.measures.size * problem.geometry.shape[0] <= MOST_ANCHORED
        return problem.stacked or (small and problem.first.may_store and problem.mesh is None)

    def reach(self) -> float | None:
        return kernel_reach(self.epsilon) if self.anchored else None

    def exact(self) -> Workspace:
        """The exact sums, with all their derivatives."""
        problem, own = self.problem, self.own_backend()
        cross = Sums(problem.backend, self.epsilon, problem.stacked, mesh=problem.mesh)
        return Workspace(cross, None if own is None else Sums(own, self.epsilon), None)

    def kernels(self, epsilon: Scalar, wide: bool, moving: bool = False) -> Workspace:
        """What a fast workspace has for any measures. `moving` is for a derivative in the points."""
        cross, own = (sums and replace(sums, epsilon=epsilon).resident(moving) for sums in self.exact()[:2])
        assert cross is not None
        return Workspace(cross if self.anchored else cross.shared(wide), own and own.shared(wide), None)

    def near(self, kernels: Workspace, psi: Potentials, wide: bool = False) -> Workspace:
        """The fast workspace for these measures, and potentials near psi."""
        logs = log_weights(self.problem.measures)
        return Workspace(
            kernels.cross.near(psi + logs, wide) if self.anchored else kernels.cross, kernels.own, logs
        )

    def resident(self) -> Workspace:
        """The exact sums, for a pass that needs no derivative."""
        cross, own, _ = self.exact()
        return Workspace(cross.resident(), own, log_weights(self.problem.measures))

    def blend(self, sums: Float[Array, "K n"]) -> Support:
        """The mixed sums, of finite ones."""
        return dot(self.weights, self.marginals.price(sums)) + self.bias() / self.epsilon

    def mix(self, sums: Float[Array, "K n"]) -> Support:
        return self.marginals.barred(self.blend(self.marginals.finite(sums)), sums)

    def shifts(self, sums: Float[Array, "K n"], mu: Support) -> Float[Array, "K n"]:
        """The changes of the mixed sums as the weights move towards each vertex."""
        return self.marginals.centred(sums - dot(self.weights, sums), mu)

    def with_problem(self, **fields: Any) -> Self:
        return replace(self, problem=self.problem.at(**fields))

    def objective(
        self, held: "Barycentric", psi: Potentials, own: Own, shift: Support | float = 0.0, logits: Any = None
    ) -> Scalar:
        """The saddle function in units of `held`'s epsilon, for derivatives in this equation about that one.

        It is stationary at the solution, also in the barycenter's `logits`, which by default are the best.
        The shift is added to the mixed sums, so the derivative in it is minus the barycenter. The potentials
        are fixed in the cost's units, or epsilon's derivative would be a difference of costs.
        """
        measures, rate, workspace = held.problem.measures, held.epsilon / self.epsilon, self.exact()
        mixed = self.mix(workspace.cross(rate * psi, measures)[0]) + rate * shift
        level = self.marginals.level(mixed)
        log_masses = self.marginals.log_masses(self.logits(mixed - level, own) if logits is None else logits)
        paid = dot(exp(log_masses), finite_or_zero(mixed - level)) + level
        return (self.gain(rate * psi, measures) + self.penalty(log_masses, own, workspace.own) - paid) / rate

    def gain(self, psi: Potentials, held: Potentials) -> Scalar:
        """Its terms in psi alone. They have all the derivative in the measures, about the `held` ones."""
        return dot(self.weights, row_sums(self.marginals.payoffs(self.problem.measures, held, psi)))

    def value(self, objective: Scalar) -> Scalar:
        """In the caller's units."""
        return self.epsilon * objective

    def everywhere(self, solved: Solved) -> Solved:
        """With potentials that are accurate in light bins too, if a gradient there depends on them."""
        return solved

    def metric(self, psi: Potentials) -> Potentials:
        """The inner product of the potentials. A measure of weight zero needs its plan too."""
        nu, w = self.marginals.wanted(self.problem.measures, psi)
        return jnp.maximum(w, 0.03 / len(w))[:, None] * nu

    def damped(self, psi: Potentials, target: Potentials, pace: Scalar | float = 1.0) -> Potentials:
        """The next potentials. An empty bin takes its target at once."""
        nu = self.problem.measures
        return self.marginals.centred(
            jnp.where(nu > 0, psi + pace * self.damping * (target - psi), target), nu
        )

    def sent(self, log_masses: Support, sums: Float[Array, "K n"]) -> Float[Array, "K n"]:
        """The logarithms of the plans' scalings on the barycenter's side."""
        return log_masses - self.marginals.kept * sums

    def rows(
        self, psi: Potentials, own: Own, workspace: Workspace
    ) -> tuple[tuple[Array, Support, Support], Scalar]:
        """L, its mix and the log masses, and the mass that rests on lost terms."""
        marginals = self.marginals

        def with_sums(cross: Sums) -> tuple[tuple[Array, Support, Support], Scalar]:
            L, underflow = cross(psi, self.problem.measures, workspace.log_measures)
            mixed, L = (self.mix(L), marginals.finite(L)) if cross.gibbs is None else (self.blend(L), L)
            log_masses = marginals.log_masses(self.logits(mixed, own))
            return (L, mixed, log_masses), cross.lost(underflow, marginals.shares(log_masses))

        return workspace.cross.surely(with_sums)

    def step(self, psi: Potentials, own: Own, workspace: Workspace, refine: bool = True) -> Step:
        marginals, ((L, mixed, log_masses), lost) = self.marginals, self.rows(psi, own, workspace)
        outer = self.outer(mixed, log_masses, own, workspace.own, refine)
        nu, mu = marginals.wanted(self.problem.measures, psi)[0], marginals.shares(outer.log_masses)
        (back, _), lost_back = workspace.cross.T.under(nu, self.sent(outer.log_masses, L))
        target, lost = -marginals.kept * finite_or_zero(back), lost + lost_back + outer.lost
        ratios = capped_exp((psi - target) / marginals.kept, 60)
        marginal_error = row_sums(lax.stop_gradient(nu * jnp.abs(ratios - 1))).max()
        return Step(
            solved=Solved(
                jnp.where(self.problem.measures > 0, psi, target), outer.found[0], L, outer.found[1]
            ),
            psi=self.damped(psi, target, outer.pace),
            own=self.schedule(own, outer, marginal_error),
            size=(row_sums(nu * jnp.abs(psi)) + dot(jnp.abs(marginals.price(L)), mu)).mean(),
            error=marginal_error + lax.stop_gradient(outer.error) + 2 * lost,
            lost=lost,
        )

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        step = self.step(*self.split(z), self.exact())
        return self._next(step), step.error

    def _next(self, step: Step) -> Vector:
        return self.join(step.psi + self.translation(step.solved), step.own)

    def for_tangents(self, moving: bool = False) -> Workspace:
        """The `kernels` of a derivative."""
        return self.kernels(self.epsilon, False, moving).within(
            jnp.asarray(TANGENT_SLACK * round_off(self.epsilon))
        )

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        workspace = self.near(self.for_tangents(), self.split(z)[0])
        return lambda offset: self._next(self.step(*self.split(z + offset), workspace))

    def active(self) -> Array:
        return self.join(self.problem.measures > 0, jnp.ones(self.own_start().shape, bool))

    def precision(self) -> Scalar:
        # Mass that crosses between distant groups is little of the residual, and may be most of the result.
        return jnp.minimum(self.problem.tol, 1e-5)

    def workspace(self) -> int:
        # A CPU's chunks are meant to fit its nearest cache. Reading kernels from the next one costs little.
        kernels = 1 + self.anchored * len(self.problem.weights) // (16 if on_cpu() else 1)
        return kernels * self.problem.workspace() + 16 * self.problem.measures.size

    def shared(self, batched: Any) -> int:
        varies = any(jax.tree.leaves((batched.problem.geometry, batched.problem.epsilon)))
        return 0 if varies else self.problem.workspace()

    def prepare(self, point: Point) -> tuple[Point, Workspace]:
        psi = self.problem.heated(point.temperature).marginals.kept * point.anchor / point.temperature
        return point, self.near(self.kernels(point.temperature, True), psi, True)

    def evaluate(self, workspace: Workspace, point: Point, count: Array) -> Evaluation:
        return self.attempt(workspace.within(_slack(point.nested[1])), point, count)[0]

    def attempt(self, workspace: Workspace, point: Point, count: Array) -> tuple[Evaluation, Array]:
        heated = replace(self, problem=self.problem.heated(workspace.cross.epsilon))
        kept, (own, before) = heated.marginals.kept, point.nested
        psi = kept * (point.anchor / point.temperature + point.offset)
        step = heated.step(psi, own, workspace)
        noise = round_off(psi) * (SUM_NOISE + step.size) * self.magnification()
        seen = Evaluation(
            (step.psi - psi) / kept,
            heated.metric(psi),
            (step.own, step.error),
            step.error,
            noise,
            (step.solved, step.error),
        )
        return seen, ~batch_max(~(step.lost <= _slack(before)))

    def blank(self) -> Solved:
        psi, own = jnp.zeros_like(self.problem.measures), self.own_start()
        return Solved(
            psi, own, jnp.zeros((len(psi), own.shape[1]), psi.dtype), jnp.zeros(own.shape[1], psi.dtype)
        )
