"""What a cost is. A geometry checks the user's arrays, and chooses the back end that visits its pairs."""

from ot_jax.geometry.base import Geometry
from ot_jax.geometry.cost_matrix import CostMatrix
from ot_jax.geometry.graph import Graph
from ot_jax.geometry.grid import Grid
from ot_jax.geometry.point_cloud import PointCloud

__all__ = ["CostMatrix", "Geometry", "Graph", "Grid", "PointCloud"]
