"""How well a barycenter on a grid meets its optimality conditions, in float64 NumPy."""

import numpy as np
from scipy.special import logsumexp


def log_blur(h, epsilon):
    """log K exp h for one square image or cubic volume."""
    t = np.linspace(0, 1, len(h))
    logs = -((t[:, None] - t) ** 2) / epsilon
    for _ in range(h.ndim):
        h = np.moveaxis(h, 0, -1)
        if logs.min() > -600:  # then each line's largest term cannot underflow
            top = np.maximum(h.max(-1, keepdims=True), -1e300)
            h = top + np.log(np.exp(h - top) @ np.exp(logs))
        else:
            h = np.stack([logsumexp(line[..., None] + logs, axis=-2) for line in h])
    return h


@np.errstate(divide="ignore")
def violation(solution, images, epsilon, smoothing):
    """The L1 error of the plans' marginals, plus that of the barycenter's own equation."""
    axes = tuple(range(1, images.ndim))
    mu, nu = np.asarray(solution.masses), np.float64(images) / np.float64(images).sum(axes, keepdims=True)
    log_mu, logits = np.log(mu + 1e-300), np.log(nu) + np.asarray(solution.g) / epsilon
    sums = np.stack([log_blur(h, epsilon) for h in logits])
    columns = np.exp(logits + np.stack([log_blur(log_mu - each, epsilon) for each in sums]))
    wanted = sums.mean(0)
    if smoothing is not None:
        log_d = log_mu / 2
        for _ in range(40):
            log_d = (log_d + log_mu - log_blur(log_d, epsilon)) / 2
        wanted = (wanted + log_d) / (1 + smoothing)
    return np.abs(columns - nu).sum(axes).max() + np.abs(np.exp(wanted - logsumexp(wanted)) - mu).sum()
