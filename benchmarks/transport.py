"""Certified transport by first-order steps, between DOTmark images, in float64.

`data` is a folder with dotmark32.npz: for each class, an array of ten images. Each case is the first two
images of a class. Times leave out compilation.
"""

import argparse
import functools
import resource
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import compiled, header, row, timed
from scipy.spatial.distance import cdist

import ot_jax as otx

COSTS = {1: "l1", 2: "squared"}
METHODS = {
    "default": otx.Extragradient(),
    "no warm start": otx.Extragradient(anneal=False),
    "tuned": otx.Extragradient(parameters="tuned"),
    "theoretical": otx.Extragradient(parameters="theoretical"),
}


def pairs(options, side):
    classes = np.load(options.data / f"dotmark{side}.npz")
    return {name: [image / image.sum() for image in classes[name][:2]] for name in classes}


def solve(p, method, a, b, tol, epsilon=0.0, **options):
    solution = otx.transport(otx.Grid(a.shape, p=p), a, b, tol=tol, epsilon=epsilon, method=method, **options)
    return solution.lower_bound, solution.upper_bound, solution.steps, solution.error, solution.history


def cost_matrix(side, p):
    points = np.asarray(otx.Grid((side, side)).points)
    return cdist(points, points, "cityblock" if p == 1 else "sqeuclidean")


def annealed_sinkhorn(p, a, b, seconds):
    """Halve epsilon, each time from the last solution. Certifying is free of charge, and done in NumPy."""
    grid, C, spent, solution = otx.Grid(a.shape, p=p), cost_matrix(len(a), p), 0, None
    run = functools.partial(otx.sinkhorn, grid, a, b, max_steps=3000)
    run = jax.jit(lambda epsilon, init, run=run: run(epsilon=epsilon, tol=epsilon / 10, init=init))
    solution = run(0.1, run(0.1, None))
    for epsilon in 0.05 * 0.5 ** np.arange(20):
        taken, solution = timed(run, float(epsilon), solution, budget=1e-9)
        upper, f = (solution.plan.rounded().dense() * C).sum(), (C - np.ravel(solution.g)).min(1)
        spent += taken
        yield spent, 1 - (a.ravel() @ f + b.ravel() @ (C - f[:, None]).min(0)) / upper
        if spent > seconds:
            return


def curves(options):
    import matplotlib.pyplot as plt

    a, b = pairs(options, 32)["GRFmoderate"]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    header("The gap after 3,000 steps, or on reaching 1e-7", "cost", "method", "steps", "gap", "seconds")
    for p, axis in zip(COSTS, axes, strict=True):
        for name, method in METHODS.items():
            run = compiled(
                functools.partial(solve, p, method, max_steps=3000, history=True), a, b, 1e-7
            ).result
            seconds, (_, _, steps, gap, history) = timed(run, a, b, 1e-7, budget=0.1)
            axis.loglog(seconds * np.arange(1, steps + 1) / steps, history[:steps], label=name)
            row(COSTS[p], name, int(steps), float(gap), seconds)
        times, gaps = zip(*annealed_sinkhorn(p, a, b, 2), strict=True)
        axis.loglog(times, np.minimum.accumulate(gaps), "k.--", label="annealed Sinkhorn")
        row(COSTS[p], "annealed Sinkhorn", "", float(min(gaps)), times[-1])
        axis.set(title=COSTS[p], xlabel="seconds", xlim=(5e-3, None), ylim=(1e-8, 3))
    axes[0].set_ylabel("certified relative gap")
    axes[0].legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "certified.png", dpi=80)


def epsilons(options):
    (a, b), values = pairs(options, 32)["GRFmoderate"], [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 0.0]
    header("Steps to a gap of 1e-3, l1 cost, by epsilon", "method", *values)
    for name in ("default", "tuned"):
        run = jax.jit(functools.partial(solve, 1, METHODS[name]))
        row(name, *(int(run(a, b, 1e-3, epsilon)[2]) for epsilon in values))
    plain = functools.partial(otx.sinkhorn, method=otx.Sinkhorn(anderson=0, anneal=False), max_steps=5000)
    run = jax.jit(lambda epsilon: plain(otx.Grid(a.shape, p=1), a, b, epsilon=epsilon).steps)
    row("plain Sinkhorn, to a marginal error of 1e-3, at most 5000", *(int(run(e)) for e in values[:-1]), "")


def barycenters(options):
    images = jnp.asarray(np.load(options.data / "dotmark32.npz")["CauchyDensity"][:5], float)
    header("The barycenter of five images", "method", "epsilon", "steps", "error", "seconds")
    for name, method in {"IBP": otx.IBP(), "adaptive": METHODS["default"], "tuned": METHODS["tuned"]}.items():

        def run(epsilon, method=method):
            solution = otx.barycenter(
                otx.Grid((32, 32)), images, epsilon=epsilon, method=method, max_steps=2000
            )
            return solution.steps, solution.error

        run = compiled(run, 1.0).result
        for epsilon in (2e-3, 2e-4):
            seconds, (steps, error) = timed(run, epsilon, budget=0.1)
            row(name, epsilon, int(steps), float(error), seconds)


def large(options):
    """Run this first, or alone: the peak is the whole process's."""
    from skimage import data

    a, b = (image[::2, ::2] / image[::2, ::2].sum() for image in (data.camera(), data.astronaut()[..., 1]))
    compiling, run = compiled(functools.partial(solve, 1, None), a, b, 1e-2)
    start = time.perf_counter()
    *_, steps, gap, _ = jax.block_until_ready(run(a, b, 1e-2))
    header("Two photographs at 256 x 256, l1 cost", "gap", "steps", "seconds", "compile", "peak MB")
    row(
        float(gap),
        int(steps),
        time.perf_counter() - start,
        compiling,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
    )


def main():
    parts = {part.__name__: part for part in (large, curves, epsilons, barycenters)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
