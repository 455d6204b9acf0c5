"""Lazy transport plans."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.functions import Blocks
from ot_jax.backends.kernel import Kernel, Scaling, shares
from ot_jax.core.arrays import (
    Columns,
    Rows,
    as_array,
    check_count,
    check_dense,
    check_key,
    finite_or_zero,
    log_weights,
    peak,
    quantile,
    replace,
)
from ot_jax.core.batching import over_batch
from ot_jax.core.blocks import map_blocks
from ot_jax.core.derivatives import with_derivatives
from ot_jax.core.eager import PRODUCT_SPEED, quick_jit, resized
from ot_jax.core.elementary import capped_exp, exp, log, log1p
from ot_jax.core.faults import MASS_TOL, Faults, fault, nan_if, raise_faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import backend_of, from_points, padded_shape, resized_geometry, targets
from ot_jax.plans.rounding import Point, Rounding, rounding, transform


class Plan(eqx.Module):
    """The plan `P = (a x b) exp((f + g - C) / epsilon)`, which is never stored.

    Everything but the samples is differentiable, and only `dense` and `log_dense` need n*m memory. The
    methods of a plan that vmap returned map over its batch, and their array arguments then need the same
    leading axes.

    Examples:
        >>> plan = otx.sinkhorn(otx.PointCloud([0.0, 1.0], [1.5, 0.5]), epsilon=0.02).plan
        >>> [round(y, 2) for y in plan.barycentric_map()[:, 0].tolist()]
        [0.5, 1.5]
    """

    _geometry: Geometry
    _a: Rows
    _b: Columns
    _f: Rows
    _g: Columns
    _epsilon: Scalar

    @property
    def shape(self) -> tuple[int, int]:
        """(n, m), counting a grid's points in row-major order."""
        return self._geometry.shape

    @property
    def T(self) -> Self:
        """The transposed plan."""
        return replace(self, _geometry=self._geometry.T, _a=self._b, _b=self._a, _f=self._g, _g=self._f)

    def dense(self) -> Float[Array, "n m"]:
        """The plan as a matrix. One of more than 4 GiB is refused."""
        return self._whole("dense")

    def log_dense(self) -> Float[Array, "n m"]:
        """The logarithm of that matrix, which stays finite and differentiable where the entries underflow.

        It is `-inf` at a weight of zero, at a forbidden pair, and off a sparse plan's pairs.
        """
        return self._whole("log_dense")

    def top_k(self, k: int) -> tuple[Float[Array, "n k"], Int[Array, "n k"]]:
        """Each row's k largest masses, largest first, and their columns."""
        if check_count("k", k) > self.shape[1]:
            raise ValueError(f"`k` must be at most the plan's {self.shape[1]} columns, got {k}.")
        if (plan := self._padded()) is None:
            return self._call("_top_k", count=k)
        masses, columns = plan._call("_top_k", count=k)
        return resized(masses, self.shape[:1]), resized(columns, self.shape[:1])

    def sample_rows(self, key: PRNGKeyArray) -> Int[Array, " n"]:
        """Draw a column j for every row i, with probability proportional to `P[i, j]`.

        A row that can reach no column gives -1, such as an unmatched one in a sparse plan. In an entropic
        plan a row of zero weight draws as a very light one would.
        """
        key = check_key(key)
        if (plan := self._padded(key)) is None:
            return self._call("_sample_rows", jax.random.split(key, self._batch) if self._batch else key)
        return resized(plan._call("_sample_rows", key), self.shape[:1])

    def apply(self, v: ArrayLike) -> Array:
        """`P @ v`, for `v` of shape `(m,)` or `(m, k)`. On a grid, its shape may stand for m."""
        return self._product("_apply", as_array("v", v))

    def marginals(self) -> tuple[Array, Array]:
        """The row sums and the column sums, shaped like the weights."""
        if (plan := self._padded()) is None:
            return self._call("_marginals")
        rows, columns = plan._call("_marginals")
        return resized(rows, self.shape[:1]), resized(columns, self.shape[1:])

    def barycentric_map(self, values: ArrayLike | None = None) -> Array:
        """For each point of the first side, the mean of where its mass goes: `(P @ y) / (P @ 1)`.

        Args:
            values: What to average in the place of the second side's points, shaped as for `apply`.
        """
        return self._product("_barycentric_map", None if values is None else as_array("values", values))

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """Draw `n` index pairs (i, j), each with probability proportional to `P[i, j]`."""
        keys = jax.random.split(key, self._batch) if self._batch else key
        rows, columns = (self._padded(key) or self)._call("_sample", keys, count=check_count("n", n))
        # A plan with no mass to draw from gives the index just past its end, and not past its padding.
        return jnp.minimum(rows, self.shape[0]), jnp.minimum(columns, self.shape[1])

    def rounded(self) -> "Plan":
        """A nearby lazy plan with exactly the marginals `a` and `b`, which must have equal masses.

        It moves at most twice the marginals' error, and may put that much on forbidden pairs. Its
        derivatives are this plan's.
        """
        padded = self._padded()
        plan, faults = (padded or self)._rounded()
        raise_faults(faults)
        return plan if padded is None else plan._resized(*self.shape)

    def __repr__(self) -> str:
        return f"Plan(shape={self.shape})"

    @property
    def _fields(self) -> tuple[Geometry, Rows, Columns, Rows, Columns, Scalar]:
        return self._geometry, self._a, self._b, self._f, self._g, self._epsilon

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._epsilon.shape

    def _resized(self, n: int, m: int) -> Self:
        return replace(
            self,
            _geometry=resized_geometry(self._geometry, n, m),
            _a=resized(self._a, (n,), "constant"),
            _b=resized(self._b, (m,), "constant"),
            _f=resized(self._f, (n,)),
            _g=resized(self._g, (m,)),
        )

    def _padded(self, *args: Array | None, width: int = 0) -> Self | None:
        """The plan in its size class, if a call with these arguments should be made there."""
        shape = None if self._batch else padded_shape(self._geometry, self, args, more=width / PRODUCT_SPEED)
        return self._resized(*shape) if shape else None

    def _whole(self, method: str) -> Array:
        remedy = "Use the lazy plan.apply, plan.top_k, plan.marginals or plan.sample."
        check_dense((*self._batch, *self.shape), self._f.dtype, f"plan.{method}()", remedy)
        plan = self._padded()
        return self._call(f"_{method}") if plan is None else resized(plan._call(f"_{method}"), self.shape)

    def _product(self, method: str, v: Array | None) -> Array:
        """Run a method that takes something on the columns to something on the rows."""
        fits = v is None or (v.shape[:1] == self.shape[1:] and v.ndim <= 2)
        if not fits or (plan := self._padded(v, width=0 if v is None else v.size // len(v))) is None:
            return self._call(method, v)
        v = None if v is None else resized(v, plan.shape[1:], "constant")
        return resized(plan._call(method, v), self.shape[:1])

    @quick_jit
    def _rounded(self) -> tuple["Plan", Faults]:
        temperature, held = lax.stop_gradient((self._epsilon, self))
        anchor = held._g + temperature[..., None] * finite_or_zero(log_weights(held._b))
        point = Point(anchor, jnp.zeros_like(anchor), 1 / temperature)
        unequal = jnp.abs(held._b.sum(-1) / held._a.sum(-1) - 1) > MASS_TOL
        plan = replace(self, _a=nan_if(self._a, unequal[..., None]))
        faults = fault(unequal.any(), "`a` and `b` have unequal masses, so no plan has both as marginals.")
        return RoundedPlan(*plan._fields, point, jnp.ones(self._batch, bool)), faults

    @functools.partial(quick_jit, static_argnames=("method", "count"))
    def _call(self, method: str, *args: Array | None, count: int | None = None):  # type: ignore[no-untyped-def]
        """Run a method compiled, on each element of the batch."""
        options: Any = {} if count is None else {"count": count}
        evaluate = functools.partial(type(self)._evaluate, method=method, **options)
        return over_batch(evaluate, len(self._batch))(self, *args)

    def _evaluate(self, *args: Array | None, method: str, **options: int) -> Any:
        return getattr(self, method)(*args, **options)

    @property
    def _backend(self) -> Backend:
        return backend_of(self._geometry).for_reading()

    @property
    def _scaling(self) -> Scaling:
        return Scaling.of_plan(self._f, self._g, self._b, self._epsilon)

    def _kernel(self) -> Kernel:
        return self._backend.kernel(self._scaling)

    def _per_unit(self, v: Float[Array, "m k"]) -> Float[Array, "n k"]:
        """(P @ v) / a, which is defined at zero weights too."""
        return self._kernel().matvec(v.T).T

    def _columns(self, name: str, v: Array) -> tuple[Float[Array, "m k"], tuple[int, ...]]:
        """`v` as a matrix, and the shape of a result that matches it."""
        (n, m), (rows, columns) = self.shape, self._geometry.weight_shapes
        for given, returned in ((columns, rows), ((m,), (n,))):
            if v.shape[: len(given)] == given and v.ndim <= len(given) + 1:
                return v.reshape(m, -1).astype(self._f.dtype), returned + v.shape[len(given) :]
        raise ValueError(
            f"`{name}` must have shape ({m},) or ({m}, k), got {v.shape}. For P.T @ v, use plan.T."
        )

    def _dense(self) -> Array:
        return self._a[:, None] * self._kernel().dense()

    def _logits(self) -> Blocks:
        """Arrays with one entry a row, and the function from a slice of them to log(P / a) on those rows."""
        (data, costs), logs = self._backend.costs.blocks(), log_weights(self._b)

        def block(rows: tuple[Any, Array]) -> Array:
            gaps = self._g - (costs(rows[0]) - rows[1][:, None])
            forbidden = gaps == -jnp.inf  # which must not meet the derivative in epsilon
            return jnp.where(forbidden, -jnp.inf, jnp.where(forbidden, 0, gaps) / self._epsilon + logs)

        return (data, self._f), block

    def _by_rows(self, fn: Callable[[Array, Any], Any], rows: Any = None) -> Any:
        """`fn(logits, rows)`, a block of rows at a time."""
        data, logits = self._logits()
        return map_blocks(
            lambda block: fn(logits(block[0]), block[1]), (data, rows), self._backend.costs.height()
        )

    def _log_dense(self) -> Array:
        return self._by_rows(lambda logits, logs: logits + logs[:, None], log_weights(self._a))

    def _top_k(self, count: int) -> tuple[Array, Array]:
        logits, columns = self._by_rows(lambda logits, _: tuple(lax.top_k(logits, count)))
        return self._a[:, None] * capped_exp(logits, 40), columns

    def _at(self, columns: Int[Array, "n k"]) -> Array:
        logits = self._by_rows(lambda logits, chosen: jnp.take_along_axis(logits, chosen, 1), columns)
        return self._a[:, None] * capped_exp(logits, 40)

    def _sample_rows(self, key: PRNGKeyArray) -> Array:
        def draw(logits: Array, u: Array) -> Array:
            columns = jax.vmap(quantile)(exp(logits - peak(logits, 1)), u)
            return jnp.where(logits.max(1) > -jnp.inf, columns, -1)

        return lax.stop_gradient(self)._by_rows(
            draw, 1 - jax.random.uniform(key, self.shape[:1], self._f.dtype)
        )

    def _apply(self, v: Array) -> Array:
        v, shape = self._columns("v", v)
        return (self._a[:, None] * self._per_unit(v)).reshape(shape)

    def _marginals(self) -> tuple[Array, Array]:
        rows, columns = self._kernel().marginals(self._a)
        return rows.reshape(self._geometry.weight_shapes[0]), columns.reshape(self._geometry.weight_shapes[1])

    def _applied_to_ones(self) -> tuple[Array, Array]:
        """The marginals of a plan that is more than its kernel."""
        rows, columns = self._geometry.weight_shapes
        return self._apply(jnp.ones(columns, self._a.dtype)), self.T._apply(jnp.ones(rows, self._a.dtype))

    def _barycentric_map(self, values: Array | None) -> Array:
        v, shape = self._columns("values", targets(self._geometry) if values is None else values)
        sums = self._per_unit(jnp.concatenate([v, jnp.ones_like(v[:, :1])], axis=1))
        return (sums[:, :-1] / jnp.where(sums[:, -1:] == 0, 1, sums[:, -1:])).reshape(shape)

    def _cost(self) -> Scalar:
        return (self._a * self._backend.row_costs(self._scaling)).sum()

    def _balanced_cost(self) -> Scalar:
        """`_cost`, with the derivatives of <a, f> + <b, g> - <P, f + g - C>.

        The two agree for the marginals a and b. But here the plan weighs terms of the size of epsilon, and
        there whole costs, which would multiply the error of its marginals.
        """

        def through_potentials(plan: Plan) -> Scalar:
            def mass(stretch: Scalar) -> Scalar:
                warmer = replace(plan, _epsilon=plan._epsilon * stretch)
                return (plan._a * warmer._per_unit(jnp.ones_like(plan._g)[:, None])[:, 0]).sum()

            one = jnp.ones_like(plan._epsilon)
            slack = plan._epsilon * jax.jvp(mass, (one,), (one,))[1]
            return (plan._a * plan._f).sum() + (plan._b * plan._g).sum() + slack

        return with_derivatives(lax.stop_gradient(self)._cost(), self, fn=through_potentials)

    def _entropic_map(self, x: Array) -> Array:
        geometry = from_points(self._geometry, x)
        f = backend_of(geometry).softmin(self._g, self._b, self._epsilon)
        return replace(self, _geometry=geometry, _f=f)._barycentric_map(None)

    def _sample(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        u = 1 - jax.random.uniform(key, (2, count), self._f.dtype)
        rows = quantile(self._marginals()[0].ravel(), u[0])
        h = self._g + self._epsilon * log_weights(self._b)
        return rows, self._draw(rows, u[1], h, self._epsilon)

    def _draw(self, rows: Int[Array, " k"], u: Float[Array, " k"], h: Columns, temperature: Scalar) -> Array:
        """For each row i, the u-quantile of the law proportional to exp((h_j - C_ij) / temperature)."""
        costs = self._backend.costs

        def quantiles(block: tuple[Array, Array]) -> Array:
            logits = h - costs.rows(block[0])
            return jax.vmap(quantile)(exp((logits - logits.max(1, keepdims=True)) / temperature), block[1])

        return map_blocks(quantiles, (rows, u), costs.height())


class RoundedPlan(Plan):
    """A rounded plan, with the derivatives of the entropic plan that it rounds.

    Each method rounds afresh, so the marginals are exact for the very entries that it computes.
    """

    _point: Point
    _repaired: Array  # whether to add the rank-one term
    _transposed: bool = eqx.field(static=True, default=False)

    @property
    def T(self) -> Self:
        return replace(super().T, _transposed=not self._transposed)

    def rounded(self) -> Plan:
        return self

    def _resized(self, n: int, m: int) -> Self:
        anchor, offset = (resized(x, (n if self._transposed else m,)) for x in self._point[:2])
        return replace(super()._resized(n, m), _point=Point(anchor, offset, self._point.beta))

    def _evaluate(self, *args: Array | None, method: str, **options: int) -> Any:
        value = getattr(lax.stop_gradient(self), method)(*args, **options)
        if method in ("_sample", "_sample_rows"):
            return value
        if method == "_top_k":  # the entropic plan's own columns may be others
            return self._moving(value[0], "_at", value[1]), value[1]
        return self._moving(value, method, *args)

    def _moving(self, value: Any, method: str, *args: Array | None) -> Any:
        """The value, with the derivatives that this method of the entropic plan has in that plan."""

        def change(inputs: tuple[Plan, Any]) -> Any:
            moving, held = (
                getattr(plan, method)(*inputs[1]) for plan in (inputs[0], lax.stop_gradient(inputs[0]))
            )
            return jax.tree.map(jnp.subtract, moving, held)

        zeros = jax.tree.map(jnp.zeros_like, value)
        return jax.tree.map(jnp.add, value, with_derivatives(zeros, (Plan(*self._fields), args), fn=change))

    def _logits(self) -> Blocks:
        # Each of the rounding's two parts is a factor for the rows, times one for the columns.
        upright = self.T if self._transposed else self
        rounded, (anchor, _, beta) = upright._parts()[1], self._point
        h, *_, top = transform(upright._backend, anchor, upright._b)
        rows = (
            finite_or_zero(top),
            log_weights(shares(jnp.ones_like(top), rounded.sums)),
            log_weights(rounded.lost),
        )
        columns = h, log_weights(rounded.scalings), log_weights(rounded.destinations)
        if self._transposed:
            logs, own = log_weights(self._b), finite_or_zero(log_weights(self._a))
            rows, columns = (
                (columns[0], columns[1] - own, columns[2] - own),
                (rows[0], rows[1] + logs, rows[2] + logs),
            )
        data, costs = self._backend.costs.blocks()

        def block(part: tuple[Any, Any]) -> Array:
            C, left = costs(part[0]), [x[:, None] for x in part[1]]
            gaps = -columns[0] - (C - left[0]) if self._transposed else -left[0] - (C - columns[0])
            scaled, repair = beta * jnp.minimum(gaps, 0) + left[1] + columns[1], left[2] + columns[2]
            larger = jnp.maximum(scaled, repair)
            return larger + log1p(exp(jnp.minimum(scaled, repair) - finite_or_zero(larger)))

        return (data, rows), block

    def _parts(self) -> tuple[Kernel, Rounding]:
        """The kernel and its rounding, of a plan that is not transposed."""
        kernel = self._backend.reduced(
            transform(self._backend, self._point.anchor, self._b), self._point.beta
        )
        rounded = rounding(kernel, self._point.offset, self._a, self._b)
        return kernel, rounded._replace(column_gaps=jnp.where(self._repaired, rounded.column_gaps, 0))

    def _per_unit(self, v: Array) -> Array:
        kernel, rounded = (self.T if self._transposed else self)._parts()

        def product(v: Columns) -> Rows:
            scaled = shares(kernel.matvec(rounded.scalings * v), rounded.sums)
            return scaled + rounded.lost * (rounded.destinations * v).sum()

        def transposed(v: Columns) -> Rows:
            scaled = rounded.scalings * kernel.rmatvec(shares(self._b * v, rounded.sums))
            return shares(scaled + rounded.destinations * (rounded.lost * self._b * v).sum(), self._a)

        return jax.vmap(transposed if self._transposed else product, 1, 1)(v)

    def _marginals(self) -> tuple[Array, Array]:
        return self._applied_to_ones()

    def _dense(self) -> Array:
        if self._transposed:
            return self.T._dense().T
        kernel, rounded = self._parts()
        scaled = shares(self._a, rounded.sums)[:, None] * (kernel.dense() * rounded.scalings)
        return scaled + jnp.outer(self._a * rounded.lost, rounded.destinations)

    def _sample(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        if self._transposed:
            return self.T._sample(key, count)[::-1]
        rounded, temperature = self._parts()[1], 1 / self._point.beta
        u = 1 - jax.random.uniform(key, (3, count), self._a.dtype)
        rows, h = (
            quantile(self._a, u[0]),
            jnp.where(self._b > 0, self._point.anchor, -jnp.inf) + temperature * log(rounded.scalings),
        )
        repairs = self._repaired & (u[2] < rounded.lost[rows])
        return rows, jnp.where(
            repairs, quantile(rounded.column_gaps, u[1]), self._draw(rows, u[1], h, temperature)
        )


# What the solvers and the figures read from a plan, beyond its public methods.


def batch_shape(plan: Plan) -> tuple[int, ...]:
    """The axes that vmap gave it."""
    return plan._batch


def geometry_of(plan: Plan) -> Geometry:
    return plan._geometry


def column_potential(plan: Plan) -> tuple[Columns, Scalar]:
    """g, and the temperature that goes with it."""
    return plan._g, plan._epsilon


def transport_cost(plan: Plan, *, feasible: bool) -> Scalar:
    """<C, P>. The marginals of a `feasible` plan move exactly as the weights do."""
    return (plan._padded() or plan)._call("_balanced_cost" if feasible else "_cost")


def entropic_map(plan: Plan, x: Array) -> Array:
    shape = padded_shape(from_points(plan._geometry, x), plan) if plan._padded() else None
    if shape is None:
        return plan._call("_entropic_map", x)
    # The map does not read the plan's own rows, so they may be cut too.
    return resized(plan._resized(*shape)._call("_entropic_map", resized(x, shape[:1])), x.shape[:1])


def resized_plan(plan: Plan, n: int, m: int) -> Plan:
    """The plan cut to this shape, or with points of no weight added up to it."""
    return plan._resized(n, m)
