"""Learn two atoms whose barycenters explain a sequence of images of a ring that moves and grows."""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from figures import save_panels
from tqdm import trange

import ot_jax as otx


def rings(count, side):
    x = np.linspace(0, 1, side)
    t = np.linspace(0, 1, count)[:, None, None]
    distance = np.hypot(x[:, None] - 0.3 - 0.35 * t, x - 0.3 - 0.35 * t) - 0.1 - 0.15 * t
    images = np.exp(-((distance / 0.06) ** 2))
    return jnp.asarray(images / images.sum((1, 2), keepdims=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("output/dictionary.png"))
    options = parser.parse_args()

    images = rings(5, 24)
    dictionary = otx.nn.WassersteinDictionary(otx.Grid((24, 24)), np.ones((2, 24, 24)), epsilon=0.01)
    model = dictionary, jnp.linspace(-1, 1, 5)[:, None] * jnp.array([-1, 1])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, options.steps))

    def loss(model):
        dictionary, codes = model
        reconstructions = jax.lax.map(dictionary, jax.nn.softmax(codes))
        return ((reconstructions - images) ** 2).sum() / (images**2).sum(), reconstructions

    @eqx.filter_jit
    def step(model, state):
        (value, reconstructions), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value, reconstructions

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in (bar := trange(options.steps, desc="learning")):
        model, state, value, reconstructions = step(model, state)
        bar.set_postfix(relative_loss=f"{value:.4f}", refresh=False)
    rows = {"image": images, "reconstruction": reconstructions, "atom": model[0].atoms}
    save_panels([{f"{name} {k}": x for k, x in enumerate(row)} for name, row in rows.items()], options.output)


if __name__ == "__main__":
    main()
