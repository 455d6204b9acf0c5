"""Plain float64 NumPy versions of what the package computes. They share no code with it."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.special import softmax, xlogy


def log(w):
    with np.errstate(divide="ignore"):
        return np.log(w)


def kl(p, q):
    return (xlogy(p, p) - xlogy(p, q) - p + q).sum()


def softmin(C, g, b, epsilon):
    # SciPy's logsumexp takes ten times as long on arrays this small.
    logits = (g - C) / epsilon + log(b)
    top = logits.max(1)
    top = np.where(np.isfinite(top), top, 0)
    return -epsilon * (top + log(np.exp(logits - top[:, None]).sum(1)))


def sinkhorn(C, a=None, b=None, *, epsilon):
    """Log-domain steps, with damped Newton steps to finish. The value is the primal objective."""
    C = np.asarray(C, float)
    a, b = (
        np.full(n, 1 / n) if w is None else np.ravel(w).astype(float)
        for w, n in zip((a, b), C.shape, strict=True)
    )
    ratio = np.sqrt(b.sum() / a.sum())
    a, b = a * ratio, b / ratio
    g = np.zeros(len(b))
    for e in np.geomspace(100 * epsilon, epsilon, 200):
        g = softmin(C.T, softmin(C, g, b, e), a, e)
    for _ in range(2000):
        g = softmin(C.T, softmin(C, g, b, epsilon), a, epsilon)
        f = softmin(C, g, b, epsilon)
        P = np.exp((f[:, None] + g - C) / epsilon + log(a)[:, None] + log(b))
        if np.abs(P.sum(0) - b).sum() < a.sum() * (1e-14 + 1e-15 * np.abs(f).max() / epsilon):
            break
        hessian = np.diag(P.sum(0)) - P.T @ (P / np.where(a > 0, a, 1)[:, None])
        step = np.linalg.lstsq(hessian, b - P.sum(0), rcond=1e-14)[0]
        g = g + epsilon * step / max(1, np.abs(step).max())
    else:
        raise AssertionError("the reference did not converge")
    g = softmin(C.T, f, a, epsilon)
    shift = (b @ g - a @ f) / (2 * a.sum())
    cost = (P * np.where(P > 0, C, 0)).sum()
    return SimpleNamespace(
        value=cost + epsilon * kl(P, np.outer(a, b)), cost=cost, f=f + shift, g=g - shift, P=P
    )


def exact(C, a=None, b=None):
    """The unregularised optimum, by SciPy's LP solver."""
    n, m = np.shape(C)
    a, b = (np.full(k, 1 / k) if w is None else np.ravel(w).astype(float) for w, k in ((a, n), (b, m)))
    sums = sparse.vstack(
        [sparse.kron(sparse.eye(n), np.ones(m)), sparse.kron(np.ones(n), sparse.eye(m))]
    ).tocsc()
    allowed = np.isfinite(C).ravel()
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(
        np.ravel(C)[allowed], A_eq=sums[:, allowed], b_eq=np.r_[a, b * a.sum() / b.sum()], options=options
    ).fun


def divergence(costs, a, b, *, epsilon):
    pairs = zip(costs, (a, a, b), (b, a, b), strict=True)
    cross, first, second = (sinkhorn(C, u, v, epsilon=epsilon).value for C, u, v in pairs)
    return cross - (first + second) / 2 + epsilon / 2 * (np.sum(a) - np.sum(b)) ** 2


def power_cost(x, y, p=2):
    x, y = (np.asarray(z, float).reshape(len(z), -1) for z in (x, y))
    return (np.abs(x[:, None] - y) ** p).sum(-1)


def grid_points(shape, spacing=None):
    return np.indices(shape).reshape(len(shape), -1).T * (
        1 / max(max(shape) - 1, 1) if spacing is None else spacing
    )


def grid_cost(shape, spacing=None, p=2):
    points = grid_points(shape, spacing)
    return power_cost(points, points, p)


def weights(rng, shape):
    w = rng.uniform(0.2, 1, shape)
    return w / w.sum()


