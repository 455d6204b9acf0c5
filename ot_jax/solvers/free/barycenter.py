"""The doubly entropic barycenter on all of space, as a density and its samples."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from ot_jax.boundary import report
from ot_jax.core.arrays import as_array, as_scalar, check_count, check_key, replace, tangent_only
from ot_jax.core.batching import over_batch
from ot_jax.core.callables import fingerprint
from ot_jax.core.clouds import Clouds
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, fault, nan_if, positive_fault, scalar_faults
from ot_jax.geometry.point_cloud import as_points
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.solvers.free.domains import Domain
from ot_jax.solvers.free.langevin import Density, Langevin
from ot_jax.solvers.free.sampled import OnSamples, Oracle, Sampled, advance, resampled
from ot_jax.solvers.free.stack import Stack

NO_DERIVATIVE = (
    "A sample of a free barycenter has no derivative, since mass also moves between its modes. "
    "Differentiate solution.expectation(fn), which is the mean of fn over the points."
)
FRESH_ROUNDS = 8  # of the oracle, for new samples


class _Static(eqx.Module):
    oracle: Any = eqx.field(static=True)
    behaviour: bytes | None = eqx.field(static=True)

    def __init__(self, oracle: Oracle | None, key: PRNGKeyArray, points: jax.ShapeDtypeStruct):
        self.oracle, self.behaviour = oracle or Langevin(), None
        if callable(oracle):
            program = jax.make_jaxpr(lambda key, x: oracle(key, lambda x: -(x**2).sum(-1), x))(key, points)
            self.behaviour = fingerprint(program)


class FreeBarycenterSolution(Solution):
    """The result of `free_barycenter`. Its `error` is in units of the sampling noise.

    Attributes:
        points: Equally likely samples, `(samples, d)`.
        marginal_error: The weighted mean L1 error of the plans' marginals on the measures.
        noise_floor: What that error would be for as many independent samples of the exact barycenter.
        acceptance_rate: The share of the last moves that a Metropolis test accepted, or would have.
    """

    points: Float[Array, "samples d"]
    marginal_error: Scalar
    noise_floor: Scalar
    acceptance_rate: Scalar
    _equation: OnSamples
    _size: Scalar
    _static: _Static

    _shown: ClassVar[tuple[str, ...]] = ("points", "noise_floor", "acceptance_rate")

    def expectation(self, fn: Callable[[Array], PyTree]) -> PyTree:
        """The mean of `fn(point)` over the samples, with the derivatives of the barycenter's expectation."""

        def mean(solution: FreeBarycenterSolution) -> PyTree:
            masses, values = _masses(solution._equation), jax.vmap(fn)(lax.stop_gradient(solution.points))
            return jax.tree.map(
                lambda x: jnp.tensordot(masses, x.astype(masses.dtype), 1, precision="highest"), values
            )

        return over_batch(mean, self.status.ndim)(self)

    def log_density(self, x: ArrayLike) -> Array:
        """The logarithm of the density, up to a constant, at one point `(d,)` or at many `(..., d)`."""
        points, d = as_array("x", x).astype(self.points.dtype), self.points.shape[-1]
        points = points[..., None] if d == 1 and points.shape[-1:] != (1,) else points
        if points.shape[-1:] != (d,):
            raise ValueError(f"`x` must have shape (..., {d}), got {points.shape}.")
        return over_batch(_log_density, self.status.ndim)(self._equation, points)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` new samples, from chains that start at `points`."""
        keys = jax.random.split(check_key(key), self.status.shape) if self.status.ndim else check_key(key)
        return over_batch(functools.partial(_sample, count=check_count("n", n)), self.status.ndim)(self, keys)


def _attached(equation: OnSamples) -> Density:
    return equation.at(implicit(equation, equation.density.g.ravel(), options=Implicit()))


@quick_jit
def _masses(equation: OnSamples) -> Array:
    density = _attached(equation)
    masses = equation.masses(density, density.potentials(equation.x))
    return tangent_only(masses) + 1 / len(masses)


@quick_jit
def _log_density(equation: OnSamples, points: Array) -> Array:
    return _attached(equation).log(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


@functools.partial(quick_jit, static_argnames="count")
def _sample(solution: FreeBarycenterSolution, key: PRNGKeyArray, count: int) -> Array:
    (equation, size), keys = lax.stop_gradient((solution._equation, solution._size)), jax.random.split(key, 3)
    x = jax.random.permutation(keys[0], equation.x)
    x = jax.random.permutation(keys[1], x[resampled(keys[1], jnp.ones_like(equation.drawn), count)])
    chains, _ = advance(
        solution._static.oracle, keys[2], equation.density, equation.density.at(x), size, FRESH_ROUNDS
    )
    return undefined(_placed(equation.density, chains.x), solution._equation, message=NO_DERIVATIVE)


def _placed(density: Density, x: Array) -> Array:
    points = x + density.stack.origin
    return points if density.domain is None else density.domain._project(points)


def free_barycenter(
    points: Any,
    masses: Any = None,
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    tau: ArrayLike | None = None,
    key: PRNGKeyArray,
    samples: int = 4096,
    domain: Domain | None = None,
    oracle: Oracle | None = None,
    zeta: ArrayLike = 0.2,
    tol: ArrayLike = 2.0,
    max_steps: int = 2000,
    init: FreeBarycenterSolution | None = None,
    history: bool = False,
    progress: bool = False,
) -> FreeBarycenterSolution:
    """The density that minimises `sum_k w_k V(mu, nu_k) + tau KL(mu | Lebesgue)`, for the squared cost.

    Args:
        points: One `(size, d)` array for each measure. Their sizes may differ.
        masses: One vector for each measure, normalised. Uniform by default.
        weights: `(K,)`, normalised too. Equal by default.
        epsilon: The regularisation of the plans.
        tau: That of the barycenter. None means `epsilon / 2`, which cancels the blur to second order.
        key: A JAX key.
        samples: The number of chains.
        domain: An `otx.Box` or an `otx.Ball`. By default all of space.
        oracle: An `otx.Langevin`, or a function `(key, log_density, points)` that returns points moved
            towards that density. `log_density` takes `(samples, d)`, and is differentiable.
        zeta: The share of each measure that is mixed into the samples' image of it, in (0, 1/2].
        tol: The error at which to stop, in units of the sampling noise. 0 runs exactly `max_steps` steps.
        max_steps: The most updates of the potentials.
        init: An earlier solution of the same shapes, for inputs that have moved only a little.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> solution = otx.free_barycenter([[[0.0]], [[4.0]]], epsilon=1.0, key=jax.random.key(0))
        >>> round(float(solution.points.mean()), 1), round(float(4 * solution.points.var()))
        (2.0, 1)
    """
    clouds, loop = (
        Clouds(points, masses, weights, as_points),
        Loop.checked("free_barycenter", max_steps, history, progress),
    )
    shape = check_count("samples", samples, 2), clouds.points[0].shape[1]
    if not isinstance(domain, Domain | None):
        raise TypeError(f"`domain` must be an otx.Box, an otx.Ball or None, got {type(domain).__name__}.")
    if any(x.shape not in ((), shape[1:]) for x in jax.tree.leaves(domain)):
        raise ValueError(f"`domain` must be given by numbers, or by vectors of {shape[1]} coordinates.")
    if not (oracle is None or isinstance(oracle, Langevin) or callable(oracle)):
        raise TypeError(f"`oracle` must be otx.Langevin(...) or a function, got {oracle!r}.")
    if not isinstance(init, FreeBarycenterSolution | None):
        raise TypeError(
            f"`init` must be an earlier result of otx.free_barycenter, got {type(init).__name__}."
        )
    earlier = init and (init._equation.density.g, init._equation.x)
    if earlier and (earlier[0].shape, earlier[1].shape) != (
        (len(clouds.points), max(map(len, clouds.points))),
        shape,
    ):
        raise ValueError(
            "`init` solves a problem of other shapes, or has another number of `samples`. Pass None."
        )
    scalars = {
        name: as_scalar(name, x, clouds.dtype)
        for name, x in (("epsilon", epsilon), ("zeta", zeta), ("tol", tol))
    }
    scalars["tau"] = scalars["epsilon"] / 2 if tau is None else as_scalar("tau", tau, clouds.dtype)
    static = _Static(oracle, check_key(key), jax.ShapeDtypeStruct(shape, clouds.dtype))
    solution, faults = _solve(clouds, scalars, domain, check_key(key), earlier, static, loop, shape[0])
    report("free_barycenter", solution, faults, scalars["tol"])
    return solution


@functools.partial(quick_jit, static_argnames="count")
def _solve(
    clouds: Clouds,
    scalars: dict[str, Scalar],
    domain: Domain | None,
    key: PRNGKeyArray,
    earlier: Any,
    static: _Static,
    loop: Loop,
    count: int,
) -> tuple[FreeBarycenterSolution, Faults]:
    stack, faults = Stack.of(clouds)
    epsilon, tau, zeta, tol = (scalars[name] for name in ("epsilon", "tau", "zeta", "tol"))
    domain, earlier = jax.tree.map(lambda x: x.astype(tol.dtype), (domain, earlier))
    faults |= (
        scalar_faults(epsilon, tol)
        | positive_fault("tau", tau)
        | (Faults() if domain is None else domain._faults())
    )
    faults |= fault(~((zeta > 0) & (zeta <= 0.5)), "`zeta` must be in (0, 1/2].")
    invalid, density = any_fault(faults), Density(stack, jnp.zeros_like(stack.masses), epsilon, tau, domain)
    held, zeta, tol, earlier = lax.stop_gradient((density, zeta, tol, earlier))
    solver = Sampled(held, static.oracle, zeta, tol, key, loop.max_steps)
    run = loop.run(solver, solver.init(count, earlier, invalid))
    state = run.state
    invalid |= jnp.isnan(state.error)
    g, x, error, floor, acceptance = nan_if(
        (state.g, state.chains.x, state.marginal_error, state.floor, state.acceptance), invalid
    )
    # The samples do not know where the domain ends, so a derivative in it would silently be zero.
    tau += undefined(
        jnp.zeros_like(tau), domain, message="A free barycenter has no derivative in its `domain`."
    )
    equation = OnSamples(replace(density, g=g, tau=tau, domain=held.domain), x, state.chains.logs)
    ended = ending(run, loop, state.error, tol, invalid)
    points = undefined(_placed(held, x), density, message=NO_DERIVATIVE)
    solution = FreeBarycenterSolution(
        **vars(ended),
        points=points,
        marginal_error=error,
        noise_floor=floor,
        acceptance_rate=acceptance,
        _equation=equation,
        _size=state.size,
        _static=static,
    )
    return solution, faults | fault(
        invalid, "The `oracle` returned NaN, or the inputs are too large for the precision."
    )
