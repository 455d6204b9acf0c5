"""Give one whole photograph the colours of another, by certified transport between all their pixels."""

import argparse
import time
from pathlib import Path

import numpy as np
from figures import save_panels
from skimage import data, transform

import ot_jax as otx


def between_pixels(source, palette, options):
    """The squared cost, between two clouds of colours."""
    cloud = otx.PointCloud(source / np.float32(255), palette / np.float32(255))
    solution = otx.transport(cloud, tol=options.tol, progress=True)
    return solution, solution.plan.barycentric_map()


def on_the_cube(source, palette, options):
    """The l1 cost, whose plans are too wide for tiles. But it separates over the axes of the colour cube."""
    cube = otx.Grid((2**options.bits,) * 3, p=1)
    cells = [np.ravel_multi_index(x.T >> (8 - options.bits), cube.sides) for x in (source, palette)]
    a, b = (np.float32(np.bincount(x, minlength=cube.shape[0]) / len(x)) for x in cells)
    solution = otx.transport(cube, a, b, tol=options.tol, progress=True)
    return solution, np.asarray(solution.plan.barycentric_map()).reshape(-1, 3)[cells[0]]


def main():
    methods = {"sqeuclidean": between_pixels, "l1": on_the_cube}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="each picture has side^2 pixels")
    parser.add_argument("--cost", choices=methods, default="sqeuclidean")
    parser.add_argument("--bits", type=int, default=7, help="of a channel, for the l1 cost; 8 needs 15 GB")
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--output", type=Path, default=Path("output/colour_transfer.png"))
    options = parser.parse_args()

    source, palette = (
        np.uint8(np.round(255 * transform.resize(image, (options.side, options.side))))
        for image in (data.astronaut(), data.coffee()[:, 100:500])
    )
    start = time.perf_counter()
    solution, colours = methods[options.cost](source.reshape(-1, 3), palette.reshape(-1, 3), options)
    result = np.clip(colours, 0, 1).reshape(source.shape)
    print(f"{solution}\n{time.perf_counter() - start:.1f} s, with compilation")
    title = f"cost {solution.lower_bound:.4f} to {solution.upper_bound:.4f}"
    save_panels([{"source": source, "palette": palette, title: result}], options.output, size=3.6)


if __name__ == "__main__":
    main()
