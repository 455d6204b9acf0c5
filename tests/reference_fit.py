"""Barycentric coordinates of images in float64, by SciPy's SLSQP. It shares no code with the package."""

import numpy as np
from scipy.optimize import minimize


def fixed_point(step, z, tol):
    """Iterate `z, weights, result = step(z)` with Anderson's acceleration."""
    images, residuals = [], []
    for _ in range(3000):
        image, weights, result = step(z)
        residual = (np.sqrt(weights) * (image - z)).ravel()
        if np.linalg.norm(residual) < tol:
            return image, result
        images, residuals, z = [*images[-6:], image], [*residuals[-6:], residual], image
        if len(images) > 1 and np.linalg.norm(residual) < 0.3:
            changes = np.diff(residuals, axis=0)
            gram = changes @ changes.T
            mix = np.linalg.solve(gram + 1e-8 * np.diag(np.diag(gram)), changes @ residual)
            z = image - np.clip(np.tensordot(mix, np.diff(images, axis=0), 1), -2, 2)
    raise AssertionError("the reference did not converge")


def normalised(log_masses):
    log_masses = log_masses - log_masses.max()
    return log_masses - np.log(np.exp(log_masses).sum())


class Barycenters:
    """Of square images on [0, 1]^2: debiased with this smoothing, or IBP's if it is None."""

    def __init__(self, atoms, epsilon, smoothing, tol=1e-9):
        x = np.linspace(0, 1, atoms.shape[-1])
        self.kernel = np.exp(-((x[:, None] - x) ** 2) / epsilon)
        self.atoms = np.float64(atoms) / np.float64(atoms).sum((1, 2), keepdims=True)
        self.smoothing, self.tol = smoothing, tol
        self.z, self.dz = np.zeros((2, len(atoms) + 1, *atoms.shape[1:]))

    def blur(self, x):
        return self.kernel @ x @ self.kernel

    def advance(self, g, target, log_d, mu):
        g = g + (1 if self.smoothing is None else 0.7) * (target - g)
        g = g - (g * self.atoms).sum((1, 2), keepdims=True)
        return np.concatenate([g, log_d[None]]), np.concatenate([self.atoms / len(g), mu[None]])

    def __call__(self, weights):
        def step(z):
            g, log_d, s = z[:-1], z[-1], self.smoothing
            logs = np.log(self.blur(self.atoms * np.exp(g)))
            log_mu = np.tensordot(weights, logs, 1)
            if s is not None:
                mixed, velocity = normalised((log_d + log_mu) / (1 + s)) - log_d / (1 + s), 0
                for _ in range(12):
                    velocity = (
                        0.75 * velocity + mixed - s / (1 + s) * log_d - np.log(self.blur(np.exp(log_d)))
                    )
                    log_d = np.maximum(log_d + velocity, -60)
                log_mu = log_d / (1 + s) + mixed
                log_d = log_d - np.log((np.exp(log_d) * self.blur(np.exp(log_d))).sum()) / 2
            mu = np.exp(normalised(log_mu))
            return *self.advance(g, -np.log(self.blur(mu * np.exp(-logs))), log_d, mu), mu

        self.z, mu = fixed_point(step, self.z, self.tol)
        return mu

    def gradient(self, weights, mu, slope):
        """That of slope . mu in the weights, at the latest barycenter. By symmetry, a tilt gives it."""
        size, s = (mu * np.abs(slope)).sum() + 1e-100, self.smoothing
        b, d = self.atoms * np.exp(self.z[:-1]), np.exp(self.z[-1])
        Kb, Kd = self.blur(b), self.blur(d)
        a = mu / Kb
        Ka = self.blur(a)

        def step(dz):
            g, log_d = dz[:-1], dz[-1]
            logs = self.blur(b * g) / Kb
            log_mu = np.tensordot(weights, logs, 1) + slope / size
            if s is not None:
                mixed, velocity = (log_mu - (mu * (log_d + log_mu)).sum()) / (1 + s), 0
                for _ in range(12):
                    velocity = 0.75 * velocity + mixed - s / (1 + s) * log_d - self.blur(d * log_d) / Kd
                    log_d = log_d + velocity
                log_mu, log_d = log_d / (1 + s) + mixed, log_d - (mu * log_d).sum()
            log_mu = log_mu - (mu * log_mu).sum()
            return *self.advance(g, -self.blur(a * (log_mu - logs)) / Ka, log_d, mu), mu * log_mu

        self.dz, change = fixed_point(step, self.dz, 10 * self.tol)
        return size * (np.log(Kb) * change).sum((1, 2))


