"""The derivative of a fitted minimum, from the fit's own state.

Tilt the objective by a small linear function of the weights and the barycenter: their cotangents. The
minimum then moves, and with it the potentials and the adjoint. That `response` is one linear system. Second
derivatives commute, so the cotangent of a parameter is the change that the response makes in the gradient
of the Lagrangian in that parameter. Forward mode is the transpose of this.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, round_off
from ot_jax.core.derivatives import custom_jvp, second_derivative, tangent_of, with_derivatives
from ot_jax.core.elementary import exp
from ot_jax.iteration.equation import LinearStep, System, Vector
from ot_jax.iteration.linear import Implicit, respond
from ot_jax.iteration.simplex import Matrix, Model, Weights, penalty
from ot_jax.solvers.barycenters import derivative
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.fitting.newton import ridge, typical_curvature
from ot_jax.solvers.barycenters.fitting.objective import Objective
from ot_jax.solvers.barycenters.tangent import Linearised

USUAL_RESPONSE = 10.0  # of an adjoint, to a shift of mean magnitude 1

Channels = Float[Array, "C n"]


class Minimum(NamedTuple):
    """The state in which a fit ends."""

    weights: Weights
    solved: Solved
    adjoint: Solved
    hessian: Matrix  # any positive definite estimate: it only preconditions
    free: Array  # the weights that are not held at zero


class _Response(NamedTuple):
    """The first-order changes that a tilt makes. The unknowns are the solution's, and then its adjoint's."""

    weights: Weights
    psi: Float[Array, "C 2 K m"]
    own: Float[Array, "C 2 rows n"]


def _slopes(objective: Objective, masses: Channels, weights: Weights) -> tuple[Channels, Weights]:
    return jax.grad(objective.of, (0, 1))(masses, weights)


class _Hessian(System):
    """A block Gauss-Seidel step for the response, whose adjoint is here for the loss's own gradient.

    Its source is the model's move for the tilt of the weights, with the tilt of the masses. Its output is the
    change of the log masses. Entries are scaled so that the Euclidean norm weighs them by their mass.
    """

    objective: Objective
    minimum: Minimum
    sizes: Float[Array, " C"]  # the factor that each adjoint's shift lacks
    levels: Float[Array, " C"]  # and that shift's mean magnitude

    passable: ClassVar[float] = 3e-3

    def model(self) -> Model:
        weights = self.minimum.weights
        return Model(weights, jnp.zeros_like(weights), self.minimum.hessian, self.objective.entropy)

    def scales(self) -> _Response:
        weights, solved, adjoint, hessian, free = lax.stop_gradient(self.minimum)
        # An atom that is out of use changes nothing, and drops out. Empty bins count for a little.
        used = (free | (weights > 0))[:, None]
        shares = used * (weights[:, None] + 1 / used.sum(dtype=weights.dtype)) / 2
        atoms, mu = (
            x + 1e-2 / x.shape[-1] for x in (lax.stop_gradient(self.objective.atoms), exp(solved.log_masses))
        )
        curvature = typical_curvature(hessian, weights)

        def scale(masses: Array, adjoint: Array) -> Array:
            """A logarithmic loss makes the adjoint huge in light bins. There its relative change counts."""
            unit = curvature * jnp.maximum(
                jnp.abs(adjoint) / (USUAL_RESPONSE * self.levels[:, None, None]), 1
            )
            return jnp.stack([jnp.sqrt(masses), jnp.sqrt(masses) / unit], 1)

        own = jnp.broadcast_to(mu[:, None], solved.own.shape)
        return _Response(jnp.ones_like(weights), scale(shares * atoms, adjoint.psi), scale(own, adjoint.own))

    def pack(self, response: _Response) -> Vector:
        return ravel_pytree(jax.tree.map(jnp.multiply, response, self.scales()))[0]

    def unpack(self, x: Vector) -> _Response:
        scales, unravel = ravel_pytree(self.scales())
        return unravel(x * jnp.where(scales > 0, 1 / scales, 0))

    def linear(self, z: Vector, fast: bool) -> LinearStep:
        return self._step

    def _step(self, z: Vector, tilt: tuple[Weights, Channels]) -> tuple[Vector, Channels]:
        objective, (weights, solved, adjoint, hessian, free), x = (
            self.objective,
            self.minimum,
            self.unpack(z),
        )
        kernels, masses = objective.kernels(moving=True), exp(solved.log_masses)
        curvature = jax.linearize(lambda *point: _slopes(objective, *point), masses, weights)[1]
        adjoint = jax.vmap(lambda size, x: jax.tree.map(size.__mul__, x))(self.sizes, adjoint)

        def linearised(equation: Barycentric, solved: Solved) -> Linearised:
            return Linearised(equation, equation.near(kernels, solved.psi), solved, empty_bins=True)

        def first(
            equation: Barycentric, solved: Solved, adjoint: Solved, psi: Array, own: Array
        ) -> tuple[Solved, Array]:
            linear = linearised(equation, solved)
            sums = jax.vmap(linear.rows)(jnp.stack([psi[0], psi[1] + adjoint.psi * psi[0]]))
            return linear.through(psi[0], own[0], sums[0], dot(x.weights, linear.shifts())), sums[1]

        def second(equation: Barycentric, solved: Solved, *rest: Any) -> tuple[Array, Array, Weights]:
            return _second_step(linearised(equation, solved), x.weights, *rest)

        change, sums = objective.over(first, weights, solved, adjoint, x.psi, x.own)
        new_slopes, direct = curvature(masses * change.log_masses, x.weights)
        psi, own, gradients = objective.over(
            second, weights, solved, adjoint, change, sums, new_slopes + tilt[1], x.psi, x.own
        )
        # The model's inverse includes the penalty, so this is x - inverse(the whole gradient's change).
        # The ridge holds the weights along a direction that changes nothing, as between equal atoms.
        gradient = gradients.sum(0) + direct + ridge(hessian, weights) * x.weights
        moves = self.model().inverse(weights, free)(dot(hessian, x.weights) - gradient)
        return self.pack(_Response(moves + tilt[0], psi, own)), change.log_masses

    def precision(self) -> float:
        return 0.05 * round_off(self.minimum.weights) ** 0.5

    def norm(self) -> float:
        """Along such a direction the model's inverse magnifies round-off."""
        return round_off(self.minimum.weights) ** -0.5

    def workspace(self) -> int:
        return self.objective.workspace()

    def shared(self, batched: Any) -> int:
        return self.objective.equation.shared(batched.objective.equation)


