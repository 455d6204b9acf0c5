"""What the equations of unbalanced barycenters share, in the reduced form that `marginals` derives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ot_jax.core.arrays import dot, finite_or_zero
from ot_jax.core.elementary import capped_exp
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.marginals import Relaxed
from ot_jax.solvers.entropic.penalty import log_mean_exp


class Unbalanced(Barycentric):
    """The barycenter's mass is free, so `logits` gives log mu itself."""

    @property
    def marginals(self) -> Relaxed:
        assert self.problem.relaxed is not None
        return self.problem.relaxed

    def translation(self, solved: Solved) -> Float[Array, "K 1"]:
        """Constants of mean zero move mass only as fast as the softness, so they get half of Newton's step.

        Their curvature also has the reaction of mu, which the variance bounds generously. Conjugate gradients
        do better without this step.
        """
        relaxed, nu, c = self.marginals, self.problem.measures, self.marginals.softness
        shares, weights = relaxed.shares(solved.log_masses), relaxed.wanted(nu, solved.psi)[1]
        sent = log_mean_exp(c * solved.sums, shares)
        surplus = log_mean_exp(-c / relaxed.kept * solved.psi, nu) - sent
        ratios = capped_exp(c * solved.sums - sent[:, None], 10)
        variance = dot((ratios - dot(weights, ratios)) ** 2, shares)
        curvature = lax.stop_gradient(2 * (c + c / relaxed.kept) + 8 * variance / self.damping)
        mean = dot(weights, surplus / curvature) / dot(weights, 1 / curvature)
        return ((surplus - mean) / curvature)[:, None]

    def shifts(self, sums: Float[Array, "K n"], mu: Support) -> Float[Array, "K n"]:
        w = self.problem.weights
        slope = jax.linearize(lambda w: self.with_problem(weights=w).blend(sums), w)[1]
        return jax.vmap(slope)(jnp.eye(len(w), dtype=w.dtype) - w)

    def everywhere(self, solved: Solved) -> Solved:
        # At a large rho the tolerance leaves the constants loose, and only the derivative in rho feels them.
        sums = solved.sums + 2 * lax.stop_gradient(self.translation(solved))
        back = self.exact().cross.T(self.sent(solved.log_masses, sums))[0]
        return solved._replace(psi=-self.marginals.kept * finite_or_zero(back), sums=sums)
