"""A small weighted point cloud that minimises the mean Sinkhorn divergence, by descent.

The gradient in a point is 2 a_i (its mean destination in itself - its mean destination in the measures), and
that in the masses is sum_k w_k f_k less the cloud's own potential. Steps divide the first by 2 a_i, and
take the second in the logarithms of the masses.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ot_jax.boundary import report
from ot_jax.core.arrays import as_scalar, check_count, dot, quantile, select
from ot_jax.core.clouds import Clouds
from ot_jax.core.eager import quick_jit
from ot_jax.core.elementary import log, softmax
from ot_jax.core.faults import Faults, any_fault, nan_if, scalar_faults
from ot_jax.geometry import PointCloud
from ot_jax.geometry.point_cloud import as_points, centred_cloud
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.iteration.status import Solution, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.solvers.entropic.accuracy import Tolerances
from ot_jax.solvers.entropic.options import Options
from ot_jax.solvers.entropic.problem import Problem, dual
from ot_jax.solvers.entropic.solve import iterate
from ot_jax.solvers.free.stack import Stack, potential_and_mean

NO_DERIVATIVE = (
    "The particles are one local minimum among many, and have no derivative. Differentiate `value`, "
    "or use otx.barycenter or otx.free_barycenter."
)


class ParticleBarycenterSolution(Solution):
    """The result of `particle_barycenter`.

    Attributes:
        points: The particles, `(size, d)`.
        masses: Their masses, of sum 1.
        value: The mean divergence, without the constant terms `V(nu_k, nu_k) / 2`.
    """

    points: Float[Array, "size d"]
    masses: Float[Array, " size"]
    value: Scalar

    _shown: ClassVar[tuple[str, ...]] = ("points", "value")


def particle_barycenter(
    points: Any,
    masses: Any = None,
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    size: int = 64,
    tol: ArrayLike = 1e-2,
    max_steps: int = 500,
    init: ParticleBarycenterSolution | None = None,
    history: bool = False,
    progress: bool = False,
) -> ParticleBarycenterSolution:
    """The debiased barycenter among clouds of `size` points, for the squared cost. It is deterministic.

    The other arguments are those of `free_barycenter`. The result is a local minimum.

    Args:
        size: The number of particles.
        tol: The bound on the length of the next step, relative to the measures' standard deviation.

    Examples:
        >>> solution = otx.particle_barycenter([[0.0, 2.0], [10.0, 14.0]], epsilon=0.1, size=2)
        >>> [round(x) for x in solution.points[:, 0].tolist()]
        [5, 8]
    """
    clouds, loop = (
        Clouds(points, masses, weights, as_points),
        Loop.checked("particle_barycenter", max_steps, history, progress),
    )
    shape = check_count("size", size), clouds.points[0].shape[1]
    if init is not None and not (isinstance(init, ParticleBarycenterSolution) and init.points.shape == shape):
        raise ValueError(
            f"`init` must be an earlier result of otx.particle_barycenter, with points of shape {shape}."
        )
    scalars = as_scalar("epsilon", epsilon, clouds.dtype), as_scalar("tol", tol, clouds.dtype)
    solution, faults = _solve(clouds, *scalars, init and (init.points, init.masses), loop, shape[0])
    report("particle_barycenter", solution, faults, scalars[1])
    return solution


class _Seen(NamedTuple):
    """A cloud, and its K + 1 transport problems solved."""

    x: Array
    a: Array
    value: Scalar
    costs: Array
    f: Array
    g: Array
    own: Array
    move: Array
    slope: Array
    misfit: Scalar  # the worst marginal error


class _ParticlesState(NamedTuple):
    best: _Seen
    rate: Scalar  # of the masses
    pace: Scalar  # of the points
    error: Scalar
    done: Array


class _Descent(Solver[_ParticlesState]):
    stack: Stack
    epsilon: Scalar
    tol: Scalar

    @property
    def spread(self) -> Scalar:
        return dot(self.stack.weights, self.stack.variances) + self.epsilon

    def init(self, x: Array, a: Array, skip: Array) -> _ParticlesState:
        far, nu, w = jnp.full_like(self.tol, jnp.inf), self.stack.masses, self.stack.weights
        unsolved = jnp.zeros((len(w), len(a)), a.dtype), jnp.full_like(nu, jnp.nan), jnp.zeros_like(a)
        seen = _Seen(x, a, far, w, *unsolved, jnp.zeros_like(x), jnp.zeros_like(a), far)
        return _ParticlesState(seen, 0.5 / self.spread, jnp.ones_like(far), far, skip)

    def signal(self, state: _ParticlesState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: _ParticlesState, workspace: None, count: Array) -> _ParticlesState:
        best = state.best
        a = softmax(log(best.a) - jnp.clip(state.rate * best.slope, -1, 1))
        a = jnp.maximum(a, 1e-4 / len(a))
        seen = self._evaluate(best.x + state.pace * best.move, a / a.sum(), best)
        better = seen.value <= best.value + self.tol**2 * self.spread / 20  # the inner solves' own error
        # The objective has kinks in the masses, where a cluster is just full, so blame those first.
        by_masses = state.rate * dot(best.a, best.slope**2) > 0.01 * state.pace * dot(
            best.a, (best.move**2).sum(1)
        )
        rate = state.rate * jnp.where(better, 1.2, 0.3)
        pace = jnp.where(better, jnp.minimum(1.2 * state.pace, 1), jnp.where(by_masses, 1, 0.5) * state.pace)
        best = select(better | (count == 0), seen, best)
        gain = dot(best.a, pace * (best.move**2).sum(1) + rate * best.slope**2)
        length = jnp.sqrt(gain / self.spread)
        error = jnp.maximum(length, best.misfit)
        stuck = length <= self.tol / 10  # the inner solves fall short, and more steps would not help
        return _ParticlesState(best, rate, pace, error, (~(error > self.tol) | stuck) & (self.tol > 0))

    def _evaluate(self, x: Array, a: Array, earlier: _Seen) -> _Seen:
        epsilon, w, options = self.epsilon, self.stack.weights, Options(None, None, Loop(2000), None)
        tolerances = Tolerances.of(jnp.clip(self.tol / 10, 1e-4, 1e-3), None)

        def solve(cloud: PointCloud, b: Array, start: Array, symmetric: bool = False) -> tuple[Array, ...]:
            found = iterate(
                Problem(cloud, a, b, epsilon), start, tolerances, jnp.array(False), symmetric, options
            )
            return (
                found.value + epsilon,
                found.f,
                found.g,
                potential_and_mean(cloud, b, found.g, epsilon)[1],
                found.error,
            )

        costs, f, g, means, errors = self.stack.each(solve, x, earlier.g, backend="auto")
        cost, own, _, mean, error = solve(centred_cloud(x, x, "auto"), a, earlier.own, True)
        slope, move = dot(w, f) - own, jnp.tensordot(w, means, 1, precision="highest") - mean
        return _Seen(
            x,
            a,
            dot(w, costs) - cost / 2,
            costs,
            f,
            g,
            own,
            move,
            slope - dot(a, slope),
            jnp.maximum(errors.max(), error),
        )


def _objective(parameters: tuple[Stack, Scalar], optimum: tuple[Stack, _Seen]) -> Scalar:
    (stack, epsilon), (held, seen) = parameters, optimum

    def cost(cloud: PointCloud, b: Array, held_b: Array, f: Array, g: Array) -> Scalar:
        return (
            dual(
                Problem(cloud, seen.a, b, epsilon),
                Problem(cloud, seen.a, held_b, epsilon),
                jnp.concatenate([f, g]),
            )
            + epsilon
        )

    own = cost(centred_cloud(seen.x, seen.x, "stream"), seen.a, seen.a, seen.own, seen.own)
    # Centring took |m_k - m|^2 out of each cost, and with it a term linear in the mean of the points.
    apart, drift = held.means - held.origin, (stack.masses[..., None] * stack.points).sum(1)
    costs = stack.each(cost, seen.x, held.masses, seen.f, seen.g) + 2 * (apart * drift).sum(1)
    return dot(held.weights, costs) + dot(stack.weights, seen.costs + (apart**2).sum(1)) - own / 2


@functools.partial(quick_jit, static_argnames="size")
def _solve(
    clouds: Clouds, epsilon: Scalar, tol: Scalar, earlier: tuple[Array, Array] | None, loop: Loop, size: int
) -> tuple[ParticleBarycenterSolution, Faults]:
    stack, faults = Stack.of(clouds)
    faults |= scalar_faults(epsilon, tol)
    invalid, descent = any_fault(faults), _Descent(*lax.stop_gradient((stack, epsilon, tol)))
    held = descent.stack
    # Evenly spaced in the widest measure, and slightly apart, since coincident particles would never part.
    k = (held.weights * held.variances).argmax()
    x = held.points[k, quantile(held.masses[k], (jnp.arange(size, dtype=tol.dtype) + 0.5) / size)]
    x += (
        1e-2
        * jnp.sqrt(held.variances[k] / x.shape[1])
        * jnp.sin(jnp.arange(x.size, dtype=x.dtype) ** 2 % 101).reshape(x.shape)
    )
    start = x, jnp.full(size, 1 / size, tol.dtype)
    if earlier is not None:
        x, a = (lax.stop_gradient(u).astype(tol.dtype) for u in earlier)
        start = select(jnp.isfinite(x).all(), (x - dot(a, x), a), start)
    run = loop.run(descent, descent.init(*start, invalid))
    best, error = run.state.best, run.state.error
    invalid |= jnp.isnan(error)
    optimum = undefined((held, best), (stack, epsilon), message=NO_DERIVATIVE)
    value = best.value + dot(held.weights, ((held.means - held.origin) ** 2).sum(1))
    value += stationary((stack, epsilon), optimum, objective=_objective)
    x, a, value = nan_if((optimum[1].x + held.origin, optimum[1].a, value), invalid)
    return ParticleBarycenterSolution(
        **vars(ending(run, loop, error, tol, invalid)), points=x, masses=a, value=value
    ), faults
