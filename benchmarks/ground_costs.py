"""Barycentric coordinates of colour histograms, beside a fit by autodiff through OTT-JAX's iterations.

The peer takes Adam's steps on the weights' logits, for all the targets at once. Its weights are scored by a
converged IBP barycenter, outside the clock, and its time is that to come within 2% of our mean loss.
"""

import argparse
import functools
import itertools
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import header, row, squared_distances, timed
from ott.geometry.geometry import Geometry
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter
from ott_settings import unroll_by_scan

import ot_jax as otx

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from palettes import crops_and_histograms

COLOURS, _, HISTOGRAMS = crops_and_histograms(24)
ATOMS, TARGETS, C = HISTOGRAMS[:8], HISTOGRAMS[8:], np.float32(squared_distances(COLOURS, COLOURS))
METHODS = otx.Debiased(), otx.IBP()
ADAM, NEAR = optax.adam(0.3), 1.02


@functools.partial(jax.jit, static_argnums=0)
def ours(method, epsilon):
    return otx.barycentric_coordinates(
        otx.PointCloud(COLOURS), ATOMS, TARGETS, epsilon=epsilon, method=method
    )


@jax.jit
def score(weights, epsilon):
    def one(w):
        return otx.barycenter(
            otx.PointCloud(COLOURS), ATOMS, w, epsilon=epsilon, method=otx.IBP(), tol=1e-4
        ).masses

    return ((jax.vmap(one)(weights) - TARGETS) ** 2).sum(1).mean()


@functools.partial(jax.jit, static_argnums=(0, 1))
def peer_step(iterations, in_logs, epsilon, logits, state):
    solver = FixedBarycenter(
        min_iterations=iterations, max_iterations=iterations, inner_iterations=iterations, lse_mode=in_logs
    )

    def loss(logits, target):
        # It takes the logarithms of the atoms, so no bin may be empty.
        problem = FixedBarycenterProblem(Geometry(C, epsilon=epsilon), ATOMS + 1e-12, jax.nn.softmax(logits))
        return ((solver(problem).histogram - target) ** 2).sum()

    updates, state = ADAM.update(jax.vmap(jax.grad(loss))(logits, TARGETS), state)
    return logits + updates, state


def peer(iterations, in_logs, epsilon, goal, limit):
    """The seconds to reach the goal, or inf, and the least loss."""
    step = functools.partial(peer_step, iterations, in_logs, epsilon)
    logits, spent, least = jnp.zeros((len(TARGETS), len(ATOMS))), 0, np.inf
    jax.block_until_ready(step(logits, state := ADAM.init(logits)))
    for _ in range(200):
        start = time.perf_counter()
        logits, state = jax.block_until_ready(step(logits, state))
        spent += time.perf_counter() - start
        least = np.fmin(least, loss := float(score(jax.nn.softmax(logits), epsilon)))
        if loss <= goal or spent > limit or np.isnan(loss):
            break
    return spent if least <= goal else np.inf, least


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=8, help="seconds for each of the peer's settings")
    limit = parser.parse_args().limit
    unroll_by_scan()
    jax.block_until_ready([ours(method, 1.0) for method in METHODS])  # compiles
    header(
        "Sixteen fits",
        "epsilon",
        "converged",
        "Debiased",
        "IBP",
        "OTT",
        "its iterations",
        "its loss / ours",
        "OTT / IBP",
    )
    for share, counts in {0.05: (10, 30), 0.01: (30, 100), 0.002: (30, 100)}.items():
        epsilon = float(share * C.mean())
        debiased, ibp = (timed(ours, method, epsilon, budget=8) for method in METHODS)
        loss = float(score(ibp.result.weights, epsilon))
        seconds, least, count, in_logs = min(
            (*peer(*setting, epsilon, NEAR * loss, limit), *setting)
            for setting in itertools.product(counts, (False, True))
        )
        converged = int(debiased.result.converged.sum() + ibp.result.converged.sum())
        setting = f"{count}, {'log' if in_logs else 'kernel'}"
        row(
            share,
            converged,
            debiased.seconds,
            ibp.seconds,
            seconds,
            setting,
            float(least / loss),
            seconds / ibp.seconds,
        )


if __name__ == "__main__":
    main()
