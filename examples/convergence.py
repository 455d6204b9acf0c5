"""How the published iterations converge, with this package's accelerations turned off.

The first two panels follow Sejourne, Vialard and Peyre (2022), and the last Burns and Liang (2025).
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from skimage import data, transform

import ot_jax as otx

X = np.linspace(0, 1, 200)


def mixture(*bumps):
    masses = 1e-3 + sum(height * np.exp(-((X - mean) ** 2) / (2 * width**2)) for height, mean, width in bumps)
    return masses / masses.sum()


A, B = mixture((1, 0.2, 0.03), (0.6, 0.7, 0.05)), 1.3 * mixture((0.5, 0.35, 0.05), (1, 0.85, 0.03))


def unbalanced(axis, options):
    for letter, variant in zip("FGH", ("standard", "translated", "invariant"), strict=True):
        method = otx.Sinkhorn(variant=variant, anderson=0, anneal=False)
        solution = otx.sinkhorn(otx.PointCloud(X), A, B, epsilon=0.01, rho=3.0, method=method, **options)
        axis.semilogy(solution.history, "--" if letter == "H" else "-", label=f"{letter}: {variant}")
    axis.set(title="unbalanced Sinkhorn", ylabel="marginal error")


def frank_wolfe(axis, options):
    for step in ("fixed", "line_search", "pairwise"):
        method = otx.FrankWolfe(step=step, refine=False)
        axis.loglog(otx.transport_1d(X, X, A, B, rho=0.1, method=method, **options).history, label=step)
    axis.set(title="Frank-Wolfe on the line", ylabel="relative gap")


def extragradient(axis, options):
    a, b = (transform.resize(image.mean(2), (16, 16)) for image in (data.astronaut(), data.coffee()))
    method, grid = otx.Extragradient(parameters="tuned", anneal=False), otx.Grid((16, 16), p=1)
    for epsilon in (1e-2, 1e-3, 1e-4, 1e-6):
        solution = otx.transport(grid, a / a.sum(), b / b.sum(), epsilon=epsilon, method=method, **options)
        axis.semilogy(solution.history, label=f"epsilon = {epsilon:g}")
    axis.set(title="extragradient, as epsilon goes to 0", ylabel="relative gap")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("output/convergence.png"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.6), layout="constrained")
    for axis, panel in zip(axes, (unbalanced, frank_wolfe, extragradient), strict=True):
        panel(axis, {"tol": 0, "max_steps": arguments.steps, "history": True})
        axis.set_xlabel("step")
        axis.legend(fontsize=8)
    save(figure, arguments.output)


if __name__ == "__main__":
    main()
