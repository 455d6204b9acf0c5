"""Entropic transport and its derivatives in float64, by dense Newton steps that cross any gap."""

from types import SimpleNamespace

import numpy as np


def _rows(C, g, b, epsilon):
    logits = (g - C) / epsilon + np.log(b)
    top = logits.max(1, keepdims=True)
    terms = np.exp(np.maximum(logits - top, -200))
    sums = terms.sum(1, keepdims=True)
    return -epsilon * (top + np.log(sums))[:, 0], terms / sums


def _laplacian(P, a):
    links = P.T @ (P / a[:, None])
    np.fill_diagonal(links, 0)
    return np.diag(links.sum(1)) - links


def solve(C, a, b, epsilon, near=None):
    """Follow the solution down from a temperature at which all pairs touch. The weights are normalised.

    A potential g that is `near` the solution saves the descent.
    """
    C, a, b, epsilon = (np.asarray(x, float) for x in (C, np.ravel(a), np.ravel(b), epsilon))
    a, b = a / a.sum(), b / b.sum()
    live, u, v = C[a > 0][:, b > 0], a[a > 0], b[b > 0]
    top = max(np.ptp(live[np.isfinite(live)]), epsilon)
    g = earlier = np.zeros(len(v)) if near is None else near[b > 0]
    for e in epsilon * 2.0 ** np.arange(np.ceil(np.log2(top / epsilon)) * (near is None), -1, -1):
        g, earlier = g + (g - earlier) / 2, g
        for _ in range(500):
            f, shares = _rows(live, g, v, e)
            gaps = v - u @ shares
            if np.abs(gaps).sum() < 1e-12 + 1e-15 * np.abs(g).max() / e:
                break
            damping = np.diag(np.abs(gaps) + 1e-13 * v)
            g = g + e * np.linalg.solve(_laplacian(u[:, None] * shares, u) + damping, gaps)
            g -= v @ g
        else:
            raise AssertionError("the reference did not converge")
    P = np.zeros_like(C)
    P[np.ix_(a > 0, b > 0)] = u[:, None] * shares
    value, g = u @ f + v @ g, _rows(C[a > 0].T, f, u, epsilon)[0]
    f = _rows(C[:, b > 0], g[b > 0], v, epsilon)[0]
    return SimpleNamespace(value=value, f=f, g=g, P=P, a=a, b=b, epsilon=epsilon)


def pull_back(solution, W):
    """The gradients of <W, P> in the costs, and in the logarithms of a."""
    P, a, b = solution.P, solution.a, solution.b
    safe, WP = np.where(a > 0, a, 1), np.where(P > 0, W, 0) * P
    u = WP.sum(1) / safe
    v = np.linalg.solve(_laplacian(P, safe) + np.diag(1e-12 * b + (b == 0)), WP.sum(0) - u @ P)
    u -= P @ v / safe
    return (P * (u[:, None] + v) - WP) / solution.epsilon, a * (u - a @ u)


def relaxed(C, a, b, epsilon, rho):
    """The same with KL penalties. Each Newton step on both potentials follows a plain step."""
    C, a, b, epsilon, rho = (np.asarray(x, float) for x in (C, a, b, epsilon, rho))
    live, u, v = C[a > 0][:, b > 0], a[a > 0], b[b > 0]
    g = earlier = np.zeros(len(v))
    for e in epsilon * 2.0 ** np.arange(np.ceil(np.log2(max(np.ptp(live) / epsilon, 1))), -1, -1):
        g, earlier = g + (g - earlier) / 2, g
        for _ in range(2000):
            f = rho / (rho + e) * _rows(live, g, v, e)[0]
            g = rho / (rho + e) * _rows(live.T, f, u, e)[0]
            plan = np.outer(u, v) * np.exp(np.maximum((f[:, None] + g - live) / e, -300))
            sums, wanted = np.r_[plan.sum(1), plan.sum(0)], np.r_[u, v] * np.exp(-np.r_[f, g] / rho)
            if np.abs(wanted - sums).sum() < 1e-10 * sums.sum() + 1e-30:
                break
            hessian = np.diag(sums + e / rho * wanted + np.abs(wanted - sums) / 2 + 1e-40)
            hessian[: len(u), len(u) :], hessian[len(u) :, : len(u)] = plan, plan.T
            g = g + e * np.linalg.solve(hessian, wanted - sums)[len(u) :]
        else:
            raise AssertionError("the reference did not converge")
    P = np.zeros_like(C)
    P[np.ix_(a > 0, b > 0)] = plan
    value = rho * (a.sum() + b.sum() - wanted.sum()) + epsilon * (a.sum() * b.sum() - P.sum())
    return SimpleNamespace(value=value, P=P, rows=P.sum(1))
