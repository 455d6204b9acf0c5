"""The loss of one target as a function of the weights, with its gradient and a model of its Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import T, dot, replace, round_off, select, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import exp
from ot_jax.core.fusion import extent
from ot_jax.iteration.annealing import Annealed
from ot_jax.iteration.dual import Dual, Evaluation, Point
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.simplex import Matrix, Weights
from ot_jax.solvers.barycenters import channels
from ot_jax.solvers.barycenters.channels import over_channels
from ot_jax.solvers.barycenters.derivative import adjoint_from
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support, Workspace
from ot_jax.solvers.barycenters.fitting.losses import Loss
from ot_jax.solvers.barycenters.tangent import Linearised

INNER_STEPS = 5000  # the most for one barycenter, or its adjoint
LARGEST_SHIFT = 100.0  # the fast kernel leaves a tangent little room before it overflows


class Trial(NamedTuple):
    """What is known at some weights. `solved` and `adjoint` have a first axis over the channels."""

    weights: Weights
    solved: Solved
    adjoint: Solved  # for a shift of unit size
    loss: Scalar
    gradient: Weights
    hessian: Matrix  # Gauss-Newton's, roughly
    bending: Matrix  # what the true one adds to that, as roughly
    excess: Scalar  # about how far the loss is above that of a perfect fit
    uncertainty: Scalar  # how far the barycenter's error may have moved the loss
    error: Scalar  # of the barycenters and their adjoints, or the doubt of the loss
    exhausted: Array  # a barycenter ran out of steps


class _Slopes(NamedTuple):
    """What one channel's adjoint gives."""

    adjoint: Solved
    error: Scalar
    size: Scalar  # of the loss's gradient in the barycenter, on average
    gradient: Weights
    jacobian: Float[Array, "K n"]  # of the barycenter, roughly
    bending: Matrix