def squared(mu, target):
    return ((mu - target) ** 2).sum(), 2 * (mu - target)


def absolute(mu, target):
    rounded = np.hypot(mu - target, 1e-3 / mu.size)
    return rounded.sum(), (mu - target) / rounded


def kullback_leibler(mu, target):
    return (target * np.log((target + 1e-30) / mu)).sum(), -target / mu


def objective(atoms, target, *, epsilon, smoothing, loss=squared, tol=1e-9):
    """The function from weights to the loss and its gradient. Images may have channels, last."""
    atoms, target = np.float64(atoms), np.float64(target) / np.float64(target).sum()
    atoms, target = atoms.reshape(*atoms.shape[:3], -1), np.atleast_3d(target)
    shares = atoms.sum((1, 2)) / atoms.sum((1, 2, 3))[:, None]
    channels = [Barycenters(each, epsilon, smoothing, tol) for each in np.moveaxis(atoms, -1, 0)]

    def evaluate(w):
        mus = np.stack([each(w) for each in channels], -1)
        value, slope = loss(mus * (w @ shares), target)
        gradient = shares @ (slope * mus).sum((0, 1))
        for c, each in enumerate(channels):
            gradient += each.gradient(w, mus[..., c], slope[..., c] * (w @ shares[:, c]))
        return value, gradient - w @ gradient

    return evaluate


def penalised(atoms, target, entropy, **options):
    """The objective with its penalty, and its gradient, for weights that may be just off the simplex."""
    plain = objective(atoms, target, **options)

    def evaluate(x):
        w = np.maximum(x, 0) / np.maximum(x, 0).sum()
        (value, gradient), logs = plain(w), np.log(len(w) * w + 1e-300)
        return value + entropy * w @ logs, gradient + entropy * (logs - w @ logs)

    return evaluate


def sharpened(evaluate, w, h):
    """Newton's steps inside the simplex. SLSQP compares values, and so gets only half of the digits."""
    moves = np.diff(np.eye(len(w))[np.argsort(w)], axis=0) * np.sort(w)[:-1, None]

    def slopes(w):
        return moves @ evaluate(w)[1]

    hessian = np.array([(slopes(w + h * move) - slopes(w - h * move)) / (2 * h) for move in moves])
    for _ in range(3):
        w = w - np.linalg.solve(hessian.T, slopes(w)) @ moves
    assert w.min() > 0
    return w


def polish(atoms, target, start, *, entropy=0, sharp=True, **options):
    """The local minimum that SLSQP reaches from `start`. Atoms join the search as they prove useful.

    It is good to about 1e-4, or with `sharp` to enough digits for finite differences.
    """
    options = {"tol": 1e-10 if sharp else 1e-7} | options
    whole, w = objective(atoms, target, **options), np.float64(start) / np.float64(start).sum()
    free = (w > 0) | (entropy > 0)
    h = 1e-5 if options.get("loss") is absolute else 1e-2  # the differences must stay within a rounded kink
    for _ in range(len(w)):
        part = penalised(atoms[free], target, entropy, **options)
        unit = abs(part(w[free])[0]) + 1e-6
        x = minimize(
            lambda x, part=part, unit=unit: tuple(y / unit for y in part(x)),
            w[free],
            jac=True,
            method="SLSQP",
            bounds=[(1e-10 if entropy else 0, 1)] * free.sum(),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-12 if sharp else 1e-10, "maxiter": 500},
        ).x
        w[free] = np.where(x > 1e-12, x, 0)
        useful = ~free & (whole(w)[1] < -1e-7 * unit)
        if not useful.any():
            if sharp and (w > 0).sum() > 1:
                w[w > 0] = sharpened(penalised(atoms[w > 0], target, entropy, **options), w[w > 0], h)
            return w
        free |= useful
    raise AssertionError("the reference did not converge")
