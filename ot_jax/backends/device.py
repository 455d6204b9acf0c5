"""The back end whose passes over the pairs are Pallas kernels.

The kernels give values. Derivatives come from the streamed form of the same operation, so every mode and
order works. Two have kernels of their own: the gradient of an optimal value in the points, and the slope of
a product in its vector, which the implicit rule takes many times.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends import accelerators
from ot_jax.backends.costs import PointCosts
from ot_jax.backends.dispatch import dispatch
from ot_jax.backends.functions import UNROLLED, Squared
from ot_jax.backends.gibbs import Gibbs
from ot_jax.backends.kernel import Kernel, Scaling, shares
from ot_jax.backends.streamed import Stored, Streamed
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, log_weights, replace
from ot_jax.core.derivatives import custom_jvp, with_derivatives
from ot_jax.core.devices import platform, target
from ot_jax.core.linear import linear_product
from ot_jax.pallas.arithmetic import Metric
from ot_jax.pallas.launch import Driver
from ot_jax.pallas.reductions import Kernels

REMEDY = 'Use backend="auto", or "pallas_interpret" to check the kernels without a device.'


class Device(Streamed):
    """`choice` is the user's `backend`, and `device` the one that it was made for.

    With `may_store`, a kernel that many measures share is stored.
    """

    costs: PointCosts
    choice: str = eqx.field(static=True, default="auto")
    may_store: bool = eqx.field(static=True, default=False)
    device: Any = eqx.field(static=True, default_factory=target)

    @property
    def streamed(self) -> Streamed:
        return Streamed(self.costs, self.mesh)

    def features(self, points: Array) -> Array:
        return self.costs.function.features(points) if isinstance(self.costs.function, Squared) else points

    def launch(
        self, kernel: Callable[..., Any], plain: Callable[..., Any], *arguments: Any, exact: bool = False
    ) -> Any:
        """`kernel(kernels, *arguments)`, with the derivatives of `plain(streamed, *arguments)`.

        With `exact`, a Euclidean cost comes from differences, whose round-off a certificate allows for.
        """
        value = self.evaluate(kernel, plain, *arguments, exact=exact)
        return with_derivatives(
            value, (self.streamed, arguments), fn=lambda given: plain(given[0], *given[1])
        )

    def evaluate(
        self, kernel: Callable[..., Any], plain: Callable[..., Any], *arguments: Any, exact: bool
    ) -> Any:
        """`launch`, with no derivative."""
        choice, device, dtype, meshed = self.choice, self.device, self.costs.x.dtype, self.mesh is not None

        def by_kernel(driver: Driver, backend: Device, *arguments: Any) -> Any:
            return kernel(backend.kernels(driver, exact), *arguments)

        def by_xla(backend: Device, *arguments: Any) -> Any:
            return plain(backend.streamed, *arguments)

        def choose(name: str, partitioned: bool) -> Callable[..., Any]:
            if choice == "auto" and (name != platform(device) or (partitioned and not meshed)):
                return by_xla
            if reason := accelerators.obstacle(name, device, dtype):
                raise ValueError(f'`backend` "pallas" cannot be used here: {reason}. {REMEDY}')
            return functools.partial(by_kernel, accelerators.driver(name, dtype))

        held = lax.stop_gradient((self, *arguments))
        if choice == "pallas_interpret":
            return by_kernel(accelerators.driver("tpu", dtype, interpret=True), *held)
        return dispatch(choose, by_xla, *held)

    def kernels(self, driver: Driver, exact: bool) -> Kernels:
        costs = self.costs
        name, x, y = accelerators.metric_name(costs.function), self.features(costs.x), self.features(costs.y)
        assert name is not None
        expands = name == "squared" or (name == "euclidean" and not exact)
        product = expands and x.shape[1] > UNROLLED and x.dtype == jnp.float32
        if product and costs.centre is not None:
            x, y = x - costs.centre, y - costs.centre
        return Kernels(driver, Metric(name, product), x, y, self.mesh)

    def minimum(self, g: Columns) -> Rows:
        return self.launch(Kernels.minimum, Streamed.minimum, g, exact=True)

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        def kernel(kernels: Kernels, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
            f = kernels.minimum(g)
            return f, kernels.T.minimum(finite_or_zero(f) + shift)

        return self.launch(kernel, Streamed.minima, g, shift)

    def softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        def kernel(kernels: Kernels, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
            return kernels.softmin(g if b is None else g + epsilon * log_weights(b), epsilon)

        return self.launch(kernel, Streamed.softmin, g, b, epsilon)

    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        return DeviceKernel(self, scaling)

    def gibbs(self, epsilon: Scalar, wide: bool, g: Columns | None = None) -> Gibbs:
        # A stored kernel serves all the measures by one matrix product.
        return Streamed.gibbs(self._plain() if self.may_store else self, epsilon, wide, g)

    def workspace(self) -> int:
        return self._plain().workspace()

    def _plain(self) -> Streamed:
        return (Stored if self.may_store else Streamed)(self.costs, self.mesh)


class DeviceKernel(Kernel):
    backend: Device
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, int]:
        return self.backend.costs.shape

    def matvec(self, v: Array) -> Array:
        return linear_product(_product, self, v, transposed=False, size=self.shape[0])

    def rmatvec(self, u: Array) -> Array:
        return linear_product(_product, self, u, transposed=True, size=self.shape[1])

    def mass(self, a: Rows) -> Scalar:
        costs = self.backend.costs
        return _mass(costs.x, costs.y, (lax.stop_gradient(self.backend), self.scaling, a))

    def mirror(self, a: Rows, w: Array, finish: Callable[..., Any], *data: Array) -> Any:
        def kernel(kernels: Kernels, scaling: Scaling, a: Rows, w: Array, *data: Array) -> Any:
            terms, outside = scaling.terms()
            factors = shares(a[:, None], kernels.apply(terms, (outside * w).T))
            return tuple(kernels.T.dual_update(terms.T, factors, (outside * w).T, finish, data).T)

        def plain(streamed: Streamed, scaling: Scaling, a: Rows, w: Array, *data: Array) -> Any:
            return streamed.kernel(scaling).mirror(a, w, finish, *data)

        return self.backend.launch(kernel, plain, self.scaling, a, w, *data, exact=True)

    def dense(self) -> Array:
        return self.backend.streamed.kernel(self.scaling).dense()


def _product(K: DeviceKernel, v: Array, *, transposed: bool, fast: bool) -> Array:
    def kernel(kernels: Kernels, scaling: Scaling, v: Array) -> Array:
        (terms, outside), stack = scaling.terms(), jnp.atleast_2d(v)
        if transposed:
            sums = outside * kernels.T.apply(terms.T, stack.T).T
        else:
            sums = kernels.apply(terms, (outside * stack).T).T
        return sums.reshape(*v.shape[:-1], -1)

    def plain(streamed: Streamed, scaling: Scaling, v: Array) -> Array:
        return streamed.kernel(scaling).rmatvec(v) if transposed else streamed.kernel(scaling).matvec(v)

    if not fast:
        return plain(K.backend.streamed, K.scaling, v)
    return K.backend.evaluate(kernel, plain, K.scaling, v, exact=K.scaling.columns_first)


def _with_points(backend: Any, x: Array, y: Array) -> Any:
    return replace(backend, costs=replace(backend.costs, x=x, y=y))


def _plain_mass(x: Array, y: Array, rest: tuple[Device, Scaling, Rows]) -> Scalar:
    backend, scaling, a = rest
    return _with_points(backend.streamed, x, y).kernel(scaling).mass(a)


_mass = custom_jvp(_plain_mass)


@_mass.def_jvp
def _mass_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (x, y, rest), (dx, dy, others) = primals, tangents
    backend, scaling, a = _with_points(rest[0], x, y), rest[1], rest[2]
    value, slope = _mass(x, y, rest), jnp.zeros_like(scaling.beta)
    if jax.tree.leaves(others):
        slope += eqx.filter_jvp(lambda rest: _plain_mass(x, y, rest), (rest,), (others,))[1]
    if dx is not None:
        slope += (_mass_gradient(backend, scaling, a) * dx).sum()
    if dy is not None:
        transposed = replace(scaling, r=scaling.s, s=scaling.r, weights=a)
        slope += (_mass_gradient(backend.T, transposed, scaling.weights) * dy).sum()
    return value, slope


def _mass_gradient(backend: Device, scaling: Scaling, a: Rows) -> Array:
    """The gradient of a plan's mass in x."""

    def kernel(kernels: Kernels, x: Array, scaling: Any, a: Rows) -> Array:
        slopes = kernels.gradient(scaling.terms()[0]._replace(lift=log_weights(scaling.weights)))
        return jax.vjp(backend.features, x)[1](-scaling.beta * a[:, None] * slopes)[0]

    def plain(streamed: Any, x: Array, scaling: Scaling, a: Rows) -> Array:
        return jax.grad(lambda x: _with_points(streamed, x, streamed.costs.y).kernel(scaling).mass(a))(x)

    return backend.launch(kernel, plain, backend.costs.x, scaling, a)
