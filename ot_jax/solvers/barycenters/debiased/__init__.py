"""The debiased barycenter (Janati, Cuturi and Gramfort, 2020), with an optional outer penalty.

    mu = argmin sum_k w_k S(mu, nu_k) + smoothing epsilon KL(mu | uniform)

With d the scaling of mu against itself, the optimality conditions are

    mu = d K d          log mu = (log d + sum_k w_k L_k) / (1 + smoothing) + constant

A cost that may be asymmetric has a scaling for each side, and log d is the mean of their logarithms.
"""

from ot_jax.solvers.barycenters.debiased.method import Debiased

__all__ = ["Debiased"]
