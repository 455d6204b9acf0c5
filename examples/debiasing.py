"""Figures 1 to 4 of Janati, Cuturi and Gramfort (2020): how entropy biases a barycenter of two Gaussians."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from figures import save

import ot_jax as otx

X = np.linspace(-6, 6, 161)
GRID = otx.Grid(len(X), spacing=X[1] - X[0])
METHODS = {"IBP": otx.IBP(), "no outer entropy": otx.DoublyEntropic(tau=0.0), "debiased": otx.Debiased()}


def bumps(means, variances):
    masses = np.exp(-((X - np.c_[means]) ** 2) / (2 * np.c_[variances]))
    return masses / masses.sum(1, keepdims=True)


def draw(axis, measures, curves, title):
    axis.plot(X, measures.T, color="black", linewidth=0.8)
    for label, masses in curves.items():
        axis.plot(X, masses, label=label)
        print(f"{title}, {label}: variance {masses @ X**2 - (masses @ X) ** 2:.3f}")
    axis.set(title=title, yticks=[], xlim=(-5, 5))
    axis.legend(fontsize=8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/debiasing.png"))
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    path, unequal, equal = parser.parse_args().output, bumps([-2, 2], [0.4, 0.7]), bumps([-3, 3], [0.4, 0.4])
    for axis, name in zip(axes[0], ("IBP", "debiased"), strict=True):
        curves = {
            f"epsilon = {epsilon}": otx.barycenter(
                GRID, unequal, [0.4, 0.6], epsilon=epsilon, method=METHODS[name]
            ).masses
            for epsilon in (0.2, 1.0, 3.0)
        }
        draw(axis, unequal, curves, name)
    options = {"epsilon": 0.5, "tol": 0, "max_steps": 300}
    curves = {
        name: otx.barycenter(GRID, equal, method=method, **options).masses for name, method in METHODS.items()
    }
    draw(axes[1, 0], equal, curves, "equal variances, at epsilon = 0.5")
    for name, method in (("IBP", otx.IBP()), ("debiased", otx.Debiased())):
        solution = otx.barycenter(GRID, unequal, epsilon=0.2, method=method, tol=1e-4, history=True)
        axes[1, 1].semilogy(solution.history, label=name)
    axes[1, 1].set(title="convergence, with acceleration", xlabel="step", ylabel="error")
    axes[1, 1].legend(fontsize=8)
    save(figure, path)


if __name__ == "__main__":
    main()
