"""An entropic problem between two measures: its dual objective, and the equation that its solution meets."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins
from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, anywhere, tiny
from ot_jax.core.elementary import expm1
from ot_jax.core.fusion import totals
from ot_jax.geometry.base import Geometry, backend_of
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.solvers.entropic.marginal import Marginal, Pair
from ot_jax.solvers.entropic.penalty import bounded_exp


def marginal_error(weights: Array, step: Array) -> Scalar:
    """The relative error of a marginal that this step, in units of epsilon, makes equal to the weights."""
    return (weights * jnp.abs(expm1(-jnp.where(weights > 0, step, 0)))).sum() / weights.sum()


def surplus(weights: Array, step: Array, log_ratio: Array) -> Pair:
    """What a marginal had too much before a step, and the marginal after it."""
    after = weights * bounded_exp(log_ratio)
    far = weights * bounded_exp(log_ratio - step) - after
    return jnp.where(jnp.abs(step) < 1, after * expm1(-step), far), after


class Problem(Equation):
    """Checked inputs, flat and in one precision. As an equation for z = (f, g), it is a Sinkhorn step."""

    geometry: Geometry
    a: Rows
    b: Columns
    epsilon: Scalar
    marginal: Marginal = Marginal()

    # A plan near a permutation falls into pieces, and each adds a direction that changes nothing.
    ridge: ClassVar[float] = 2.0

    @property
    def backend(self) -> Backend:
        return backend_of(self.geometry).for_reading()

    @property
    def weights(self) -> Pair:
        return self.a, self.b

    @property
    def balanced(self) -> bool:
        return type(self.marginal) is Marginal

    def kernel(self, f: Rows, g: Columns, b: Columns) -> Kernel:
        """The plan of these potentials and column weights, with each row divided by its own weight."""
        return self.backend.kernel(Scaling.of_plan(f, g, b, self.epsilon))

    def looks_mirrored(self) -> Array:
        """A cheap hint that this is a measure against itself."""
        if len(self.a) != len(self.b):
            return jnp.array(False)
        return ~anywhere(self.a != self.b) & self.backend.costs.looks_symmetric()

    def potentials(self, z: Array) -> tuple[Rows, Columns]:
        """Split a vector of unknowns into f and g. One of a single side's length stands for both."""
        return z[: len(self.a)], z[-len(self.b) :]

    def join(self, f: Rows, g: Columns) -> Vector:
        return jnp.concatenate([f, g])

    def gauged(self, f: Rows, g: Columns, log_ratios: Pair | None = None) -> Pair:
        """The equivalent potentials whose means agree, under the weights times these ratios."""

        def mean(h: Array, w: Array, log_ratio: Array | None) -> Scalar:
            if log_ratio is not None:
                w *= bounded_exp(log_ratio - lax.stop_gradient(jnp.where(w > 0, log_ratio, -jnp.inf).max()))
            return (w * h).sum() / w.sum()

        first, second = map(mean, (f, g), self.weights, log_ratios or (None, None))
        return f + (second - first) / 2, g - (second - first) / 2

    def translation(self, f: Rows, g: Columns) -> Scalar:
        return self.marginal.translation((f, g), self.weights)

    def translated(self, f: Rows, g: Columns) -> Pair:
        return self.marginal.translated((f, g), self.translation(f, g))

    def respond(self, side: int, softmin: Array, nu: Scalar, epsilon: Scalar) -> Pair:
        """A side's best potential for these soft-minima, and its log ratio."""
        multiplier = self.marginal.multiplier(lambda: softmin, self.weights[side], nu, epsilon)
        return self.marginal.respond(side, softmin, multiplier, epsilon)

    def ratios(self, f: Rows, g: Columns, nu: Scalar, backend: Backend) -> Pair:
        """The marginals that are optimal for these potentials, over the weights."""
        rows, columns = self.marginal.log_ratios((f, g), nu) or (
            self.respond(0, backend.softmin(g, self.b, self.epsilon), nu, self.epsilon)[1],
            self.respond(1, backend.T.softmin(f, self.a, self.epsilon), nu, self.epsilon)[1],
        )
        return bounded_exp(rows), bounded_exp(columns)

    def reference_mass(self, mass: Scalar) -> Scalar:
        """What an error is relative to: the plan's mass, unless that is next to nothing."""
        return jnp.maximum(mass, tiny(mass) ** 0.5 * self.a.sum())

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        """With a penalty the step is the translated one, whose Jacobian stays regular as rho grows."""
        (f, g), epsilon = self.potentials(z), self.epsilon
        nu = self.translation(f, g)
        f, rows = self.respond(0, self.backend.softmin(g, self.b, epsilon), nu, epsilon)
        updated, columns = self.respond(1, self.backend.T.softmin(f, self.a, epsilon), nu, epsilon)
        # The rows are off by at most what the columns moved, and with a penalty as much again for the mass.
        moved, after = surplus(self.b, (updated - g) / epsilon, columns)
        gross, net, mass = totals(jnp.abs(moved), moved, after)
        error = (gross + jnp.abs(net)) / self.reference_mass(mass)
        return self._joined(f, updated, (rows, columns)), error

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        anchor, epsilon = self.potentials(z)[1], self.epsilon
        kernel = self.backend.resident().anchored(anchor, self.a, self.b, epsilon)

        def step(offset: Vector) -> Vector:
            nu, x = self.translation(*self.potentials(z + epsilon * offset)), self.potentials(offset)[1]
            f, rows, q = self.half_step(kernel, x, nu, epsilon)
            g, columns = self.respond(1, kernel.softmin(1, anchor + epsilon * q), nu, epsilon)
            return self._joined(f, g, (rows, columns)) / epsilon

        return step

    def half_step(
        self, kernel: Softmins, x: Columns, nu: Scalar, epsilon: Scalar, columns: Array | None = None
    ) -> tuple[Rows, Rows, Columns]:
        """For g at the offset x, the best f, its log ratio, and the offset of the columns' soft-minima.

        A back end may leave the last out if `columns` is false.
        """

        def softmin(p: Rows) -> Rows:
            return kernel.softmin(0, kernel.f0 + epsilon * p)

        def log_ratio(s: Rows) -> Rows:
            found = self.marginal.respond(0, s, multiplier, epsilon)[1] - scale
            return found if columns is None else jnp.where(columns, found, -jnp.inf)

        multiplier = self.marginal.multiplier(lambda: softmin(kernel.rows(x)), self.a, nu, epsilon)
        scale = self.marginal.log_scale(kernel.softmin(0, kernel.f0), self.a, nu, epsilon)
        p, q = kernel.sweep(x, None if self.balanced and columns is None else log_ratio)
        return *self.marginal.respond(0, softmin(p), multiplier, epsilon), q - scale

    def _joined(self, f: Rows, g: Columns, log_ratios: Pair) -> Vector:
        return self.join(*self.gauged(f, g, None if self.balanced else log_ratios))

    def active(self) -> Array:
        return self.join(self.a, self.b) > 0

    def norm(self) -> float:
        """Each potential of the smaller side moves many of the larger."""
        n, m = len(self.a), len(self.b)
        return math.sqrt(max(n, m) / min(n, m))

    def workspace(self) -> int:
        return self.backend.workspace()


