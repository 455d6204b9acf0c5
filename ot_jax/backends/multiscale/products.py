"""The scaled kernel, tile by tile. Each product chooses its tiles for the vector that it is given."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.costs import PointCosts
from ot_jax.backends.functions import Squared
from ot_jax.backends.kernel import Kernel, RowRule, Scaling, block_entries
from ot_jax.backends.multiscale.expansion import degree, expanded_sums
from ot_jax.backends.multiscale.selection import Budget, Selection, select
from ot_jax.backends.multiscale.tree import Boxes, Tree
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows, dot, finite_or_zero, log_weights, replace, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.derivatives import with_derivatives
from ot_jax.core.elementary import log_sum_exp
from ot_jax.core.faults import nan_if
from ot_jax.core.linear import linear_product
from ot_jax.core.tiles import Tiles, tile_sums
from ot_jax.pallas.terms import Terms

CROWDED = 0.4  # with this share of the tiles to visit twice, one streamed sweep of them all is faster


class Layout(eqx.Module):
    """Both clouds in their trees. `device` is a `Device` whose kernels take the tiles, or None."""

    streamed: Streamed
    trees: tuple[Tree, Tree]
    device: Any = None

    @property
    def T(self) -> "Layout":
        return replace(self, streamed=self.streamed.T, trees=self.trees[::-1])

    @property
    def costs(self) -> PointCosts:
        assert isinstance(self.streamed.costs, PointCosts)
        return self.streamed.costs

    @property
    def boxes(self) -> tuple[Boxes, Boxes]:
        features = self.costs.function.features
        return self.trees[0].boxes(features(self.costs.x)), self.trees[1].boxes(features(self.costs.y))

    @property
    def function(self) -> Any:
        """The cost between the boxes' points."""
        return Squared() if isinstance(self.costs.function, Squared) else self.costs.function

    def select(
        self, h: Columns, beta: Scalar | None, budget: Budget, ceiling: Columns | None = None
    ) -> Selection:
        h, ceiling = jax.tree.map(lambda x: self.trees[1].spread_once(x, -jnp.inf), (h, ceiling))
        return select(self.function, *self.boxes, h, beta, budget, self.streamed.mesh, ceiling)

    def visit(
        self,
        chosen: Array,
        plain: Any,
        kernel: Any,
        operands: tuple[Any, ...],
        shape: Any,
        least: bool = False,
    ) -> Array:
        """`tile_sums` of `plain(costs, *operands)`, or on a device of `kernel(kernels, *operands)`."""
        function, device, (x, y) = self.function, self.device, (side.points for side in self.boxes)

        def by_xla(rows: Any, columns: Any, shared: Any) -> Array:
            costs = PointCosts(rows[0], columns[0], function, shared[0])
            return plain(costs.matrix(), rows[1], columns[1], shared[1])

        def by_kernel(rows: Any, columns: Any, shared: Any) -> Array:
            tile = replace(device, costs=PointCosts(rows[0], columns[0], function, shared[0]))
            arguments = rows[1], columns[1], shared[1]
            return tile.evaluate(
                kernel, lambda own, *x: plain(own.costs.matrix(), *x), *arguments, exact=True
            )

        return tile_sums(
            by_xla,
            Tiles.where(chosen),
            tuple(zip((x, y, self.costs.centre), operands, strict=True)),  # type: ignore[arg-type]
            (len(x), *shape),
            numbers=x.shape[1] * y.shape[1],
            mesh=self.streamed.mesh,
            fast=by_kernel if device is not None and kernel is not None else None,
            least=least,
        )

    def minimum(self, g: Columns) -> Rows:
        return self._least(self.select(g, None, Budget(0.0)), g)

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        selection = self.select(g, None, Budget(0.0))

        def by_tiles() -> tuple[Rows, Columns]:
            f = self._least(selection, g)
            return f, self.T.minimum(finite_or_zero(f) + shift)

        return lax.cond(_crowded(selection), lambda: self.streamed.minima(g, shift), by_tiles)

    def _least(self, selection: Selection, g: Columns) -> Rows:
        rows, columns = self.trees
        least = self.visit(
            selection.exact,
            lambda C, _, g, __: (C - g).min(1),
            lambda kernels, _, g, __: kernels.minimum(g),
            (None, columns.spread(g), None),
            (rows.order[0].size,),
            least=True,
        )
        return nan_if(rows.collect(least), selection.broken)


def _crowded(selection: Selection) -> Array:
    return batch_max(selection.exact.mean() > CROWDED)


