"""What a solver may ask of the n*m pairs. Vectors here are flat, also on a grid."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Scalar

from ot_jax.backends.anchored import ScaledSoftmins, Softmins
from ot_jax.backends.costs import Costs
from ot_jax.backends.gibbs import Gibbs, ScaledGibbs
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.backends.reduced import Transform, reduced_scaling
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, log_weights, round_off
from ot_jax.core.elementary import log


class Extremes(NamedTuple):
    ceiling: Scalar  # the largest finite cost
    largest: Scalar  # the largest magnitude of one
    least: Scalar  # the least magnitude that is not zero, or inf


class Survey(NamedTuple):
    """Rough means of a cost's excess over the least in its row."""

    spread: Scalar  # over all pairs
    prices: Columns  # over each column: what bringing mass there may cost


class Coarse(NamedTuple):
    """A smaller problem, whose solution is a good start.

    `lift(h, epsilon)` is -epsilon log sum_I exp((h_I - C_Ij) / epsilon) over the coarse rows I, for each of
    the fine columns j. An epsilon of None gives the minimum.
    """

    backend: "Backend"
    a: Rows
    b: Columns
    lift: Callable[[Rows, Scalar | None], Columns]


class Backend(eqx.Module):
    """A way to visit the pairs, in memory that is linear unless it has leave to store them.

    The eight abstract operations serve every solver. The rest are built on them, and a back end overrides
    one only where its structure gives a faster way.
    """

    costs: eqx.AbstractVar[Costs]

    @property
    @abc.abstractmethod
    def T(self) -> Self:
        """The back end with its sides exchanged."""

    @abc.abstractmethod
    def minimum(self, g: Columns) -> Rows:
        """The c-transform min_j C_ij - g_j. A g_j of -inf leaves its column out."""

    @abc.abstractmethod
    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        """The scaled kernel. It may store up to `budget` numbers."""

    @abc.abstractmethod
    def row_costs(self, scaling: Scaling) -> Rows:
        """sum_j K_ij C_ij."""

    @abc.abstractmethod
    def mean(self, a: Rows, b: Columns, *, allowed: bool = False) -> Scalar:
        """The cost of the plan a x b, of mass 1. With `allowed`, forbidden pairs are left out of it."""

    @abc.abstractmethod
    def extremes(self) -> Extremes:
        """The range of the costs."""

    @abc.abstractmethod
    def survey(self, a: Rows, b: Columns, limit: Scalar | float = math.inf) -> Survey:
        """Cheap estimates, to choose temperatures by. The spread ignores excesses above `limit`."""

    @abc.abstractmethod
    def workspace(self) -> int:
        """About how many numbers a kernel holds at once."""

    def resident(self, moving: bool = False) -> "Backend":
        """An equal back end for many passes, which may hold the costs in memory.

        Its derivatives in the points are precise only if they are declared to be `moving`.
        """
        return self

    def for_reading(self) -> Self:
        """The back end for plans and derivatives, which know no tolerance."""
        return self

    def within(self, accuracy: Scalar | float) -> Self:
        """A back end that may be faster, for leave to miss this share of each sum."""
        return self

    def inaccuracy(self) -> Scalar | float:
        """A bound on the share of each sum that its kernels miss, beyond round-off."""
        return 0.0

    @property
    def may_store(self) -> bool:
        """Whether it has leave to keep n*m arrays."""
        return False

    @property
    def sweeps_twice(self) -> bool:
        """Whether a sweep takes a second pass for the columns, which it saves if all row factors are 0."""
        return False

    @property
    def coarsens(self) -> bool:
        """Whether it is worth while to solve `coarsened` first."""
        return False

    def coarsened(self, a: Rows, b: Columns) -> Coarse:
        """The problem between these weights, on fewer points."""
        raise NotImplementedError

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        """f = minimum(g), and the transposed minimum of f + shift, where an infinite f counts as 0.

        They choose a scaling, on which no result depends, so they need have no derivative.
        """
        f = self.minimum(g)
        return f, self.T.minimum(finite_or_zero(f) + shift)

    def softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        """-epsilon log sum_j b_j exp((g_j - C_ij) / epsilon), differentiable to any order.

        `b=None` stands for ones. A row with no allowed partner gives inf.
        """
        b = jnp.ones_like(g) if b is None else b
        # The identity holds for any shift, so the shift needs no derivative.
        held, h = lax.stop_gradient((self, g + epsilon * log_weights(b)))
        shift = held.minimum(h)
        allowed = shift != jnp.inf
        total = self.kernel(Scaling.of_plan(jnp.where(allowed, shift, 0), g, b, epsilon)).matvec(
            jnp.ones_like(g)
        )
        # The sum is at least 1, unless the row is so far away that the rounding of its costs has lost it.
        return shift - epsilon * log(jnp.where(allowed & ~(total < round_off(total)), total, 1))

    def anchored(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Softmins:
        """Fast soft-minima for potentials near g."""
        kernel = functools.partial(self.kernel, budget=math.inf)
        return ScaledSoftmins(self.minima, kernel, g, a, b, epsilon, self.costs.forbids)

    def gibbs(self, epsilon: Scalar, wide: bool, g: Columns | None = None) -> Gibbs:
        """The kernel that many measures can share, or one that is scaled for the sums near g / epsilon."""
        rows, columns = (jnp.zeros(size, epsilon.dtype) for size in self.costs.shape)
        kernel = functools.partial(self.kernel, budget=math.inf)
        return ScaledGibbs(self.minima(columns if g is None else g, rows), kernel, epsilon, wide)

    def transform(self, h: Columns) -> Transform:
        """The c-transform of h, in the form that `reduced` takes."""
        return h, -self.minimum(h)

    def reduced(self, transform: Transform, beta: Scalar, budget: float = 0) -> Kernel:
        """The kernel of the reduced costs."""
        return self.kernel(reduced_scaling(transform, beta), budget)
