"""Figures 1 to 4 of Vaskevicius and Chizat (2023): the phase transition at tau = epsilon / 2, and noise."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from figures import save

import ot_jax as otx

EPSILON = 0.004  # the transition tends to a ratio of 2 as epsilon goes to 0


def errors(d, ratio, damping, noise=0.0):
    """For three standard Gaussians, with epsilon / tau = `ratio`."""
    options = {
        "epsilon": EPSILON,
        "tau": EPSILON / ratio,
        "damping": damping,
        "noise": noise,
        "key": jax.random.key(0),
    }
    return otx.gaussian.barycenter(
        np.zeros((3, d)), np.ones(3), **options, tol=0, max_steps=300, history=True
    ).history


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/damping.png"))
    path, noises = parser.parse_args().output, (1e-4, 1e-6, 1e-8)
    jax.config.update("jax_enable_x64", True)
    panels = {
        "undamped, by epsilon / tau": {r: errors(1, r, 1.0) for r in (0.5, 1, 1.5, 2.1)},
        "undamped, near the transition": {r: errors(1, r, 1.0) for r in (1.9, 1.99, 2, 2.01)},
        "epsilon / tau = 4, by damping": {eta: errors(1, 4, eta) for eta in (0.05, 0.1, 0.25, 0.5)},
        "undamped at 1.9, by noise": {noise: errors(10, 1.9, 1.0, noise) for noise in noises},
        "damped at 1.9, by noise": {noise: errors(10, 1.9, 1 / 1.9, noise) for noise in noises},
        "noisy at 2, by damping": {eta: errors(10, 2, eta, 1e-5) for eta in (1.0, 0.5, 0.1)},
    }
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    for axis, (title, curves) in zip(axes.flat, panels.items(), strict=True):
        for label, curve in curves.items():
            axis.semilogy(curve, label=f"{label}{', exploded' * bool(np.isinf(curve).any())}")
        axis.set(title=title, xlabel="step", ylabel="marginal error")
        axis.legend(fontsize=8)
    save(figure, path)


if __name__ == "__main__":
    main()
