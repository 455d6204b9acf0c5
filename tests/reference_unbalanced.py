"""Unbalanced barycenters in float64 NumPy, from the optimality conditions in the caller's own units."""

from types import SimpleNamespace

import numpy as np
import reference
from scipy.optimize import root
from scipy.special import logsumexp


def _reply(C, g, log_b, epsilon, rho):
    return -epsilon * rho / (rho + epsilon) * logsumexp(log_b + (g - C) / epsilon, axis=1)


def _slope(f, other_mass, epsilon, rho):
    """Of V in the weights of the side with this potential."""
    return -(rho + epsilon) * np.expm1(-f / rho) + epsilon * (other_mass - 1)


def _debiased_units(measures, w, epsilon, rho):
    """The mass of the uniform measure, and the factor on the smoothing."""
    p = (rho + epsilon) / (2 * rho + epsilon)
    mass = (w @ np.array([np.sum(nu) for nu in measures]) ** p) ** (1 / p)
    return mass, mass ** (2 * p - 1)


def conditions(C, measures, w, log_mu, g, own, epsilon, rho, tau, smoothing=0.01):
    """The residuals of mu, of each g, and of the two potentials of mu against itself, over epsilon."""
    logs, totals, n = reference.log(measures), measures.sum(1), len(C)
    f = [_reply(C, g_k, log_nu, epsilon, rho) for g_k, log_nu in zip(g, logs, strict=True)]
    slope = w @ [_slope(f_k, total, epsilon, rho) for f_k, total in zip(f, totals, strict=True)]
    errors = [_reply(C.T, f_k, log_mu, epsilon, rho) - g_k for f_k, g_k in zip(f, g, strict=True)]
    if tau is not None:
        slope += tau * (log_mu + np.log(n))
    else:
        (u, v), mass, (unit, factor) = own, np.exp(log_mu).sum(), _debiased_units(measures, w, epsilon, rho)
        errors += [_reply(C, v, log_mu, epsilon, rho) - u, _reply(C.T, u, log_mu, epsilon, rho) - v]
        slope -= (_slope(u, mass, epsilon, rho) + _slope(v, mass, epsilon, rho)) / 2
        slope += epsilon * (mass - w @ totals + smoothing * factor * (log_mu + np.log(n / unit)))
    return [x / epsilon for x in (slope, *errors)]


def violation(C, measures, w, mu, g, *, epsilon, rho, tau):
    """The largest mean residual of those conditions, for a symmetric cost."""
    log_mu, own = np.log(mu + 1e-300), np.zeros_like(mu)
    for _ in range(60 * (tau is None)):
        own = (own + _reply(C, own, log_mu, epsilon, rho)) / 2
    residuals = conditions(C, measures, w, log_mu, g, (own, own), epsilon, rho, tau)
    masses = [mu, *(measures * np.exp(-g / rho)), mu, mu]
    return max(p @ np.abs(r) / p.sum() for p, r in zip(masses, residuals, strict=False))


def barycenter(C, measures, weights, *, epsilon, rho, tau=None, near=None):
    """Doubly entropic if `tau` is given, and else debiased. `near` is the result for a nearby problem."""
    C, measures, w = np.asarray(C, float), np.asarray(measures, float), np.divide(weights, np.sum(weights))
    (n, m), totals = C.shape, measures.sum(1)

    def residual(x, e):
        g, own = np.split(e * x[n:], [len(w) * m])
        unknowns = x[:n], g.reshape(-1, m), own.reshape(-1, n)
        return np.concatenate(conditions(C, measures, w, *unknowns, e, rho, tau and tau * e / epsilon))

    x = np.r_[np.full(n, np.log(w @ totals / n)), np.zeros(len(w) * m + 2 * n * (tau is None))]
    ladder = np.geomspace(max(epsilon, np.ptp(C[np.isfinite(C)])), epsilon, 12)
    for before, e in zip([ladder[0], *ladder], ladder, strict=False) if near is None else [(epsilon,) * 2]:
        x = np.r_[x[:n], x[n:] * before / e] if near is None else near.x
        x = root(residual, x, (e,), method="lm", options={"xtol": 1e-15, "ftol": 1e-15}).x
    assert np.abs(residual(x, epsilon)).max() < 1e-9, "the reference did not converge"
    return SimpleNamespace(masses=np.exp(x[:n]), x=x)


def objective(C, mu, measures, weights, *, epsilon, rho, tau=None, smoothing=0.01):
    """From the primal values. The debiased one is without the terms V(nu, nu) / 2."""
    mu, w = np.asarray(mu, float), np.divide(weights, np.sum(weights))
    parts = [(C[:, nu > 1e-20], mu, nu[nu > 1e-20]) for nu in measures]
    value = w @ [reference.unbalanced(*part, epsilon=epsilon, rho=rho).value for part in parts]
    if tau is not None:
        return value + tau * reference.kl(mu, np.full(len(mu), 1 / len(mu)))
    value -= reference.unbalanced(C, mu, mu, epsilon=epsilon, rho=rho).value / 2
    value += epsilon / 2 * w @ (mu.sum() - np.sum(measures, 1)) ** 2
    unit, factor = _debiased_units(measures, w, epsilon, rho)
    return value + smoothing * epsilon * factor * reference.kl(mu, np.full(len(mu), unit / len(mu)))
