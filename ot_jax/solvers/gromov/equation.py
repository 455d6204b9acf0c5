"""A stationary entropic plan: what is read from it, and the equation that gives its derivatives."""

import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, dot, finite_or_zero, log_weights, replace, round_off
from ot_jax.core.double import with_float64
from ot_jax.core.elementary import log, log_sum_exp
from ot_jax.core.fusion import totals
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.gromov.problem import Frame, Gromov, Moments, Tangent, difference
from ot_jax.solvers.gromov.spaces import Features


class Point(NamedTuple):
    """An entropic plan of mass about 1, by its cost. The potentials are those of the tangent's geometry."""

    tangent: Tangent
    f: Rows
    g: Columns


class Reading(NamedTuple):
    """All that the solver knows of a `Point`."""

    moments: Moments
    potentials: Pair  # of the whole tangent
    image: Tangent  # the plan's own
    distortion: Scalar
    entropy: Scalar  # H. It includes the cross term, if the moments lack it.
    mass: Scalar
    total: Scalar  # the mass of the point's own plan
    error: Scalar  # of its marginals
    size: Scalar  # of the terms that cancel in the distortion, as a step's cost weighs it

    def value(self, problem: Gromov) -> Scalar:
        return problem.value(self.distortion, self.moments.cross, self.entropy, self.mass)


def kernel_of(problem: Gromov, frame: Frame | Pair, point: Point, store: bool = False) -> tuple[Kernel, Pair]:
    """The plan with each row over its weight, and its potentials for the whole tangent."""
    geometry, (rows, columns) = problem.geometry(point.tangent, frame)
    scaling = Scaling.of_plan(point.f, point.g, problem.b, problem.epsilon)
    kernel = (
        backend_of(geometry).for_reading().kernel(scaling, math.inf if store or not problem.lifted else 0)
    )
    return kernel, (point.f + rows, point.g + columns)


def read(problem: Gromov, frame: Frame | Pair, point: Point, hasty: bool = False) -> Reading:
    """With `hasty` it is faster to compile and to run, but has no derivative."""
    plan, potentials = kernel_of(problem, frame, point, store=hasty)
    moments, total = problem.moments(plan, cross=problem.penalty is not None), jnp.ones_like(problem.epsilon)
    if problem.penalty is not None:
        moments, total = moments.normalised()
    return _from_moments(problem, point, potentials, moments, total, hasty)


def precise_value(problem: Gromov, frame: Frame | Pair, point: Point, reading: Reading) -> Scalar:
    """The reading's value, with the terms that cancel summed in float64.

    They are of the size of the costs' mean square, whose round-off would swamp a divergence near a fit. The
    value is stationary in the moments and the potentials, so those need no more digits, and no pass is taken.
    """

    def value(*narrow: Any) -> Scalar:
        problem, frame, point, moments, total = jax.tree.map(
            lambda x: x.astype(jnp.float64) if eqx.is_inexact_array(x) else x, narrow
        )
        problem = replace(problem, a=problem.a / problem.a.sum(), b=problem.b / problem.b.sum())
        rows, columns = problem.geometry(point.tangent, frame)[1]
        if isinstance(frame, Frame):
            point = point._replace(tangent=frame.realised(point.tangent))
        wide = _from_moments(problem, point, (point.f + rows, point.g + columns), moments, total, hasty=True)
        if problem.penalty is None:  # the dual's term in the plan's mass, which rounding moves from 1
            wide = wide._replace(entropy=wide.entropy - problem.epsilon * log(moments.rows.sum()))
        return wide.value(problem).astype(narrow[-1].dtype)

    return with_float64(value, problem, frame, point, reading.moments, reading.total)


