"""The derivative of a barycenter's solution.

The parameters push on each line of the step, at the solution. Those pushes are the sources of the linearised
step, whose fixed point is the solution's tangent. A line that none of them enters costs nothing.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import finite_or_zero, row_sums
from ot_jax.core.derivatives import custom_jvp
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import Implicit, solve_linearised
from ot_jax.solvers.barycenters.equation import Barycentric, Solved
from ot_jax.solvers.barycenters.tangent import Linearised, Sources


def _homogeneous(linear: Linearised, z: Vector) -> Vector:
    return linear.step(z, Sources())[0]


class _Homogeneous(Equation):
    """The linearised step, with no source."""

    equation: Barycentric
    solved: Solved

    linear: ClassVar[bool] = True
    passable: ClassVar[float] = Barycentric.passable

    def exact(self) -> Linearised:
        return Linearised(self.equation, self.equation.exact(), self.solved)

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        return _homogeneous(self.exact(), z), jnp.zeros_like(z[0])

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        linear = Linearised(self.equation, self.equation.fast(self.equation.epsilon, wide=False), self.solved)
        return jax.tree_util.Partial(_homogeneous, linear)

    def precision(self) -> Scalar:
        return self.equation.precision()

    def active(self) -> Array:
        equation = self.equation
        return equation.join(equation.problem.measures > 0, jnp.ones(equation.own_start().shape, bool))

    def workspace(self) -> int:
        return self.equation.workspace()

    def shared(self, batched: Any) -> int:
        return self.equation.shared(batched.equation)


@custom_jvp
def differentiable(equation: Barycentric, solved: Solved, *, options: Implicit) -> Solved:
    """The solution, as a differentiable function of the equation's parameters."""
    return solved


@differentiable.def_jvp
def _differentiable_jvp(primals: Any, tangents: Any, *, options: Implicit) -> tuple[Solved, Solved]:
    equation, solved = primals[0], differentiable(*primals, options=options)  # which gives the higher orders
    (psi, own), system = equation.split(solved.z), _Homogeneous(equation, solved)

    def lines(equation: Barycentric) -> tuple[Array, ...]:
        workspace, nu = equation.exact(), equation.problem.measures
        outer = equation.outer(equation.mixed(solved), own, workspace.own, refine=False)
        rows, columns = workspace.cross(psi, nu)[0], workspace.cross.T(solved.log_masses - solved.sums)[0]
        return (
            finite_or_zero(rows),
            outer.log_masses,
            outer.updated,
            -finite_or_zero(columns),
            row_sums(nu * psi),
        )

    pushes = eqx.filter_jvp(lines, (equation,), (tangents[0],))[1]
    sums, log_masses, of_own, of_psi, mean = (0.0 if push is None else push for push in pushes)
    sources = Sources(sums=sums, log_masses=log_masses, own=of_own, psi=of_psi, mean=mean)
    linear = system.exact()
    z = solve_linearised(system, jnp.zeros_like(solved.z), linear.step(None, sources)[0], options)
    updated, tangent = linear.step(z, sources)
    # An empty bin's potential is read from the exact step, since its fast sum may have underflowed.
    return solved, Solved(jnp.where(system.active(), tangent.z, updated), tangent.sums, tangent.log_masses)
