"""What one Sinkhorn divergence hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.boundary import resize
from ot_jax.core.arrays import Columns, Rows, replace
from ot_jax.core.digest import digest
from ot_jax.core.eager import resized
from ot_jax.geometry.base import unprepared
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, Status
from ot_jax.solvers.entropic.problem import Problem
from ot_jax.solvers.entropic.solution import Outcome, Term


class Target(NamedTuple):
    """The solution of b with itself, which need not be found again while b stays as it is."""

    f: Columns
    g: Columns
    value: Scalar
    error: Scalar
    digest: Array  # 0 if it must not be reused

    @staticmethod
    def of(term: Term) -> "Target":
        equation, outcome = lax.stop_gradient((term.equation, term.outcome))
        # Scalings are not kept, so an outcome that needs them is found again.
        whole = (outcome.status == Status.CONVERGED.value) & (jnp.stack(outcome.scalings) == 1).all()
        mark = jnp.where(whole, _digest(equation, outcome.f, outcome.g, outcome.value), 0)
        return Target(outcome.f, outcome.g, outcome.value, outcome.error, mark)

    def reused(self, equation: Problem, tol: Scalar, loop: Loop) -> tuple[Outcome, Array]:
        """It as an outcome, and whether that solves this very equation accurately enough."""
        f, g, value, error = (lax.stop_gradient(x).astype(tol.dtype) for x in self[:4])
        history = jnp.full(loop.max_steps, jnp.nan, tol.dtype) if loop.history else None
        status, ones = jnp.int32(Status.CONVERGED.value), jnp.ones_like(g)
        outcome = Outcome(f, g, (ones, ones), value, status, jnp.int32(0), error, history)
        return outcome, (error < tol) & (_digest(equation, f, g, value) == self.digest).all()


def _digest(equation: Problem, f: Columns, g: Columns, value: Scalar) -> Array:
    """It covers the solution too, which weight decay would move if a model held it."""
    f, g = (jnp.where(equation.b > 0, x, 0) for x in (f, g))  # padding is cut off and added again
    return digest((replace(equation, geometry=unprepared(equation.geometry)), f, g, value))


class WarmStart(Solution):
    """A divergence without its geometry and weights. A potential that is all 0 stands for a cold start."""

    value: Scalar
    own_g: Rows  # the second potential of a with itself
    cross_g: Columns  # that of a with b
    target: Target

    @property
    def shape(self) -> tuple[int, int]:
        return self.own_g.shape[-1], self.cross_g.shape[-1]

    def potentials(self, like: Array) -> list[Array]:
        """Those from which to solve b with b, a with a, and a with b. NaN asks a solver to start cold."""
        found = lax.stop_gradient([self.target.g, self.own_g, self.cross_g])
        return [jnp.where(g.any(), g, jnp.nan).astype(like.dtype) for g in found]


@resize.register
def _resize(start: WarmStart, n: int, m: int) -> WarmStart:
    cross_g, f, g = (resized(x, (m,)) for x in (start.cross_g, start.target.f, start.target.g))
    own_g, target = resized(start.own_g, (n,)), start.target._replace(f=f, g=g)
    return replace(start, own_g=own_g, cross_g=cross_g, target=target)
