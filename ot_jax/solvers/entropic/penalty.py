"""The penalties on the marginals of unbalanced transport, in a form that holds as rho goes to infinity.

A side with potential f adds <a, U(f)> to the dual, and has the marginal a U'(f). With kappa = 1 / rho,

    KL:    U(f) = rho (1 - exp(-kappa f))        log U' = -kappa f
    Berg:  U(f) = rho log(1 + kappa f)           log U' = -log(1 + kappa f)

The plan is the same for (f + lambda, g - lambda), and the best lambda can be as large as rho. So solvers
keep centred potentials, and apart from them the translation nu = (kappa_a + kappa_b) lambda, of order 1.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import as_array, as_scalar, log_weights, round_off, tiny
from ot_jax.core.derivatives import custom_jvp
from ot_jax.core.elementary import exp, expm1, log, log1p, softmax
from ot_jax.core.faults import Faults, fault
from ot_jax.core.fusion import side_by_side
from ot_jax.iteration.roots import find_root, moving_root
from ot_jax.solvers.entropic.marginal import Marginal, Pair

PENALTIES = ("kl", "berg")


def is_berg(penalty: Any) -> bool:
    if penalty not in PENALTIES:
        raise ValueError(f"`penalty` must be one of {PENALTIES}, got {penalty!r}.")
    return penalty == "berg"


def log_mean_exp(x: Array, weights: Array) -> Array:
    """log of the weighted mean of exp x along the last axis, with its relative accuracy where x is small."""
    mass = weights.sum(-1)
    w, held = lax.stop_gradient((weights / mass[..., None], x))
    top, most = jnp.stack([held + log_weights(w), jnp.where(w > 0, held, -jnp.inf)]).max(-1)
    total, mean = jnp.stack([exp(held + log_weights(w) - top[..., None]), w * held]).sum(-1)
    rough = jnp.clip(top + log(total), mean, most)
    terms = expm1(jnp.minimum(x - rough[..., None], -0.9 * math.log(tiny(x))))
    return rough + log1p((weights * terms).sum(-1) / mass)


def bounded_exp(x: Array) -> Array:
    """The cap binds only at zero weights, whose potentials nothing restrains."""
    return exp(jnp.minimum(x, -0.8 * math.log(tiny(x))))


def utility(f: Array, kappa: Scalar, berg: bool = False) -> Array:
    """U(f). A series keeps its derivative in kappa accurate."""
    x = kappa * f
    small = jnp.abs(x) < round_off(x) ** (1 / 8)
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = jnp.zeros_like(x)
    for k in range(10, 0, -1):
        series = (1 / k if berg else 1 / math.factorial(k)) - near * series
    closed = log(jnp.maximum(1 + far, tiny(x))) if berg else 1 - bounded_exp(-far)
    return f * jnp.where(small, series, closed / far)


def divergence(p: Array, w: Array, berg: bool = False) -> Scalar:
    """KL(p | w), or KL(w | p) for Berg's penalty. Empty points are left out."""
    near = jnp.abs(p - w) < w / 2
    excess = jnp.where(near, (p - w) / w, 0)
    logs = jnp.where(near, log1p(excess), log(p) - log(w))
    terms = (p - w) - w * logs if berg else jnp.where(p > 0, p * logs, 0) - (p - w)
    # Those terms cancel near w, where a series does not.
    series = jnp.zeros_like(excess)
    for k in range(10, 1, -1):
        series = 1 / (k if berg else k * (k - 1)) - excess * series
    small = near & (jnp.abs(excess) < round_off(w) ** (1 / 9))
    return jnp.where(w > 0, jnp.where(small, w * excess**2 * series, terms), 0).sum()


@custom_jvp
def berg_response(y: Array, c: Scalar) -> Array:
    """The t at which exp(t) - 1 + c t is y.

    It is log(c W(exp z)), for z = (y + 1) / c - log c. Winitzki's formula (2003) gives Lambert's W within 2%.
    The function is convex, so Newton's method descends from any upper bound.
    """
    c = jnp.maximum(c, tiny(c) ** 0.5)
    z = (y + 1) / c - log(c)
    softplus = jnp.maximum(z, 0) + log1p(exp(-jnp.abs(jnp.maximum(z, -20))))
    lambert = softplus * (1 - log1p(softplus) / (2 + softplus))
    t = jnp.minimum(log(c * lambert) + 0.02, jnp.minimum(y / (1 + c), (y + 1) / c))
    for _ in range(2 if y.dtype == jnp.float32 else 4):
        grown = expm1(t)
        t -= (grown + c * t - y) / (grown + 1 + c)
    return t


@berg_response.def_jvp
def _berg_response_jvp(primals: Pair, tangents: Any) -> Pair:
    t, (dy, dc) = berg_response(*primals), (0 if x is None else x for x in tangents)
    return t, (dy - t * dc) / (exp(t) + primals[1] + tiny(t) ** 0.5)


