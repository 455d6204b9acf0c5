"""Gromov-Wasserstein: match a flat spiral to a Swiss roll in space, and then learn an embedding."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from figures import save
from sklearn.datasets import load_digits

import ot_jax as otx


def unit(x):
    """The points, scaled to a mean squared distance of 1."""
    return np.float32((x - x.mean(0)) / np.sqrt(2 * x.var(0).sum()))


def match(figure, count, rng):
    s, t = np.pi * (1.5 + 3 * rng.random((2, count)))
    spiral = unit(np.c_[s * np.sin(s), s * np.cos(s)] + rng.normal(0, 0.3, (count, 2)))
    roll = unit(np.c_[t * np.cos(t), rng.uniform(0, 8, count), t * np.sin(t)])
    solution = otx.gromov_wasserstein(otx.PointCloud(roll), otx.PointCloud(spiral), epsilon=0.005).check()
    carried = solution.plan.barycentric_map(s)  # for each point of the roll, its place along the spiral
    print(f"The matched and the true places have a correlation of {np.corrcoef(carried, t)[0, 1]:.3f}.")
    left, right = figure.add_subplot(2, 2, 1), figure.add_subplot(2, 2, 2, projection="3d")
    left.scatter(*spiral.T, c=s, s=8)
    left.set(title="a spiral, coloured along its length", aspect="equal")
    right.scatter(*roll.T, c=carried, s=8, depthshade=False)
    right.set(title="a Swiss roll, coloured through the plan", xticks=[], yticks=[], zticks=[])
    right.view_init(12, -78)


def embed(figure, count, steps, rng):
    """Move points in the plane until their distances are those of digits in 64 dimensions."""
    images, labels = load_digits(n_class=4, return_X_y=True)
    digits, optimiser = otx.PointCloud(unit(images[:count])), optax.adam(0.03)

    def loss(x, earlier):
        solution = otx.gromov_wasserstein_divergence(otx.PointCloud(x), digits, epsilon=0.01, init=earlier)
        return solution.value, solution

    @jax.jit
    def step(x, state, earlier):
        gradient, solution = jax.grad(loss, has_aux=True)(x, earlier)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(x, updates), state, solution

    x = unit(rng.normal(size=(count, 2)))
    # A solution full of NaN is a cold start, so one program serves every step.
    solution = jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype),
        jax.eval_shape(loss, x, None)[1],
    )
    state, values = optimiser.init(x), []
    for _ in range(steps):
        x, state, solution = step(x, state, solution)
        values.append(solution.value)
    print(f"The divergence fell from {values[0]:.3f} to {values[-1]:.3f}.")
    left, right = figure.add_subplot(2, 2, 3), figure.add_subplot(2, 2, 4)
    left.plot(values)
    left.set(title="descent on the divergence", xlabel="step")
    right.scatter(*x.T, c=labels[solution.plan.top_k(1)[1][:, 0]], s=10, cmap="tab10", vmax=9)
    right.set(title="the embedding, by the matched digit", aspect="equal")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=400)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--output", type=Path, default=Path("output/shape_matching.png"))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    figure = plt.figure(figsize=(8.5, 7), layout="constrained")
    match(figure, options.points, rng)
    embed(figure, options.points, options.steps, rng)
    save(figure, options.output)


if __name__ == "__main__":
    main()
