"""Losses between a reconstruction and its target. The fit sees both in the target's unit of mass."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, round_off, tiny
from ot_jax.core.callables import ScalarFunction
from ot_jax.core.elementary import log, xlogy
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import self_geometries
from ot_jax.solvers.barycenters import channels
from ot_jax.solvers.entropic.divergence import sinkhorn_divergence

Moves = Float[Array, "K size"]  # changes of the reconstruction, flat
Matrix = Float[Array, "K K"]


class Loss(eqx.Module):
    """A function of the reconstruction mu that is least at the target."""

    sharpness: ClassVar[float] = 1.0  # how much nearer its minimum a fit must end, for the right derivative

    @abc.abstractmethod
    def __call__(self, mu: Array, target: Array) -> Scalar:
        """The loss."""

    def excess(self, mu: Array, target: Array, slope: Array) -> Scalar:
        """About how far it is above the loss of a perfect fit. This is exact for a quadratic one."""
        return jnp.abs((slope * (mu - target)).sum()) / 2

    def doubt(self, mu: Array, target: Array) -> Scalar | float:
        """How far its minimum may have moved, if the precision cannot hold this loss."""
        return 0.0

    def in_units(self, mass: Scalar, target: Array) -> tuple["Loss", Scalar]:
        """The loss for measures in this unit of mass, such as the target, and its own unit then."""
        return self, mass

    def has_vmap(self, target: Array) -> bool:
        """Whether it can take several targets at once."""
        return True

    def curvature(self, mu: Array, target: Array, moves: Moves) -> Matrix:
        """Its second derivative along each pair of moves, or a positive semidefinite stand-in."""

        def plain(slope: Array) -> Matrix:
            """The Hessian of the squared loss that has this slope, for kinks or concave parts."""
            gap = mu - target
            return dot(moves, moves.T) * jnp.abs((slope * gap).sum()) / ((gap**2).sum() + tiny(mu))

        try:
            slope, along = jax.linearize(lambda mu: jax.grad(self)(mu, target), mu)
        except (TypeError, ValueError, NotImplementedError):  # it has no second derivative
            return plain(jax.grad(self)(mu, target))
        hessian = dot(moves, lax.map(lambda move: along(move.reshape(mu.shape)).ravel(), moves).T)
        hessian = (hessian + hessian.T) / 2
        margin = round_off(mu) ** 0.25 * jnp.trace(hessian) * jnp.eye(len(moves), dtype=mu.dtype) / len(moves)
        convex = jnp.diag(lax.linalg.cholesky(hessian + margin, symmetrize_input=False)).min() > 0
        return jnp.where(convex, hessian, plain(slope))


def _weighted(moves: Moves, weights: Array) -> Matrix:
    return dot(moves * weights.ravel(), moves.T)


class _Squared(Loss):
    def __call__(self, mu: Array, target: Array) -> Scalar:
        return ((mu - target) ** 2).sum()

    def curvature(self, mu: Array, target: Array, moves: Moves) -> Matrix:
        return 2 * dot(moves, moves.T)

    def in_units(self, mass: Scalar, target: Array) -> tuple[Loss, Scalar]:
        return self, mass**2


class _Absolute(Loss):
    """Rounding the kinks, by 1e-3 of the target's mass in all, gives the minimiser a derivative."""

    sharpness: ClassVar[float] = 20.0

    def __call__(self, mu: Array, target: Array) -> Scalar:
        return (self._rounded(mu, target) - 1e-3 * target.mean()).sum()

    def curvature(self, mu: Array, target: Array, moves: Moves) -> Matrix:
        # That of the parabola which touches each term from above, as in reweighted least squares.
        return _weighted(moves, 1 / self._rounded(mu, target))

    def _rounded(self, mu: Array, target: Array) -> Array:
        return jnp.sqrt((mu - target) ** 2 + (1e-3 * target.mean()) ** 2)


