"""Two measures on the line with penalties, and the blocks into which their optimal plan falls.

At the optimum each cell of the path has no mass or no slack. The empty ones are corners, and they cut the
path into blocks. Within a block the potentials are tight, and translated so that its two marginals have
one mass. Given the cuts this fixes the solution, which gives a Newton step.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.functions import absolute_power
from ot_jax.core.arrays import IN_BOUNDS, tiny
from ot_jax.core.clouds import Parts
from ot_jax.core.elementary import log
from ot_jax.iteration.equation import Vector
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.penalty import Penalty, bounded_exp
from ot_jax.solvers.line.dual import Sorted
from ot_jax.solvers.line.staircase import Staircase, integrate, peak_index, take

MOST_BLOCKS = 2**13  # to bound the memory. Any more count as one.


class LineTransport(Sorted):
    """Unbalanced transport between two sorted measures."""

    penalty: Penalty

    refines: ClassVar[bool] = True

    @property
    def weights(self) -> Pair:
        return self.masses[0], self.masses[1]

    def sides(self, z: Vector) -> Pair:
        f, g = self.split(z)
        return f, g

    def cost(self, *x: Array) -> Array:
        return absolute_power(x[0] - x[1], self.p)

    def translation(self, z: Vector) -> Scalar:
        return self.penalty.translation(self.sides(z), self.weights)

    def log_ratios(self, z: Vector) -> Parts:
        return self.penalty.log_ratios(self.sides(z), self.translation(z))

    def price(self) -> Scalar:
        return self.penalty.rho.min()

    def tilts(self, z: Vector) -> Parts:
        return (
            self.log_ratios(z)
            if self.penalty.berg
            else self.penalty.log_ratios(self.sides(z), jnp.zeros_like(z[0]))
        )

    def translated(self, z: Vector) -> Pair:
        return self.penalty.translated(self.sides(z), self.translation(z))

    def dual(self, z: Vector) -> Scalar:
        return self.penalty.payoff(self.translated(z), self.weights)

    def charge(self, marginals: Parts) -> Scalar:
        return self.penalty.charge((marginals[0], marginals[1]), self.weights)

    def blur(self, padding: Scalar) -> Scalar:
        return jnp.zeros_like(padding) if self.penalty.berg else super().blur(padding)

    def longest_step(self, z: Vector, direction: Vector) -> Scalar | float:
        if not self.penalty.berg:
            return 1.0
        # min f + min g + rho_a + rho_b must stay positive. It is concave, so its chord is a safe bound.
        shares = jnp.abs(self.penalty.shares)[::-1]
        here, there = (
            (shares * self.penalty.margins(self.sides(u), self.weights)).sum() for u in (z, z + direction)
        )
        return jnp.where(there > 0.1 * here, 1, 0.9 * here / (here - there))

    def refined(self, z: Vector, path: Staircase) -> Vector:
        """The optimum for the cuts that z suggests, made feasible."""
        costs, (cut, slack, owners) = self.costs(path), self._blocks(z, path)
        sides = self._gauged(path.potentials(costs - jnp.where(cut, slack, 0)), z, path)

        def newton(nu: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(lambda nu: _excess(nu, (self, sides, owners)), (nu,), (jnp.ones_like(nu),))
            return nu - jnp.where(slope > 0, value / slope, 0), None

        nu = jnp.full(min(len(cut) + 1, MOST_BLOCKS), self.translation(z))
        nu = lax.scan(newton, nu, length=3 if self.penalty.berg else 1)[0]
        slack = costs - sum(path.gather(self._by_blocks(sides, nu, owners)))
        sides = path.potentials(costs - jnp.where(cut, jnp.clip(slack, 0, self.slack_range(path)), 0))
        trial = jnp.concatenate(self._gauged(sides, z, path))
        return z + self.longest_step(z, trial - z) * (trial - z)

    def _gauged(self, sides: Parts, z: Vector, path: Staircase) -> Parts:
        """Translated to agree with z in the heaviest cell."""
        row = path.indices[0][peak_index(path.masses)]
        return sides[0] + (z[row] - sides[0][row]), sides[1] - (z[row] - sides[0][row])

    def _blocks(self, z: Vector, path: Staircase) -> tuple[Array, Array, list[Array]]:
        """Which cells are cuts, every cell's slack, and each point's block."""
        slack = self.slack(z, path)
        cut = path.corners() & (path.masses < slack * self.penalty.kappa.sum())
        # A cut opens the next block, so a point belongs to the block of its first cell.
        passed = integrate(cut.astype(z.dtype), jnp.int32(0))
        firsts = (take(passed, jnp.append(1, exits + 2)) for exits in path.exits)
        return cut, slack, [jnp.minimum(count, MOST_BLOCKS - 1).astype(jnp.int32) for count in firsts]

    def _by_blocks(self, sides: Any, nu: Array, owners: list[Array]) -> Pair:
        f, g = (self.penalty.translated((u, u), take(nu, owners[k]))[k] for k, u in enumerate(sides))
        return f, g

    def _marginals(self, sides: Any, nu: Array, owners: list[Array]) -> list[Array]:
        return [
            self.masses[k] * bounded_exp(self.penalty.log_ratio(k, u, take(nu, owners[k])))
            for k, u in enumerate(sides)
        ]


def _excess(nu: Array, parameters: tuple[LineTransport, Any, list[Array]]) -> Array:
    """For each block, the logarithm of its second marginal's mass over its first's."""
    problem, sides, owners = parameters
    marginals = problem._marginals(sides, nu, owners)
    first, second = (
        jnp.zeros_like(nu).at[owner].add(w, **IN_BOUNDS) for owner, w in zip(owners, marginals, strict=True)
    )
    live = jnp.minimum(first, second) > tiny(nu) ** 0.4
    return log(jnp.where(live, second, 1)) - log(jnp.where(live, first, 1))
