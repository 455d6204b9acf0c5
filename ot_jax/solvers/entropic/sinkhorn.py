"""Entropic transport between two measures."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from ot_jax.boundary import call
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, scalar_faults
from ot_jax.geometry import Geometry
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import cost_fault
from ot_jax.iteration.unrolled import Adjoint
from ot_jax.solvers.entropic.accuracy import Tolerances
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.options import Options, Sinkhorn
from ot_jax.solvers.entropic.solution import SinkhornSolution, Term
from ot_jax.solvers.entropic.solve import solve


def sinkhorn(
    geometry: Geometry,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    rho: Any = None,
    penalty: str = "kl",
    mass: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 5000,
    init: SinkhornSolution | None = None,
    method: Sinkhorn | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
) -> SinkhornSolution:
    """Solve `V = min <C, P> + epsilon KL(P | a x b)` over plans with marginals `a` and `b`.

    With `rho`, the marginals are free, and V gains `rho_a KL(P 1 | a) + rho_b KL(P^T 1 | b)`.

    Args:
        geometry: The cost.
        a: Weights of the first side. By default uniform, with mass 1.
        b: Weights of the second side, of the same mass unless `rho` or `mass` is set.
        epsilon: The regularisation, in the cost's units. `0.05 * geometry.mean_cost()` is a good start.
        rho: None for a balanced problem. Otherwise the price of changing the marginals, in the cost's
            units: a number, or one for each side. `inf` makes a side a hard constraint.
        penalty: `"kl"`, or `"berg"` for `KL(a | P 1)` and `KL(b | P^T 1)`, which never drop a point entirely.
        mass: For partial transport, the mass to move. The marginals are then at most `a` and `b`.
        tol: The bound on the L1 error of the plan's two marginals together, relative to the mass.
            The value is then within about `10 tol |V| + tol epsilon`. 0 runs exactly `max_steps` steps.
        max_steps: The most steps to take.
        init: An earlier solution with a second side of the same shape, as a warm start.
        method: An `otx.Sinkhorn`, to change the iteration.
        adjoint: `otx.Implicit()`, the default, or `otx.Unrolled()`.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> solution = otx.sinkhorn(otx.PointCloud([0.0, 1.0], [0.5, 1.5]), epsilon=0.01)
        >>> bool(solution.converged), round(float(solution.transport_cost), 2)
        (True, 0.25)
    """
    inputs = Inputs(geometry, a, b, epsilon, tol, rho, penalty, mass)
    options = Options(method, adjoint, Loop.checked("sinkhorn", max_steps, history, progress), inputs.penalty)
    if not isinstance(init, SinkhornSolution | None):
        raise TypeError(f"`init` must be an earlier result of otx.sinkhorn, got {type(init).__name__}.")
    start = init and warm_start(init, geometry.weight_shapes[1])
    return call("sinkhorn", _sinkhorn, inputs, start, options)


def warm_start(init: Any, shape: tuple[int, ...]) -> Array:
    """An earlier solution's second potential."""
    if init.g.shape != shape:
        raise ValueError(
            f"`init` has a potential of shape {init.g.shape}, but this problem needs {shape}. "
            "Pass a solution of a problem of the same size, or None."
        )
    return init.g


@quick_jit
def _sinkhorn(inputs: Inputs, start: Array | None, options: Options) -> tuple[SinkhornSolution, Faults]:
    problem, faults = inputs.problem()
    faults |= scalar_faults(inputs.epsilon, inputs.tol)
    start = None if start is None else jnp.ravel(start).astype(problem.b.dtype)
    tolerances = Tolerances.of(inputs.tol, (inputs.a, inputs.b, inputs.mass), problem)
    outcome = solve(problem, start, tolerances, any_fault(faults), options)
    solution = Term(problem, outcome, options.adjoint).solution()
    return solution, faults | cost_fault(solution.status)
