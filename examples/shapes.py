"""Synthetic images and volumes for the examples."""

import numpy as np


def nested_ellipses(count, side, seed=0):
    """Images of a thin ellipse inside another, drifting from one corner to the opposite one."""
    rng = np.random.default_rng(seed)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij"), axis=-1)
    images = np.zeros((count, side, side), np.float32)
    for image, place in zip(images, np.linspace(0.36, 0.64, count), strict=True):
        centre, radii = place + rng.uniform(-0.03, 0.03, 2), rng.uniform(0.2, 0.3, 2)
        for offset, scale in ((0, 1), (rng.uniform(-0.04, 0.04, 2), rng.uniform(0.35, 0.55, 2))):
            distance = np.linalg.norm((points - centre - offset) / (radii * scale), axis=-1)
            image[np.abs(distance - 1) * (radii * scale).mean() < 0.014] = 1
    return images


def torus_and_cross(side):
    """Two solids in the unit cube, as boolean volumes."""
    x, y, z = np.meshgrid(*[np.linspace(-1, 1, side, dtype=np.float32)] * 3, indexing="ij", sparse=True)
    torus = (np.hypot(x, y) - 0.62) ** 2 + z**2 < 0.24**2
    arms = [(np.abs(u) < 0.85) & (np.hypot(v, w) < 0.24) for u, v, w in ((x, y, z), (y, z, x), (z, x, y))]
    return np.stack([torus, arms[0] | arms[1] | arms[2]])
