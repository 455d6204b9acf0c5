"""What a public function does around its jitted solve: pad the problem, cut the result, and report.

A solve returns its checks of values beside its solution. Under a trace they have become its status.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import T, is_traced, replace
from ot_jax.core.conversion import levels_to_caller
from ot_jax.core.eager import resized
from ot_jax.core.faults import Faults, raise_faults
from ot_jax.iteration.status import ConvergenceWarning, Solution, Status, advice_for
from ot_jax.plans.lazy import Plan, resized_plan


class Inputs(Protocol):
    """The arguments of a problem between two measures, as arrays of checked shapes."""

    @property
    def tol(self) -> Scalar:
        """The tolerance."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points."""

    def padded(self, *others: PyTree) -> Self | None:
        """The inputs in their size class, if a call with these other arguments should be made there."""


def call(name: str, solve: Callable[..., tuple[T, Faults]], inputs: Inputs, start: PyTree, options: Any) -> T:
    """The solution from `solve(inputs, start, options)`. Outside jit it runs in the problem's size class."""
    solution: Any
    if (padded := inputs.padded(start)) is None:
        solution, faults = solve(inputs, start, options)
    else:
        solution, faults = solve(padded, resize(start, *padded.shape), options)
        solution = resize(solution, *inputs.shape)
    report(name, solution, faults, inputs.tol)
    return solution


@functools.singledispatch
def resize(x: Any, n: int, m: int) -> Any:
    """A start or a solution, cut to n by m points, or with points of no weight added up to that.

    A kind that is not registered holds only scalars and potentials of the second side.
    """
    return jax.tree.map(lambda g: resized(g, (m,)) if g.ndim else g, x)


resize.register(Plan, resized_plan)


@resize.register(Solution)
def _resize_solution(solution: Any, n: int, m: int) -> Any:
    potentials = {"f": resized(solution.f, (n,)), "g": resized(solution.g, (m,))}
    return replace(solution, **potentials, plan=resize(solution.plan, n, m))


def report(
    solver: str,
    solution: Solution,
    faults: Faults,
    tol: Array | float,
    advice: Callable[[], str | None] = lambda: None,
) -> None:
    """Outside a trace, raise for invalid input and warn of a failure, with this advice or the status's."""
    if is_traced(solution.status):
        return
    status = Status(int(np.asarray(solution.status).max()))
    if status == Status.INVALID_INPUT:
        raise_faults(faults)
    elif status == Status.INFEASIBLE or (status != Status.CONVERGED and (is_traced(tol) or tol != 0)):
        error = "" if is_traced(solution.error) else f" (error {np.max(solution.error):.2g})"
        message = f"{solver} did not converge in {np.max(solution.steps)} steps{error}: "
        warnings.warn(
            message + (advice() or advice_for(status)), ConvergenceWarning, stacklevel=levels_to_caller()
        )
