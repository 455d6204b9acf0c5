"""Unbalanced transport beside OTT-JAX and POT. Times leave out compilation.

Errors are recomputed in float64 from each solver's potentials. A peer gets the fewest steps, within a factor
1.3, that reach our tolerance. One that does not get there in the time limit is shown with its error.
"""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import clouds, compiled, header, row, squared_distances, timed
from scipy.special import kl_div, logsumexp

import ot_jax as otx

TOL, GAP = 1e-3, 1e-4


def race(runner, error, limit, tol=TOL):
    """The seconds that a peer needs, and a table cell."""
    low, high, best = 1, None, None
    while high is None or high > 1.3 * low + 1:
        steps = 4 * low if high is None else round((low * high) ** 0.5)
        seconds, result = timed(runner(steps), budget=0.1)
        if (missed := error(result)) <= tol:
            high, best = steps, seconds
        elif high is None and (seconds > limit or not np.isfinite(missed)):
            return (seconds if np.isfinite(missed) else np.inf), f"({missed:.1g}) in {seconds:.2g}"
        else:
            low = steps
    return best, best


def marginals(f, g, a, b, rho):
    """The optimal marginals for two potentials, after the best translation."""
    x, y = np.log(a) - np.float64(f) / rho, np.log(b) - np.float64(g) / rho
    shift = (logsumexp(x) - logsumexp(y)) / 2
    return np.exp(x - shift), np.exp(y + shift)


def entropic(options):
    import ot
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    n = 2048
    (x, y), a, b = clouds("colours", n), np.full(n, 1 / n), np.full(n, 1.5 / n)
    C = squared_distances(x, y)
    epsilon, single = float(0.01 * C.mean()), [jnp.asarray(u, "float32") for u in (x, y, a, b)]

    def ours(x, y, a, b, rho):
        solution = otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=epsilon, rho=rho, tol=TOL)
        return solution.f, solution.g

    def ott(rho, steps):
        def run(x, y, a, b):
            tau, counts = rho / (rho + epsilon), {"min_iterations": steps, "max_iterations": steps}
            weights = a ** (1 / tau), b ** (1 / tau)  # for our reference measure, a x b
            out = linear.solve(
                PointCloud(x, y, epsilon=epsilon),
                *weights,
                tau,
                tau,
                recenter_potentials=True,
                inner_iterations=1,
                **counts,
            )
            return out.f - epsilon * jnp.log(a), out.g - epsilon * jnp.log(b)

        return functools.partial(compiled(run, *single).result, *single)

    def pot(dtype, rho, steps):
        def run():
            problem = a.astype(dtype), b.astype(dtype), ot.dist(x.astype(dtype), y.astype(dtype))
            log = ot.unbalanced.sinkhorn_unbalanced_translation_invariant(
                *problem, epsilon, rho, numItermax=steps, stopThr=0, log=True
            )[1]
            return epsilon * log["logu"], epsilon * log["logv"]

        return run

    compiling, run = compiled(ours, *single, 1.0)
    header(
        "Photograph colours, n = 2,048 (s)",
        "rho / epsilon",
        "ours",
        "our error",
        "OTT",
        "POT float32",
        "POT float64",
        "best peer / ours",
        "our compile",
    )
    for ratio in (10, 1000):
        rho = ratio * epsilon

        def error(potentials, rho=rho):
            f, g = map(np.float64, potentials)
            P, (rows, columns) = (
                np.outer(a, b) * np.exp((f[:, None] + g - C) / epsilon),
                marginals(f, g, a, b, rho),
            )
            return (np.abs(P.sum(1) - rows).sum() + np.abs(P.sum(0) - columns).sum()) / rows.sum()

        seconds, result = timed(run, *single, rho)
        peers = ott, functools.partial(pot, np.float32), functools.partial(pot, np.float64)
        times, cells = zip(
            *(race(functools.partial(peer, rho), error, options.limit) for peer in peers), strict=True
        )
        row(ratio, seconds, error(result), *cells, min(times) / seconds, compiling)


def mixtures(n):
    rng = np.random.default_rng(0)
    return [
        np.float32(rng.choice(means, n, p=shares) + 0.05 * rng.normal(size=n))
        for means, shares in (([0.2, 0.7], [0.6, 0.4]), ([0.3, 0.8], [0.3, 0.7]))
    ]


def line_gap(x, y, rho, found):
    """The relative gap between the potentials' dual, and the best plan with the given marginals."""
    a, (f, g, rows, columns) = np.full(len(x), 1 / len(x)), (np.float64(u).ravel() for u in found)
    columns, i, j = columns * (rows.sum() / columns.sum()), np.argsort(x), np.argsort(y)
    levels = np.cumsum(rows[i]), np.cumsum(columns[j])
    ends = np.sort(np.concatenate(levels))
    u, v = (
        np.float64(points)[np.minimum(np.searchsorted(level, ends), len(x) - 1)]
        for points, level in zip((x[i], y[j]), levels, strict=True)
    )
    upper = np.diff(ends, prepend=0) @ (u - v) ** 2 + rho * (kl_div(rows, a).sum() + kl_div(columns, a).sum())
    return 1 - 2 * rho * (1 - marginals(f, g, a, a, rho)[0].sum()) / upper