class _KullbackLeibler(Loss):
    balanced: bool = eqx.field(static=True)

    def __call__(self, mu: Array, target: Array) -> Scalar:
        terms = xlogy(target, target + self._floor(mu)) - target * log(mu + self._floor(mu))
        return (terms if self.balanced else terms + (mu - target)).sum()

    def curvature(self, mu: Array, target: Array, moves: Moves) -> Matrix:
        # The loss is linear in log mu, and curved only by mu's mass: Fisher's information.
        return _weighted(moves, 1 / (mu + self._floor(mu)))

    def excess(self, mu: Array, target: Array, slope: Array) -> Scalar:
        return jnp.minimum(super().excess(mu, target, slope), jnp.abs(self(mu, target)))

    def doubt(self, mu: Array, target: Array) -> Scalar:
        """Mass on the floor has lost its pull, which is as steep as the logarithm of a vanishing mass."""
        return jnp.minimum(
            (target * self._floor(mu) / (mu + self._floor(mu))).sum() / round_off(mu) ** 0.4, 2
        )

    def _floor(self, mu: Array) -> float:
        return tiny(mu) ** 0.45  # its square stays in range, for second derivatives


class _Divergence(Loss):
    geometry: Geometry
    epsilon: Scalar
    rho: Scalar | None
    axis: int | None = eqx.field(static=True)

    def __call__(self, mu: Array, target: Array) -> Scalar:
        def divergence(pair: Array) -> Scalar:
            a, b = pair / pair.sum(1, keepdims=True) if self.rho is None else pair
            return sinkhorn_divergence(
                self.geometry, a, b, epsilon=self.epsilon, rho=self.rho, tol=1e-4
            ).value

        pairs, (ours, theirs) = channels.split(jnp.stack([mu, target]), self.axis)
        values = channels.over_channels(divergence, pairs)
        if self.rho is not None:
            return values.sum()
        # Channels differ in mass, which is charged as in the divergence of unbalanced measures.
        return (theirs * values + self.epsilon / 2 * (ours - theirs) ** 2).sum()

    def in_units(self, mass: Scalar, target: Array) -> tuple[Loss, Scalar]:
        return _Rescaled(self, mass, mass), mass


class _Custom(Loss):
    function: ScalarFunction

    def __call__(self, mu: Array, target: Array) -> Scalar:
        return self.function(mu, target)

    def in_units(self, mass: Scalar, target: Array) -> tuple[Loss, Scalar]:
        blurred = (target + target.mean()) / 2
        ratio = lax.stop_gradient(self(mass * blurred, mass * target) / self(blurred, target))
        unit = jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1)
        return _Rescaled(self, mass, unit), unit

    def has_vmap(self, target: Array) -> bool:
        try:
            traced = jax.make_jaxpr(jax.vmap(jax.value_and_grad(self)))(target[None], target[None])
        except (NotImplementedError, ValueError):  # it calls the host
            return False
        return not traced.effects  # which a batched loop could not keep to the targets that still step


class _Rescaled(Loss):
    loss: Loss
    mass: Scalar
    unit: Scalar

    def __call__(self, mu: Array, target: Array) -> Scalar:
        return self.loss(self.mass * mu, self.mass * target) / self.unit


def make_loss(
    loss: str | Callable[..., Any],
    geometry: Geometry,
    epsilon: Scalar,
    rho: Scalar | None,
    shape: tuple[int, ...],
    axis: int | None,
) -> Loss:
    """Read the `loss` argument, for targets of this shape and channel axis."""
    if callable(loss):
        measure = jax.ShapeDtypeStruct(shape, epsilon.dtype)
        return _Custom(ScalarFunction(loss, "loss", "loss(reconstruction, target)", measure, measure))
    if not isinstance(loss, str) or loss not in ("l2", "l1", "kl", "sinkhorn"):
        raise ValueError(
            f'`loss` must be "l2", "l1", "kl", "sinkhorn" or a function of two measures; got {loss!r}.'
        )
    if loss == "sinkhorn":
        return _Divergence(self_geometries(geometry)[0], epsilon, rho, axis)
    return {"l2": _Squared(), "l1": _Absolute(), "kl": _KullbackLeibler(rho is None)}[loss]
