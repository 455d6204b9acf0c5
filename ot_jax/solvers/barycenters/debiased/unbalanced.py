"""The step of the scaling d, with rho. For S = log K d, the optimality conditions are

    mu = d exp((1 - c) S)          price(S) + smoothing log(mu / uniform) = sum_k w_k price(L_k)

The smoothing is that of the reduced problem, so the barycenter does not depend on the unit of mass.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Scalar

from ot_jax.backends.gibbs import Estimate
from ot_jax.core.arrays import dot
from ot_jax.core.derivatives import second_derivative
from ot_jax.core.elementary import exp, expm1, log1p, log_softmax
from ot_jax.solvers.barycenters.debiased.step import DebiasedStep
from ot_jax.solvers.barycenters.equation import Own, Solved, Support
from ot_jax.solvers.barycenters.sums import Sums
from ot_jax.solvers.barycenters.unbalanced import Unbalanced
from ot_jax.solvers.entropic.penalty import berg_response, log_mean_exp


class UnbalancedStep(Unbalanced, DebiasedStep):
    def bias(self) -> float:
        return 0.0

    def own_sums(self, own: Own, sums: Sums | None, masses: Support) -> Estimate:
        log_Kd, underflow = super().own_sums(own, sums, masses)
        return self.marginals.kept * log_Kd + self.marginals.softness * self._offsets(), underflow

    def logits(self, mixed: Support, own: Own) -> Support:
        c, kept, log_d = self.marginals.softness, self.marginals.kept, self._log_scaling(own)
        mixed -= self.smoothing * (log_d + math.log(len(mixed)))
        return log_d + kept * berg_response(c * mixed, self.smoothing * kept) / c

    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> Scalar:
        mu, entropy = exp(log_masses), log_masses + math.log(len(log_masses)) - 1
        plan = exp(own[0] + super().own_sums(own, sums, mu)[0][0]).sum()
        each = self.marginals.kept * self._price(log_masses, own) - 1 + self.smoothing * entropy
        return dot(mu, each) + plan / 2 + self.smoothing

    def value(self, objective: Scalar) -> Scalar:
        relaxed = self.marginals
        constant = self.epsilon / 2 * dot(relaxed.given, relaxed.totals**2)
        return (
            relaxed.unit * (self.epsilon * relaxed.lift * objective + relaxed.mismatch(self.epsilon))
            + constant
        )

    def paced(self, log_masses: Support, own: Own, residual: Own) -> Own:
        """Of a change of d, the sums feel the share 1 - c. Where no plan reaches, mu does not follow it."""
        c, kept = self.marginals.softness, self.marginals.kept
        ratio, stiffness = jnp.maximum(1 + c * self._price(log_masses, own), 0), self.smoothing * kept
        pace = lax.stop_gradient(1 / (kept + stiffness / (ratio + stiffness)))
        return residual + (pace - 1) * residual.mean(0)

    def magnification(self) -> Scalar:
        return super().magnification() / self.marginals.kept

    def curvature(self, solved: Solved, first: Solved, second: Solved) -> Support:
        return second_derivative(lambda x: self._price(x.log_masses, x.own), solved, first, second)

    def _offsets(self) -> Own | float:
        return 0.0 if self.offsets is None else self.offsets / self.epsilon

    def _log_scaling(self, own: Own) -> Support:
        """log d. Two sides have the mean price of this one."""
        if self.sides == 1:
            return own[0]
        (first, second), rate = own + self._offsets(), self.marginals.softness / self.marginals.kept
        gap = jnp.abs(first - second)
        return (first + second - gap) / 2 - log1p(expm1(-rate * gap) / 2) / rate

    def _price(self, log_masses: Support, own: Own) -> Support:
        """That of the S which would give these masses."""
        return self.marginals.price((log_masses - self._log_scaling(own)) / self.marginals.kept)

    def _fall(self, own: Own, log_masses: Support, residual: Own) -> Support:
        return (self._price(log_masses, own) - self._price(log_masses, own + residual)) / self.smoothing

    def _improved(
        self, mixed: Support, log_masses: Support, before: Own, sums: Sums | None
    ) -> tuple[Support, Own, Estimate]:
        shares, c, kept = self.marginals.shares(log_masses), self.marginals.softness, self.marginals.kept
        if self.sides == 2:
            # The refinement hardly feels a constant that passes between the scalings. Newton's step takes it,
            # towards equal masses on both sides. The variance is the reaction of mu.
            log_ratios = c / kept * (log_masses - before - self._offsets())
            means, gap = log_mean_exp(log_ratios, shares), (log_ratios[0] - log_ratios[1]) / 2
            variance = lax.stop_gradient(dot(shares, (gap - dot(shares, gap)) ** 2))
            before += (kept * (means - means[::-1]) / (2 * (c + variance)))[:, None]
        own, estimate = self._refined(mixed, shares, before, sums)
        return self.logits(mixed, own), own, estimate

    def _error(
        self, mixed: Support, log_masses: Support, own: Own, residual: Own, underflow: Own
    ) -> tuple[Scalar, Scalar]:
        """A constant residual is an error of the mass, which nothing magnifies."""
        log_shares = log_softmax(log_masses)
        means = dot(residual, exp(log_shares))
        error, lost = super()._error(mixed, log_shares, own, residual - means[:, None], underflow)
        return error + jnp.abs(means).max() / self.marginals.kept, lost
