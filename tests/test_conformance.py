"""One standard for every public solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import ot_jax as otx

RNG = np.random.default_rng(0)
X, Y = np.float32(RNG.uniform(size=(2, 6, 2)))
A, B, READ = (np.float32(reference.weights(RNG, 6)) for _ in range(3))
GEOMETRIES = {
    "cloud": lambda s: otx.PointCloud(s * X, Y),
    "matrix": lambda s: otx.CostMatrix(s * np.float32(reference.power_cost(X, X))),
    "grid": lambda s: otx.Grid((3, 2), spacing=s / 2),
    "multiscale": lambda s: otx.PointCloud(s * X, Y, backend="multiscale"),
}


class Entry(NamedTuple):
    """`solve(geometry or scale, a, epsilon, **options)`, and a smooth number that its solution gives."""

    solve: Callable
    read: Callable = lambda solution: solution.value
    geometries: tuple = ("cloud", "matrix", "grid")
    warm: bool = True
    accuracy: float = 2e-2  # of a derivative, against central differences in float32
    step: float = 0.03  # of those differences


def barycenter(method, rho=None):
    return Entry(
        lambda G, a, e, **o: otx.barycenter(
            G, jnp.stack([a, B]), epsilon=e, rho=rho and rho * e, method=method, tol=1e-4, **o
        ),
        lambda solution: (solution.masses.ravel() * np.arange(6, dtype="f4")).sum(),
    )


def gromov(solver):
    return lambda G, a, e, **o: solver(
        own_space(G), otx.PointCloud(Y[:, 0] * 2), a, B, epsilon=e, tol=1e-4, **o
    )


def own_space(geometry):
    return otx.PointCloud(geometry.x) if isinstance(geometry, otx.PointCloud) else geometry


class Ranks(NamedTuple):
    """A soft operator has no solution. NaN stands for its failure."""

    value: jax.Array
    status: jax.Array
    converged: jax.Array
    steps: jax.Array


def soft_rank(s, a, e):
    value = otx.soft_rank(jnp.sqrt(a + 0.01) + s * X[:, 0], epsilon=e / 4) @ np.arange(6, dtype="f4")
    failed = jnp.isnan(value)
    return Ranks(value, failed * otx.Status.INVALID_INPUT.value, ~failed, jnp.int32(0))


def plain(solve, **options):
    return Entry(solve, geometries=(None,), **options)


def clouds(s, a):
    return [s * X, Y], [a, B]


SOLVERS = {
    "sinkhorn": Entry(
        lambda G, a, e, **o: otx.sinkhorn(G, a, B, epsilon=e, tol=1e-5, **o), geometries=tuple(GEOMETRIES)
    ),
    "unbalanced": Entry(lambda G, a, e, **o: otx.sinkhorn(G, 2 * a, B, epsilon=e, rho=3 * e, tol=1e-5, **o)),
    "divergence": Entry(lambda G, a, e, **o: otx.sinkhorn_divergence(G, a, B, epsilon=e, tol=1e-5, **o)),
    "unbalanced-divergence": Entry(
        lambda G, a, e, **o: otx.sinkhorn_divergence(G, 2 * a, B, epsilon=e, rho=3 * e, tol=1e-5, **o)
    ),
    "transport": Entry(lambda G, a, e, **o: otx.transport(G, a, B, epsilon=e, tol=1e-4, **o)),
    "partial": Entry(
        lambda G, a, e, **o: otx.sinkhorn(G, 2 * a, B, epsilon=e, mass=3 * e, tol=1e-5, **o),
        geometries=("grid",),
    ),
    "exact-partial": Entry(
        lambda G, a, e, **o: otx.transport(G, 2 * a, B, mass=4 * e, **o), geometries=("cloud",), step=0.003
    ),
    "gromov": Entry(gromov(otx.gromov_wasserstein), geometries=("cloud", "matrix")),
    "gromov-divergence": Entry(gromov(otx.gromov_wasserstein_divergence), geometries=("grid",)),
    "pairwise": plain(
        lambda s, a, e: otx.pairwise([s * X], [Y[:5]], masses=[a], epsilon=e, tol=1e-5),
        read=lambda solution: solution.values.sum(),
        warm=False,
    ),
    "soft_rank": plain(soft_rank, warm=False),
    "exact": Entry(
        lambda G, a, e, **o: otx.transport(G, a, B, **o), geometries=("cloud", "grid"), step=0.003
    ),
    # Its slope is small, so a short step would difference the solves' own errors.
    "debiased": barycenter(otx.Debiased(smoothing=0.1))._replace(step=0.1),
    "doubly-entropic": barycenter(otx.DoublyEntropic()),
    "unbalanced-barycenter": barycenter(otx.Debiased(smoothing=0.1), 3)._replace(geometries=("grid",)),
    "extragradient": barycenter(otx.Extragradient()),
    # Its loss hardly moves if epsilon grows with the costs, and the differences would then be round-off.
    "coordinates": Entry(
        lambda G, a, e, **o: otx.barycentric_coordinates(
            G,
            jnp.stack([a, B[::-1]]),
            ((A + B[::-1]) / 2)[None],
            epsilon=0.4 - e,
            method=otx.IBP(),
            tol=1e-3,
            **o,
        ),
        lambda solution: solution.loss.sum(),
        step=0.005,
    ),
    "transport_1d": plain(lambda s, a, e, **o: otx.transport_1d(s * X[:, 0], Y[:, 0], a, B, **o)),
    "unbalanced-1d": plain(
        lambda s, a, e, **o: otx.transport_1d(s * X[:, 0], Y[:, 0], 2 * a, B, rho=3 * e, tol=1e-5, **o)
    ),
    "barycenter_1d": plain(lambda s, a, e: otx.barycenter_1d([s * X[:, 0], Y[:, 0]], [a, B]), warm=False),
    "unbalanced-barycenter_1d": plain(
        lambda s, a, e: otx.barycenter_1d([s * X[:, 0], Y[:, 0]], [2 * a, B], rho=5 * e, tol=1e-4), warm=False
    ),
    "sliced": plain(
        lambda s, a, e: otx.sliced_transport(s * X, Y, a, B, directions=Y[:3] - X[:3]), warm=False
    ),
    "free": plain(
        lambda s, a, e, **o: otx.free_barycenter(
            *clouds(s, a), epsilon=e, key=jax.random.key(0), samples=8192, **o
        ),
        read=lambda solution: solution.expectation(jnp.sum),
        accuracy=0.2,  # differences of samples are noisy
    ),
    "particles": plain(
        lambda s, a, e, **o: otx.particle_barycenter(*clouds(s, a), epsilon=e, size=3, tol=3e-3, **o)
    ),
    "gaussian": plain(
        lambda s, a, e: otx.gaussian.barycenter(X, s * Y, a, epsilon=e, tol=1e-5),
        read=lambda solution: solution.covariance.sum(),
        warm=False,
    ),
}
# A back end serves every solver alike, so these near relations of others take fewer geometries.
FEWER = {
    "unbalanced": ("matrix", "grid"),
    "unbalanced-divergence": ("cloud",),
    "transport": ("matrix", "grid"),
    "debiased": ("cloud", "grid"),
    "doubly-entropic": ("matrix",),
    "extragradient": ("grid",),
    "coordinates": ("matrix", "grid"),
}
SOLVERS |= {name: SOLVERS[name]._replace(geometries=kinds) for name, kinds in FEWER.items()}
every_pair = pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name, entry in SOLVERS.items() for kind in entry.geometries],
)


def run(name, kind, t, a, **options):
    """The solver along a path on which the geometry, the weights, epsilon and rho all move."""
    a = a * (1 + t * READ)
    solution = SOLVERS[name].solve(
        GEOMETRIES[kind](1 + t) if kind else 1 + t, a / a.sum(), 0.2 * (1 + t), **options
    )
    return SOLVERS[name].read(solution), solution


@every_pair
def test_conformance(name, kind):
    entry, solve, h = SOLVERS[name], functools.partial(run, name, kind), SOLVERS[name].step

    # jit, vmap and jvp, with a zero weight, NaN and a negative weight in the batch.
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def forward(t, a):
        value, slope, status = jax.jvp(
            lambda t: (lambda value, s: (value, s.status.max()))(*solve(t, a)),
            (t,),
            (t * 0 + 1,),
            has_aux=True,
        )
        return value, slope, status

    chex.clear_trace_counter()
    first = np.eye(6, dtype="f4")[0]
    batch = (
        np.float32([0, h, -h, 0, 0, 0, 0]),
        np.stack([A, A, A, A * (1 - first), A * (1 - first) + 1e-7, A * np.nan, A - first / 2]),
    )
    values, slopes, statuses = map(np.asarray, forward(*batch))
    assert list(statuses) == [otx.Status.CONVERGED] * 5 + [otx.Status.INVALID_INPUT] * 2
    assert np.isnan(values[5:]).all() and np.isfinite(slopes[:5]).all() and values.dtype == np.float32
    assert slopes[0] == pytest.approx((values[1] - values[2]) / (2 * h), rel=entry.accuracy)
    assert values[3] == pytest.approx(values[4], rel=entry.accuracy / 10)
    forward(batch[0] + 0.1, batch[1][::-1])

    # grad in a training loop that carries a warm start. One that holds NaN must act as a cold start.
    optimiser = optax.sgd(0.01 / abs(slopes[0]))
    shapes = jax.eval_shape(solve, np.float32(0), A)[1]
    blank = jax.tree.map(lambda x: jnp.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype), shapes)

    def step(carry, rate):
        t, state, earlier = carry
        (value, solution), slope = jax.value_and_grad(solve, has_aux=True)(
            t, A, **{"init": earlier} if entry.warm else {}
        )
        update, state = optimiser.update(slope, state)
        return (optax.apply_updates(t, rate * update), state, solution), (
            value,
            slope,
            solution.converged.all(),
            solution.steps.max(),
        )

    t = jnp.zeros((), "float32")
    losses, gradients, converged, steps = jax.jit(
        lambda: jax.lax.scan(step, (t, optimiser.init(t), blank), np.float32([1, 1, 1, 0, 0]))[1]
    )()
    assert converged.all() and losses[3] < losses[0]
    # A differentiated solve ends near round-off, where one count can be twice another by chance. So take the
    # best of the three starts from a moved problem. The last start is from the very same one.
    assert max(steps[1:4].min(), steps[4]) <= 1.2 * steps[0] + 1
    assert float(gradients[0]) == pytest.approx(slopes[0], rel=entry.accuracy / 4)


@pytest.mark.parametrize("name", SOLVERS)
def test_precision_follows_the_inputs(name, x64):
    first, last = (functools.partial(run, name, SOLVERS[name].geometries[k]) for k in (0, -1))
    assert jax.eval_shape(first, np.float64(0), np.float64(A))[0].dtype == np.float64
    slope, solution = jax.eval_shape(jax.grad(last, has_aux=True), np.float32(0), A)
    assert slope.dtype == np.float32 and np.float64 not in [x.dtype for x in jax.tree.leaves(solution)]
