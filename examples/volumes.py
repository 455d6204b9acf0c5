"""Interpolate between two solids. `--side 200` is the size in Janati, Cuturi and Gramfort (2020)."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
from figures import save_panels
from shapes import torus_and_cross

import ot_jax as otx


def view(masses):
    """The surface that holds the mass, shaded by its depth along a diagonal."""
    solid = masses > 0.5 * (masses**2).sum()
    side = len(solid)
    sheared = np.stack([np.roll(layer, (k - side // 2) // 2, axis=0) for k, layer in enumerate(solid.T)])
    return np.where(sheared.any(0), 1.3 * side - sheared.argmax(0), 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=48)
    parser.add_argument("--weights", type=float, nargs="+", default=[0, 0.25, 0.5, 0.75, 1])
    parser.add_argument("--output", type=Path, default=Path("output/volumes.png"))
    options = parser.parse_args()

    solids = torus_and_cross(options.side)
    grid = otx.Grid(solids.shape[1:], spacing=2 / (options.side - 1))
    rows = []
    for method in (otx.IBP(), otx.Debiased()):
        name, row = type(method).__name__, {}
        for w in options.weights:
            start = time.perf_counter()
            solution = otx.barycenter(grid, solids, [1 - w, w], epsilon=0.01, method=method)
            row[f"{name}, {w}"] = view(np.asarray(solution.masses))
            print(
                f"{name}, weight {w}: {solution.steps} steps, {time.perf_counter() - start:.1f} s", flush=True
            )
            del solution
        rows.append(row)
    print(
        f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB (as Linux counts it)"
    )
    save_panels(rows, options.output)


if __name__ == "__main__":
    main()