def slope(fn, h=1e-4):
    """The derivative of fn at 0, by fourth-order central differences."""
    return (8 * (fn(h) - fn(-h)) - (fn(2 * h) - fn(-2 * h))) / (12 * h)


def doubly_entropic(C, measures, weights, *, epsilon, tau, prior=None, steps=20_000):
    """Damped Sinkhorn steps, to convergence or for a given count. `C` may hold a matrix for each measure."""
    costs = C if isinstance(C, list) else [C] * len(measures)
    measures, weights = [np.ravel(nu) / np.sum(nu) for nu in measures], np.divide(weights, np.sum(weights))
    prior = np.ones(len(costs[0])) if prior is None else prior
    gs = [np.zeros(len(nu)) for nu in measures]
    for _ in range(steps + 1):
        fs = [softmin(C, g, nu, epsilon) for C, g, nu in zip(costs, gs, measures, strict=True)]
        mu = softmax(log(prior) - weights @ fs / tau)
        changes = [softmin(C.T, f, mu, epsilon) - g for C, f, g in zip(costs, fs, gs, strict=True)]
        if max(np.abs(change).max() for change in changes) < 1e-13:
            break
        gs = [g + min(1, tau / epsilon) * change for g, change in zip(gs, changes, strict=True)]
    return mu


def debiased(C, measures, weights, *, epsilon, smoothing, steps=100_000):
    """Algorithm 1 of Janati et al. on scalings, with the smoothing, and a scaling for each side of C."""
    K, measures = np.exp(-C / epsilon), np.reshape(measures, (len(measures), -1))
    measures, weights = measures / measures.sum(1, keepdims=True), np.divide(weights, np.sum(weights))
    b, d, e, mu = np.ones((len(measures), len(C))), np.ones(len(C)), np.ones(len(C)), 0
    for _ in range(steps):
        Ka = (measures / (b @ K)) @ K.T
        previous, mu = mu, (np.sqrt(d * e) * np.exp(weights @ np.log(Ka))) ** (1 / (1 + smoothing))
        mu /= mu.sum()
        b, d, e = mu / Ka, np.sqrt(d * mu / (K @ e)), np.sqrt(e * mu / (K.T @ d))
        if np.abs(mu - previous).sum() < 1e-15:
            break
    return mu


def extragradient(C, a, b, *, epsilon, steps, tau_p=1, tau_mu=1, alpha=0.01, beta=1.1, eta_mu=0):
    """Algorithm 2 of Burns and Liang, on a dense plan and two-point simplices. The defaults are the tuned."""
    bound, m = 2 * np.abs(C).max(), len(b)
    log_p, mu = np.zeros_like(C), np.full((2, m), 0.5)

    def dual_step(log_p):
        error = (a @ softmax(log_p, axis=1) - b) / (b + alpha / m)
        return softmax((1 - tau_mu * eta_mu) * np.log(mu) + tau_mu * np.stack([error, -error]), axis=0)

    def primal_step(mu):
        return (1 - tau_p * epsilon / bound) * log_p - tau_p * (C / bound + mu[0] - mu[1])

    for _ in range(steps):
        log_p, mu = primal_step(dual_step(log_p)), dual_step(primal_step(mu))
        mu = np.maximum(mu, np.exp(-beta) * mu.max(0))
        mu /= mu.sum(0)
        yield a[:, None] * softmax(log_p, axis=1), mu[0] - mu[1]


def rounded(P, a, b):
    """Their Algorithm 1."""
    P = P * np.minimum(a / P.sum(1), 1)[:, None]
    P = P * np.minimum(b / P.sum(0), 1)
    rows, columns = a - P.sum(1), b - P.sum(0)
    return P + np.outer(rows, columns) / rows.sum()


