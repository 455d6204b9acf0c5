"""Equinox layers."""

from ot_jax.nn.barycentric import BarycentricEmbedding, WassersteinDictionary
from ot_jax.nn.loss import SinkhornLoss

__all__ = ["BarycentricEmbedding", "SinkhornLoss", "WassersteinDictionary"]