class Symmetric(Problem):
    """A balanced measure against itself. The equation for z = f = g is g = (g + softmin(g)) / 2.

    For a positive definite kernel the error at least halves at each step, whatever epsilon is.
    """

    ridge: ClassVar[float] = 0.0

    def join(self, f: Rows, g: Columns) -> Vector:
        return g

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        f = self.backend.softmin(z, self.b, self.epsilon)
        return self._average(f, z), 2 * marginal_error(self.b, (f - z) / self.epsilon)

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        kernel = self.backend.resident().anchored(z, self.a, self.b, self.epsilon)
        return lambda offset: self._average(kernel.sweep(offset)[0], offset)

    def _average(self, f: Rows, g: Columns) -> Vector:
        return jnp.where(self.active(), (f + g) / 2, f)


def dual(problem: Problem, held: Problem, z: Array, scalings: Pair | None = None) -> Scalar:
    """A function with the first derivatives that V - epsilon |a| |b| has in the problem's parameters.

    The dual is the payoff less epsilon |P|. At the optimum d|P|/da is known, so the weights inside P are
    held, and a gradient in the weights alone takes no pass over the pairs. `scalings` of P's rows and columns
    make up for the rounding of z.
    """
    (f, g), a, b = held.potentials(z), held.a, held.b
    nu = held.translation(f, g)
    rows, columns = held.ratios(f, g, nu, held.backend)
    u, v = scalings or (1.0, 1.0)
    mass = problem.kernel(f, g, b * v).mass(a * u)
    mass += ((problem.a - a) * rows).sum() + ((problem.b - b) * columns).sum()
    return (
        problem.marginal.payoff(held.marginal.translated((f, g), nu), problem.weights)
        - problem.epsilon * mass
    )
