"""Transport between Gaussians, in closed form. The cost is `|x - y|^2`, with no factor 1/2."""

from ot_jax.gaussian.closed_forms import barycenter_variance, cost, divergence, transport_map
from ot_jax.gaussian.recursion import GaussianBarycenterSolution, barycenter

__all__ = [
    "GaussianBarycenterSolution",
    "barycenter",
    "barycenter_variance",
    "cost",
    "divergence",
    "transport_map",
]
