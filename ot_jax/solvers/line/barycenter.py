"""The barycenter of measures on the line, through the multi-marginal problem.

A cell with the points x_k costs min_y sum_k w_k |x_k - y|^p, and puts its mass at that y.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax._arrays import as_scalar, log_weights, round_off
from ot_jax._faults import Faults, any_fault, non_negative_fault, positive_fault
from ot_jax.geometry.costs import absolute_power, check_exponent
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.roots import find_root, moving_root
from ot_jax.iteration.status import Solution, ending, poisoned, report
from ot_jax.iteration.undefined import undefined
from ot_jax.solvers.clouds import Clouds
from ot_jax.solvers.line.frank_wolfe import FrankWolfe, Parts, Sorted, Vector
from ot_jax.solvers.line.measures import (
    Options,
    as_line,
    ascending,
    ordered,
    restored,
    solve_balanced,
    solve_unbalanced,
)
from ot_jax.solvers.line.staircase import Staircase
from ot_jax.solvers.penalty import log_mean_exp, utility

NO_DERIVATIVE = (
    "With `rho`, a barycenter's masses and potentials have no derivative here, and its value has no second "
    "one. Differentiate `value` or `points`, and hold the masses fixed with jax.lax.stop_gradient."
)


class LineBarycenterSolution(Solution):
    """The result of `barycenter_1d`.

    Attributes:
        points: The barycenter's support, ascending. K measures of n points in all give n - K + 1.
        masses: Its masses. Ties and zero weights leave some at 0.
        indices: For each of the K measures, which of its points goes to each of `points`.
        f: The K potentials. Their sum is at most the multi-marginal cost.
        lower_bound: Their dual objective.
        upper_bound: The barycenter's objective.
        bounds_history: With `history=True`, both bounds at each step, `(max_steps, 2)`.
    """

    points: Array
    masses: Array
    indices: tuple[Array, ...]
    f: tuple[Array, ...]
    lower_bound: Scalar
    upper_bound: Scalar
    bounds_history: Array | None

    _shown: ClassVar[tuple[str, ...]] = ("lower_bound", "upper_bound")

    @property
    def value(self) -> Scalar:
        """The upper bound."""
        return self.upper_bound


def barycenter_1d(
    points: Any,
    masses: Any = None,
    weights: ArrayLike | None = None,
    *,
    p: float = 2,
    rho: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 20_000,
    method: FrankWolfe | None = None,
    history: bool = False,
    progress: bool = False,
) -> LineBarycenterSolution:
    """The measure on the line that minimises `sum_k w_k V(mu, nu_k)`, at epsilon = 0, for `|x - y|^p`.

    Args:
        points: One vector for each measure, in any order. Their sizes may differ.
        masses: One vector for each measure. By default uniform with mass 1. Normalised unless `rho` is set.
        weights: `(K,)`, normalised. Equal by default.
        p: The exponent, at least 1.
        rho: None for the exact balanced barycenter. A number lets each plan depart from its measure, at the
            price `rho KL`.
        tol: The bound on `(upper_bound - lower_bound) / upper_bound`.
        max_steps: The most steps to take.
        method: An `otx.FrankWolfe`.
        history: Whether to record the gap at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> solution = otx.barycenter_1d([[0.0], [2.0, 4.0]])
        >>> solution.points.tolist(), solution.masses.tolist()
        ([1.0, 2.0], [0.5, 0.5])
    """
    clouds = Clouds(points, masses, weights, as_line)
    options = Options(method, Loop.checked("barycenter_1d", max_steps, history, progress))
    hard = rho is None or (isinstance(rho, float) and rho == math.inf)
    scale, tolerance = (
        None if hard else as_scalar("rho", rho, clouds.dtype),
        as_scalar("tol", tol, clouds.dtype),
    )
    solution, faults = _solve(clouds, scale, tolerance, check_exponent("p", p), options)
    report("barycenter_1d", solution, faults, tolerance)
    return solution


class _Many(Sorted):
    weights: Array
    rho: Scalar

    def centres(self, path: Staircase) -> Array:
        x, w = jnp.stack(path.gather(self.points)), self.weights[:, None]
        if self.p == 2:
            return (w * x).sum(0)
        if self.p == 1:  # the least point with half the weight at or below it
            below = sum(weight * (row <= x) for weight, row in zip(self.weights, x, strict=True))
            return jnp.where(below >= 0.5 - 4 * round_off(x), x, jnp.inf).min(0)

        def pull(y: Array, parameters: tuple[Array, Array]) -> Array:
            x, w = parameters
            return (w * jnp.sign(y - x) * absolute_power(y - x, self.p - 1)).sum(0)

        low, high, mean = x.min(0), x.max(0), (w * x).sum(0)
        y = find_root(pull, (x, w), mean, low, high, atol=round_off(x) * (high - low), rtol=round_off(x))
        # Where the points coincide the equation is singular, and the centre moves with their mean.
        return jnp.where(low == high, mean, moving_root(pull, (x, w), y))

    def costs(self, path: Staircase) -> Array:
        return (
            self.weights[:, None]
            * absolute_power(jnp.stack(path.gather(self.points)) - self.centres(path), self.p)
        ).sum(0)

    def vertex(self, path: Staircase, costs: Array) -> Vector:
        return jnp.concatenate(path.potentials(costs, lax.stop_gradient(self.weights)[:, None]))

    def price(self) -> Scalar:
        return self.rho

    def per_weight(self, z: Vector) -> list[Array]:
        """Each translated potential over its weight (Proposition 7 of the paper)."""
        own = [
            jnp.where(w > 0, f / jnp.where(w > 0, w, 1), 0)
            for w, f in zip(self.weights, self.split(z), strict=True)
        ]
        logs = jnp.stack(
            [
                jnp.log(a.sum() / self.masses[0].sum()) + log_mean_exp(-f / self.rho, a)
                for f, a in zip(own, self.masses, strict=True)
            ]
        )
        return [
            f + shift for f, shift in zip(own, self.rho * (logs - (self.weights * logs).sum()), strict=True)
        ]

    def log_ratios(self, z: Vector) -> Parts:
        return tuple(-f / self.rho for f in self.per_weight(z))

    def payoffs(self, own: list[Array]) -> Array:
        return jnp.stack(
            [(a * utility(f, 1 / self.rho)).sum() for f, a in zip(own, self.masses, strict=True)]
        )

    def dual(self, z: Vector) -> Scalar:
        return (self.weights * self.payoffs(self.per_weight(z))).sum()


def _objective(problem: _Many, optimum: tuple[Staircase, Any]) -> Scalar:
    path, (masses, own, weights, penalties) = optimum
    return (masses * problem.costs(path)).sum() + (
        weights * problem.payoffs(own) + problem.weights * penalties
    ).sum()


@jax.jit(static_argnames="p")
def _solve(
    clouds: Clouds, rho: Scalar | None, tol: Scalar, p: float, options: Options
) -> tuple[LineBarycenterSolution, Faults]:
    points, masses, weights, faults = clouds.checked(normalise=rho is None)
    faults |= non_negative_fault("tol", tol)
    if rho is not None:
        faults |= positive_fault("rho", rho, "Pass None for the balanced barycenter.")
    invalid, orders = any_fault(faults), ascending(points)
    problem = _Many(ordered(points, orders), ordered(masses, orders), p, weights, tol if rho is None else rho)
    if rho is None:
        found = solve_balanced(problem, options.loop)
        cells, potentials, change = found.path.masses, problem.split(found.z), jnp.zeros_like(tol)
    else:
        found = solve_unbalanced(problem, jnp.zeros_like(jnp.concatenate(points)), tol, invalid, options)
        held = lax.stop_gradient(problem)
        own = held.per_weight(found.z)
        spent = jnp.stack(
            [
                (jnp.exp(log_weights(a) - f / held.rho) * f).sum()
                for f, a in zip(own, held.masses, strict=True)
            ]
        )
        optimum = undefined(
            (found.path.masses, own, held.weights, held.payoffs(own) - spent), problem, message=NO_DERIVATIVE
        )
        change = stationary(problem, (found.path, optimum), objective=_objective)
        cells, potentials = optimum[0], tuple(w * f for w, f in zip(held.weights, optimum[1], strict=True))
    results = (
        problem.centres(found.path),
        cells,
        restored(potentials, orders),
        found.lower + change,
        found.upper + change,
    )
    support, cells, potentials, lower, upper = poisoned(results, invalid)
    solution = LineBarycenterSolution(
        **vars(ending(found.run, options.loop, found.error, tol, invalid)),
        points=support,
        masses=cells,
        indices=tuple(found.path.gather(orders)),
        f=potentials,
        lower_bound=lower,
        upper_bound=upper,
        bounds_history=found.run.bounds,
    )
    return solution, faults
