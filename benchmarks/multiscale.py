"""Large problems: photo colours by the multiscale back end, and large grids.

A pass is one blockwise logsumexp over all pairs, timed on a slice. The part `geomloss` needs pykeops.
"""

import argparse
import resource
import time

import jax
import numpy as np
from common import compiled, header, row, sampled_error, timed
from skimage import data, transform

import ot_jax as otx


def colours(n):
    """Pixels of two photographs, which are enlarged if they have too few."""
    rng, clouds = np.random.default_rng(0), []
    for image in (data.astronaut(), data.coffee()):
        factor = 1.01 * np.sqrt(3 * n / image.size)
        pixels = transform.rescale(image, factor, order=3, channel_axis=2) if factor > 1 else image / 255
        clouds.append(np.float32(rng.choice(pixels.reshape(-1, 3), n, replace=False)))
    return clouds


def once(fn, *arguments):
    """The seconds to compile, the seconds to run, and the result."""
    compiling, program = compiled(fn, *arguments)
    return compiling, *timed(program, *arguments, budget=6.0)


def pass_seconds(x, y):
    def block(rows):
        return jax.nn.logsumexp(
            -100 * sum((u[:, None] - v) ** 2 for u, v in zip(rows.T, y.T, strict=True)), 1
        )

    part = x[: 64 * max(4, 2**23 // len(y))].reshape(-1, 64, x.shape[1])
    return once(lambda part: jax.lax.map(block, part), part)[1] * len(x) / (64 * len(part))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def clouds(options):
    names = "n", "epsilon", "seconds", "passes", "steps", "error", "recomputed", "peak GB", "compile"
    header("Sinkhorn on photo colours", *names)
    for n in options.sizes:
        x, y = colours(n)
        mean, unit = float(otx.PointCloud(x, y).mean_cost()), pass_seconds(x, y)
        compiling, solve = compiled(lambda x, y, e: otx.sinkhorn(otx.PointCloud(x, y), epsilon=e), x, y, mean)
        for share in (0.01, 0.001) if n < 500_000 else (0.01,):
            seconds, solution = timed(solve, x, y, share * mean)
            errors = float(solution.error), sampled_error(x, y, solution.f, solution.g, share * mean)
            row(n, share, seconds, seconds / unit, solution.steps, *errors, peak_gigabytes(), compiling)


def divergence(options):
    header("The divergence with its gradient", "n", "a solve", "seconds", "ratio", "converged", "compile")
    x, y = colours(n := options.sizes[0])
    epsilon = 0.01 * float(otx.PointCloud(x, y).mean_cost())

    def loss(x, y):
        solution = otx.sinkhorn_divergence(otx.PointCloud(x, y), epsilon=epsilon)
        return solution.value, solution.converged

    alone = once(lambda x, y: otx.sinkhorn(otx.PointCloud(x, y), epsilon=epsilon).value, x, y)[1]
    compiling, seconds, ((_, converged), _) = once(jax.value_and_grad(loss, has_aux=True), x, y)
    row(n, alone, seconds, seconds / alone, converged, compiling)


def hard(_):
    header("Beside the streamed back end, at 16,384 points", "data", "stream", "multiscale", "ratio")
    noise = np.float32(np.random.default_rng(0).normal(size=(2, 16_384, 8)))
    cases = {"Gaussian, d = 8": (noise, "sqeuclidean"), "colours, l1": (colours(16_384), "l1")}
    for name, ((x, y), cost) in cases.items():
        epsilon = 0.05 * float(otx.PointCloud(x, y, cost=cost).mean_cost())
        plain, ours = (
            once(
                lambda cloud, e: otx.sinkhorn(cloud, epsilon=e),
                otx.PointCloud(x, y, cost=cost, backend=b),
                epsilon,
            )
            for b in ("stream", "multiscale")
        )
        row(name, *(f"{run[1]:.3g} ({run[2].steps})" for run in (plain, ours)), ours[1] / plain[1])


def geomloss(options):
    import torch
    from geomloss import SamplesLoss

    header("GeomLoss, multiscale", "n", "epsilon", "scaling", "seconds", "recomputed error")
    x, y = colours(n := options.sizes[0])
    epsilon = 0.01 * float(otx.PointCloud(x, y).mean_cost())
    for scaling in options.scalings:  # its cost is half of ours, and so are its potentials and its epsilon
        solve = SamplesLoss(
            blur=(epsilon / 2) ** 0.5, scaling=scaling, backend="multiscale", debias=False, potentials=True
        )
        solve(*(torch.tensor(z[:3000]) for z in (x, y)))  # KeOps compiles
        start = time.perf_counter()
        f, g = (2 * z.numpy().ravel() for z in solve(torch.tensor(x), torch.tensor(y)))
        row(n, 0.01, scaling, time.perf_counter() - start, sampled_error(x, y, f, g, epsilon))


def grids(options):
    header(
        "Transport between photographs, to a gap of 1e-2",
        "side",
        "seconds",
        "steps",
        "gap",
        "peak GB",
        "compile",
    )
    for side in options.sides:
        images = (transform.resize(image, (side, side)) for image in (data.camera(), data.moon()))
        a, b = (np.float32(image / image.sum()) for image in images)
        compiling, seconds, solution = once(
            lambda a, b: otx.transport(otx.Grid(a.shape), a, b, tol=1e-2, method=otx.Extragradient()), a, b
        )
        row(side, seconds, solution.steps, float(solution.error), peak_gigabytes(), compiling)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clouds, divergence, hard, grids, geomloss)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts)[:-1])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--sides", type=int, nargs="+", default=[128, 512, 1024, 2048])
    parser.add_argument("--scalings", type=float, nargs="+", default=[0.5])
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)
