"""The step of the scaling d, within each step of the potentials."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.gibbs import Estimate
from ot_jax.backends.shifted import Shifted
from ot_jax.core.arrays import dot, finite_or_zero, round_off, tiny
from ot_jax.core.elementary import capped_exp, exp, highest, log_sum_exp
from ot_jax.core.fusion import totals
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import backend_of
from ot_jax.solvers.barycenters.equation import SUM_NOISE, Barycentric, Outer, Own, Support
from ot_jax.solvers.barycenters.sums import Sums

# The updates of d in a step, and their order nu. It is the slow mode, and each costs a 2K-th of the rest.
# A lower order is faster on the rough modes, but magnifies round-off more.
REFINING, FOR_TANGENTS = (10, 1.5), (12, 1.0)


def _floor(own: Own) -> float:
    return 0.5 * math.log(tiny(own))


class DebiasedStep(Barycentric):
    support: Geometry
    offsets: Own | None  # the least costs in its rows and columns, unless it is known to be a distance
    smoothing: float = eqx.field(static=True)

    @property
    def sides(self) -> int:
        return 1 if self.offsets is None else 2

    def bias(self) -> Support | float:
        return 0.0 if self.offsets is None else self.offsets.mean(0)

    def own_start(self) -> Own:
        return jnp.zeros((self.sides, self.support.shape[0]), self.epsilon.dtype)

    def own_backend(self) -> Backend:
        """Without the offsets, d is of the order of the masses at any temperature."""
        backend = backend_of(self.support)
        return backend if self.offsets is None else Shifted(backend, -self.offsets[0], -self.offsets[1])

    def first_potentials(self) -> Array:
        # The paper starts from scalings of 1 on the barycenter's side.
        ones = jnp.zeros((len(self.problem.weights), self.support.shape[0]), self.epsilon.dtype)
        return -finite_or_zero(self.exact().cross.T(ones)[0])

    def own_sums(self, own: Own, sums: Sums | None, masses: Support) -> Estimate:
        """log K d, for each side."""
        assert sums is not None
        if self.sides == 1:
            return sums.under(masses, own)[0]
        sides = sums.under(masses, own[1:])[0], sums.T.under(masses, own[:1])[0]
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *sides)

    def logits(self, mixed: Support, own: Own) -> Support:
        return (own.mean(0) + mixed) / (1 + self.smoothing)

    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> Scalar:
        # V(mu, mu) / 2 = epsilon <mu, log d - log mu>, once d K d has mass 1.
        mu, logs = exp(log_masses), finite_or_zero(log_masses)
        log_total = log_sum_exp(own[0] + self.own_sums(own, sums, mu)[0][0])
        entropy = dot(mu, logs) + math.log(len(mu))
        return dot(mu, logs - own.mean(0)) + log_total / 2 + self.smoothing * entropy

    def revived(self, own: Own) -> Own:
        # The floor lets a region that was empty fill again in a few steps.
        return jnp.maximum(own, _floor(own)) if self.smoothing else own

    def settled(self, own: Own, log_masses: Support, residual: Own, held: Array) -> tuple[Own, Support]:
        """A light point that was held up adds nothing to K d, so its equation is linear."""
        if not self.smoothing:
            return own, log_masses
        held, fall = held & (log_masses < _floor(own) / 2), self._fall(own, log_masses, residual)
        fall -= lax.stop_gradient(jnp.maximum(fall, 0))
        return jnp.where(held, own + fall + residual, own), jnp.where(held, log_masses + fall, log_masses)

    def _fall(self, own: Own, log_masses: Support, residual: Own) -> Support:
        return residual.mean(0) / self.smoothing

    def _improved(
        self, mixed: Support, log_masses: Support, before: Own, sums: Sums | None
    ) -> tuple[Support, Own, Estimate]:
        """log mu and log d after a refinement, and the sums of d."""
        mixed = (1 + self.smoothing) * log_masses - before.mean(0)  # with the constant that normalises mu
        own, (log_Kd, underflow) = self._refined(mixed, exp(log_masses), before, sums)
        log_masses += (own - before).mean(0) / (1 + self.smoothing)
        log_total = log_sum_exp(log_masses)
        return log_masses - log_total, own - log_total / 2, (log_Kd - log_total / 2, underflow)

    def _refined(self, mixed: Support, mu: Support, log_d: Own, sums: Sums | None) -> tuple[Own, Estimate]:
        """A log d that nearly meets both conditions, and its sums."""

        def repeat(carry: tuple[Own, Own, Any], factors: Array) -> tuple[tuple[Own, Own, Any], None]:
            (log_d, velocity, _), (rate, momentum) = carry, factors
            estimate, logits = self.own_sums(log_d, sums, mu), self.logits(mixed, log_d)
            residual = self.paced(logits, log_d, jnp.maximum(logits - log_d - estimate[0], -1e4))
            near = jnp.clip(residual, -1, 1)  # beyond that, a long step would overshoot
            velocity = (
                rate * near + jnp.minimum(rate, 1) * (residual - near) + momentum * jnp.clip(velocity, -1, 1)
            )
            return (jnp.where(rate > 0, self.revived(log_d + velocity), log_d), velocity, estimate), None

        # The last repeat only takes the sums.
        factors = jnp.pad(self._factors(*REFINING), ((0, 1), (0, 0)))
        return lax.scan(repeat, (log_d, log_d, (log_d, log_d)), factors)[0][::2]

    def _rate(self) -> Array:
        """The paper's half step suits any cost. A symmetric one allows a full step."""
        symmetric = self.sides == 1 or self.own_backend().costs.looks_symmetric()
        return jnp.where(self.smoothing > 0 and symmetric, 1, 0.5).astype(self.epsilon.dtype)

    def entropy_weight(self) -> float:
        return self.smoothing

    def relaxation(self) -> Array:
        return self._factors(*FOR_TANGENTS)

    def _factors(self, repeats: int, nu: float) -> Array:
        """The rates and momenta of Brakhage's nu-method, an acceleration for deconvolution.

        Unlike Chebyshev's, it is most accurate on the smooth modes, which the potentials feel.
        """
        factors = [((4 * nu + 2) / (4 * nu + 1), 0.0)]
        for k in range(2, repeats + 1):
            common = (2 * k + 2 * nu - 1) / ((k + 2 * nu - 1) * (2 * k + 4 * nu - 1))
            factors.append((4 * (k + nu - 1) * common, (k - 1) * (2 * k - 3) / (2 * k + 2 * nu - 3) * common))
        largest = 2 - 1 / (1 + self.smoothing)  # of the eigenvalues, which the method needs to be at most 1
        return jnp.array(factors, self.epsilon.dtype).at[:, 0].multiply(self._rate() / largest)

    def outer(self, mixed: Support, log_masses: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        marginals = self.marginals
        if refine and self.smoothing:
            log_masses, own, (log_Kd, underflow) = self._improved(mixed, log_masses, own, sums)
        else:
            log_Kd, underflow = self.own_sums(own, sums, marginals.shares(log_masses))
        mu, residual = exp(log_masses), jnp.maximum(log_masses - own - log_Kd, -1e4)  # log(mu / d K d)
        if self.smoothing:  # the refinement magnifies the round-off of a constant
            residual = marginals.centred(residual, mu)
        if self.sides == 2:  # the two scalings trade a constant
            half = (own[0] - own[1]) / 2
            own += jnp.array([[1], [-1]], own.dtype) * (marginals.centred(half, mu) - half)
        error, lost = self._error(*lax.stop_gradient((mixed, log_masses, own, residual, underflow)))
        found, updated = (
            self.settled(own, log_masses, residual, own.min(0) < _floor(own) + 1),
            self.revived(own + self._rate() * self.paced(log_masses, own, residual)),
        )
        return Outer(log_masses if refine else found[1], found, updated, error, lost)

    def _error(
        self, mixed: Support, log_masses: Support, own: Own, residual: Own, underflow: Own
    ) -> tuple[Scalar, Scalar]:
        """How far mu may be from its limit, and the mass that rests on lost terms."""
        mu, size = exp(log_masses), jnp.abs(residual)
        if self.smoothing:
            # A wide kernel attains the bound in `magnification`, so what is not round-off counts for more.
            rounding = round_off(mu) * (SUM_NOISE + 2 * (jnp.abs(mixed) + jnp.abs(own)))
            size += 1.5 * jnp.maximum(size - rounding, 0)
        change, lost = totals(mu * size.max(0), mu * underflow.max(0))
        if not self.smoothing:
            return self.sparse_error(change, residual), lost
        # A point with next to no mass may yet take some: up to exp(residual / smoothing) times its own.
        growth = jnp.maximum(residual, 0)
        reachable = capped_exp(log_masses + growth / self.smoothing, 0)
        change += self.smoothing * highest(jnp.minimum(reachable - mu, growth))
        return self.magnification() * change, lost

    def magnification(self) -> float | Scalar:
        """A residual r can leave mu as far as r / smoothing from its limit. Round-off counts a tenth."""
        return max(1.0, 0.1 / self.smoothing) if self.smoothing else 1.0
