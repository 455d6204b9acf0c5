"""The derivative of a fitted minimum, from the fit's own state.

Tilt the objective by a small linear function of the weights and the barycenter: their cotangents. The
minimum then moves, and with it the potentials and the adjoint. That `response` is one linear system. Second
derivatives commute, so the cotangent of a parameter is the change that the response makes in the gradient
of the Lagrangian in that parameter. Forward mode is the transpose of this.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, finite_or_zero, round_off
from ot_jax.core.derivatives import custom_jvp, with_derivatives
from ot_jax.core.elementary import exp
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import Implicit, implicit, solve_linearised
from ot_jax.iteration.simplex import Matrix, Model, Weights, penalty
from ot_jax.solvers.barycenters.channels import over_channels
from ot_jax.solvers.barycenters.derivative import differentiable
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.fitting.newton import typical_curvature
from ot_jax.solvers.barycenters.fitting.objective import Objective, unit_shift
from ot_jax.solvers.barycenters.tangent import Linearised, Sources, Tangent

Channels = Float[Array, "C n"]


class Minimum(NamedTuple):
    """The state in which a fit ends."""

    weights: Weights
    solved: Solved
    adjoint: Tangent
    hessian: Matrix  # any positive definite estimate: it only preconditions
    free: Array  # the weights that are not held at zero


class _Response(NamedTuple):
    """The first-order changes that a tilt makes."""

    weights: Weights
    log_masses: Channels
    z: Float[Array, "C size"]
    adjoint: Float[Array, "C size"]
    tilt: Channels  # that of the barycenter. It is given, and is an unknown so as to enter in mid-step.


def _slopes(objective: Objective, masses: Channels, weights: Weights) -> tuple[Channels, Weights]:
    return jax.grad(objective.of, (0, 1))(masses, weights)


class _Hessian(Equation):
    """A block Gauss-Seidel step for the response, whose `adjoint` is here for the loss's own gradient.

    It is linear, and acts on entries scaled so that the Euclidean norm weighs them by their mass.
    """

    objective: Objective
    minimum: Minimum

    linear: ClassVar[bool] = True
    passable: ClassVar[float] = 3e-3

    def model(self) -> Model:
        weights = self.minimum.weights
        return Model(weights, jnp.zeros_like(weights), self.minimum.hessian, self.objective.entropy)

    def scales(self) -> _Response:
        weights, solved, _, hessian, free = lax.stop_gradient(self.minimum)
        # An atom that is out of use changes nothing, and drops out. Empty bins count for a little.
        used = (free | (weights > 0))[:, None]
        shares = used * (weights[:, None] + 1 / used.sum(dtype=weights.dtype)) / 2
        atoms, mu = (
            x + 1e-2 / x.shape[-1] for x in (lax.stop_gradient(self.objective.atoms), exp(solved.log_masses))
        )
        own = jnp.tile(mu, len(self.objective.equation.own_start()))
        z, mu = jnp.sqrt(jnp.concatenate([(shares * atoms).reshape(len(mu), -1), own], 1)), jnp.sqrt(mu)
        unit = typical_curvature(hessian, weights)
        return _Response(jnp.ones_like(weights), mu, z, z / unit, mu / unit)

    def pack(self, response: _Response) -> Vector:
        return ravel_pytree(jax.tree.map(jnp.multiply, response, self.scales()))[0]

    def unpack(self, x: Vector) -> _Response:
        scales, unravel = ravel_pytree(self.scales())
        return unravel(x * jnp.where(scales > 0, 1 / scales, 0))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        objective, (weights, solved, adjoint, hessian, free), x = self.objective, self.minimum, self.unpack(z)
        kernels, masses = objective.kernels(moving=True), exp(solved.log_masses)
        (slopes, _), curvature = jax.linearize(lambda *point: _slopes(objective, *point), masses, weights)

        def linearised(atoms: Array, solved: Solved) -> Linearised:
            equation = objective.at(atoms, weights)
            return Linearised(equation, equation.with_measures(kernels), solved, empty_bins=True)

        def first(atoms: Array, solved: Solved, z: Vector) -> tuple[Vector, Tangent]:
            linear = linearised(atoms, solved)
            return linear.step(z, Sources(shift=dot(x.weights, linear.shifts())))

        def second(atoms: Array, solved: Solved, *rest: Any) -> tuple[Vector, Weights]:
            return _second_step(linearised(atoms, solved), x.weights, *rest)

        new_z, change = over_channels(first, objective.atoms, solved, x.z)
        new_slopes, direct = curvature(masses * change.log_masses, x.weights)
        new_adjoint, gradients = over_channels(
            second, objective.atoms, solved, change, adjoint, slopes, new_slopes + x.tilt, x.adjoint
        )
        # The model's inverse includes the penalty, so this is x - inverse(the whole gradient's change).
        new_weights = self.model().inverse(weights, free)(dot(hessian, x.weights) - gradients.sum(0) - direct)
        new = _Response(new_weights, change.log_masses, new_z, new_adjoint, jnp.zeros_like(x.tilt))
        return self.pack(new), jnp.zeros_like(z[0])

    def precision(self) -> float:
        return 0.3 * round_off(self.minimum.weights) ** 0.5

    def workspace(self) -> int:
        return self.objective.workspace()

    def shared(self, batched: Any) -> int:
        return self.objective.equation.shared(batched.objective.equation)


def _second_step(
    linear: Linearised,
    dw: Weights,
    change: Tangent,
    adjoint: Tangent,
    slope: Support,
    new_slope: Support,
    old: Vector,
) -> tuple[Vector, Weights]:
    """The change of the adjoint's step, and of the gradient, when the solution changes by `change`.

    A mean under a plan changes by its covariance with the change of the plan's logarithm.
    """
    equation, mu = linear.equation, linear.mu
    shift, size = unit_shift(slope, mu)
    adjoint, shift = jax.tree.map(lambda x: size * x, (adjoint, shift))
    (psi, own), (d_psi, d_own) = equation.split(adjoint.z), equation.split(change.z)
    weights, shifts = equation.problem.weights, linear.shifts()
    d_mixed = dot(weights, change.sums) + dot(dw, shifts)
    of_masses, of_own = linear.curvature_of_outer((dot(weights, adjoint.sums) + shift, own), (d_mixed, d_own))
    sources = Sources(
        rows=psi * d_psi,
        sums=-adjoint.sums * change.sums,
        shift=dot(dw, adjoint.sums) + new_slope,
        log_masses=of_masses,
        own=of_own,
        columns=(adjoint.log_masses - adjoint.sums) * (change.log_masses - change.sums),
        psi=psi * d_psi,
    )
    updated, second = linear.step(old, sources)
    gradient = dot(change.sums, mu * adjoint.log_masses) + dot(
        shifts, mu * (second.log_masses + adjoint.log_masses * change.log_masses)
    )
    return updated, gradient


def _dual_value(equation: Barycentric, z: Vector, shift: Support) -> Scalar:
    """The barycenter's objective, with `shift` added to the mixed sums. It is stationary in z."""
    (psi, own), workspace = equation.split(z), equation.exact()
    sums = workspace.cross(psi, equation.problem.measures)[0]
    mixed = equation.mix(sums) + shift
    outer = equation.outer(mixed, own, workspace.own, refine=False)
    return outer.penalty - dot(exp(outer.log_masses), finite_or_zero(mixed))


