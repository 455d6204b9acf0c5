"""A point cloud whose passes over the pairs are Pallas kernels.

The kernels give values. Derivatives come from the XLA version of the same primitive, so every mode and
order works. Two have kernels of their own: the gradient of an optimal value in the points, and the slope of
a sweep, which a Newton step takes many times.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax._arrays import finite_or_zero, log_weights, replace, tiny
from ot_jax._derivatives import custom_jvp, known
from ot_jax.geometry import accelerators
from ot_jax.geometry.base import Columns, Geometry, Kernel, Response, Rows
from ot_jax.geometry.costs import UNROLLED, Squared
from ot_jax.geometry.pairwise import weight_scales
from ot_jax.geometry.point_cloud import PointCloud
from ot_jax.geometry.tilted import Envelope, PairwiseTilted, Tilted, shares
from ot_jax.pallas.reductions import Kernels, Terms
from ot_jax.pallas.tiles import Metric


def _copied(kind: type, cloud: PointCloud) -> Any:
    return replace(
        object.__new__(kind),
        **{field.name: getattr(cloud, field.name) for field in dataclasses.fields(cloud)},
    )


class KernelCloud(PointCloud):
    @staticmethod
    def of(cloud: PointCloud) -> "KernelCloud":
        return _copied(KernelCloud, cloud)

    @property
    def plain(self) -> PointCloud:
        return replace(_copied(PointCloud, self), backend="stream")

    def features(self, points: Array) -> Array:
        return self._cost.features(points) if isinstance(self._cost, Squared) else points

    def launch(
        self, kernel: Callable[..., Any], plain: Callable[..., Any], *arguments: Any, exact: bool = False
    ) -> Any:
        """`kernel(kernels, *arguments)`, with the derivatives of `plain(cloud, *arguments)`.

        With `exact`, a Euclidean cost comes from differences, whose round-off a certificate allows for.
        """
        cloud, held = lax.stop_gradient((self, arguments))
        name, x, y = accelerators.metric_name(self._cost), cloud.features(cloud.x), cloud.features(cloud.y)
        assert name is not None
        product = (
            x.shape[1] > UNROLLED
            and x.dtype == jnp.float32
            and (name == "squared" or (name == "euclidean" and not exact))
        )
        if product and cloud._centre is not None:
            x, y = x - cloud._centre, y - cloud._centre
        value = accelerators.dispatch(
            self.backend,
            x.dtype,
            lambda driver: kernel(Kernels(driver, Metric(name, product), x, y, self.mesh), *held),
            lambda: plain(cloud.plain, *held),
        )
        return known(value, (self.plain, arguments), fn=lambda inputs: plain(inputs[0], *inputs[1]))

    def _resident(self) -> Geometry:
        return self

    def _min(self, g: Columns) -> Rows:
        return self.launch(Kernels.minimum, PointCloud._min, g, exact=True)

    def _softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        def kernel(kernels: Kernels, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
            return kernels.softmin(g if b is None else g + epsilon * log_weights(b), epsilon)

        return self.launch(kernel, PointCloud._softmin, g, b, epsilon)

    def _apply(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar, v: Array) -> Array:
        def kernel(kernels: Kernels, f: Rows, g: Columns, b: Columns, epsilon: Scalar, v: Array) -> Array:
            scale, cap = weight_scales(b)
            return kernels.apply(Terms(f, g, 1 / epsilon, jnp.log(scale), cap), (b / scale)[:, None] * v)

        return self.launch(kernel, PointCloud._apply, f, g, b, epsilon, v)

    def _marginals(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> tuple[Rows, Columns]:
        rows = self._apply(f, g, b, epsilon, jnp.ones_like(g)[:, None])
        return a * rows[:, 0], b * self.T._apply(g, f, a, epsilon, jnp.ones_like(f)[:, None])[:, 0]

    def _mass(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Scalar:
        return _mass(self.x, self.y, (lax.stop_gradient(self), f, g, a, b, epsilon))

    def mass_gradient(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Array:
        """The gradient of the plan's mass in x."""

        def kernel(
            kernels: Kernels, x: Array, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar
        ) -> Array:
            slopes = kernels.gradient(Terms(f, g, 1 / epsilon, log_weights(b), weight_scales(b)[1]))
            return jax.vjp(self.features, x)[1](-a[:, None] / epsilon * slopes)[0]

        def plain(cloud: PointCloud, x: Array, *plan: Array) -> Array:
            return jax.grad(lambda x: replace(cloud, x=x)._mass(*plan))(x)

        return self.launch(kernel, plain, self.x, f, g, a, b, epsilon)

    def _kernel(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Kernel:
        return _Softmins(
            cloud=self,
            epsilon=epsilon,
            g0=g,
            a=a,
            b=b,
            f0=self._softmin(g, b, epsilon),
            stranded=jnp.array(False),
        )

    def _tilted(self, envelope: Envelope, beta: Scalar, room: float = 0) -> Tilted:
        return _Tilted(envelope, self, beta)


def _plain_mass(x: Array, y: Array, rest: tuple[Any, ...]) -> Scalar:
    return replace(rest[0].plain, x=x, _y=y)._mass(*rest[1:])


@custom_jvp
def _mass(x: Array, y: Array, rest: tuple[Any, ...]) -> Scalar:
    return _plain_mass(x, y, rest)


@_mass.def_jvp
def _mass_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (x, y, rest), (dx, dy, others) = primals, tangents
    cloud, (f, g, a, b, epsilon) = replace(rest[0], x=x, _y=y), rest[1:]
    value, slope = _mass(x, y, rest), jnp.zeros_like(epsilon)
    if jax.tree.leaves(others):
        slope += eqx.filter_jvp(lambda rest: _plain_mass(x, y, rest), (rest,), (others,))[1]
    if dx is not None:
        slope += (cloud.mass_gradient(f, g, a, b, epsilon) * dx).sum()
    if dy is not None:
        slope += (cloud.T.mass_gradient(g, f, b, a, epsilon) * dy).sum()
    return value, slope


@custom_jvp
def _forward_softmin(cloud: KernelCloud, g: Columns, b: Columns, epsilon: Scalar) -> Rows:
    """The soft-min, with a derivative in g alone that cannot be transposed."""
    return cloud._softmin(g, b, epsilon)


@_forward_softmin.def_jvp
def _forward_softmin_jvp(primals: Any, tangents: Any) -> tuple[Rows, Rows]:
    cloud, g, b, epsilon = primals
    f = cloud._softmin(g, b, epsilon)
    moved, total = (cloud._apply(f, g, b, epsilon, v[:, None])[:, 0] for v in (tangents[1], jnp.ones_like(g)))
    # The total is 1 but for f's round-off, which would hide the slight curvature of a cluster's shift.
    return f, -moved / (total + tiny(total))


class _Softmins(Kernel):
    """Two soft-mins a sweep, each with an online maximum."""

    cloud: KernelCloud
    epsilon: Scalar
    g0: Columns
    a: Rows
    b: Columns
    f0: Rows
    stranded: Array
    forward: bool = eqx.field(static=True, default=False)

    def forward_only(self) -> Self:
        return replace(self, forward=True)

    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        softmin = _forward_softmin if self.forward else KernelCloud._softmin
        s = softmin(self.cloud, self.g0 + self.epsilon * x, self.b, self.epsilon)
        f = s if respond is None else s + self.epsilon * respond(s)
        t = softmin(self.cloud.T, f, self.a, self.epsilon)
        return (s - self.f0) / self.epsilon, (t - self.g0) / self.epsilon


def _terms(levels: Envelope, beta: Scalar, transposed: bool) -> Terms:
    """K's entries, rounded alike in both directions: h always meets the cost first."""
    h, f = levels[0], -finite_or_zero(levels[-1])
    return Terms(h, f, beta) if transposed else Terms(f, h, beta, columns_first=True)


class _Tilted(Tilted):
    cloud: KernelCloud
    beta: Scalar

    def pull(self, v: Columns) -> Rows:
        return self.cloud.launch(
            lambda kernels, levels, beta, v: kernels.apply(_terms(levels, beta, False), v[:, None])[:, 0],
            lambda cloud, levels, beta, v: cloud._tilted(levels, beta).pull(v),
            *(self.envelope, self.beta, v),
            exact=True,
        )

    def push(self, u: Rows) -> Columns:
        return self.cloud.launch(
            lambda kernels, levels, beta, u: kernels.T.apply(_terms(levels, beta, True), u[:, None])[:, 0],
            lambda cloud, levels, beta, u: cloud._tilted(levels, beta).push(u),
            *(self.envelope, self.beta, u),
            exact=True,
        )

    def mirror(self, a: Rows, w: Array, finish: Callable[..., Any], *data: Array) -> Any:
        def kernel(kernels: Kernels, levels: Envelope, beta: Scalar, a: Rows, w: Array, *data: Array) -> Any:
            scalings = shares(a[:, None], kernels.apply(_terms(levels, beta, False), w.T))
            return tuple(kernels.T.dual_update(_terms(levels, beta, True), scalings, w.T, finish, data).T)

        def plain(cloud: PointCloud, levels: Envelope, beta: Scalar, a: Rows, w: Array, *data: Array) -> Any:
            return cloud._tilted(levels, beta).mirror(a, w, finish, *data)

        return self.cloud.launch(kernel, plain, self.envelope, self.beta, a, w, *data, exact=True)

    def dense(self) -> Array:
        return PairwiseTilted(self.cloud.plain, self.envelope, self.beta, False).dense()
