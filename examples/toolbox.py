"""One picture for each small tool: partial transport, soft ranks, and a table of divergences."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from sklearn.datasets import load_digits

import ot_jax as otx


def partial(rng):
    x, y = rng.normal(size=(2, 70, 2)) * [0.3, 0.6] + np.array([[[0, 0]], [[1.5, 0]]])
    y[:14] = rng.normal(size=(14, 2)) * 0.2 + [-1, 3]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    for axis, mass in zip(axes, (1.0, 0.7, 0.3), strict=True):
        plan = otx.transport(otx.PointCloud(x, y), mass=mass).check().plan
        otx.plot.matching(plan, ax=axis).set_title(f"mass = {mass}")
    return figure


def soft(rng):
    v, epsilons = rng.normal(size=8), np.geomspace(1e-4, 3, 40)
    ranks = jax.vmap(lambda epsilon: otx.soft_rank(v, epsilon=epsilon))(epsilons)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    axes[0].semilogx(epsilons, ranks)
    axes[0].set(title="the ranks of eight values", xlabel="epsilon")
    # The same program, for rows in which the first value moves past the others.
    moving = np.linspace(-1.5, 1.5, 200)
    for epsilon in (1e-4, 0.01, 0.1):
        rows = np.c_[moving, np.tile(v[1:], (len(moving), 1))]
        axes[1].plot(moving, otx.soft_rank(rows, epsilon=epsilon)[:, 0], label=f"epsilon = {epsilon}")
    axes[1].set(title="the rank of one value as it moves", xlabel="its value")
    axes[1].legend()
    return figure


def pairwise(rng):
    digits = load_digits(n_class=6)
    chosen = np.concatenate(
        [rng.choice(np.flatnonzero(digits.target == k), 10, replace=False) for k in range(6)]
    )
    images = digits.images[chosen]
    points, masses = [np.argwhere(x) for x in images], [x[x > 0] / x.sum() for x in images]
    values = np.asarray(otx.pairwise(points, masses=masses, epsilon=0.5).check().values)
    nearest = np.argsort(values)[:, 1]
    print(f"The nearest cloud shows the same digit for {(nearest // 10 == np.arange(60) // 10).sum()} of 60.")
    figure, axis = plt.subplots(figsize=(5, 4), layout="constrained")
    figure.colorbar(axis.imshow(values, cmap="magma"), label="divergence")
    for set_ticks in (axis.set_xticks, axis.set_yticks):
        set_ticks(np.arange(4.5, 60, 10), range(6))
    axis.set_title("ten drawings of each digit")
    return figure


PARTS = {"partial": partial, "soft": soft, "pairwise": pairwise}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--output", type=Path, help="by default output/PART.png")
    options = parser.parse_args()
    save(PARTS[options.part](np.random.default_rng(0)), options.output or Path(f"output/{options.part}.png"))
