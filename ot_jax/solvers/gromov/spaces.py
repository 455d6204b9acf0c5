"""The costs within each space, and between their features, in the forms that the solver multiplies by."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.axis import GridCosts
from ot_jax.backends.costs import Costs, MatrixCosts, PointCosts
from ot_jax.backends.functions import Squared
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows, check_dense, dot, row_sums, tiny

WEISZFELD_STEPS = 3


class Space(eqx.Module):
    """The costs A = F (even + odd) F^T within one side, split into a symmetric and an antisymmetric part.

    Squared distances have rank d + 2. Their features F are 1, x and |x|^2, each centred and scaled
    to a size of about 1. Any other cost is stored, and its features, the identity, are None.
    """

    features: Float[Array, "n r"] | None
    even: Float[Array, "r r"]
    odd: Float[Array, "r r"] | None = None

    @staticmethod
    def of_points(x: Array, a: Rows, robust: bool) -> "Space":
        """A `robust` centre ignores outliers, whose mass may then be dropped at no loss of precision."""
        centre, square, size = _extent(*lax.stop_gradient((x, a)), robust)
        x, d = (x - centre) * lax.rsqrt(square), x.shape[1]
        corners = np.zeros((d + 2, d + 2), x.dtype)
        corners[0, -1] = corners[-1, 0] = 1
        core = np.diag(np.r_[2, np.full(d, -2), 0]).astype(x.dtype) + size * corners
        return Space(
            jnp.column_stack([jnp.ones_like(a), x, ((x**2).sum(1) - 1) / size]), square * jnp.asarray(core)
        )

    @staticmethod
    def of_matrix(A: Array, symmetric: bool) -> "Space":
        return Space(None, A) if symmetric else Space(None, (A + A.T) / 2, (A - A.T) / 2)

    def gathered(self, X: Array) -> Array:
        """F^T X."""
        return X if self.features is None else dot(self.features.T, X)

    def spread(self, X: Array) -> Array:
        """F X."""
        return X if self.features is None else dot(self.features, X)

    def mean(self, a: Rows) -> Scalar:
        return dot(self.gathered(a), dot(self.even, self.gathered(a)))

    def moved(self, level: Scalar | float, factor: Scalar | float) -> "Space":
        """The costs (A - level) factor."""
        even = self.even - level if self.features is None else self.even - level * _corner(self.even)
        return Space(self.features, factor * even, None if self.odd is None else factor * self.odd)

    def squares(self, a: Rows) -> Rows:
        """sum_k a_k (A_ik^2 + A_ki^2) / 2."""
        if (F := self.features) is None:
            return dot(self.even**2 if self.odd is None else self.even**2 + self.odd**2, a)
        return (dot(F, dot(self.even, dot(dot(F.T * a, F), self.even))) * F).sum(1)

    def coordinates(self, a: Rows) -> Array:
        """Centred points of length about 1, which are close where two rows of A are alike."""
        if self.features is not None:
            return self.features[:, 1:-1]
        rows = (self.even - dot(a, self.even)) * jnp.sqrt(a)
        return rows * lax.rsqrt(dot(a, row_sums(rows**2)) + tiny(a))

    def averaged(self, shares: Float[Array, "n k"]) -> "Space":
        """The mean costs between k groups of points. Each column of `shares` has mass 1, or 0."""
        means = self.gathered(shares)
        odd = None if self.odd is None else dot(means.T, dot(self.odd, means))
        return Space(None, dot(means.T, dot(self.even, means)), odd)


class Features(eqx.Module):
    """The cost `square |x_i - y_j|^2` between the two sides, for centred points of length about 1."""

    x: Float[Array, "n c"]
    y: Float[Array, "m c"]
    square: Scalar

    @staticmethod
    def of(x: Array, y: Array, a: Rows, b: Columns) -> "Features":
        centre, square, _ = _extent(*lax.stop_gradient((jnp.vstack([x, y]), jnp.append(a, b) / 2)), False)
        return Features((x - centre) * lax.rsqrt(square), (y - centre) * lax.rsqrt(square), square)

    def factors(self) -> tuple[Array, Array]:
        """X and Y, such that the costs are X Y^T."""
        p, q = (self.x**2).sum(1), (self.y**2).sum(1)
        left = jnp.column_stack([p, jnp.ones_like(p), -2 * self.x])
        return self.square * left, jnp.column_stack([jnp.ones_like(q), q, self.y])


def matched(first: Space, second: Space, a: Rows, b: Columns) -> tuple[Space, Space, Scalar]:
    """The two spaces with costs of one size, and by how much that lowers the distortion.

    With fixed marginals, only the product of the two costs depends on the plan. It stays the same, and is no
    longer drowned by the round-off in the square of the larger space, or in a matrix's own level.
    """
    constant = jnp.zeros_like(a[0])
    if first.features is None or second.features is None:
        levels = lax.stop_gradient((first.mean(a), second.mean(b)))
        first, second, gap = first.moved(levels[0], 1.0), second.moved(levels[1], 1.0), levels[0] - levels[1]
        constant = gap * (gap + 2 * (first.mean(a) - second.mean(b)))
        ratio = jnp.sqrt(dot(b, second.squares(b))) / jnp.sqrt(dot(a, first.squares(a)))
    else:
        ratio = second.even[0, 0] / first.even[0, 0]  # that of the mean costs
    ratio = lax.stop_gradient(jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1))
    first, second = first.moved(0.0, jnp.sqrt(ratio)), second.moved(0.0, lax.rsqrt(ratio))
    lost = jnp.append((1 / ratio - 1) * a * first.squares(a), (ratio - 1) * b * second.squares(b))
    return first, second, constant + lost.sum()


def squared_points(costs: Costs) -> tuple[Array, Array] | None:
    """The points between which these costs are squared distances, if they are."""
    if isinstance(costs, GridCosts) and costs.p == 2:
        return costs.points, costs.points
    if isinstance(costs, PointCosts) and isinstance(costs.function, Squared):
        return costs.function.features(costs.x), costs.function.features(costs.y)
    return None


def stored(name: str, costs: Costs, like: Array) -> Array:
    """All the costs, as a matrix."""
    if isinstance(costs, MatrixCosts):
        return costs.C
    check_dense(costs.shape, like.dtype, f"`{name}`", "Only squared Euclidean costs take linear memory.")
    return Streamed(costs).map(lambda C, _: C)


def _corner(like: Array) -> np.ndarray:
    """The core of a constant cost, since the first feature is 1."""
    return np.diag(np.arange(len(like)) == 0).astype(like.dtype)


def _extent(x: Array, a: Rows, robust: bool) -> tuple[Array, Scalar, Scalar]:
    """A centre, a typical squared distance from it, and the size of those distances in that unit.

    Unless outliers are to be dropped, they set that size, which keeps their costs in a step small.
    """
    centre = dot(a, x)
    squares = ((x - centre) ** 2).sum(1)
    square, fourth = dot(jnp.stack([squares, squares**2]), a)
    size = jnp.sqrt(fourth) / square
    for _ in range(WEISZFELD_STEPS * robust):  # towards the geometric median
        weights = a * lax.rsqrt(((x - centre) ** 2).sum(1) + square / 4 + tiny(a))
        centre, square, size = dot(weights, x) / weights.sum(), weights.sum() ** -2, jnp.ones_like(size)
    return (
        centre,
        jnp.where(square > tiny(a) ** 0.75, square, 1),
        jnp.where((size > 1) & (size < jnp.inf), size, 1),
    )
