"""`transport` by the network simplex."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ot_jax.core.faults import Faults, any_fault, nan_if, non_negative_fault
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import cost_fault, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.plans.sparse import VertexPlan
from ot_jax.solvers.bounded import NO_DERIVATIVE, TransportSolution
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.exact.value import change_of_value
from ot_jax.solvers.exact.vertex import optimal_vertex


class Exact(eqx.Module):
    """The network simplex, for `transport` at epsilon = 0.

    The plan is an optimal vertex, as an `otx.SparsePlan`, and the value has its exact gradient. Memory is
    linear, unless the geometry has leave to store its costs.

    Examples:
        >>> cloud = otx.PointCloud([0.0, 1.0], [0.0, 3.0])
        >>> otx.transport(cloud, [0.75, 0.25], [0.5, 0.5], method=otx.Exact()).plan.dense().tolist()
        [[0.5, 0.25], [0.0, 0.25]]
    """


def exactly(
    inputs: Inputs, start: Array | None, loop: Loop, skip: Array | bool = False
) -> tuple[TransportSolution, Faults]:
    """`start` is an earlier potential of the second side. With `skip` it takes no step."""
    problem, faults = inputs.problem()
    faults |= non_negative_fault("tol", inputs.tol)
    invalid, (rows, columns) = any_fault(faults), problem.geometry.weight_shapes
    start = None if start is None else start.ravel().astype(problem.b.dtype)
    # The weights as given: scaling them to one mass would round them.
    run = optimal_vertex(problem.backend, *inputs.measures(), start, invalid | skip, loop, inputs.mass)
    (sources, targets, masses), f, g, (_, lower, upper, error) = run.state
    (n, m), dustbins = problem.geometry.shape, (f[-1], g[-1])
    f, g = f[:n], g[:m]
    infeasible = lower == jnp.inf
    invalid |= jnp.isnan(lower) | jnp.isnan(upper)
    masses, f, g, lower, upper = nan_if((masses, f, g, lower, upper), invalid)
    change = change_of_value(problem, Entries(sources, targets, masses), f, g)
    if inputs.mass is not None:  # each dustbin's weight is what the other side keeps
        prices = undefined(nan_if(dustbins, invalid), (problem, inputs.mass), message=NO_DERIVATIVE)
        kept = problem.b.sum() - inputs.mass, problem.a.sum() - inputs.mass
        change += stationary(
            kept, prices, objective=lambda kept, prices: kept[0] * prices[0] + kept[1] * prices[1]
        )
    masses, f, g = undefined((masses, f, g), (problem, inputs.mass), message=NO_DERIVATIVE)
    solution = TransportSolution(
        **vars(ending(run, loop, error, inputs.tol, invalid, infeasible)),
        bounds_history=run.bounds,
        lower_bound=lower + change,
        upper_bound=upper + change,
        f=f.reshape(rows),
        g=g.reshape(columns),
        plan=VertexPlan(
            problem.geometry, problem.a, problem.b, f, g, problem.epsilon, sources, targets, masses
        ),
    )
    return solution, faults | cost_fault(solution.status)
