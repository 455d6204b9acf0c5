"""The kernels as functions of arrays. None has a derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ot_jax.core.elementary import log
from ot_jax.core.sharding import over_mesh
from ot_jax.pallas import arithmetic
from ot_jax.pallas.arithmetic import Metric, Reduction
from ot_jax.pallas.launch import Driver
from ot_jax.pallas.terms import Terms
from ot_jax.pallas.tile import UNROLLED

WIDEST = 512  # values applied in one pass


class Kernels(NamedTuple):
    """Reductions over y for each x. For a product, the points must be centred."""

    driver: Driver
    metric: Metric
    x: Float[Array, "n d"]
    y: Float[Array, "m d"]
    mesh: jax.sharding.Mesh | None = None

    @property
    def T(self) -> "Kernels":
        return self._replace(x=self.y, y=self.x)

    def minimum(self, g: Array) -> Array:
        return self._run(arithmetic.minimum(self.metric), {}, {"g": g})[:, 0]

    def softmin(self, g: Array, epsilon: Scalar) -> Array:
        least, total = self._run(arithmetic.softmin(self.metric), {"beta": 1 / epsilon}, {"g": g}).T
        return least - epsilon * log(jnp.maximum(total, 1))

    def apply(self, terms: Terms, v: Float[Array, "m k"]) -> Float[Array, "n k"]:
        metric = self.metric._replace(columns_first=terms.columns_first)

        def part(v: Array) -> Array:
            wide = v.shape[1] > UNROLLED and v.dtype == jnp.float32
            values = self._banded(v) if wide else v
            sums = self._run(
                arithmetic.application(metric, values.shape[1], wide), *_split(terms, values=values)
            )
            return sums[:, : v.shape[1]]

        return jnp.concatenate([part(v[:, k : k + WIDEST]) for k in range(0, v.shape[1], WIDEST)], axis=1)

    def dual_update(
        self, terms: Terms, v: Array, scalings: Array, finish: Callable[..., Any], data: tuple[Array, ...]
    ) -> Array:
        """`finish(scalings * apply(terms, v), *data)`, with the k sums as a list, and k results."""
        rows, columns = _split(terms, values=v)
        rows |= {
            "scalings": scalings,
            "data": jnp.stack([jnp.broadcast_to(x, len(self.x)) for x in data], axis=1),
        }
        return self._run(
            arithmetic.dual_update(
                self.metric._replace(columns_first=terms.columns_first), v.shape[1], finish, len(data)
            ),
            rows,
            columns,
        )

    def gradient(self, terms: Terms) -> Float[Array, "n d"]:
        """sum_j terms_ij dC_ij/dx_i."""
        d = self.x.shape[1]
        if not self.metric.product:
            return self._run(arithmetic.gradient(self.metric, d), *_split(terms))
        values = self._banded(jnp.pad(self.y, ((0, 0), (0, 1)), constant_values=1))
        sums = self._run(arithmetic.gradient(self.metric, values.shape[1]), *_split(terms, values=values))
        return sums[:, d, None] * self.x - sums[:, :d]

    def _banded(self, x: Array) -> Array:
        """Padded for the matrix unit."""
        return jnp.pad(x, ((0, 0), (0, -x.shape[1] % self.driver.chunk)))

    def _run(self, reduction: Reduction, rows: dict[str, Any], columns: dict[str, Any]) -> Array:
        sides = []
        for points, given in ((self.x, rows), (self.y, columns)):
            vectors = given | {"points": self._banded(points) if self.metric.product else points}
            if self.metric.product:
                vectors["norm"] = (points**2).sum(1)
                if len(self.x) == len(self.y) <= 2**24:  # float32 counts exactly so far
                    vectors |= {"index": jnp.arange(len(points)), "matched": ((self.x - self.y) ** 2).sum(1)}
            arrays = {name: jnp.asarray(v, points.dtype) for name, v in vectors.items()}
            sides.append(
                {
                    name: v if v.ndim == 2 else jnp.broadcast_to(v, len(points))[:, None]
                    for name, v in arrays.items()
                }
            )

        def launch(rows: dict[str, Array], _: None) -> tuple[None, Array]:
            return None, self.driver(reduction, *jax.tree.map(jnp.transpose, (rows, sides[1]))).T

        return over_mesh(self.mesh, launch, sides[0], None)[1]


def _split(terms: Terms, **more: Array) -> tuple[dict[str, Any], dict[str, Any]]:
    rows, columns = {"f": terms.f, "beta": terms.beta}, {"g": terms.g, **more}
    bounds = {"lift": terms.lift, "cap": terms.cap}
    return (rows | bounds, columns) if terms.transposed else (rows, columns | bounds)
