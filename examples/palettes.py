"""Learn a few palettes whose barycenters explain the colours of crops of photographs."""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from figures import save
from skimage import data
from sklearn.cluster import KMeans
from tqdm import trange

import ot_jax as otx

SIDE = 150  # of a crop


def crops_and_histograms(count, size=128):
    """A k-means palette of four photographs, crops of them, and each crop's histogram on that palette."""
    rng = np.random.default_rng(0)
    photos = [x / 255 for x in (data.astronaut(), data.chelsea(), data.coffee(), data.rocket())]
    pixels = np.concatenate([rng.choice(x.reshape(-1, 3), 3000) for x in photos])
    means, crops = KMeans(size, n_init=1, random_state=0).fit(pixels), []
    for k in range(count):
        photo = photos[k % len(photos)]
        i, j = rng.integers(np.array(photo.shape[:2]) - SIDE)
        crops.append(photo[i : i + SIDE, j : j + SIDE])
    counts = [np.bincount(means.predict(x.reshape(-1, 3)), minlength=size) for x in crops]
    return np.float32(means.cluster_centers_), crops, np.float32(counts) / SIDE**2


def strip(colours, histogram):
    """The colours from dark to light, each as wide as its mass."""
    order = np.argsort(colours.sum(1))
    chosen = np.searchsorted(np.cumsum(histogram[order]), np.linspace(0.002, 0.998, 240))
    return np.broadcast_to(colours[order[chosen]].clip(0, 1), (60, 240, 3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("output/palettes.png"))
    options = parser.parse_args()

    colours, crops, histograms = crops_and_histograms(24)
    geometry = otx.PointCloud(colours)
    epsilon = 0.02 * float(geometry.mean_cost())
    dictionary = otx.nn.WassersteinDictionary(geometry, histograms[:6] + 1e-3, epsilon=epsilon)
    model, optimiser = (dictionary, jnp.zeros((len(crops), 6))), optax.adam(0.15)

    def loss(model):
        dictionary, codes = model
        found = jax.vmap(dictionary)(jax.nn.softmax(codes))
        divergences = jax.vmap(lambda a, b: otx.sinkhorn_divergence(geometry, a, b, epsilon=epsilon).value)
        return divergences(found, histograms).mean(), found

    @eqx.filter_jit
    def step(model, state):
        (value, found), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value, found

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in (bar := trange(options.steps, desc="learning")):
        model, state, value, found = step(model, state)
        bar.set_postfix(divergence=f"{value:.5f}", refresh=False)

    figure, axes = plt.subplots(4, 6, figsize=(11, 4.6), height_ratios=[4, 1, 1, 1], layout="constrained")
    rows = {"histogram": histograms[6:], "barycenter": found[6:], "atom": model[0].atoms}
    for k in range(6):
        axes[0, k].imshow(crops[6 + k])
        for axis, (name, row) in zip(axes[1:, k], rows.items(), strict=True):
            axis.imshow(strip(colours, np.asarray(row[k])))
            axis.set_title(f"atom {k}" if name == "atom" else name, fontsize=10)
    for axis in axes.flat:
        axis.axis("off")
    save(figure, options.output)


if __name__ == "__main__":
    main()
