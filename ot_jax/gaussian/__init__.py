"""Transport between Gaussians, in closed form. The cost is `|x - y|^2`, with no factor 1/2."""

from ot_jax.gaussian.barycenters import GaussianBarycenterSolution, barycenter
from ot_jax.gaussian.closed_forms import barycenter_variance, cost, divergence, transport_map

__all__ = [
    "GaussianBarycenterSolution",
    "barycenter",
    "barycenter_variance",
    "cost",
    "divergence",
    "transport_map",
]