class _Adjoint(Equation):
    """The adjoint as a fixed point, for derivatives of the second order and higher."""

    equation: Barycentric
    solved: Solved
    slope: Support

    passable: ClassVar[float] = Barycentric.passable

    def step(self, z: Vector) -> tuple[Vector, Tangent]:
        equation = self.equation
        linear = Linearised(equation, equation.fast(equation.epsilon, wide=False, moving=True), self.solved)
        return linear.step(z, Sources(shift=unit_shift(self.slope, linear.mu)[0]))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.step(z)[0], jnp.zeros_like(z[0])

    def precision(self) -> Scalar:
        return self.equation.precision()

    def workspace(self) -> int:
        return self.equation.workspace()


def _solution_and_adjoint(point: tuple[Objective, Minimum]) -> tuple[Solved, Tangent]:
    """Those parts of a minimum, as functions of the objective and the weights."""
    objective, minimum = point

    def solution(atoms: Array, solved: Solved) -> Solved:
        return differentiable(objective.at(atoms, minimum.weights), solved, options=Implicit())

    def adjoint(atoms: Array, solved: Solved, slope: Support, z: Vector) -> Tangent:
        equation = _Adjoint(objective.at(atoms, minimum.weights), solved, slope)
        return equation.step(implicit(equation, z, options=Implicit()))[1]

    solved = over_channels(solution, objective.atoms, minimum.solved)
    slopes = _slopes(objective, exp(solved.log_masses), minimum.weights)[0]
    return solved, over_channels(adjoint, objective.atoms, solved, slopes, minimum.adjoint.z)