def exact_barycenter(C, measures, weights):
    """The least weighted mean cost from one measure to all of them, by SciPy's LP solver."""
    (n, m), K = C.shape, len(weights)
    rows, columns = (
        sparse.kron(sparse.eye(K * n), np.ones(m)),
        sparse.kron(sparse.eye(K), sparse.kron(np.ones(n), sparse.eye(m))),
    )
    sums = sparse.bmat([[rows, -sparse.kron(np.ones((K, 1)), sparse.eye(n))], [columns, None]])
    return linprog(
        np.r_[np.kron(weights, C.ravel()), np.zeros(n)],
        A_eq=sums,
        b_eq=np.r_[np.zeros(K * n), np.ravel(measures)],
    ).fun


def penalty_terms(penalty, rho):
    """The primal penalty, and the marginal's ratio to the weights at a potential."""
    if penalty == "kl":
        return lambda p, q: rho * kl(p, q) if rho < np.inf else 0, lambda f: np.exp(-f / rho)
    return lambda p, q: rho * kl(q, p) if rho < np.inf else 0, lambda f: 1 / (1 + f / rho)


def unbalanced(C, a, b, *, epsilon, rho, penalty="kl"):
    """Damped Newton steps on the dual, down a ladder of epsilons. The value is the primal objective."""
    C, a, b = np.asarray(C, float), np.ravel(a).astype(float), np.ravel(b).astype(float)
    rho, n = np.broadcast_to(np.asarray(rho, float), 2), len(a)
    (first, row_ratio), (second, column_ratio) = (penalty_terms(penalty, r) for r in rho)
    z, w, kappa = np.zeros(n + len(b)), np.r_[a, b], np.repeat(1 / rho, C.shape)
    for e in np.geomspace(max(epsilon, np.abs(C[np.isfinite(C)]).max()), epsilon, 12):
        for _ in range(20_000):
            P = np.outer(a, b) * np.exp((z[:n, None] + z[n:] - C) / e)
            ratios, sums = np.r_[row_ratio(z[:n]), column_ratio(z[n:])], np.r_[P.sum(1), P.sum(0)]
            curvature = np.diag(w * kappa * ratios ** (1 if penalty == "kl" else 2) + sums / e + (w == 0))
            curvature[:n, n:], curvature[n:, :n] = P / e, P.T / e
            step = np.linalg.solve(curvature, w * ratios - sums)
            reach = max(
                np.abs(step[:n, None] + step[n:])[P > 1e-30].max() / e,
                2 * np.abs(step * kappa * (1 if penalty == "kl" else ratios)).max(),
            )
            z = z + step / max(1, reach)
            if reach < 1e-9:
                break
        else:
            raise AssertionError("the reference did not converge")
    P = np.outer(a, b) * np.exp((z[:n, None] + z[n:] - C) / epsilon)
    value = (
        (P * np.where(P > 0, C, 0)).sum()
        + epsilon * kl(P, np.outer(a, b))
        + first(P.sum(1), a)
        + second(P.sum(0), b)
    )
    return SimpleNamespace(value=value, f=z[:n], g=z[n:], P=P)


def relaxed(C, masses, rhos, penalty="kl"):
    """The unregularised optimum for a cost with one axis a measure, by SciPy's SLSQP on the dual."""
    owners = np.repeat(np.arange(C.ndim), C.shape)
    w, rho, starts = np.concatenate(masses), np.asarray(rhos, float)[owners], np.cumsum([0, *C.shape[:-1]])
    A = np.zeros((C.size, len(w)))
    A[np.arange(C.size)[:, None], np.indices(C.shape).reshape(C.ndim, -1).T + starts] = 1
    soft = np.where(rho < np.inf, rho, 1)

    def loss(z):
        x = np.maximum(z / soft, -30 if penalty == "kl" else -0.999)
        gain, slope = (-np.expm1(-x), np.exp(-x)) if penalty == "kl" else (np.log1p(x), 1 / (1 + x))
        return -w @ np.where(rho < np.inf, soft * gain, z), -w * np.where(rho < np.inf, slope, 1)

    constraint = {"type": "ineq", "fun": lambda z: C.ravel() - A @ z, "jac": lambda z: -A}
    found = minimize(
        loss,
        np.zeros(len(w)),
        jac=True,
        constraints=constraint,
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return -found.fun
