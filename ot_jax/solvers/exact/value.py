"""The derivative of a linear program's value: its plan in the costs, and its potentials in the weights."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from ot_jax.core.arrays import Columns, Rows
from ot_jax.core.derivatives import custom_jvp
from ot_jax.iteration.undefined import undefined
from ot_jax.solvers.bounded import NO_DERIVATIVE
from ot_jax.solvers.entropic.problem import Problem
from ot_jax.solvers.exact.networks import Entries


@custom_jvp
def change_of_value(problem: Problem, entries: Entries, f: Rows, g: Columns) -> Scalar:
    """Zero, with the first derivatives of the optimal value. The first entry has mass, if any has."""
    return jnp.zeros((), f.dtype)


@change_of_value.def_jvp
def _change_of_value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    problem, (rows, columns, masses), f, g = primals
    # An entry of no mass may be a forbidden pair, whose cost has no derivative.
    rows, columns = (jnp.where(masses > 0, index, index[0]) for index in (rows, columns))
    masses, f, g = undefined((masses, f, g), problem, message=NO_DERIVATIVE)

    def lagrangian(problem: Problem) -> Scalar:
        paid = masses * problem.backend.costs.pairs(rows, columns)
        return paid.sum() + (problem.a * f).sum() + (problem.b * g).sum()

    slope = eqx.filter_jvp(lagrangian, (problem,), (tangents[0],))[1]
    value = change_of_value(*primals)
    return value, jnp.zeros_like(value) if slope is None else slope
