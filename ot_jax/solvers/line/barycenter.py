"""The barycenter of measures on the line."""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Scalar

from ot_jax.backends.functions import check_exponent
from ot_jax.boundary import report
from ot_jax.core.arrays import as_array, as_scalar, dot, replace, round_off
from ot_jax.core.clouds import Clouds, Parts
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, nan_if, non_negative_fault, positive_fault
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, ending
from ot_jax.solvers.entropic.penalty import is_berg
from ot_jax.solvers.line.corners import attached
from ot_jax.solvers.line.frank_wolfe import FrankWolfe
from ot_jax.solvers.line.many import OUT_OF_REACH, LineBarycenter
from ot_jax.solvers.line.measures import (
    Certified,
    LineOptions,
    as_line,
    ascending,
    ordered,
    restored,
    solve_balanced,
    solve_unbalanced,
)
from ot_jax.solvers.line.remainders import lost_in_conversion, remainders


class LineBarycenterSolution(Solution):
    """The result of `barycenter_1d`.

    Attributes:
        points: The barycenter's support, ascending. K measures of n points in all give n - K + 1.
        masses: Its masses. Ties and zero weights leave some at 0.
        indices: For each of the K measures, which of its points goes to each of `points`.
        f: The K potentials. At points of mass, their sum is at most the multi-marginal cost.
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
    rho: Any = None,
    penalty: str = "kl",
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
        rho: None for the exact balanced barycenter. A number, or one for each measure, lets each plan
            depart from its measure at the price `rho KL`.
        penalty: `"kl"`, or `"berg"` for the reversed KL, which never drops a point entirely.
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
    options = LineOptions(method, Loop.checked("barycenter_1d", max_steps, history, progress))
    hard = rho is None or (isinstance(rho, float) and rho == math.inf)
    scale, tolerance = (
        None if hard else _prices(rho, len(points), clouds.dtype),
        as_scalar("tol", tol, clouds.dtype),
    )
    lost = [None] * len(points) if masses is None else list(map(lost_in_conversion, masses, clouds.masses))
    solution, faults = _solve(
        clouds, lost, scale, tolerance, check_exponent("p", p), is_berg(penalty), options
    )
    report("barycenter_1d", solution, faults, tolerance)
    return solution


def _prices(rho: Any, count: int, dtype: DTypeLike) -> Array:
    if rho is None or isinstance(rho, str | bool | int | float):
        return as_scalar("rho", rho, dtype)
    if (array := as_array("rho", rho)).shape not in ((), (count,)):
        raise ValueError(
            f"`rho` must be a number, or one for each of the {count} measures; got {array.shape}."
        )
    return array.astype(dtype)


def _unbalanced(
    problem: LineBarycenter, tol: Scalar, invalid: Array, options: LineOptions
) -> tuple[Certified, Parts, Array]:
    """The solution without the stray points, with each potential over its weight, and the cells' masses."""
    held = lax.stop_gradient(problem)
    strays = held.strays()
    rest = replace(problem, masses=tuple(map(jnp.where, strays, (0,) * len(strays), problem.masses)))
    found = solve_unbalanced(rest, jnp.zeros_like(jnp.concatenate(held.points)), tol, invalid, options)
    own, cells = attached(rest, found)
    # With no potential above this cap, every cell of a stray point is feasible.
    some, sides = jnp.concatenate(strays).any(), zip(strays, own, OUT_OF_REACH * held.rho, strict=True)
    own = tuple(jnp.where(far | (some & (f > cap)), cap, f) for far, f, cap in sides)
    prices = held.rho * held.weights
    dropped = dot(prices, jnp.stack([(a * far).sum() for a, far in zip(held.masses, strays, strict=True)]))
    capped = math.exp(-OUT_OF_REACH) * dot(prices, jnp.stack([a.sum() for a in held.masses]))
    noise = jnp.where(some, 4 * round_off(tol) * (dropped + found.upper), 0)
    lower, upper = found.lower + dropped - noise - jnp.where(some, capped, 0), found.upper + dropped + noise
    error = jnp.where(some, jnp.minimum(found.error, (upper - lower) / upper), found.error)
    return found._replace(lower=lower, upper=upper, error=error), own, cells


@functools.partial(quick_jit, static_argnames=("p", "berg"))
def _solve(
    clouds: Clouds,
    lost: list[Any],
    rho: Scalar | None,
    tol: Scalar,
    p: float,
    berg: bool,
    options: LineOptions,
) -> tuple[LineBarycenterSolution, Faults]:
    points, masses, weights, faults = clouds.checked(normalise=rho is None)
    faults |= non_negative_fault("tol", tol)
    if rho is not None:
        faults |= positive_fault("rho", rho, "Pass None for the balanced barycenter.")
    invalid, orders = any_fault(faults), ascending(points)
    problem = LineBarycenter(
        ordered(points, orders),
        ordered(masses, orders),
        p,
        weights,
        jnp.broadcast_to(tol if rho is None else rho, weights.shape),
        berg,
    )
    if rho is None:
        found = solve_balanced(
            problem, ordered(remainders(masses, clouds.masses, lost), orders), options.loop
        )
        cells, potentials, change = found.path.masses, problem.split(found.z), jnp.zeros_like(tol)
    else:
        found, own, cells = _unbalanced(problem, tol, invalid, options)
        optimum = problem.optimum(found.path._replace(masses=cells), own)
        change = stationary(problem, optimum, objective=LineBarycenter.objective)
        potentials = tuple(w * f for w, f in zip(weights, own, strict=True))
    results = (
        problem.centres(jnp.stack(found.path.gather(problem.points))),
        cells,
        restored(potentials, orders),
        found.lower + change,
        found.upper + change,
    )
    support, cells, potentials, lower, upper = nan_if(results, invalid)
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
