"""The equation that gives an unbalanced solution on the line its derivatives.

At the optimum each corner of the path has no mass or no slack. As its mass m passes through 0 to the opposite
corner, its slack s crosses its range. Many points make that a fine staircase, whose treads a solution
within `tol` does not resolve. So each step is spread over the masses that the gap leaves uncertain:

    ds = -compliance dm        compliance = range / (2 width) where m < width, and s / m at a clear cut

As the gap closes, these become the exact conditions.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import round_off, tangent_only, tiny
from ot_jax.core.clouds import Parts
from ot_jax.core.derivatives import with_derivatives
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit
from ot_jax.solvers.entropic.penalty import bounded_exp
from ot_jax.solvers.line.dual import Sorted
from ot_jax.solvers.line.measures import Certified
from ot_jax.solvers.line.staircase import Staircase


class _Corners(Equation):
    """The unknowns are the changes of slack, which are 0 at the solution."""

    problem: Sorted
    potentials: Vector
    path: Staircase
    rate: Array  # compliance / (1 + compliance H), where H is about dm / ds
    firmness: Array  # rate H

    def solution(self, z: Vector) -> tuple[Parts, Array]:
        """The translated potentials, and the change of the cells' masses."""
        problem, path = self.problem, self.path
        moved = self.potentials + tangent_only(problem.vertex(path, problem.costs(path) - z))
        levels = [
            jnp.cumsum(w * bounded_exp(x))
            for w, x in zip(problem.masses, problem.log_ratios(moved), strict=True)
        ]
        return problem.translated(moved), tangent_only(path.widths(levels))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.firmness * z - self.rate * self.solution(z)[1], jnp.zeros_like(z[0])

    def precision(self) -> float:
        return round_off(self.rate) ** 0.5

    def active(self) -> Array:
        return self.rate > 0

    def workspace(self) -> int:
        return 16 * len(self.potentials)


def _rates(problem: Sorted, z: Vector, path: Staircase, gap: Scalar) -> tuple[Array, Array]:
    count, mass = len(problem.masses), path.masses.sum() + tiny(z) ** 0.5
    kappa, masses, slack = 2 * count / problem.price(), path.masses / mass, problem.slack(z, path)
    doubt = jnp.sqrt(gap / mass * kappa) / 2  # of a cumulative sum
    # Within the least mass of the points around it, two steps that pass each other make a corner of the path.
    least = jnp.stack(path.gather(problem.marginals(z))).min(0)
    width = jnp.minimum(doubt, jnp.minimum(jnp.roll(least, 1), jnp.roll(least, -1)) / max(count - 1, 1) ** 2)
    compliance = jnp.where(masses < width, problem.slack_range(path) / (2 * width + tiny(z) ** 0.5), 0)
    cut = path.corners() & (kappa * slack > jnp.maximum(4 * doubt, masses))
    compliance = jnp.where(cut, jnp.maximum(compliance, slack / (masses + tiny(z) ** 0.5)), compliance)
    level = jnp.cumsum(masses)
    H = kappa * (level * (1 - level) + 1e-3)
    compliance = jnp.minimum(compliance, round_off(z) ** -0.5 / H)  # neighbouring cuts are nearly redundant
    rate = compliance / (1 + compliance * H)
    return rate / mass, rate * H


def _moving(inputs: tuple[Sorted, Vector, Staircase, Scalar]) -> tuple[Parts, Array]:
    problem, z, path, _ = inputs
    exits = (
        jnp.searchsorted(i, jnp.arange(1, len(w))) - 1
        for i, w in zip(path.indices, problem.masses, strict=True)
    )
    equation = _Corners(problem, z, path._replace(exits=tuple(exits)), *_rates(*lax.stop_gradient(inputs)))
    return equation.solution(implicit(equation, jnp.zeros_like(equation.rate), options=Implicit()))


def attached(problem: Sorted, found: Certified) -> tuple[Parts, Array]:
    """The translated potentials and the plan's masses, with the derivatives of the optimum."""
    values = lax.stop_gradient(problem).translated(found.z), found.path.masses
    return with_derivatives(values, (problem, found.z, found.path, found.upper - found.lower), fn=_moving)
