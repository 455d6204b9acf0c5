"""Barycenters of ten nested ellipses by every method, after Janati, Cuturi and Gramfort (2020)."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from figures import save_panels
from shapes import nested_ellipses

import ot_jax as otx

EPSILON = 2e-3


def sharp_barycenter(grid, images, start, steps):
    """Descent on the mean `transport_cost`, which leaves out the entropy (Luise et al., 2018)."""
    optimiser = optax.adam(0.3)

    def loss(logits, previous):
        masses = jax.nn.softmax(logits, axis=(0, 1))

        def one(inputs):
            solution = otx.sinkhorn(
                grid, masses, inputs[0], epsilon=EPSILON, init=inputs[1], adjoint=otx.Implicit(tol=1e-2)
            )
            return solution.transport_cost, solution

        costs, solutions = jax.lax.map(one, (images, previous))
        return costs.mean(), solutions

    @jax.jit
    def step(logits, state, previous):
        gradient, solutions = jax.grad(loss, has_aux=True)(logits, previous)
        updates, state = optimiser.update(gradient, state)
        return logits + updates, state, solutions

    logits = jnp.log(start + 1e-12)
    state, solutions = optimiser.init(logits), jax.jit(loss)(logits, None)[1]
    for _ in range(steps):
        logits, state, solutions = step(logits, state, solutions)
    return jax.nn.softmax(logits, axis=(0, 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=48)
    parser.add_argument("--sharp-steps", type=int, default=10)
    parser.add_argument("--output", type=Path, default=Path("output/ellipses.png"))
    options = parser.parse_args()

    images = nested_ellipses(10, options.side)
    images /= images.sum((1, 2), keepdims=True)
    grid = otx.Grid(images.shape[1:])
    runs = {
        "IBP": {"method": otx.IBP()},
        "doubly entropic": {"method": otx.DoublyEntropic()},
        "tau = 0": {"method": otx.DoublyEntropic(tau=0), "tol": 0, "max_steps": 500},
        "debiased": {},
    }
    panels = {"an input": images[0]}
    panels |= {
        title: otx.barycenter(grid, images, epsilon=EPSILON, **run).masses for title, run in runs.items()
    }
    panels["sharp"] = sharp_barycenter(grid, images, panels["IBP"], options.sharp_steps)
    save_panels([panels], options.output)


if __name__ == "__main__":
    main()
