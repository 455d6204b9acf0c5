"""Train a small network to carry one photograph's colours to another's.

The loss is the Sinkhorn divergence, jitted and warm-started from the previous step.
Photographs, from scikit-image: astronaut (NASA, public domain) and coffee (Rachel Michetti, CC0).
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from skimage import data
from tqdm import trange

import ot_jax as otx


def recolour(network, colours):
    return colours + jax.vmap(network)(2 * colours - 1)


def train(source, target, steps):
    epsilon = 0.01 * otx.PointCloud(source, target).mean_cost()
    optimiser = optax.adam(optax.cosine_decay_schedule(6e-3, steps))

    def loss(network, previous):
        cloud = otx.PointCloud(recolour(network, source), target)
        solution = otx.sinkhorn_divergence(cloud, epsilon=epsilon, init=previous)
        return solution.value, solution

    @eqx.filter_jit
    def step(network, state, previous):
        gradient, solution = eqx.filter_grad(loss, has_aux=True)(network, previous)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, updates), state, solution

    network = eqx.nn.MLP(3, 3, width_size=32, depth=2, activation=jax.nn.gelu, key=jax.random.key(0))
    network = eqx.tree_at(
        lambda n: (n.layers[-1].weight, n.layers[-1].bias), network, replace_fn=lambda w: 0 * w
    )
    state, (_, solution) = optimiser.init(eqx.filter(network, eqx.is_array)), loss(network, None)
    losses = []
    for _ in (bar := trange(steps, desc="training")):
        network, state, solution = step(network, state, solution)
        losses.append(float(solution.value))
        bar.set_postfix(loss=f"{losses[-1]:.5f}", sinkhorn_steps=int(solution.steps), refresh=False)
    return network, losses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--colours", type=int, default=1024, help="pixels sampled from each photograph")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--output", type=Path, default=Path("output/colour_network.png"))
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    photos = [(image / 255).astype(np.float32) for image in (data.astronaut(), data.coffee())]
    network, losses = train(*(rng.choice(p.reshape(-1, 3), options.colours) for p in photos), options.steps)
    result = np.clip(recolour(network, photos[0].reshape(-1, 3)), 0, 1).reshape(photos[0].shape)

    figure, axes = plt.subplots(1, 4, figsize=(12, 2.9), width_ratios=(1, 1.5, 1, 1.1), layout="constrained")
    for axis, image, title in zip(axes, (*photos, result), ("before", "palette", "after"), strict=False):
        axis.imshow(image)
        axis.set(title=title, xticks=[], yticks=[])
    axes[3].semilogy(losses)
    axes[3].set(title="Sinkhorn divergence", xlabel="training step")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output, dpi=90)
    print(f"The loss fell from {losses[0]:.4f} to {losses[-1]:.5f}. Saved {options.output}.")


if __name__ == "__main__":
    main()