class Penalty(Marginal):
    """The penalties of the two sides."""

    rho: Float[Array, " 2"]
    berg: bool = eqx.field(static=True)

    @staticmethod
    def checked(rho: Any, penalty: Any, dtype: DTypeLike) -> "Penalty | None":
        berg = is_berg(penalty)
        if rho is None:
            return None
        if isinstance(rho, tuple | list):
            sides = [as_scalar("rho", np.inf if side is None else side, dtype) for side in rho]
        elif isinstance(rho, str | bool) or as_array("rho", rho).ndim == 0:
            sides = [as_scalar("rho", rho, dtype)] * 2
        else:
            sides = [as_scalar("rho", side, dtype) for side in rho]
        if len(sides) != 2:
            raise ValueError(
                f"`rho` must be None, a number or a pair; got {len(sides)} numbers. Use jax.vmap for a batch."
            )
        return Penalty(jnp.stack(sides), berg)

    @property
    def kappa(self) -> Array:
        return 1 / self.rho

    @property
    def hard(self) -> Array:
        """Whether both sides are constraints."""
        return self.kappa.sum() == 0

    @property
    def shares(self) -> Array:
        """Each side's exponent is kappa f + share nu."""
        signs = np.array([1, -1], self.rho.dtype)
        return signs * jnp.where(self.hard, 0.5, self.kappa / jnp.where(self.hard, 1, self.kappa.sum()))

    def faults(self) -> Faults:
        return fault(~(self.rho > 0).all(), "`rho` must be positive. Use inf for a hard constraint.")

    def log_ratio(self, side: int, f: Array, nu: Scalar) -> Array:
        """log U' of the translated potential."""
        x = self.kappa[side] * f + self.shares[side] * nu
        return -log1p(jnp.maximum(x, round_off(x) - 1)) if self.berg else -x

    def respond(self, side: int, softmin: Array, multiplier: Scalar, epsilon: Scalar) -> Pair:
        # A point with no allowed partner loses all its mass, at a finite potential.
        rho = self.rho[side]
        far = -math.log(tiny(rho)) * jnp.where(rho < jnp.inf, rho + epsilon, 0)
        softmin = jnp.where(softmin == jnp.inf, lax.stop_gradient(far), softmin)
        y, c = self.kappa[side] * softmin + self.shares[side] * multiplier, epsilon * self.kappa[side]
        log_ratio = -berg_response(y, c) if self.berg else -y / (1 + c)
        return softmin + epsilon * log_ratio, log_ratio

    def log_scale(self, softmin: Array, w: Array, nu: Scalar, epsilon: Scalar) -> Scalar | float:
        if self.berg:  # its ratios fall only as the reciprocal of the cost
            return 0.0
        top = lax.stop_gradient(self.respond(0, jnp.where(w > 0, softmin, jnp.inf).min(), nu, epsilon)[1])
        return jnp.where(jnp.abs(top) > 20, top, 0)

    def stiffness(self) -> Scalar:
        return self.rho[1]

    def stranded(self, isolated: Pair, weights: Pair) -> Array:
        bound = (self.kappa == 0) | self.berg
        return super().stranded((isolated[0] & bound[0], isolated[1] & bound[1]), weights)

    def imbalance(self, log_ratios: Pair, weights: Pair) -> Scalar:
        """The logarithm of the first marginal's mass over the second's."""
        both = side_by_side(*weights)
        masses, means = both.sum(-1), log_mean_exp(side_by_side(*log_ratios), both)
        return log(masses[0] / masses[1]) + (means[0] - means[1])

    def translation(self, potentials: Pair, weights: Pair) -> Scalar:
        """The nu that gives both marginals one mass."""
        if not self.berg:
            return self.imbalance(self.log_ratios(potentials, jnp.zeros_like(self.rho[0])), weights)

        def excess(nu: Scalar, parameters: tuple["Penalty", Pair, Pair]) -> Scalar:
            penalty, potentials, (a, b) = parameters
            x, y = penalty.log_ratios(potentials, nu)
            return 1 / (a * exp(x)).sum() - 1 / (b * exp(y)).sum()  # nearly linear in nu

        low, high = -self.margins(potentials, weights) / jnp.where(
            self.shares == 0, np.array([0.0, -0.0], self.rho.dtype), self.shares
        )
        start = jnp.where(jnp.isfinite(high - low), (low + high) / 2, jnp.clip(0, low + 1, high - 1))
        parameters = self, potentials, weights
        nu = find_root(
            excess, parameters, start, low, high, atol=4 * round_off(start), rtol=4 * round_off(start)
        )
        return moving_root(excess, parameters, nu)

    def margins(self, potentials: Pair, weights: Pair) -> Array:
        """The least 1 + kappa f of each side, which Berg's penalty needs a translation to make positive."""
        return 1 + self.kappa * jnp.stack(
            [jnp.where(w > 0, f, jnp.inf).min() for f, w in zip(potentials, weights, strict=True)]
        )

    def log_ratios(self, potentials: Pair, nu: Scalar) -> Pair:
        return self.log_ratio(0, potentials[0], nu), self.log_ratio(1, potentials[1], nu)

    def translated(self, potentials: Pair, nu: Scalar) -> Pair:
        shift = jnp.where(self.hard, 0, nu / jnp.where(self.hard, 1, self.kappa.sum()))
        return potentials[0] + shift, potentials[1] - shift

    def centre(self, side: int, f: Array, weights: Array) -> Array:
        """The mean of f where its mass is kept, so that outliers do not move it."""
        return (softmax(log_weights(weights) - self.kappa[side] * f) * f).sum()

    def charge(self, marginals: Pair, weights: Pair) -> Scalar:
        """The primal's penalties on these marginals. A hard side's is 0 to round-off, or infinite."""
        sides = jnp.stack([divergence(p, w, self.berg) for p, w in zip(marginals, weights, strict=True)])
        exact = jnp.stack(
            [
                jnp.abs(p - w).sum() <= 100 * round_off(w) * w.sum()
                for p, w in zip(marginals, weights, strict=True)
            ]
        )
        return jnp.where(self.kappa > 0, self.rho * sides, jnp.where(exact, 0, jnp.inf)).sum()

    def payoffs(self, potentials: Pair, weights: Pair) -> tuple[Array, ...]:
        sides = zip(potentials, weights, self.kappa, strict=True)
        return tuple(w * utility(f, kappa, self.berg) for f, w, kappa in sides)