def _second_step(
    linear: Linearised,
    dw: Weights,
    adjoint: Solved,
    change: Solved,
    sums: Array,
    shift: Support,
    psi: Array,
    own: Array,
) -> tuple[Array, Array, Weights]:
    """The next unknowns and the change of the gradient, once the solution has changed by `change`.

    A mean under a plan changes by its covariance with the change of the plan's logarithm.
    """
    equation, solved, mu, kept = linear.equation, linear.solved, linear.mu, linear.equation.marginals.kept

    def slopes(sums: Array, weights: Weights) -> tuple[Support, Weights]:
        """Of the mixed sums: along the adjoint, and in the weights against it."""
        along = jax.jvp(equation.with_problem(weights=weights).blend, (sums,), (adjoint.sums,))[1]
        pull = jax.vjp(lambda w: equation.with_problem(weights=w).blend(sums), weights)[1]
        return along, pull(mu * adjoint.log_masses)[0]

    mixed, gradient = jax.jvp(slopes, (solved.sums, equation.problem.weights), (change.sums, dw))[1]
    shift += mixed - equation.curvature(solved, adjoint, change)
    source = -linear.own_curvature(adjoint.own, change.own)
    second = linear.through(psi[1], own[1], sums - adjoint.sums * change.sums, shift, source)
    # The masses' own second change, over them. It keeps any constraint on their sum.
    both = adjoint.log_masses * change.log_masses
    relative = second.log_masses + equation.marginals.centred(both, mu)
    f = equation.sent(change.log_masses, change.sums)
    second_f = (
        equation.sent(relative - both, second.sums) + equation.sent(adjoint.log_masses, adjoint.sums) * f
    )
    means = kept * jax.vmap(linear.columns)(jnp.stack([f, second_f]))
    targets = jnp.stack([-means[0], adjoint.psi * change.psi / kept - means[1]])
    gradient += dot(linear.shifts(), mu * relative)
    bend = second_derivative(equation.translation, solved, adjoint, change)
    constants = jnp.stack([linear.translation(change), linear.translation(second) + bend])
    return jax.vmap(equation.damped)(psi, targets) + constants, jnp.stack([change.own, second.own]), gradient


