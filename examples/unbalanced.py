"""Matching in the presence of outliers, and Figure 6 of Sejourne, Vialard and Peyre (2022)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from figures import save

import ot_jax as otx


def outliers(axes, rng):
    x, y = rng.normal(size=(2, 80, 2)) * [0.3, 0.6] + np.array([[[0, 0]], [[1.5, 0]]])
    y[:12] = rng.normal(size=(12, 2)) * 0.2 + [-1, 4]
    for axis, rho in zip(axes, (None, 1.0), strict=True):
        plan = otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.02, rho=rho).plan
        otx.plot.matching(plan, ax=axis).set_title("balanced" if rho is None else f"rho = {rho}")
        print(f"rho = {rho}: the outliers receive a mass of {plan.marginals()[1][:12].sum():.4f}")


def barycenters(axes, rng):
    """Eight mixtures of two bumps. Their masses differ, so a balanced plan must bridge the two."""
    points = [
        rng.choice(rng.uniform([0.1, 0.6], [0.4, 0.9]), 1500, p=[share, 1 - share])
        + 0.03 * rng.normal(size=1500)
        for share in rng.uniform(0.3, 0.7, 8)
    ]
    bins = np.linspace(0, 1, 100)
    for x in points:
        axes[0].hist(x, bins, histtype="step")
    for rho in (None, 0.05):
        solution = otx.barycenter_1d(points, rho=rho)
        axes[1].hist(solution.points, bins, weights=solution.masses, histtype="step", label=f"rho = {rho}")
        between = solution.masses[abs(solution.points - 0.5) < 0.15].sum()
        print(f"rho = {rho}: a mass of {between:.4f} lies between the modes")
    axes[0].set_title("inputs")
    axes[1].set_title("barycenters")
    axes[1].legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/unbalanced.png"))
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    path, rng = parser.parse_args().output, np.random.default_rng(0)
    outliers(axes[0], rng)
    barycenters(axes[1], rng)
    save(figure, path)


if __name__ == "__main__":
    main()
