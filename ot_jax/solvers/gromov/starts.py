"""Where to start, among many local minima.

Each space is cut into a few cells. On plans that are uniform within each pair of cells, the objective is
that of a small problem between the cells' mean costs. Several starts race on it: the product plan, and
plans that align the principal axes of the two spaces, with each choice of their signs.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, entry, finite_or_zero, pad_to, replace, tiny
from ot_jax.core.elementary import capped_exp, log
from ot_jax.solvers.gromov.problem import Gromov, Moments
from ot_jax.solvers.gromov.spaces import Features

CELLS = 64
LLOYD_STEPS = 4
MOST_DIMENSIONS = 4
AXES, FLIPPED = 8, 3  # so many are aligned, and the first few with both signs
ROUNDS, SWEEPS = 20, 10
COLDEST = 0.04  # the race's epsilon, as a share of the spread of its costs
REMINDER = 0.1  # the share of its start that the winner keeps, for axes that the race was too warm to see


def product(problem: Gromov) -> Moments:
    """The moments of a x b."""
    return _lifted(problem, problem.a[:, None], jnp.ones((1, 1), problem.a.dtype), problem.b[:, None])


def diagonal(problem: Gromov) -> Moments:
    """The moments of the plan that leaves each point of a space in its place."""
    a, F = problem.a, problem.first.features
    return Moments(jnp.diag(a) if F is None else dot(F.T * a, F), a, a, jnp.zeros_like(problem.alpha))


def faithful(problem: Gromov) -> bool:
    """Whether cells are known to describe both spaces well: those of a few dimensions."""
    return problem.concave and max(len(problem.first.even), len(problem.second.even)) <= MOST_DIMENSIONS + 2


def best_of_race(problem: Gromov) -> Moments:
    """Moments that have the right sign on each axis. They need not be those of a plan."""
    (rows, a), (columns, b) = _both_cells(problem)
    first, second = problem.first.averaged(rows), problem.second.averaged(columns)
    cross = None if problem.cross is None else _mean_cross(problem.cross, rows, columns)
    small = replace(problem, first=first, second=second, cross=cross, a=a, b=b)
    starts, spread = _candidates(small)
    values, plans = jax.vmap(_run, (None, 0))(
        replace(small, epsilon=jnp.maximum(small.epsilon, COLDEST * spread)), starts
    )
    # Ties go to the signs that the skewness suggests, and never to the product plan, which may be a saddle.
    values += 1e-5 * spread * np.linspace(0, 1, len(values), dtype=a.dtype)
    winner = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    share = REMINDER * (problem.penalty is None)
    plans = jnp.where(jnp.isnan(values)[:, None, None], starts, plans + share * (starts - plans))
    return _lifted(problem, rows, entry(plans, winner), columns)


def _lifted(problem: Gromov, rows: Array, plan: Array, columns: Array) -> Moments:
    core = dot(dot(problem.first.gathered(rows), plan), problem.second.gathered(columns).T)
    return Moments(core, dot(rows, plan.sum(1)), dot(columns, plan.sum(0)), jnp.zeros_like(problem.alpha))


def _both_cells(problem: Gromov) -> list[tuple[Array, Array]]:
    """`_cells` of each space. If both need them, they are padded to share one program."""
    sides = [
        (space.coordinates(w), w) for space, w in ((problem.first, problem.a), (problem.second, problem.b))
    ]
    if min(len(problem.a), len(problem.b)) <= CELLS or (problem.first.features is None) != (
        problem.second.features is None
    ):
        return [_cells(*side) for side in sides]
    padded = jax.tree.map(
        lambda *x: jnp.stack([pad_to(u, tuple(np.maximum(x[0].shape, x[1].shape))) for u in x]), *sides
    )
    shares, masses = lax.map(lambda side: _cells(*side), padded)
    return [(shares[k, : len(w)], masses[k]) for k, (_, w) in enumerate(sides)]


def _cells(x: Array, a: Array) -> tuple[Float[Array, "n k"], Array]:
    """Each point's share in each cell's mass, and those masses: k-means, from farthest points.

    Nothing here depends on the points' order or on a rotation, so a copy gets the same cells.
    """
    if len(a) <= CELLS:
        return jnp.diag(jnp.sign(a)), a
    norms = (x**2).sum(1)

    def pick(nearest: Array, _: None) -> tuple[Array, Array]:
        centre = entry(x, jnp.argmax(a * nearest))
        return jnp.minimum(nearest, norms - dot(x, 2 * centre) + dot(centre, centre)), centre

    def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owners = jnp.argmin((state[0] ** 2).sum(1) - 2 * dot(x, state[0].T), 1)
        members = jnp.where(owners[:, None] == jnp.arange(CELLS), a[:, None], 0)
        masses = dot(jnp.ones_like(a), members)
        shares = members / (masses + tiny(a))
        return dot(shares.T, x), shares, masses

    centres = lax.scan(pick, norms + 1, length=CELLS)[1]
    return lax.fori_loop(0, LLOYD_STEPS, improve, (centres, jnp.zeros((len(a), CELLS), a.dtype), a[:CELLS]))[
        1:
    ]


def _mean_cross(cross: Features | Array, rows: Array, columns: Array) -> Array:
    if isinstance(cross, Features):
        X, Y = cross.factors()
        return dot(dot(rows.T, X), dot(Y.T, columns))
    dear = 2 * jnp.abs(finite_or_zero(cross)).max()
    return dot(dot(rows.T, jnp.minimum(cross, dear)), columns)


def _centred(A: Array, a: Array, b: Array) -> Array:
    """A without its row and column means, weighted so that its norm is a standard deviation."""
    A -= dot(a, A)
    return jnp.sqrt(a)[:, None] * (A - dot(A, b)[:, None]) * jnp.sqrt(b)


def _axes(A: Array, a: Array) -> tuple[Array, Scalar]:
    """The leading eigenvectors of classical scaling, as changes of the weights, and the costs' spread."""
    _, sizes, vectors = jnp.linalg.svd(jnp.nan_to_num(_centred(A, a, a)))  # sorted by size, whatever the sign
    sizes, vectors, roots = sizes[:AXES], vectors[:AXES], jnp.sqrt(a)
    skewness = dot(vectors**3, jnp.where(a > 0, 1 / roots, 0))
    signs = jnp.where(sizes > 1e-5 * sizes[0], jnp.where(skewness < 0, -1, 1), 0)
    return signs[:, None] * vectors * roots, sizes[0]


