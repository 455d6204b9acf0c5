"""Geometries: the only code that touches all n*m pairs."""

from ot_jax.geometry.base import Geometry, Kernel
from ot_jax.geometry.cost_matrix import CostMatrix
from ot_jax.geometry.grid import Grid
from ot_jax.geometry.point_cloud import PointCloud

__all__ = ["CostMatrix", "Geometry", "Grid", "Kernel", "PointCloud"]
