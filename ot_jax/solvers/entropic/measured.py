"""The error of the very plan that an entropic solve returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Scaling
from ot_jax.core.arrays import round_off
from ot_jax.core.elementary import log
from ot_jax.core.fusion import together, totals
from ot_jax.solvers.entropic.accuracy import PASS_SHARE
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.problem import Problem

POLISHING = 6  # the most half steps on rounded potentials


class Measured(NamedTuple):
    """The plan of two potentials, beside the marginals that it should have."""

    potentials: Pair
    marginals: Pair
    wanted: Pair
    value: Scalar  # without the term epsilon |a| |b|
    error: Scalar

    def scalings(self, epsilon: Scalar) -> Pair:
        """The factors that mend the marginals where a potential is too large to resolve, and 1 elsewhere.

        A light, distant point adds nothing to the error, but its pull can be most of a gradient.
        """
        u, v = (
            jnp.where(
                (round_off(x) * jnp.abs(x) > 1e-3 * epsilon) & (found > 1e-15 * wanted), wanted / found, 1
            )
            for x, found, wanted in zip(*self[:3], strict=True)
        )
        return lax.stop_gradient((u, v))


def _wanted(problem: Problem, backend: Backend, f: Array, g: Array) -> tuple[Pair, tuple[Array, ...]]:
    """The marginals that are optimal for these potentials, and their payoffs."""
    marginal, nu = problem.marginal, problem.translation(f, g)
    rows, columns = problem.ratios(f, g, nu, backend)
    payoffs = marginal.payoffs(marginal.translated((f, g), nu), problem.weights)
    return (problem.a * rows, problem.b * columns), payoffs


def measure(
    problem: Problem, backend: Backend, f: Array, g: Array, tol: Scalar, summed: Callable[..., Any] = totals
) -> Measured:
    """`summed` gives the sums of several vectors. The default leaves the value with no derivative."""
    backend = backend.within(PASS_SHARE * tol)
    rows, columns = backend.kernel(Scaling.of_plan(f, g, problem.b, problem.epsilon)).marginals(problem.a)
    wanted, payoffs = _wanted(problem, backend, f, g)
    first, second, mass, found, *payoff = summed(
        jnp.abs(rows - wanted[0]), jnp.abs(columns - wanted[1]), wanted[0], rows, *payoffs
    )
    error = lax.stop_gradient((first + second) / problem.reference_mass(mass))
    error += 2 * backend.inaccuracy() * (1 + error)
    # Round-off can wreck the plan of potentials that still give a good value.
    value = sum(payoff) - problem.epsilon * jnp.where(error < 1, found, mass)
    return Measured((f, g), (rows, columns), wanted, value, error)


def unmeasured(problem: Problem, backend: Backend, f: Array, g: Array, error: Scalar) -> Measured:
    """The value that a step found with this `error`. The potentials' rounding moves only their plan."""
    wanted, payoffs = _wanted(problem, backend, f, g)
    mass, *payoff = totals(wanted[1], *payoffs)
    return Measured((f, g), wanted, wanted, sum(payoff) - problem.epsilon * mass, error)


def polish(problem: Problem, backend: Backend, f: Array, g: Array, tol: Scalar, solved: Array) -> Measured:
    """Measure the plan. If only its potentials' rounding spoils it, fit each to the other as rounded."""

    def half_step(state: tuple[Measured, Array]) -> tuple[Measured, Array]:
        last, count = state
        f, g = (
            x
            - problem.epsilon * log(jnp.where((count % 2 == side) & (found * wanted > 0), found / wanted, 1))
            for side, (x, found, wanted) in enumerate(zip(*last[:3], strict=True))
        )
        return together((measure(problem, backend, f, g, tol), count + 1))

    def spoilt(state: tuple[Measured, Array]) -> Array:
        error, count = state[0].error, state[1]
        return (count < 0) | (solved & (error > tol) & (error < 4 * tol) & (count < POLISHING))

    # The first turn only measures, since each marginal of this state is the one that it wants.
    return lax.while_loop(spoilt, half_step, (Measured((f, g), (f, g), (f, g), tol, tol), jnp.int32(-1)))[0]
