"""A start for a barycenter on a large grid, from the same barycenter on a coarser one."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ot_jax.backends.axis import GridCosts
from ot_jax.backends.pyramid import Pyramid
from ot_jax.core.arrays import replace
from ot_jax.geometry import Grid
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.solvers.barycenters.inputs import BarycenterProblem
from ot_jax.solvers.barycenters.method import Method
from ot_jax.solvers.barycenters.solve import solve

FEWEST_MASSES = 2**19  # in all the measures
COARSE_TOL, COARSE_STEPS = 2e-3, 1000
RESOLVED = 3.0  # the least epsilon, in costs between coarse neighbours, at which their solution helps


def coarse_start(method: Method, problem: BarycenterProblem, invalid: Array) -> Vector | None:
    """The unknowns, interpolated. It is None or NaN where a coarser grid would not pay."""
    costs = problem.backend.costs
    if not isinstance(costs, GridCosts) or problem.stacked or not method.accelerate:
        return None
    method, problem, costs = lax.stop_gradient((method, problem, costs))
    if (pyramid := Pyramid.of(costs, FEWEST_MASSES // len(problem.measures))) is None:
        return None
    grid = Grid(pyramid.coarse.sides, spacing=pyramid.coarse.spacing, p=costs.p)
    tol = jnp.full_like(problem.tol, COARSE_TOL)
    small = replace(problem, geometry=grid, measures=pyramid.restrict(problem.measures), tol=tol)
    equation = method._restricted(pyramid.restrict)._equation(small, grid)[0]
    unresolved = problem.epsilon < RESOLVED * grid.spacing.max() ** costs.p
    _, z, _ = solve(equation, None, invalid | unresolved, True, Implicit(), Loop(COARSE_STEPS), tol)
    psi, own = equation.split(z)
    return equation.join(pyramid.interpolate(psi), pyramid.interpolate(equation.revived(own)))
