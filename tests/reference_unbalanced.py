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


def barycenter(C, measures, weights, *, epsilon, rho, tau=None, smoothing=0.01, near=None):
    """Doubly entropic if `tau` is given, and else debiased. `near` is the result for a nearby problem."""
    C, measures, w = np.asarray(C, float), np.asarray(measures, float), np.divide(weights, np.sum(weights))
    (n, m), logs, totals = C.shape, reference.log(measures), measures.sum(1)

    def residual(x, e):
        log_mu, rest, k = x[:n], e * x[n:], len(w) * m
        g = rest[:k].reshape(-1, m)
        f = [_reply(C, g_k, log_nu, e, rho) for g_k, log_nu in zip(g, logs, strict=True)]
        slope = sum(w_k * _slope(f_k, total, e, rho) for w_k, f_k, total in zip(w, f, totals, strict=True))
        errors = [_reply(C.T, f_k, log_mu, e, rho) - g_k for f_k, g_k in zip(f, g, strict=True)]
        if tau is not None:
            slope = slope + tau * e / epsilon * (log_mu + np.log(n))
        else:
            (u, v), mass = rest[k:].reshape(2, n), np.exp(log_mu).sum()
            errors += [_reply(C, v, log_mu, e, rho) - u, _reply(C.T, u, log_mu, e, rho) - v]
            unit, factor = _debiased_units(measures, w, e, rho)
            slope = slope - (_slope(u, mass, e, rho) + _slope(v, mass, e, rho)) / 2 + e * (mass - w @ totals)
            slope = slope + smoothing * e * factor * (log_mu + np.log(n / unit))
        return np.concatenate([slope, *errors]) / e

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