def _pairings() -> np.ndarray:
    """Signed permutations of the axes, and last the zero matrix."""
    flips = [
        np.diag([*signs, *[1] * (AXES - FLIPPED)]) for signs in itertools.product((1, -1), repeat=FLIPPED)
    ]
    swap = [1, 0, *range(2, AXES)]
    return np.stack([*flips, *(flip[swap] for flip in flips), np.zeros((AXES, AXES))])


def _candidates(small: Gromov) -> tuple[Array, Scalar]:
    """Matrices with the right marginals, though not positive, and the spread of the costs that they give."""
    a, b, size = small.a, small.b, max(len(small.a), len(small.b), AXES)
    costs = jnp.stack([pad_to(space.even, (size, size)) for space in (small.first, small.second)])
    (left, right), sizes = jax.vmap(_axes)(costs, jnp.stack([pad_to(a, (size,)), pad_to(b, (size,))]))
    products = left[:, None, : len(a), None] * right[None, :, None, : len(b)]
    changes = dot(jnp.asarray(_pairings(), a.dtype).reshape(-1, AXES**2), products.reshape(AXES**2, -1))
    starts = jnp.outer(a, b) + changes.reshape(-1, len(a), len(b))
    quadratic, linear = small.coefficients(small.masses.mean())
    spread = 4 * quadratic * sizes[0] * sizes[1]
    if isinstance(small.cross, jax.Array):
        spread += linear * jnp.linalg.norm(_centred(small.cross, a, b))
    return starts, spread + tiny(a) ** 0.5


def _run(small: Gromov, start: Array) -> tuple[Scalar, Array]:
    """A few steps, each of a few Sinkhorn sweeps. It gives the last objective but one, and the last plan."""
    a, b, epsilon = small.a, small.b, small.epsilon
    floor = tiny(a) ** 0.35  # keeps the scalings' products in range
    quadratic, linear = small.coefficients(small.masses.mean())

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        P, anchor, entropy, _ = state  # potentials are in units of epsilon
        gradient = small.gradient(Moments(P, P.sum(1), P.sum(0), epsilon))
        slope = quadratic * gradient.core
        if small.penalty is not None:  # otherwise these terms add the same to every start's objective
            slope += quadratic * (gradient.rows[:, None] + gradient.columns)
        value = entropy + jnp.vdot(slope, P, precision="highest") / 2
        C = (slope + linear * small.cross if isinstance(small.cross, jax.Array) else slope) / epsilon - anchor
        least = jnp.where(b > 0, C, jnp.inf).min(1)
        K, level = capped_exp(least[:, None] - C, 1), 0 if small.penalty is None else least.min()
        least -= level

        def sweep(_: Array, scalings: tuple[Array, Array]) -> tuple[Array, Array]:
            u = shrunk(0, 1 / (dot(K, b * scalings[1]) + floor), least)
            return u, shrunk(1, 1 / (dot(a * u, K) + floor), anchor)

        u, v = lax.fori_loop(0, SWEEPS, sweep, (jnp.ones_like(a), jnp.ones_like(b)))
        P, f, g = (a * u)[:, None] * K * (b * v), least + log(u + floor), anchor + log(v + floor)
        total = jnp.ones_like(epsilon) if small.penalty is None else P.sum()
        dual = sum(small.means(epsilon * f, epsilon * g)) + epsilon * (level - log(total))
        return P / total, g, dual - jnp.vdot(slope, P, precision="highest") / total, value

    def shrunk(side: int, scaling: Array, anchor: Array) -> Array:
        """A penalty shrinks the whole potential, which is anchor + log(scaling)."""
        if small.penalty is None:
            return scaling
        rate = epsilon * small.penalty.kappa[side]
        return capped_exp((log(scaling) - rate * anchor) / (1 + rate), 30)

    anchor = jnp.zeros_like(b)
    if small.penalty is None:  # the column terms are a good guess at the potential of a cost without them
        anchor -= 2 * quadratic / epsilon * small.second.squares(b)
    plan, *_, value = lax.fori_loop(0, ROUNDS, advance, (start, anchor, epsilon, epsilon))
    return value, plan