@custom_jvp
def at_minimum(
    value: tuple[Weights, Channels], objective: Objective, state: Any, *, finish: Callable[..., Minimum]
) -> tuple[Weights, Channels]:
    """Fitted weights and their barycenters, with the derivatives of an exact minimum of the objective.

    `finish(objective, state)` gives that minimum. It runs only for derivatives.
    """
    return value


@at_minimum.def_jvp
def _at_minimum_jvp(primals: Any, tangents: Any, *, finish: Callable[..., Minimum]) -> Any:
    value, objective, state = primals
    minimum = finish(*lax.stop_gradient((objective, state)))
    # These only attach derivatives to the minimum, which makes this rule differentiable in turn.
    found = minimum.weights, exp(minimum.solved.log_masses)
    minimum = minimum._replace(weights=at_minimum(found, objective, minimum, finish=as_found)[0])
    solved, adjoint = with_derivatives(
        (minimum.solved, minimum.adjoint), (objective, minimum), fn=_solution_and_adjoint
    )
    minimum = minimum._replace(solved=solved, adjoint=adjoint)
    return at_minimum(value, objective, state, finish=finish), _tangent(objective, tangents[1], minimum)


def as_found(objective: Objective, minimum: Minimum) -> Minimum:
    return minimum


def _tangent(objective: Objective, moved: Objective, minimum: Minimum) -> tuple[Weights, Channels]:
    weights, masses, z = minimum.weights, exp(minimum.solved.log_masses), minimum.solved.z
    (slopes, _), curvature = jax.linearize(lambda *point: _slopes(objective, *point), masses, weights)
    shifts, sizes = jax.vmap(unit_shift)(slopes, masses)
    point = weights, masses, z, sizes[:, None] * minimum.adjoint.z, sizes[:, None] * shifts
    # Only the cost, epsilon and the method's numbers need a pass over the pairs.
    through_kernel = bool(jax.tree.leaves(moved.equation))

    def lagrangian(point: tuple[Array, ...], varied: Objective) -> Scalar:
        """Its terms that depend on the parameters."""
        weights, masses, z, adjoint, shifts = point
        psi = adjoint[:, : varied.atoms[0].size].reshape(varied.atoms.shape)
        value = varied.of(masses, weights) + penalty(weights, varied.entropy)
        value -= (weights * (varied.atoms * psi).sum((0, 2))).sum()

        def slope(atoms: Array, z: Vector, adjoint: Vector, shift: Support) -> Scalar:
            equation = varied.at(atoms, weights)
            return jax.jvp(
                lambda *x: _dual_value(equation, *x), (z, jnp.zeros_like(shift)), (adjoint, shift)
            )[1]

        if through_kernel:
            value -= over_channels(slope, objective.atoms, z, adjoint, shifts).sum()
        return value

    hessian = _Hessian(objective, minimum)

    def response(of_weights: Weights, of_masses: Channels) -> tuple[Array, ...]:
        zero = jax.tree.map(jnp.zeros_like, hessian.scales())
        b = hessian.pack(
            zero._replace(weights=-hessian.model().inverse(weights, minimum.free)(of_weights), tilt=of_masses)
        )
        x = hessian.unpack(solve_linearised(hessian, jnp.zeros_like(b), b, Implicit()))
        change = masses * x.log_masses
        return x.weights, change, x.z, x.adjoint, curvature(change, x.weights)[0] + of_masses

    forces = eqx.filter_jvp(lambda varied: jax.grad(lagrangian)(point, varied), (objective,), (moved,))[1]
    forces = tuple(
        jnp.zeros_like(x) if force is None else force for x, force in zip(point, forces, strict=True)
    )
    return jax.linear_transpose(response, weights, masses)(forces)
