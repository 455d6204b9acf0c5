"""What an entropic solve returns, and the derivatives that are attached to it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import replace
from ot_jax.core.eager import resized
from ot_jax.geometry.base import resized_geometry
from ot_jax.geometry.point_cloud import as_points
from ot_jax.iteration.implicit import envelope, implicit
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.status import Solution
from ot_jax.iteration.unrolled import Adjoint, Unrolled
from ot_jax.plans.lazy import Plan, batch_shape, entropic_map, transport_cost
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.problem import Problem, dual


class SinkhornSolution(Solution):
    """The result of `sinkhorn`.

    Attributes:
        value: The objective V.
        f: The first side's potential, shaped like its weights. In a balanced problem, `<a, f> = <b, g>`.
        g: The second side's potential.
        plan: The lazy plan.
    """

    value: Scalar
    f: Array
    g: Array
    plan: Plan
    _feasible: bool = eqx.field(static=True, default=False)  # the marginals move exactly as the weights do

    @property
    def transport_cost(self) -> Scalar:
        """`<C, P>`. Each read takes one pass over the pairs."""
        return transport_cost(self.plan, feasible=self._feasible)

    def entropic_map(self, x: ArrayLike) -> Array:
        """Carry new points `(k, d)` to the mean of y_j under `b_j exp((g_j - c(x, y_j)) / epsilon)`."""
        return entropic_map(self.plan, jnp.asarray(x) if batch_shape(self.plan) else as_points("x", x))


class Outcome(NamedTuple):
    """The numbers that a solve found."""

    f: Array
    g: Array
    scalings: Pair
    value: Scalar  # without the term epsilon |a| |b|, which cancels in a divergence
    status: Array
    steps: Array
    error: Scalar
    history: Array | None

    def resized(self, n: int, m: int) -> "Outcome":
        f, u = (resized(x, (n,)) for x in (self.f, self.scalings[0]))
        g, v = (resized(x, (m,)) for x in (self.g, self.scalings[1]))
        return self._replace(f=f, g=g, scalings=(u, v))


class Term(eqx.Module):
    """An outcome with its equation. Derivatives are attached only to what is read."""

    equation: Problem
    outcome: Outcome
    adjoint: Adjoint

    def value(self) -> Scalar:
        if isinstance(self.adjoint, Unrolled):
            return self.outcome.value
        arguments = self.outcome.value, self.equation, self._z(), self.outcome.scalings
        return envelope(*arguments, objective=dual, options=self.adjoint)

    def solution(self) -> SinkhornSolution:
        equation, outcome = self.equation, self.outcome
        f, g = outcome.f, outcome.g
        if isinstance(self.adjoint, Implicit):
            f, g = equation.potentials(implicit(equation, self._z(), options=self.adjoint))
        (rows, columns), translated = equation.geometry.weight_shapes, equation.translated(f, g)
        return SinkhornSolution(
            status=outcome.status,
            steps=outcome.steps,
            error=outcome.error,
            history=outcome.history,
            value=self.value() + equation.epsilon * equation.a.sum() * equation.b.sum(),
            f=translated[0].reshape(rows),
            g=translated[1].reshape(columns),
            plan=Plan(equation.geometry, equation.a, equation.b, f, g, equation.epsilon),
            _feasible=isinstance(self.adjoint, Implicit) and equation.balanced,
        )

    def resized(self, n: int, m: int) -> "Term":
        """The term cut to this shape, or with points of no weight added up to it."""
        a, b = resized(self.equation.a, (n,), "constant"), resized(self.equation.b, (m,), "constant")
        equation = replace(self.equation, geometry=resized_geometry(self.equation.geometry, n, m), a=a, b=b)
        return Term(equation, self.outcome.resized(n, m), self.adjoint)

    def _z(self) -> Array:
        return self.equation.join(self.outcome.f, self.outcome.g)
