"""Flow matching from noise to two moons, with each minibatch paired exactly inside the jitted step.

Paired at random, the training lines cross, and the learned paths bend. Paired optimally, they are nearly
straight, so a few Euler steps suffice.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from figures import save

import ot_jax as otx

OPTIMISER = optax.adam(3e-3)


def draw(key, count):
    """Noise, and data."""
    keys = jax.random.split(key, 3)
    angle = jax.random.uniform(keys[0], (count, 1), maxval=2 * jnp.pi)
    moons = jnp.hstack([jnp.cos(angle), jnp.sin(angle)]) + jnp.sign(angle - jnp.pi) * jnp.array([0.5, 0.25])
    return jax.random.normal(keys[1], (count, 2)), 3 * moons + 0.15 * jax.random.normal(keys[2], (count, 2))


def velocity(model, x, t):
    return jax.vmap(model)(jnp.hstack([x, t * jnp.ones((len(x), 1))]))


@eqx.filter_jit
def step(model, state, key, paired):
    data_key, time_key = jax.random.split(key)
    x, y = draw(data_key, 256)
    if paired:
        y = y[otx.assignment(otx.PointCloud(x, y)).match]
    t = jax.random.uniform(time_key, (len(x), 1))
    gradient = eqx.filter_grad(lambda model: ((velocity(model, x + t * (y - x), t) - (y - x)) ** 2).mean())(
        model
    )
    updates, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(model, updates), state


def train(steps, paired):
    model = eqx.nn.MLP(3, 2, 64, 3, jax.nn.silu, key=jax.random.key(0))
    state = OPTIMISER.init(eqx.filter(model, eqx.is_array))
    for key in jax.random.split(jax.random.key(1), steps):
        model, state = step(model, state, key, paired)
    return model


@eqx.filter_jit
def paths(model, x, steps):
    def euler(x, t):
        x = x + velocity(model, x, t) / steps
        return x, x

    return jnp.concatenate([x[None], jax.lax.scan(euler, x, jnp.arange(steps) / steps)[1]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("output/flow_matching.png"))
    options = parser.parse_args()
    noise, data = draw(jax.random.key(2), 1000)
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for (left, right), paired in zip(axes, (False, True), strict=True):
        model, name = train(options.steps, paired), "exact pairing" if paired else "independent pairing"
        fine, coarse = paths(model, noise, 50), paths(model, noise, 2)[-1]
        length = jnp.linalg.norm(jnp.diff(fine, axis=0), axis=2).sum()
        detour = length / jnp.linalg.norm(fine[-1] - noise, axis=1).sum() - 1
        miss = otx.assignment(otx.PointCloud(coarse, data)).value / len(data)
        print(f"{name}: {detour:.1%} longer than straight; after 2 steps, W2^2 to the data is {miss:.3f}")
        left.plot(*fine[:, :120].transpose(2, 0, 1), color="grey", linewidth=0.6)
        left.scatter(*fine[-1].T, s=4)
        right.scatter(*coarse.T, s=4)
        left.set_title(f"{name}: 50 steps")
        right.set_title("2 steps")
    save(figure, options.output)


if __name__ == "__main__":
    main()
