"""What the solvers on the line share: their arguments, their sorting and their certificate."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import IN_BOUNDS, as_array
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.clouds import Parts
from ot_jax.core.devices import scalar_loops
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop, Run
from ot_jax.solvers.line import serial
from ot_jax.solvers.line.dual import Sorted
from ot_jax.solvers.line.frank_wolfe import FrankWolfe, FrankWolfeSteps
from ot_jax.solvers.line.staircase import Staircase, staircase

RADIX_FROM = 512  # points


class LineOptions(eqx.Module):
    method: FrankWolfe
    loop: Loop

    def __init__(self, method: Any, loop: Loop):
        if not isinstance(method, FrankWolfe | None):
            raise TypeError(f"`method` must be otx.FrankWolfe(...), got {method!r}.")
        self.method, self.loop = method or FrankWolfe(), loop


def as_line(name: str, points: Any) -> Array:
    array = as_array(name, points)
    if array.size == 0 or array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`{name}` must be a non-empty vector, got shape {array.shape}. "
            "Use jax.vmap for a batch, or otx.sliced_transport for points in several dimensions."
        )
    return array.ravel()


def ascending(points: Parts) -> Parts:
    """The order of each measure's points."""
    return tuple(
        serial.argsort(x) if scalar_loops() and len(x) >= RADIX_FROM else jnp.argsort(x)
        for x in lax.stop_gradient(points)
    )


def ordered(values: Parts, orders: Parts) -> Parts:
    return tuple(
        x.at[order].get(unique_indices=True, **IN_BOUNDS) for x, order in zip(values, orders, strict=True)
    )


def restored(values: Parts, orders: Parts) -> Parts:
    """Undo `ordered`."""
    return tuple(
        jnp.zeros_like(x).at[order].set(x, unique_indices=True, **IN_BOUNDS)
        for x, order in zip(values, orders, strict=True)
    )


class Certified(NamedTuple):
    path: Staircase
    z: Vector
    lower: Scalar
    upper: Scalar
    error: Scalar
    run: Run


def _balanced_objective(problem: Sorted, optimum: tuple[Staircase, Vector]) -> Scalar:
    """On a fixed path the value is linear in the weights."""
    path, slopes = optimum
    return (path.masses * problem.costs(path)).sum() + problem.inner(problem.masses, slopes)


def solve_balanced(problem: Sorted, remainders: Parts, loop: Loop) -> Certified:
    """The exact solution, with all its derivatives.

    Its value is both bounds. The dual objective would lose that value's digits beside the potentials' own.
    """
    path = staircase(problem.masses, remainders)
    costs = problem.costs(path)
    z, value = problem.vertex(path, costs), lax.stop_gradient((path.masses * costs).sum())
    error = jnp.where(jnp.isfinite(value), 0, jnp.full_like(value, jnp.inf))
    run = Run(None, jnp.ones((), jnp.int32), None)
    if loop.history:
        record = jnp.full((loop.max_steps, 3), jnp.nan, z.dtype).at[0].set(jnp.stack([error, value, value]))
        run = run._replace(history=record[:, 0], bounds=record[:, 1:])
    path = path._replace(masses=path.moved(problem.masses))
    value += stationary(problem, (path, problem.slopes(path, z)), objective=_balanced_objective)
    return Certified(path, z, value, value, error, run)


def _iterate(options: LineOptions, problem: Sorted, start: Vector, tol: Scalar, invalid: Array) -> Certified:
    steps = FrankWolfeSteps(problem, tol, options.method)
    run = options.loop.run(steps, steps.init(start, invalid))
    lower, upper = run.state.lower, run.state.upper
    bounds = lower.value - lower.noise / 2, jnp.maximum(upper.value, lower.value) + upper.noise / 2
    return Certified(upper.witness, lower.witness, *bounds, run.state.error, run._replace(state=None))


def solve_unbalanced(
    problem: Sorted, start: Vector, tol: Scalar, invalid: Array, options: LineOptions
) -> Certified:
    """The solution, with no derivative."""
    iterate = chunked_under_vmap(functools.partial(_iterate, options), 16 * start.nbytes)
    return iterate(*lax.stop_gradient((problem, start, tol, invalid)))
