"""The derivatives of a barycenter's solution.

A loss of the masses takes one linear solve, for its adjoint: the solution's response to a shift of the mixed
sums by the loss's gradient. Second derivatives commute, so the loss's gradient in a parameter is the change
that this response makes in the objective's gradient in that parameter. Forward mode is the transpose of this.
Nothing is divided by a mass, so it holds in light and empty bins too.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import dot, replace
from ot_jax.core.derivatives import custom_jvp, tangent_of, with_derivatives
from ot_jax.core.elementary import exp
from ot_jax.iteration.equation import LinearStep, System, Vector
from ot_jax.iteration.gmres import gmres
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit, residual_weights, respond
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.tangent import Linearised

LARGEST_START = 3.0  # of an entry, in the units in which a shift has a sum of about 1


class _Shifted(System):
    """The linearised step, whose source is a shift and whose output is the tangents of L and log mu."""

    equation: Barycentric
    solved: Solved

    passable: ClassVar[float] = Barycentric.passable

    def linear(self, z: Vector, fast: bool) -> LinearStep:
        equation = self.equation
        workspace = equation.near(equation.for_tangents(), self.solved.psi) if fast else equation.exact()
        linear = Linearised(equation, workspace, self.solved)

        def step(x: Vector, shift: Support) -> tuple[Vector, PyTree]:
            psi, change = linear.step(*equation.split(x), shift)
            return jnp.where(equation.active(), equation.join(psi, change.own), 0), change[2:]

        return step

    def log_units(self) -> tuple[Support, Vector, PyTree]:
        equation, mu = self.equation, self.equation.marginals.shares(self.solved.log_masses)
        unknowns = equation.join(
            equation.metric(self.solved.psi), jnp.broadcast_to(mu, self.solved.own.shape)
        )
        return mu, unknowns, (jnp.broadcast_to(mu, self.solved.sums.shape), mu)

    def precision(self) -> Scalar:
        return self.equation.precision()

    def workspace(self) -> int:
        return self.equation.workspace()

    def shared(self, batched: Any) -> int:
        return self.equation.shared(batched.equation)


def adjoint(equation: Barycentric, solved: Solved, shift: Support, options: Implicit) -> Solved:
    """The solution's response to a shift of the mixed sums."""
    x, rest = respond(_Shifted(equation, solved), equation.join(*solved[:2]), shift, options)
    change = Solved(*equation.split(x), *rest)
    # One exact pass serves the light bins, where the fast sums may have underflowed.
    f, df = (equation.sent(x.log_masses, x.sums) for x in (solved, change))
    back = jax.jvp(lambda f: equation.exact().cross.T(f)[0], (f,), (df,))[1]
    return change._replace(psi=-equation.marginals.kept * back)


def adjoint_from(
    start: Solved, linear: Linearised, shift: Support, tol: Scalar, max_steps: int
) -> tuple[Solved, Scalar]:
    """`adjoint` from an earlier one, with no derivative, and its relative residual."""
    equation, solved = linear.equation, linear.solved
    scale = residual_weights(
        jnp.pad(shift, (0, solved.psi.size + solved.own.size)), _Shifted(equation, solved).log_units(), False
    )

    def packed(psi: Array, own: Array) -> Vector:
        return jnp.where(equation.active(), scale * equation.join(psi, own), 0)

    def step(x: Vector, fed: Array) -> tuple[Vector, Solved]:
        psi, change = linear.step(*equation.split(x / scale), jnp.where(fed, shift, 0))
        return packed(psi, change.own), change._replace(psi=psi)

    # The tolerance is relative to the start too. A bin that has filled since can make that far too large.
    x = packed(start.psi, start.own)
    (_, change), residual = gmres(step, (jnp.where(jnp.abs(x) < LARGEST_START, x, 0), start), tol, max_steps)
    return change, residual


def differentiable(equation: Barycentric, solved: Solved, options: Implicit) -> Solved:
    """The whole solution, as a function of the equation's parameters."""
    z = implicit(equation, equation.join(*solved[:2]), options=options)
    return equation.step(*equation.split(z), equation.exact(), refine=False).solved


def kernel_moves(tangent: Barycentric) -> bool:
    """Whether a derivative takes a pass over the pairs. In balanced measures and weights it takes none."""
    others = replace(tangent, problem=replace(tangent.problem, measures=None, weights=None))
    return tangent.problem.relaxed is not None or bool(jax.tree.leaves(others))


@custom_jvp
def masses(equation: Barycentric, solved: Solved, *, options: Implicit) -> Support:
    """The barycenter, as a function of the equation's parameters."""
    return exp(solved.log_masses)


@masses.def_jvp
def _masses_jvp(primals: Any, tangents: Any, *, options: Implicit) -> tuple[Support, Support]:
    (held, found), moved = primals, tangents[0]
    # This only attaches derivatives, which makes the rule differentiable in turn.
    solved = with_derivatives(found, primals, fn=lambda point: differentiable(point[0], point[1], options))
    solved, mu = held.everywhere(solved), exp(solved.log_masses)

    def gradient(equation: Barycentric) -> Solved:
        """Its tangent, times the adjoint, is the loss's."""
        if kernel_moves(moved):
            return jax.grad(lambda x: -equation.objective(held, x.psi, x.own, logits=x.log_masses))(solved)
        psi = -held.weights[:, None] * equation.problem.measures
        log_masses = mu * dot(equation.weights, held.marginals.centred(solved.sums, mu))
        return Solved(psi, jnp.zeros_like(solved.own), jnp.zeros_like(solved.sums), log_masses)

    response = jax.linear_transpose(lambda shift: adjoint(held, solved, shift, options), mu)
    return masses(held, found, options=options), response(tangent_of(gradient, held, moved))[0]


def objective(equation: Barycentric, held: Barycentric, z: Vector) -> Scalar:
    """A function with the value's first derivatives."""
    return equation.value(held.epsilon / equation.epsilon * equation.objective(held, *held.split(z)))
