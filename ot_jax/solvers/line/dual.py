"""The translation-invariant dual of a problem on the line, and moves that raise it."""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import IN_BOUNDS, dot, log_weights, replace, round_off
from ot_jax.core.clouds import Parts
from ot_jax.core.elementary import exp, softmax
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.roots import find_root
from ot_jax.solvers.line.staircase import Staircase, take

MOST_KEPT = 0.99  # of the last target, in a conjugate step


class Sorted(eqx.Module):
    """Measures on the line, each in ascending order. z joins their potentials."""

    points: Parts
    masses: Parts
    p: float = eqx.field(static=True)

    refines: ClassVar[bool] = False

    @abc.abstractmethod
    def cost(self, *x: Array) -> Array:
        """The cost of cells, from each measure's coordinate in them."""

    @abc.abstractmethod
    def log_ratios(self, z: Vector) -> Parts:
        """The logarithms of the marginals over the masses, after the best translation."""

    @abc.abstractmethod
    def translated(self, z: Vector) -> Parts:
        """The potentials that the penalties see, after the best translation."""

    @abc.abstractmethod
    def dual(self, z: Vector) -> Scalar:
        """The dual objective after the best translation."""

    @abc.abstractmethod
    def price(self) -> Scalar:
        """The least rho."""

    @abc.abstractmethod
    def charge(self, marginals: Parts) -> Scalar:
        """The penalties on these marginals."""

    def primal(self, path: Staircase) -> Scalar:
        """The objective of any plan."""
        marginals = tuple(
            jnp.zeros_like(w).at[index].add(path.masses, **IN_BOUNDS)
            for w, index in zip(self.masses, path.indices, strict=True)
        )
        return jnp.where(path.masses > 0, path.masses * self.costs(path), 0).sum() + self.charge(marginals)

    def mismatch(self) -> Scalar:
        """The value if all costs were 0."""
        totals = tuple(w.sum(keepdims=True) for w in self.masses)
        return replace(self, masses=totals).dual(jnp.zeros(len(totals), totals[0].dtype))

    def span(self) -> Scalar:
        """About the largest cost."""
        low, high = (jnp.stack([x[end] for x in self.points]) for end in (0, -1))
        return (high.max() - low.min()) ** self.p

    def costs(self, path: Staircase) -> Array:
        return self.cost(*path.gather(self.points))

    def vertex(self, path: Staircase, costs: Array) -> Vector:
        return jnp.concatenate(path.potentials(costs))

    def slopes(self, path: Staircase, z: Vector) -> Vector:
        """The value's derivatives in the masses: z, but at an empty point its c-transform over live points.

        The path also meets empty points, which hold z lower. The cheapest partners are those in the nearest
        cell with mass, on one side or the other.
        """
        cells, sides = jnp.arange(len(path.masses), dtype=jnp.int32), self.split(z)
        before = lax.cummax(jnp.where(path.masses > 0, cells, -1))
        after = lax.cummin(jnp.where(path.masses > 0, cells, len(cells)), reverse=True)
        nearest = jnp.where(before < 0, after, before), jnp.where(after == len(cells), before, after)

        def transform(k: int, cell: Array) -> Array:
            partners = path._replace(indices=tuple(take(index, cell) for index in path.indices))
            x, potentials = partners.gather(self.points), partners.gather(sides)
            return self.cost(*x[:k], self.points[k], *x[k + 1 :]) - sum(potentials[:k] + potentials[k + 1 :])

        slopes = []
        for k, exits in enumerate(path.exits):
            own = jnp.append(exits, len(cells) - 1)
            both = jax.vmap(functools.partial(transform, k))(jnp.stack([take(c, own) for c in nearest]))
            slopes.append(jnp.where(self.masses[k] > 0, sides[k], jnp.minimum(*both)))
        return jnp.concatenate(slopes)

    def longest_step(self, z: Vector, direction: Vector) -> Scalar | float:
        """A step within which the dual stays finite."""
        return 1.0

    def split(self, z: Vector) -> Parts:
        return tuple(jnp.split(z, list(itertools.accumulate(map(len, self.masses[:-1])))))

    def inner(self, weights: Sequence[Array], z: Vector) -> Scalar:
        return jnp.stack([(w * x).sum() for w, x in zip(weights, self.split(z), strict=True)]).sum()

    def padding(self, weights: Parts, z: Vector) -> Scalar:
        """The round-off of `inner`."""
        return 4 * round_off(z) * self.inner(weights, jnp.abs(z))

    def tilts(self, z: Vector) -> Parts:
        """`log_ratios`, up to a constant for each measure."""
        return self.log_ratios(z)

    @property
    def logs(self) -> list[Array]:
        """The logarithms of the normalised masses."""
        return [log_weights(w / w.sum()) for w in self.masses]

    def marginals(self, z: Vector) -> Parts:
        """The dual's gradient, as measures of mass 1."""
        return tuple(softmax(x + logs) for logs, x in zip(self.logs, self.tilts(z), strict=True))

    def mass(self, marginals: Parts, z: Vector) -> tuple[Scalar, Scalar]:
        """The gradient's true mass, and the dual's round-off.

        The round-off of large potentials can hide all the mass, so it is charged on the most there may be.
        """
        logs, padding = self.logs[0] + self.log_ratios(z)[0], self.padding(marginals, z)
        top, total = logs.max(), self.masses[0].sum()
        total *= exp(logs - top).sum()
        noise = jnp.maximum(padding, self.padding(marginals, self.shifted(z)))
        return total * exp(top), total * exp(top + self.blur(padding)) * noise

    def shifted(self, z: Vector) -> Vector:
        """z after the best translation."""
        return jnp.concatenate(self.translated(z))

    def blur(self, padding: Scalar) -> Scalar:
        """How far such an error in the potentials can move the logarithm of the mass."""
        return padding / self.price()

    def search(self, z: Vector, direction: Vector, most: Scalar | float = 1.0) -> Scalar:
        """The best step along a direction, to within a few percent."""
        longest = jnp.minimum(self.longest_step(z, direction), most).astype(z.dtype)

        logs = self.logs
        readers = [jnp.stack([jnp.ones_like(x), x]) for x in self.split(direction)]

        def descent(length: Scalar, _: None) -> Scalar:
            """Minus the marginals' product with the direction, in few kernels."""
            total = jnp.zeros_like(length)
            for own, tilt, reader in zip(
                logs, self.tilts(z + jnp.minimum(length, longest) * direction), readers, strict=True
            ):
                mass, moment = dot(reader, exp(own + tilt - lax.stop_gradient(own + tilt).max()))
                total -= moment / mass
            return total

        zero = jnp.zeros_like(longest)
        # The bracket passes the longest step, so that the search can end on it.
        return jnp.minimum(find_root(descent, None, zero, zero, 1.2 * longest, atol=0.0, rtol=0.25), longest)

    def conjugate(self, z: Vector, marginals: Parts, last: Vector, vertex: Vector) -> Vector:
        """The mix t of the last target and the vertex with <t - z, H (last - z)> = 0. H is the Hessian."""
        tilts = jax.jvp(self.tilts, (z,), (last - z,))[1]
        changes = [w * (x - (w * x).sum()) for w, x in zip(marginals, tilts, strict=True)]
        own, mixed = self.inner(changes, last - z), self.inner(changes, vertex - z)
        share = jnp.where((mixed > 0) & (own < 0), jnp.minimum(mixed / (mixed - own), MOST_KEPT), 0)
        return vertex + share * (last - vertex)

    def slack_range(self, path: Staircase) -> Array:
        """The slack of each corner that leaves the opposite one none."""
        x = path.gather(self.points)
        before, here, after = ([u[part] for u in x] for part in (slice(-2), slice(1, -1), slice(2, None)))
        opposite = (jnp.where(u == v, w, u) for u, v, w in zip(before, here, after, strict=True))
        span = self.cost(*opposite) + self.cost(*here) - self.cost(*before) - self.cost(*after)
        return jnp.where(path.corners(), jnp.pad(jnp.maximum(span, 0), 1)[: len(x[0])], 0)

    def slack(self, z: Vector, path: Staircase) -> Array:
        return self.costs(path) - sum(path.gather(self.split(z)))

    def refined(self, z: Vector, path: Staircase) -> Vector:
        """A feasible guess at the optimum, from a problem that `refines`."""
        raise NotImplementedError