def line(options):
    import ot
    import torch

    def ours(x, y, rho, refine=True):
        solution = otx.transport_1d(x, y, rho=rho, tol=GAP, method=otx.FrankWolfe(refine=refine))
        return solution.f, solution.g, *solution.plan.marginals(), solution.steps

    header(
        "On the line (s)",
        "n",
        "rho",
        "ours",
        "steps",
        "our gap",
        "POT",
        "POT / ours",
        "refine=False",
        "our compile",
    )
    for n in (5000, 100_000):
        x, y = mixtures(n)
        compiling, run = compiled(ours, x, y, 1.0)
        plain = compiled(functools.partial(ours, refine=False), x, y, 1.0).result
        for rho in (1.0, 0.3, 0.1):

            def pot(steps, rho=rho, points=(x, y)):
                *sums, _, log = ot.unbalanced.uot_1d(
                    *map(torch.from_numpy, points), rho, numItermax=steps, log=True
                )
                return [u.detach().numpy() for u in (log["f"], log["g"], *sums)]

            seconds, (*found, steps) = timed(run, x, y, rho)
            gap = functools.partial(line_gap, x, y, rho)
            peer, cell = race(lambda steps, pot=pot: functools.partial(pot, steps), gap, options.limit, GAP)
            paper = timed(plain, x, y, rho).seconds
            row(n, rho, seconds, int(steps), gap(found), cell, peer / seconds, paper, compiling)


def growth(options):
    header("A step on the line", "n", "ms", "ns a point")
    for n in (10**4, 10**5, 10**6):
        x, y = mixtures(n)
        runs = (
            compiled(
                lambda x, y, steps=steps: otx.transport_1d(x, y, rho=0.01, tol=0, max_steps=steps).value, x, y
            ).result
            for steps in (2, 18)
        )
        short, long = (timed(run, x, y).seconds for run in runs)
        row(n, 1e3 * (long - short) / 16, 1e9 * (long - short) / 16 / n)


def rates(options):
    """Figures 1 and 2 of the paper: the median factor by which a plain step shrinks the error."""
    import matplotlib.pyplot as plt

    cells, x = np.load(options.data / "wot_reprogramming.npz"), np.linspace(0, 1, 100)
    bumps = [
        sum(w * np.exp(-((x - m) ** 2) / 0.005) for w, m in parts) + 1e-3
        for parts in ([(2, 0.2), (1, 0.7)], [(1, 0.3), (2, 0.8)])
    ]
    early, late = (cells["pca"][cells["day"] == day] for day in np.unique(cells["day"])[:2])
    problems = {
        "two mixtures": (squared_distances(x[:, None], x[:, None]), *(bump / bump.sum() for bump in bumps)),
        "single cells": (squared_distances(early, late), None, None),
    }
    ratios, (figure, axes) = (
        np.logspace(-1, 4, 11),
        plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained"),
    )
    header(
        "Plain steps to an error of 1e-3, at most 3,000",
        "data",
        "iteration",
        *(f"{r:g}" for r in ratios[6::2]),
    )
    for (name, (C, a, b)), axis in zip(problems.items(), axes, strict=True):
        for label, variant, penalty in (
            ("F", "standard", "kl"),
            ("G", "translated", "kl"),
            ("H", "invariant", "kl"),
            ("F, Berg", "standard", "berg"),
            ("G, Berg", "translated", "berg"),
        ):
            method, factors, steps = otx.Sinkhorn(variant=variant, anderson=0, anneal=False), [], []
            for ratio in ratios:
                with jax.enable_x64(True):
                    errors = otx.sinkhorn(
                        otx.CostMatrix(C / C.mean()),
                        a,
                        b,
                        epsilon=0.05,
                        rho=0.05 * ratio,
                        penalty=penalty,
                        method=method,
                        tol=1e-12,
                        max_steps=3000,
                        history=True,
                    ).history
                errors = np.asarray(errors)[~np.isnan(errors)]
                factors.append(np.median(errors[1:] / errors[:-1]))
                steps.append((errors > 1e-3).sum() + 1)
            axis.loglog(ratios, 1 - np.array(factors), "--" if penalty == "berg" else "-", label=label)
            row(name, label, *steps[6::2])
        axis.set(title=name, xlabel="rho / epsilon")
    axes[0].set_ylabel("1 - contraction rate")
    axes[0].legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "rates.png", dpi=80)


def main():
    parts = {part.__name__: part for part in (entropic, line, growth, rates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with wot_reprogramming.npz: arrays `pca` and `day`")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--limit", type=float, default=8, help="a peer's search ends with a run of more seconds"
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
