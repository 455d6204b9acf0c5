"""The scaling by reduced costs, which stays accurate at any temperature.

For column potentials h and their c-transform f, K_ij = exp(-beta (C_ij - h_j - f_i)) has rows that peak
at 1. The reduced costs are rounded once, whatever beta is. So a solver that keeps h fixed, and moves
only factors outside K, sees one slightly perturbed cost and no noise.
"""

import math

from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import Scaling
from ot_jax.core.arrays import finite_or_zero, tiny

Transform = tuple[Array, ...]  # a c-transform: h, then any partial maxima of h - C, and last -f


def cut(like: Array) -> float:
    """Entries are cut to zero well before products with them turn denormal."""
    return -0.65 * math.log(tiny(like))


def reach(like: Array) -> float:
    """The largest log-factor under which the entries that are cut stay negligible."""
    return -0.18 * math.log(tiny(like))


def reduced_scaling(transform: Transform, beta: Scalar) -> Scaling:
    return Scaling(-finite_or_zero(transform[-1]), transform[0], beta, cut=cut(beta), columns_first=True)
