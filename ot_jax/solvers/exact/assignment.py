"""Optimal one-to-one matching."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int, Scalar

from ot_jax.boundary import report, resize
from ot_jax.core.arrays import replace, working_dtype
from ot_jax.core.eager import quick_jit, resized
from ot_jax.core.faults import Faults, any_fault, nan_if
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import (
    check_geometry,
    check_weights,
    geometry_faults,
    padded_measures,
    padded_shape,
    prepared,
)
from ot_jax.iteration.status import Solution, classify, cost_fault
from ot_jax.iteration.undefined import undefined
from ot_jax.plans.sparse import MatchingPlan, SparsePlan
from ot_jax.solvers.entropic.problem import Problem
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.exact.pairing import optimal_pairing
from ot_jax.solvers.exact.value import change_of_value

TOL = 1e-3  # the relative gap, which is all round-off, past which a result is not called converged
NO_DERIVATIVE = (
    "An assignment's plan and potentials jump as the costs move, so they have no derivative. Index with "
    "`match`, or hold them fixed with jax.lax.stop_gradient."
)


class AssignmentSolution(Solution):
    """The result of `assignment`. Its `error` is the relative gap between `value` and `lower_bound`.

    Attributes:
        match: Each row's column, or -1 if it has none.
        value: The sum of the matched costs, or inf if forbidden pairs leave no full matching.
        lower_bound: The sum of `f` and `g`, which no matching can beat.
        f: The rows' potential, with `f_i + g_j <= C_ij` for all that take part. It is 0 for the others.
        g: The columns' potential. That of the larger side is at most 0.
        plan: A mass of 1 on each matched pair.
    """

    match: Int[Array, " n"]
    value: Scalar
    lower_bound: Scalar
    f: Array
    g: Array
    plan: SparsePlan

    _shown: ClassVar[tuple[str, ...]] = ("value", "lower_bound")


def assignment(
    geometry: Geometry, *, rows: ArrayLike | None = None, columns: ArrayLike | None = None
) -> AssignmentSolution:
    """Match each point of the smaller side to its own point of the other, at the least total cost.

    The result is exact, and `value` is differentiable once. Costs may be tied or negative, and `+inf` forbids
    a pair. The two sides may differ in size.

    Args:
        geometry: The cost.
        rows: A boolean mask of the first side's points that take part. By default all do.
        columns: The same for the second side.

    Examples:
        >>> solution = otx.assignment(otx.CostMatrix([[4.0, 1.0], [2.0, 0.0], [3.0, 5.0]]))
        >>> solution.match.tolist(), float(solution.value)
        ([-1, 1, 0], 3.0)
    """
    check_geometry(geometry)
    masks = check_weights(geometry, "rows", rows, 0), check_weights(geometry, "columns", columns, 1)
    for name, mask in zip(("rows", "columns"), masks, strict=True):
        if mask is not None and mask.dtype != bool:
            raise TypeError(
                f"`{name}` must be a boolean mask, got {mask.dtype}. For weights, use otx.transport."
            )
    if (shape := padded_shape(geometry, masks)) is None:
        solution, faults = _assignment(geometry, *masks)
    else:
        n, m = geometry.shape
        given: Any = [
            np.ones(k, bool) if mask is None else mask for k, mask in zip((n, m), masks, strict=True)
        ]
        padded, masks = padded_measures(geometry, given, shape, bool)
        solution, faults = _assignment(
            padded, *masks, flipped=shape[0] > shape[1] or (shape[0] == shape[1] and n > m)
        )
        solution = replace(resize(solution, n, m), match=resized(solution.match, (n,)))
    report("assignment", solution, faults, jnp.asarray(TOL))
    return solution


@functools.partial(quick_jit, static_argnames="flipped")
def _assignment(
    geometry: Geometry, rows: Array | None, columns: Array | None, flipped: bool | None = None
) -> tuple[AssignmentSolution, Faults]:
    """The search runs from the rows, or if `flipped` from the columns. That side must not be the longer."""
    (n, m), dtype = geometry.shape, working_dtype(geometry)
    if flipped is None:
        flipped = n > m or (n == m and rows is None and columns is not None)
    a, b = (
        jnp.ones(k, dtype) if mask is None else mask.ravel().astype(dtype)
        for k, mask in ((n, rows), (m, columns))
    )
    faults, zero = geometry_faults(geometry), jnp.zeros((), dtype)
    # The weights only choose an origin here, and must have mass.
    problem = Problem(prepared(geometry, a + (a.max() == 0), b), a, b, zero)
    invalid = any_fault(faults)
    if flipped:
        entries, g, f, bounds, steps = optimal_pairing(problem.backend.T, b, a, rows is not None, invalid)
        entries = Entries(entries.columns, entries.rows, entries.masses)
    else:
        entries, f, g, bounds, steps = optimal_pairing(problem.backend, a, b, columns is not None, invalid)
    invalid |= jnp.isnan(bounds.lower) | jnp.isnan(bounds.value)
    matched = jnp.where((entries.masses > 0) & ~invalid, entries.rows, n)
    masses, f, g, value, lower, error = nan_if(
        (entries.masses, f, g, bounds.value, bounds.lower, bounds.error), invalid
    )
    change = change_of_value(problem, entries._replace(masses=masses), f, g)
    masses, f, g = undefined((masses, f, g), problem, message=NO_DERIVATIVE)
    status = classify(
        invalid=invalid, infeasible=lower == jnp.inf, converged=error <= TOL, out_of_steps=jnp.array(False)
    )
    solution = AssignmentSolution(
        status=status,
        steps=steps,
        error=error,
        history=None,
        match=jnp.full(n, -1, jnp.int32).at[matched].set(entries.columns, mode="drop"),
        value=value + change,
        lower_bound=lower + change,
        f=f.reshape(geometry.weight_shapes[0]),
        g=g.reshape(geometry.weight_shapes[1]),
        plan=MatchingPlan(problem.geometry, a, b, f, g, zero, entries.rows, entries.columns, masses),
    )
    return solution, faults | cost_fault(status)
