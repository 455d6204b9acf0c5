"""Barycentric coordinates on a terrain, where a path that climbs is longer than one on the level.

The heights are those of the Jacksboro fault in Tennessee, from Matplotlib's sample data.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from figures import save
from matplotlib import cbook
from sklearn.neighbors import radius_neighbors_graph

import ot_jax as otx

RELIEF = 0.35  # the range of the heights, on a square of side 1


def terrain(side):
    """The vertices, and the length of the edge from each to its eight neighbours."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    block = len(heights) // side
    heights = heights[: side * block, : side * block].reshape(side, block, side, block).mean((1, 3))
    plane = otx.Grid((side, side)).points
    vertices = np.c_[plane, RELIEF * (heights.ravel() - heights.min()) / np.ptp(heights)]
    edges = radius_neighbors_graph(plane, 1.5 / (side - 1)).tocoo()
    edges.data = np.linalg.norm(vertices[edges.row] - vertices[edges.col], axis=1)
    return vertices, edges


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=26)
    parser.add_argument("--output", type=Path, default=Path("output/surface.png"))
    options = parser.parse_args()

    vertices, edges = terrain(options.side)
    surface = otx.Graph(edges)
    places = [(0.15, 0.15), (0.85, 0.3), (0.4, 0.85), (0.55, 0.45)]
    centres = [np.linalg.norm(vertices[:, :2] - place, axis=1).argmin() for place in places]
    patches = np.exp(-np.asarray(surface.C)[centres] / 0.02)
    # On rough ground a sharp barycenter gathers on a few passes. IBP's blur keeps it whole.
    epsilon, method = 0.03 * surface.mean_cost(), otx.IBP()
    fit = otx.barycentric_coordinates(surface, patches[:3], patches[3:], epsilon=epsilon, method=method)
    weights = ", ".join(f"{w:.2f}" for w in fit.check().weights[0])

    panels = {
        "three atoms": patches[:3].sum(0),
        "target": patches[3],
        f"barycenter at {weights}": fit.reconstruction[0],
    }
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.6), subplot_kw={"projection": "3d"}, layout="constrained"
    )
    x, y, z = vertices.T.reshape(3, options.side, -1)
    for axis, (title, masses) in zip(axes, panels.items(), strict=True):
        colours = plt.cm.YlOrRd(np.reshape(masses / masses.max(), z.shape))
        axis.plot_surface(x, y, z, facecolors=colours, rstride=1, cstride=1, linewidth=0)
        axis.set(title=title, box_aspect=(1, 1, RELIEF))
        axis.view_init(50, -30)
        axis.axis("off")
    save(figure, options.output)


if __name__ == "__main__":
    main()
