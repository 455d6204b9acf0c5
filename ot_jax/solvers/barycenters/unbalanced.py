"""What the equations of unbalanced barycenters share, in the reduced form that `marginals` derives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, finite_or_zero
from ot_jax.core.elementary import capped_exp, exp
from ot_jax.solvers.barycenters.equation import Barycentric, Own, Potentials, Solved, Step, Support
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

    def dual(self, psi: Potentials, own: Own, shift: Support | float = 0.0) -> Scalar:
        mixed = self._mixed(psi) + shift
        return self._priced(self.logits(mixed, own), own, mixed)

    def saddle(self, solved: Solved, held: Barycentric) -> Scalar:
        """`objective`, with the masses as unknowns of their own."""
        measures, rate = held.problem.measures, held.epsilon / self.epsilon
        mixed = self.with_problem(measures=measures)._mixed(rate * solved.psi)
        priced = self._priced(solved.log_masses, solved.own, mixed)
        return (self.gain(rate * solved.psi, measures) + priced) / rate

    def everywhere(self, solved: Solved) -> Solved:
        """With potentials that are accurate in light bins too, where they scale the gradient."""
        back = self.exact().cross.T(self.sent(solved.log_masses, solved.sums))[0]
        return solved._replace(psi=-self.marginals.kept * finite_or_zero(back))

    def _mixed(self, psi: Potentials) -> Support:
        return self.mix(self.exact().cross(psi, self.problem.measures)[0])

    def _priced(self, log_masses: Support, own: Own, mixed: Support) -> Scalar:
        return self.penalty(log_masses, own, self.exact().own) - dot(exp(log_masses), mixed)