class Objective(eqx.Module):
    """The loss between the barycenter of the atoms and one target."""

    equation: Barycentric  # for any channel and weights: see `over`
    atoms: Float[Array, "C K m"]
    totals: Float[Array, "C K"] | None  # with rho, the atoms' masses
    shares: Float[Array, "K C"]
    loss: Loss
    target: Array
    unit: Scalar | None  # with rho, of the masses of the target and its reconstruction
    entropy: Scalar | None
    accuracy: Scalar  # the most error that a derivative allows in the last barycenters
    axis: int | None = eqx.field(static=True)  # of the channels
    accelerate: bool = eqx.field(static=True)

    def towards(self, target: Array) -> "Objective":
        """For this target. With rho it is in units of that target's mass, so any counts stay in range."""
        if self.totals is None:
            return replace(self, target=target)
        mass = lax.stop_gradient(target.sum())
        loss, unit = self.loss.in_units(mass, target / mass)
        entropy = None if self.entropy is None else self.entropy / unit
        return replace(self, target=target / mass, unit=mass, loss=loss, entropy=entropy)

    def kernels(self, moving: bool = False) -> Workspace:
        """What all steps and channels share."""
        return self.equation.for_tangents(moving)

    def workspace(self) -> int:
        """About how many numbers a fit holds."""
        kernel = self.equation.problem.workspace()
        return kernel + len(self.atoms) * (self.equation.workspace() - kernel)

    def over(self, fn: Callable[..., T], weights: Weights, *stacks: Any) -> T:
        """`fn(equation, *entries)` for each channel, at these weights."""

        def channel(atoms: Array, totals: Array | None, *entries: Any) -> T:
            return fn(self.equation.with_problem(measures=atoms, totals=totals, weights=weights), *entries)

        return over_channels(channel, self.atoms, self.totals, *stacks)

    def reconstruction(self, masses: Float[Array, "C n"], weights: Weights) -> Array:
        shape, shares = self.equation.problem.geometry.weight_shapes[0], dot(weights, self.shares)
        if self.unit is not None:
            masses = self.over(lambda equation, mu: equation.marginals.unit / self.unit * mu, weights, masses)
            shares = jnp.ones_like(shares)
        return channels.join(masses, shares, shape, self.axis)

    def unit_shift(self, slope: Support, log_masses: Support) -> tuple[Support, Scalar, Scalar]:
        """A loss's gradient in mu, centred and scaled; the factor taken out; and its mean magnitude then."""
        mu = self.equation.marginals.shares(log_masses)
        slope = self.equation.marginals.centred(slope, mu)
        mean = lax.stop_gradient((mu * jnp.abs(slope)).sum()) + tiny(mu) ** 0.75
        size = jnp.maximum(mean, extent(slope) / LARGEST_SHIFT)
        return slope / size, size, mean / size

    def of(self, masses: Float[Array, "C n"], weights: Weights) -> Scalar:
        return self.loss(self.reconstruction(masses, weights), self.target)

    def blank(self, weights: Weights) -> Trial:
        """A point from which to start the first evaluation."""
        zeros = jax.tree.map(lambda x: jnp.stack([x] * len(self.atoms)), self.equation.blank())
        inf = jnp.full((), jnp.inf, weights.dtype)
        return Trial(
            weights=weights,
            solved=zeros,
            adjoint=zeros,
            loss=inf,
            gradient=jnp.zeros_like(weights),
            hessian=jnp.eye(len(weights), dtype=weights.dtype),
            bending=jnp.eye(len(weights), dtype=weights.dtype),
            excess=inf,
            uncertainty=inf,
            error=inf,
            exhausted=jnp.array(False),
        )

    def evaluate(
        self,
        weights: Weights,
        near: Trial,
        tol: Scalar,
        kernels: Workspace,
        curved: Array | None = None,
        enough: Scalar | None = None,
    ) -> Trial:
        """Solve the barycenters, and then their adjoints, to `tol`. They start from those of `near`.

        Unless `curved` is true, the model of the Hessian is that of `near`. A solve that stalls within a
        looser error that is `enough` does not count as exhausted.
        """

        enough = tol if enough is None else enough

        def barycenter(equation: Barycentric, start: Solved) -> tuple[Solved, Scalar, Array]:
            dual, one = _Barycenter(equation, kernels), jnp.ones_like(tol)
            # There is no annealing, so one temperature's kernels serve.
            solver = Annealed(dual, one, tol, enough, INNER_STEPS, self.accelerate, least=0.6)
            softmins, nested = start.psi / equation.marginals.kept, (equation.revived(start.own), one)
            state = solver.init(softmins, nested, (start, jnp.nan * one), skip=jnp.isnan(tol))
            state = Loop(INNER_STEPS).run(solver, state).state
            return *state.result, ~state.done & ~(state.best <= enough)

        def adjoint(equation: Barycentric, solved: Solved, slope: Support, start: Solved) -> _Slopes:
            linear = Linearised(equation, equation.near(kernels, solved.psi), solved)
            shift, size, level = self.unit_shift(slope, solved.log_masses)
            tangent, error = adjoint_from(start, linear, shift, tol, INNER_STEPS)
            gradient = size * dot(linear.shifts(), linear.mu * tangent.log_masses)

            def curvature() -> tuple[Array, Matrix]:
                jacobian = linear.jacobian()
                return linear.mu * jacobian, size * linear.bending(jacobian, tangent)

            nothing = jnp.zeros_like(solved.sums), near.bending
            model = nothing if curved is None else lax.cond(batch_max(curved), curvature, lambda: nothing)
            return _Slopes(tangent, error, size * level, gradient, *model)

        solved, error, exhausted = self.over(barycenter, weights, near.solved)
        masses = exp(solved.log_masses)
        mu, pull = jax.vjp(self.reconstruction, masses, weights)
        loss, slope = jax.value_and_grad(self.loss)(mu, self.target)
        of_masses, direct = pull(slope)
        slopes = self.over(adjoint, weights, solved, of_masses, near.adjoint)
        gradient = slopes.gradient.sum(0) + direct

        def move(jacobian: Array, towards: Weights) -> Array:
            return jax.jvp(self.reconstruction, (masses, weights), (jacobian, towards))[1].ravel()

        def gauss_newton() -> Matrix:
            vertices = jnp.eye(len(weights), dtype=weights.dtype)
            return self.loss.curvature(
                mu, self.target, jax.vmap(move, (1, 0))(slopes.jacobian, vertices - weights)
            )

        hessian, bending = near.hessian, near.bending
        if curved is not None:
            fresh = lax.cond(batch_max(curved), gauss_newton, lambda: near.hessian), slopes.bending.sum(0)
            hessian, bending = select(curved, fresh, (hessian, bending))
        return Trial(
            weights=weights,
            solved=solved,
            adjoint=slopes.adjoint,
            loss=loss,
            gradient=gradient - (weights * gradient).sum(),
            hessian=hessian,
            bending=bending,
            excess=self.loss.excess(mu, self.target, slope),
            uncertainty=3 * (slopes.size * error).sum() + 16 * round_off(loss) * jnp.abs(loss),
            error=jnp.maximum(jnp.maximum(error, slopes.error).max(), self.loss.doubt(mu, self.target)),
            exhausted=exhausted.any(),
        )


class _Barycenter(Dual):
    """A barycenter on kernels that are already built."""

    equation: Barycentric
    kernels: Workspace

    def prepare(self, point: Point) -> tuple[Point, Workspace]:
        return point, self.equation.near(self.kernels, self.equation.marginals.kept * point.anchor)

    def reach(self) -> float | None:
        return self.equation.reach()

    def evaluate(self, workspace: Workspace, point: Point, count: Array) -> Evaluation:
        return self.equation.evaluate(workspace, point, count)