class _Pass(NamedTuple):
    """Products along one side of the kernel. `stretch` multiplies the costs."""

    layout: Layout
    terms: Terms
    cut: float | None
    budget: Budget
    stretch: Scalar | None

    def select(self, v: Float[Array, "k m"], moving: bool = False) -> Selection:
        """The tiles for v. If it is `moving`, they also serve its slopes where it is small or zero."""
        terms, sizes = self.terms, jnp.abs(lax.stop_gradient(v))
        if len(v) > 1:
            sizes = sizes / jnp.maximum(sizes.max(1, keepdims=True), tiny(v))
        logs = jnp.where(jnp.isnan(sizes).any(0), jnp.nan, log_weights(sizes.max(0)))
        logs, ceiling = logs + (0 if terms.transposed else terms.lift), None
        if moving:
            logs = jnp.where((sizes == 0).all(), 0, logs)
            ceiling = terms.g + jnp.maximum(logs, log_sum_exp(logs) - math.log(len(logs))) / terms.beta
        return self.layout.select(terms.g + logs / terms.beta, terms.beta, self.budget, ceiling)

    def apply(
        self, selection: Selection, v: Float[Array, "k m"], moving: bool = False
    ) -> Float[Array, "k n"]:
        (rows, columns), terms, cut, stretch = self.layout.trees, self.terms, self.cut, self.stretch
        own, flags = rows if terms.transposed else columns, (terms.columns_first, terms.transposed)
        lift, cap = (own.spread(jnp.broadcast_to(x, own.places.shape).astype(v.dtype)) for x in terms[3:5])
        r, s, v = rows.spread(terms.f), columns.spread(terms.g), columns.spread_once(v.T).swapaxes(1, 2)

        def of_tile(rows: Any, columns: Any, shared: Any) -> Terms:
            lift, cap = rows[1:] + columns[2:]
            return Terms(rows[0], columns[0], shared[0], lift, cap, *flags)

        def plain(C: Array, *operands: Any) -> Array:
            (_, (_, v, *_), (_, stretch)) = operands
            entries = block_entries(C if stretch is None else stretch * C, of_tile(*operands), cut)
            return dot(entries, v[0])[None] if len(v) == 1 else dot(v, entries.T)

        def kernel(kernels: Any, *operands: Any) -> Array:
            return kernels.apply(of_tile(*operands), operands[1][1].T).T

        sides = ((r, lift, cap), (s, v)) if terms.transposed else ((r,), (s, v, lift, cap))
        sums = self.layout.visit(
            selection.exact,
            plain,
            kernel if stretch is None else None,
            (*sides, (terms.beta, stretch)),
            (v.shape[1], r.shape[1]),
        )
        if selection.expanded is not None:
            # A column that adds nothing must not set the scale of its leaf.
            idle = ~columns.spread_once(jnp.ones_like(terms.g, bool), False) if moving else (v == 0).all(1)
            absent = jnp.where(idle | (s == -jnp.inf), -jnp.inf, jnp.zeros_like(s))
            sums += expanded_sums(
                selection.expanded,
                self.layout.boxes,
                (r, finite_or_zero(s)),
                (lift, absent) if terms.transposed else (jnp.zeros_like(r), lift + absent),
                v,
                (terms.beta, jnp.ones_like(terms.beta) if stretch is None else stretch),
                self.layout.streamed.mesh,
            )
        return nan_if(rows.collect(sums.swapaxes(1, 2)).T, selection.broken)


class TiledKernel(Kernel):
    """Each of its sums misses at most the shares `skipped` and `truncated` of that of the magnitudes."""

    layout: Layout
    scaling: Scaling
    skipped: float = eqx.field(static=True)
    truncated: Scalar | None
    stretch: Scalar | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.costs.shape

    def matvec(self, v: Array) -> Array:
        v = self.scaling.column_terms()[2] * v
        return linear_product(_product, self, v, transposed=False, size=self.shape[0])

    def rmatvec(self, u: Array) -> Array:
        sums = linear_product(_product, self, u, transposed=True, size=self.shape[1])
        return self.scaling.column_terms()[2] * sums

    def marginals(self, a: Rows) -> tuple[Rows, Columns]:
        def by_products(given: tuple[Kernel, Rows]) -> tuple[Rows, Columns]:
            kernel, a = given
            return a * kernel.matvec(jnp.ones(kernel.shape[1], a.dtype)), kernel.rmatvec(a)

        return with_derivatives(Kernel.marginals(*lax.stop_gradient((self, a))), (self, a), fn=by_products)

    def sweep(self, v: Columns, a: Rows, rule: RowRule, data: Any = None) -> tuple[Rows, Columns]:
        """Its slopes keep the tiles of its values, so a linear solve sees one fixed matrix."""
        outside, forth, back = self.scaling.column_terms()[2], self.along(False), self.along(True)
        selection = forth.select((outside * v)[None])

        def by_tiles() -> tuple[Rows, Columns]:
            sums = forth.apply(selection, (outside * v)[None])[0]
            u = rule(sums, a, data)[None]
            idle = ~batch_max((u != 0).any())
            return sums, outside * lax.cond(
                idle, lambda: jnp.zeros_like(v), lambda: back.apply(back.select(u), u)[0]
            )

        whole = functools.partial(self.layout.streamed.kernel(self.scaling).sweep, v, a, rule, data)
        return lax.cond(_crowded(selection), whole, by_tiles)

    def dense(self) -> Array:
        return self.layout.streamed.kernel(self.scaling).dense()

    def along(self, transposed: bool) -> _Pass:
        layout, terms = self.layout, self.scaling.terms()[0]
        d = jax.eval_shape(layout.costs.function.features, layout.costs.x).shape[1]
        budget = Budget(self.skipped, self.truncated, degree(d))
        sides = (layout.T, terms.T) if transposed else (layout, terms)
        return _Pass(*sides, self.scaling.cut, budget, self.stretch)


def _product(K: TiledKernel, v: Array, *, transposed: bool, fast: bool) -> Array:
    """The product without the columns' outside factor. Unless it is `fast`, it is being differentiated."""

    def product(K: TiledKernel, v: Array) -> Array:
        along, stack = K.along(transposed), v.reshape(-1, v.shape[-1])
        return along.apply(along.select(stack, not fast), stack, not fast).reshape(*v.shape[:-1], -1)

    if not fast:
        return product(K, v)
    call = custom_vmap(product)

    @call.def_vmap
    def rule(size: int, batched: list[Any], K: TiledKernel, v: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):  # vectors for one kernel share its tiles, and its entries
            return call(K, v), True
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(product, axes)(K, v), True

    return call(K, v)
