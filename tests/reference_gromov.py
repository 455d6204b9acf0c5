"""Gromov-Wasserstein in plain float64 NumPy, from its definition."""

from typing import NamedTuple

import numpy as np
import reference_entropic
from scipy.special import logsumexp, xlogy


class Problem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    a: np.ndarray
    b: np.ndarray
    epsilon: float
    M: np.ndarray | float = 0.0
    alpha: float = 1.0
    rho: tuple | None = None


def four_index_sum(A, B, P):
    return np.einsum("ikjl,ij,kl->", np.subtract.outer(A, B) ** 2, P, P)


def gradient(A, B, P):
    """That of the four-index sum."""
    rows, columns = (A**2 + A.T**2) @ P.sum(1), (B**2 + B.T**2) @ P.sum(0)
    return rows[:, None] + columns - 2 * (A @ P @ B.T + A.T @ P @ B)


def in_costs(A, B, P):
    """The gradient of the four-index sum in A."""
    return 2 * (A * np.outer(P.sum(1), P.sum(1)) - P @ B @ P.T)


def information(p, q):
    return (xlogy(p, p) - xlogy(p, np.where(q > 0, q, 1))).sum()


def squared_kl(p, q):
    """KL(p x p | q x q)."""
    return 2 * p.sum() * information(p, q) - p.sum() ** 2 + q.sum() ** 2


def value(problem, P):
    A, B, a, b, epsilon, M, alpha, rho = problem
    costs = alpha * (gradient(A, B, P) * P).sum() / 2 + (1 - alpha) * (np.where(P > 0, M, 0) * P).sum()
    if rho is None:
        return costs + epsilon * (information(P, np.outer(a, b)) - P.sum() + a.sum() * b.sum())
    sides = zip(rho, (P.sum(1), P.sum(0)), (a, b), strict=True)
    penalties = sum(price * squared_kl(p, w) for price, p, w in sides if price < np.inf)
    return costs + penalties + epsilon / 2 * squared_kl(P, np.outer(a, b))


def _relaxed(C, a, b, epsilon, rho, g):
    """By Newton's steps for equal penalties, and else by Sinkhorn's, each with the best translation."""
    if rho[0] == rho[1]:
        return reference_entropic.relaxed(C, a, b, epsilon, rho[0]).P, None
    log_a, log_b, kappa = np.log(a), np.log(b), 1 / np.asarray(rho)
    for _ in range(100_000):
        f = -epsilon * logsumexp(log_b + (g - C) / epsilon, 1) / (1 + epsilon * kappa[0])
        last, g = g, -epsilon * logsumexp(log_a + (f - C.T) / epsilon, 1) / (1 + epsilon * kappa[1])
        P = np.exp((log_a + f / epsilon)[:, None] + log_b + (g - C) / epsilon)
        if np.abs(g - last).max() < 1e-12 * (epsilon + np.abs(g).max()):
            break
        g = g - (logsumexp(log_a - kappa[0] * f) - logsumexp(log_b - kappa[1] * g)) / kappa.sum()
    return P, g


def step(problem, P, g=None):
    """One plain step, and its potential. With rho it is that of Sejourne, Vialard and Peyre."""
    A, B, a, b, epsilon, M, alpha, rho = problem
    C = alpha * gradient(A, B, P) + (1 - alpha) * M
    if rho is None:
        found = reference_entropic.solve(C, a, b, epsilon, g)
        return found.P * a.sum(), found.g
    mass, sides = P.sum(), zip(rho, (P.sum(1), P.sum(0)), (a, b), strict=True)
    C = C + epsilon * information(P, np.outer(a, b))
    C = C + sum(2 * price * information(p, w) for price, p, w in sides if price < np.inf)
    Q, g = _relaxed(C / mass, a, b, epsilon, 2 * np.asarray(rho), np.zeros_like(b) if g is None else g)
    return Q * np.sqrt(mass / Q.sum()), g


def solve(problem, P=None, tol=1e-10, damping=1.0):
    """The limit of plain steps from P, or from the product plan."""
    a, b, g = problem.a, problem.b, None
    P = np.outer(a, b) / np.sqrt(a.sum() * b.sum()) if P is None else np.float64(P)
    for _ in range(5000):
        Q, g = step(problem, P, g)
        if (move := np.abs(Q - P).sum()) < tol:
            return Q
        g = g if move < 0.3 else None
        P = P + damping * (Q - P)
    raise AssertionError("the reference did not converge")
