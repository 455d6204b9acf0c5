"""Transport between Gaussians in float64 NumPy, from the samples whose covariances they have."""

import numpy as np


def factor(samples):
    return (samples - samples.mean(0)).T / np.sqrt(len(samples) - 1)


def cost(F, G, epsilon=0.0):
    """V between the covariances F F^T and G G^T."""
    s, e = np.linalg.svd(F.T @ G, compute_uv=False), epsilon / 2
    delta = np.hypot(2 * s, e)
    return (F**2).sum() + (G**2).sum() + (e - delta).sum() + (e and e * np.log((delta + e) / (2 * e)).sum())


def push(F, G, epsilon=0.0):
    """T F, for the map T between them."""
    U, s, Vt = np.linalg.svd(F.T @ G, full_matrices=False)
    shares = np.where(s > 1e-15 * s[0], 2 * s / (np.hypot(2 * s, epsilon / 2) + epsilon / 2 + 1e-300), 0)
    return G @ Vt.T * shares @ U.T


def midpoint(F, G, t=0.5):
    """The covariance at time t on the geodesic, for factors of one rank."""
    L = (1 - t) * F + t * push(F, G)
    return L @ L.T
