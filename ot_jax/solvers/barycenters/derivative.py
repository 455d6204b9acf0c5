"""The derivatives of a barycenter's solution.

A loss of the masses takes one linear solve, for its adjoint: the solution's response to a shift of the mixed
sums by the loss's gradient. Second derivatives commute, so the loss's gradient in a parameter is the change
that this response makes in the objective's gradient in that parameter. Forward mode is the transpose of this.
Nothing is divided by a mass, so it holds in light and empty bins too.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from ot_jax.core.arrays import dot
from ot_jax.core.derivatives import custom_jvp, tangent_of, with_derivatives
from ot_jax.core.elementary import exp
from ot_jax.iteration.equation import LinearStep, System, Vector
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit, respond
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.tangent import Linearised


class _Shifted(System):
    """The linearised step, whose source is a shift and whose output is the tangents of L and log mu."""

    equation: Barycentric
    solved: Solved

    passable: ClassVar[float] = Barycentric.passable

    def linear(self, z: Vector, fast: bool) -> LinearStep:
        equation = self.equation
        linear = Linearised(equation, equation.for_tangents() if fast else equation.exact(), self.solved)

        def step(x: Vector, shift: Support) -> tuple[Vector, PyTree]:
            psi, change = linear.step(*equation.split(x), shift)
            return equation.join(jnp.where(equation.problem.measures > 0, psi, 0), change.own), change[2:]

        return step

    def log_units(self) -> tuple[Support, Vector, PyTree]:
        equation, mu = self.equation, exp(self.solved.log_masses)
        unknowns = equation.join(equation.metric(), jnp.broadcast_to(mu, self.solved.own.shape))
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
    f, df = (x.log_masses - x.sums for x in (solved, change))
    return change._replace(psi=-jax.jvp(lambda f: equation.exact().cross.T(f)[0], (f,), (df,))[1])


def differentiable(equation: Barycentric, solved: Solved, options: Implicit) -> Solved:
    """The whole solution, as a function of the equation's parameters."""
    z = implicit(equation, equation.join(*solved[:2]), options=options)
    return equation.step(*equation.split(z), equation.exact(), refine=False).solved


def kernel_moves(tangent: Barycentric) -> bool:
    """Whether the cost, epsilon or the method's numbers have tangents, which take a pass over the pairs."""
    return bool(jax.tree.leaves(tangent.at(None, None)))  # type: ignore[arg-type]


@custom_jvp
def masses(equation: Barycentric, solved: Solved, *, options: Implicit) -> Support:
    """The barycenter, as a function of the equation's parameters."""
    return exp(solved.log_masses)


@masses.def_jvp
def _masses_jvp(primals: Any, tangents: Any, *, options: Implicit) -> tuple[Support, Support]:
    (held, found), moved = primals, tangents[0]
    # This only attaches derivatives, which makes the rule differentiable in turn.
    solved = with_derivatives(found, primals, fn=lambda point: differentiable(point[0], point[1], options))
    mu, nu, w = exp(solved.log_masses), held.problem.measures, held.weights

    def response(shift: Support) -> tuple[Solved, Support]:
        return adjoint(held, solved, shift, options), shift

    def gradient(equation: Barycentric) -> tuple[Solved, Support]:
        """Of minus the objective, in what the response changes, without the terms that nothing moves."""
        psi, own, shift = jax.tree.map(jnp.zeros_like, (solved.psi, solved.own, mu))
        if kernel_moves(moved):
            psi, own, shift = jax.grad(equation.at(nu, w).dual, (0, 1, 2))(solved.psi, solved.own, shift)
        mixed = dot(equation.weights, solved.sums - dot(solved.sums, mu)[:, None])
        psi += w[:, None] * equation.problem.measures
        return Solved(-psi, -own, jnp.zeros_like(solved.sums), mu * mixed), -shift

    forces = tangent_of(gradient, held, moved)
    return masses(held, found, options=options), jax.linear_transpose(response, mu)(forces)[0]


def objective(equation: Barycentric, held: Barycentric, z: Vector) -> Scalar:
    """A function with the value's first derivatives. The potentials are held in the cost's units."""
    psi, own = held.split(z)
    psi, kernel = (
        psi * (held.epsilon / equation.epsilon),
        equation.at(held.problem.measures, equation.weights),
    )
    return equation.epsilon * (equation.gain(psi) + kernel.dual(psi, own))
