"""OTT-JAX's solvers in their fastest settings. Sinkhorn's are for a marginal error of TOL."""

import jax.numpy as jnp
from ott.geometry.epsilon_scheduler import Epsilon
from ott.geometry.grid import Grid
from ott.geometry.pointcloud import PointCloud
from ott.math import fixed_point_loop
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers import linear
from ott.solvers.linear.acceleration import AndersonAcceleration, Momentum
from ott.solvers.linear.discrete_barycenter import FixedBarycenter
from ott.tools.sinkhorn_divergence import sinkdiv

TOL = 1e-3
OTT = {
    "OTT": {"threshold": 0.98 * TOL},
    # OTT measures one marginal. With momentum the other is off by as much.
    "OTT momentum": {"threshold": 0.45 * TOL, "momentum": Momentum(start=20)},
    "OTT Anderson": {"threshold": 0.98 * TOL, "anderson": AndersonAcceleration(memory=5, refresh_every=1)},
    "OTT scaling": {"threshold": 0.45 * TOL, "momentum": Momentum(start=30), "scaling": True},
}


def scheduled(epsilon, options):
    """OTT's epsilon and its solver's options. With scaling it falls tenfold, and has arrived at step 10."""
    rest = {name: value for name, value in options.items() if name != "scaling"}
    return Epsilon(epsilon, init=10.0, decay=0.77) if "scaling" in options else epsilon, rest


def ott(options, steps, x, y, epsilon, **cloud):
    schedule, options = scheduled(epsilon, options)
    out = linear.solve(PointCloud(x, y, epsilon=schedule, **cloud), max_iterations=steps, **options)
    return (
        out.f + epsilon * jnp.log(len(x)),
        out.g + epsilon * jnp.log(len(y)),
        out.reg_ot_cost,
        out.converged,
    )


def ott_divergence(options, steps, x, y, epsilon, **cloud):
    schedule, options = scheduled(epsilon, options)
    value, out = sinkdiv(x, y, epsilon=schedule, solve_kwargs=options | {"max_iterations": steps}, **cloud)
    return value, jnp.all(jnp.array(out.converged))


def unroll_by_scan():
    """For autodiff through a fixed count of a barycenter's steps. OTT's own rule leaks a tracer there."""
    fixed_point_loop.fixpoint_iter_backprop = fixed_point_loop.fixpoint_iter


def ott_barycenter(measures, weights, epsilon, lse_mode, **options):
    # Its log mode is wrong on exact zeros, and its kernel mode underflows from the default start.
    flat = measures.reshape(len(measures), -1) + 1e-12
    problem = FixedBarycenterProblem(Grid(grid_size=measures.shape[1:], epsilon=epsilon), flat, weights)
    start = None if lse_mode else jnp.zeros_like(flat)
    return FixedBarycenter(lse_mode=lse_mode, **options)(problem, start).histogram