def _from_moments(
    problem: Gromov, point: Point, potentials: Pair, moments: Moments, total: Scalar, hasty: bool
) -> Reading:
    a, b, epsilon, (f, g) = problem.a, problem.b, problem.epsilon, potentials
    gains, wanted = (a * f, b * g), (a, b)
    if problem.penalty is not None:
        means = problem.means(f, g)
        rows, columns = problem.ratios(f - means[0], g - means[1])
        gains, wanted = (means[0][None], (means[1] - epsilon * log(total))[None]), (a * rows, b * columns)
    gradient = problem.gradient(moments, hasty)
    groups = (
        problem.distortion_terms(gradient, moments),
        # The step's dual value less its cost. Unlike H, that is right to second order in the marginals.
        (*gains, *(-x for x in point.tangent.terms(moments))),
        # The returned plan's f takes up the mass, and is rounded once more.
        (
            *map(jnp.abs, difference(moments[1:3], wanted)),
            round_off(a) / (2 * epsilon) * moments.rows * abs(point.f),
        ),
        gradient.terms(moments)[1:],
    )
    vectors = [x for group in groups for x in group]
    sums = iter(totals(*vectors) if hasty else map(jnp.sum, vectors))
    distortion, entropy, error, squares = (
        functools.reduce(jnp.add, itertools.islice(sums, len(group))) for group in groups
    )
    entropy -= point.tangent.cross * moments.cross
    mass, positive = problem.best_mass(distortion, moments.cross, entropy)
    image, size = problem.tangent(gradient, positive), problem.coefficients(mass)[0] * squares / 2
    return Reading(moments, (f, g), image, distortion, entropy, mass, total, error, size)


class Stationary(Equation):
    """The equation for a `Point`: one Sinkhorn step on its tangent, and then the tangent of that plan."""

    problem: Gromov
    frame: Frame | Pair

    ridge: ClassVar[float] = 2.0  # as for Sinkhorn's equation
    passable: ClassVar[float] = 1e-3

    def _layout(self) -> tuple[Point, Any]:
        """A point of ones, and a factor for each part that gives them all a like weight in a norm."""
        problem = self.problem
        a, b = jnp.ones_like(problem.a), jnp.ones_like(problem.b)
        core = jnp.ones((len(problem.first.even), len(problem.second.even)), a.dtype)
        ones = Point(Tangent(core, a, b, a[0]), a, b)
        cross = problem.cross.square if isinstance(problem.cross, Features) else problem.cross
        size = problem.epsilon + (0 if cross is None else jnp.abs(finite_or_zero(cross)).mean())
        # The tangent answers strongly to the potentials, so it counts for less.
        factors: Any = math.sqrt((len(a) + len(b)) / core.size) / 8, 1 / 8, 1 / 8, size, 1, 1
        return ones, jax.tree.unflatten(jax.tree.structure(ones), factors)

    def join(self, point: Point) -> Vector:
        return ravel_pytree(jax.tree.map(jnp.multiply, point, jax.lax.stop_gradient(self._layout()[1])))[0]

    def split(self, z: Vector) -> Point:
        ones, factors = jax.lax.stop_gradient(self._layout())
        return jax.tree.map(jnp.divide, ravel_pytree(ones)[1](z), factors)

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        problem, (tangent, _, g) = self.problem, self.split(z)
        a, b, epsilon = problem.a, problem.b, problem.epsilon
        geometry, offsets = problem.geometry(tangent, self.frame)
        backend = backend_of(geometry).for_reading()

        def respond(side: int, softmin: Array) -> Array:
            if problem.penalty is None:
                return finite_or_zero(softmin)
            rate = epsilon * problem.penalty.kappa[side]
            return (finite_or_zero(softmin) - rate * offsets[side]) / (1 + rate)

        f = respond(0, backend.softmin(g, b, epsilon))
        softmin = backend.T.softmin(f, a, epsilon)
        g = respond(1, softmin)
        if problem.penalty is not None:
            f -= epsilon * log_sum_exp(log_weights(b) + (g - softmin) / epsilon)
        shift = dot(b, g)
        reading = read(problem, self.frame, Point(tangent, f, g))
        return self.join(Point(reading.image, f + shift, g - shift)), reading.error

    def active(self) -> Array:
        relaxed, (ones, _) = self.problem.penalty is not None, self._layout()
        a, b = self.problem.a > 0, self.problem.b > 0
        tangent = Tangent(ones.tangent.core > 0, a & relaxed, b & relaxed, jnp.array(True))
        return ravel_pytree(Point(tangent, a, b))[0]

    def workspace(self) -> int:
        return self.problem.workspace()


def objective(equation: Stationary, held: Stationary, z: Vector) -> Scalar:
    """A function with the value's first derivatives."""
    problem, point = held.problem, held.split(z)
    plan, (f, g) = kernel_of(problem, held.frame, point)
    moments = problem.moments(plan, cross=True)
    gain = dot(moments.rows, f) + dot(moments.columns, g) - point.tangent.cost(moments)
    mass = problem.masses[0] if problem.penalty is None else read(problem, held.frame, point).mass
    return equation.problem.lagrangian(problem, plan, (f, g), gain / problem.epsilon, mass)