def _solution_and_adjoint(point: tuple[Objective, Minimum]) -> tuple[Solved, Solved]:
    """Those parts of a minimum, as functions of the objective and the weights."""
    objective, minimum = point

    def solution(equation: Barycentric, solved: Solved) -> Solved:
        return derivative.differentiable(equation, solved, Implicit())

    def adjoint(equation: Barycentric, solved: Solved, slope: Support) -> Solved:
        return derivative.adjoint(
            equation, solved, objective.unit_shift(slope, solved.log_masses)[0], Implicit()
        )

    solved = objective.over(solution, minimum.weights, minimum.solved)
    slopes = _slopes(objective, exp(solved.log_masses), minimum.weights)[0]
    return solved, objective.over(adjoint, minimum.weights, solved, slopes)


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
    weights, solved, masses = minimum.weights, minimum.solved, exp(minimum.solved.log_masses)
    (slopes, _), curvature = jax.linearize(lambda *point: _slopes(objective, *point), masses, weights)
    shifts, sizes, levels = jax.vmap(objective.unit_shift)(slopes, solved.log_masses)
    solved = objective.over(lambda equation, solved: equation.everywhere(solved), weights, solved)
    psi, own = (
        jnp.stack([x, sizes[:, None, None] * y], 1)
        for x, y in zip(solved[:2], minimum.adjoint[:2], strict=True)
    )
    point = _Response(weights, psi, own), masses, sizes[:, None] * shifts

    def lagrangian(point: tuple[_Response, Channels, Channels], varied: Objective) -> Scalar:
        """Its terms that depend on the parameters."""
        (weights, psi, own), masses, shifts = point
        value = varied.of(masses, weights) + penalty(weights, varied.entropy)

        def slope(equation: Barycentric, atoms: Array, psi: Array, own: Array, shift: Support) -> Scalar:
            def terms(psi: Array, own: Array, shift: Support) -> Scalar:
                if derivative.kernel_moves(moved.equation):
                    return equation.objective(
                        objective.equation.with_problem(measures=atoms), psi, own, shift
                    )
                return equation.gain(psi, atoms)

            return jax.jvp(terms, (psi[0], own[0], jnp.zeros_like(shift)), (psi[1], own[1], shift))[1]

        return value - varied.over(slope, weights, objective.atoms, psi, own, shifts).sum()

    hessian = _Hessian(objective, minimum, *lax.stop_gradient((sizes, levels)))

    def response(of_weights: Weights, of_masses: Channels) -> tuple[_Response, Channels, Channels]:
        tilt = -hessian.model().inverse(weights, minimum.free)(of_weights), of_masses
        z, log_masses = respond(hessian, hessian.pack(point[0]), tilt, Implicit())
        x, change = hessian.unpack(z), masses * log_masses
        return x, change, curvature(change, x.weights)[0] + of_masses

    forces = tangent_of(lambda varied: jax.grad(lagrangian)(point, varied), objective, moved)
    return jax.linear_transpose(response, weights, masses)(forces)
