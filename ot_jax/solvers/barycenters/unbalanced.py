"""What the equations of unbalanced barycenters share, in the reduced form that `marginals` derives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ot_jax.core.arrays import dot, finite_or_zero
from ot_jax.core.elementary import capped_exp
from ot_jax.solvers.barycenters.equation import Barycentric, Potentials, Solved, Step, Support
from ot_jax.solvers.barycenters.marginals import Relaxed
from ot_jax.solvers.entropic.penalty import log_mean_exp


class Unbalanced(Barycentric):
    """The barycenter's mass is free, so `logits` gives log mu itself."""

    @property
    def marginals(self) -> Relaxed:
        assert self.problem.relaxed is not None
        return self.problem.relaxed

    def searched(self, psi: Potentials) -> Array:
        """A last column adds a constant to each potential."""
        return jnp.pad(psi, ((0, 0), (0, 1)))

    def potentials(self, searched: Array) -> Potentials:
        return searched[:, :-1] + searched[:, -1:]

    def ascent(self, psi: Potentials, step: Step) -> tuple[Array, Array]:
        weights, curvature = self._stiffness(step.solved)
        column = self.translation(step.solved), weights * curvature
        return jax.tree.map(lambda x, last: jnp.c_[x, last], super().ascent(psi, step), column)

    def translation(self, solved: Solved) -> Float[Array, "K 1"]:
        """Constants of mean zero move mass only as fast as the softness, so they get a step of their own."""
        relaxed, (weights, curvature) = self.marginals, self._stiffness(solved)
        wanted = log_mean_exp(-relaxed.softness / relaxed.kept * solved.psi, self.problem.measures)
        surplus = wanted - self._log_sent(solved)
        mean = dot(weights, surplus / curvature) / dot(weights, 1 / curvature)
        return ((surplus - mean) / curvature)[:, None]

    def _log_sent(self, solved: Solved) -> Float[Array, " K"]:
        """The plans' masses, over the barycenter's."""
        return log_mean_exp(self.marginals.softness * solved.sums, self.marginals.shares(solved.log_masses))

    def _stiffness(self, solved: Solved) -> tuple[Array, Array]:
        """The constants' weights, and a generous bound on their curvature. The variance is mu's reaction."""
        relaxed, c = self.marginals, self.marginals.softness
        weights = relaxed.wanted(self.problem.measures, solved.psi)[1]
        ratios = capped_exp(c * solved.sums - self._log_sent(solved)[:, None], 10)
        variance = dot((ratios - dot(weights, ratios)) ** 2, relaxed.shares(solved.log_masses))
        return lax.stop_gradient((weights, 2 * (c + c / relaxed.kept) + 8 * variance / self.damping))

    def shifts(self, sums: Float[Array, "K n"], mu: Support) -> Float[Array, "K n"]:
        w = self.problem.weights
        slope = jax.linearize(lambda w: self.with_problem(weights=w).blend(sums), w)[1]
        return jax.vmap(slope)(jnp.eye(len(w), dtype=w.dtype) - w)

    def everywhere(self, solved: Solved) -> Solved:
        back = self.exact().cross.T(self.sent(solved.log_masses, solved.sums))[0]
        return solved._replace(psi=-self.marginals.kept * finite_or_zero(back))
