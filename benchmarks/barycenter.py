"""Barycenters of ten nested ellipses, beside POT and OTT-JAX. Times leave out compilation.

Ours runs with its defaults. A peer gets the fewest steps, within a factor 1.5, that bring it within an L1
distance of the limit: ours, for IBP. The peers' debiased iteration has no smoothing, and no useful limit, so
it counts as valid within 0.1 of the smoothed one. A peer that does not get there in the time limit is shown
with its least distance. No peer reaches the limits, so we find them in float64, and NumPy measures how well
they meet the optimality conditions, whose solution is unique.
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import ot
from common import compiled, header, row, timed
from optimality import violation
from ott_settings import ott_barycenter

import ot_jax as otx

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from shapes import nested_ellipses


def solve(method, images, weights, epsilon, **options):
    return otx.barycenter(
        otx.Grid(images.shape[1:]), images, weights, epsilon=epsilon, method=method, **options
    )


def pot(method, debiased, images, epsilon, steps):
    solve = (
        ot.bregman.convolutional_barycenter2d_debiased if debiased else ot.bregman.convolutional_barycenter2d
    )
    return functools.partial(
        solve, np.float64(images), epsilon, method=method, numItermax=steps, stopThr=0, stabThr=1e-300
    )


def ott(lse_mode, debiased, images, epsilon, steps):
    def solve(images):
        options = {"min_iterations": steps, "max_iterations": steps, "inner_iterations": 1}
        return ott_barycenter(images, None, epsilon, lse_mode, threshold=0, debiased=debiased, **options)

    return functools.partial(compiled(solve, images).result, images)


PEERS = {
    "POT": functools.partial(pot, "sinkhorn"),
    "POT log": functools.partial(pot, "sinkhorn_log"),
    "OTT kernel": functools.partial(ott, False),
    "OTT log": functools.partial(ott, True),
}


def race(runner, distance, goal, limit):
    """The seconds that a peer needs, or else its least distance and the seconds of its longest run."""
    steps, missed, reached, least = 2, 1, np.inf, np.inf
    while True:
        seconds, result = timed(runner(steps), budget=0.2)
        gap = distance(result)
        if gap <= goal and steps > 1.5 * missed + 2:  # the stride was too long to be fair
            reached, steps = steps, int((steps * missed) ** 0.5) + 1
            continue
        if gap <= goal:
            return seconds, None
        least, missed = min(least, gap), steps
        if not np.isfinite(gap) or 1.15 * seconds > limit or steps > 5000:
            return seconds, least
        # Stride while far away.
        steps = int(steps * min(6 if gap > 5 * goal and steps < 100 else 1.5, limit / seconds)) + 1
        steps = min(steps, reached, int(1.5 * missed) + 1 if reached < np.inf else steps)


def compare(side, method, epsilons, least):
    images = nested_ellipses(10, side)
    images, weights = jnp.asarray(images / images.sum((1, 2), keepdims=True)), jnp.ones(10)
    debiased = isinstance(method, otx.Debiased)

    def value(*problem):
        return solve(method, *problem).masses

    compiling, ours = compiled(value, images, weights, 1.0)
    gradient = compiled(jax.value_and_grad(lambda *p: (value(*p) ** 2).sum(), 1), images, weights, 1.0).result
    with jax.enable_x64(True):
        tight = jax.jit(functools.partial(solve, method, tol=5e-4 if debiased else 2e-5))
        limits = [jax.device_get(tight(np.float64(images), np.ones(10), epsilon)) for epsilon in epsilons]
    for epsilon, best in zip(epsilons, limits, strict=True):

        def distance(result, expected=best.masses):
            return float(np.abs(np.ravel(result) - expected.ravel()).sum())

        seconds, result = timed(ours, images, weights, epsilon)
        both, (_, slopes) = timed(gradient, images, weights, epsilon)
        goal, limit = 0.1 if debiased else distance(result), max(least, min(6 * seconds, 60))
        races = [
            race(functools.partial(peer, debiased, images, epsilon), distance, goal, limit)
            for peer in PEERS.values()
        ]
        valid = [t for t, missed in races if missed is None]
        cells = [t if missed is None else f"({missed:.1g})" for t, missed in races]
        overhead = both / seconds if np.isfinite(slopes).all() else "NaN"
        ratio = min(valid) / seconds if valid else f"> {min(limit, max(t for t, _ in races)) / seconds:.2g}"
        row(
            type(method).__name__,
            side,
            epsilon,
            seconds,
            distance(result),
            *cells,
            ratio,
            overhead,
            compiling,
            violation(best, images, epsilon, getattr(method, "smoothing", None)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 256])
    parser.add_argument("--methods", nargs="+", default=["IBP", "Debiased"])
    parser.add_argument("--epsilons", type=float, nargs="+", default=[2e-3, 2e-4])
    parser.add_argument(
        "--limit", type=float, default=10, help="seconds for a peer's run, or 6 times ours, up to 60"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header(
        "Barycenter (s)",
        "method",
        "side",
        "epsilon",
        "ours",
        "our L1",
        *PEERS,
        "best peer / ours",
        "with gradient / without",
        "our compile",
        "the limit's violation",
    )
    for side in options.sides:
        for method in options.methods:
            compare(side, getattr(otx, method)(), options.epsilons, options.limit)


if __name__ == "__main__":
    main()
