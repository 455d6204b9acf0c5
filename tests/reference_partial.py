"""Partial transport in float64: by SciPy's linear programs, and by Newton's method on the entropic dual."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def exact(C, a, b, mass):
    (n, m), allowed = C.shape, np.isfinite(C).ravel()
    sums = sparse.vstack([sparse.kron(sparse.eye(n), np.ones(m)), sparse.kron(np.ones(n), sparse.eye(m))])
    bounds, total = 1e3 * np.float64(np.r_[a, b]), np.ones((1, allowed.sum()))  # its tolerance is absolute
    result = linprog(C.ravel()[allowed], sums.tocsc()[:, allowed], bounds, total, [1e3 * float(mass)])
    return result.fun / 1e3 if result.success else np.inf


def entropic(C, a, b, mass, epsilon):
    """A barrier method on the prices p >= 0 of the weights: t <w, log p> is added, and t goes to 0."""
    C, a, b, mass, epsilon = (np.asarray(x, float) for x in (C, a, b, mass, epsilon))
    live, w, n = C[a > 0][:, b > 0], np.r_[a[a > 0], b[b > 0]], (a > 0).sum()
    logs, top = np.log(np.outer(w[:n], w[n:])), max(np.ptp(live[np.isfinite(live)]), epsilon)

    def objective(prices, e, t):
        """The dual, maximised over the price of the mass, with its plan."""
        exponents = logs - (live + prices[:n, None] + prices[n:]) / e
        terms = np.exp(np.maximum(exponents - exponents.max(), -300))
        value = -w @ prices - e * mass * (exponents.max() + np.log(terms.sum() / mass) + 1)
        return value + t * w @ np.log(prices), mass * terms / terms.sum(), value

    prices = np.full(len(w), top)
    for t in top * 0.4 ** np.arange(np.log(top / epsilon * 1e11) / np.log(2.5)):
        e = max(epsilon, t)
        for _ in range(200):
            value, P, dual = objective(prices, e, t)
            sums = np.r_[P.sum(1), P.sum(0)]
            slope = sums - w + t * w / prices
            hessian = np.diag(sums + e * t * w / prices**2 + 1e-13 * w) - np.outer(sums, sums) / mass
            hessian[:n, n:] += P
            hessian[n:, :n] += P.T
            step = e * np.linalg.solve(hessian, slope)
            if slope @ step < 1e-3 * t * w.min() + 1e-15 * abs(value):
                break
            step *= min(1, 0.9 / max((-step / prices).max(), 1e-30))
            while objective(prices + step, e, t)[0] < value - 1e-14 * abs(value):
                step /= 2
            prices = prices + step
    plan, f = np.zeros_like(C), np.zeros_like(a)
    plan[np.ix_(a > 0, b > 0)], f[a > 0] = P, -prices[:n]
    return SimpleNamespace(value=dual + epsilon * a.sum() * b.sum(), P=plan, f=f)
