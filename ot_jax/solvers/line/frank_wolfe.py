"""Frank-Wolfe on the translation-invariant dual: Algorithm 2 of Sejourne, Vialard and Peyre (2022).

The dual's gradient is a set of marginals of one mass. The best vertex for it is the potentials of balanced
transport between those marginals. That plan's objective exceeds the dual by <gradient, vertex - z>, so
the Frank-Wolfe gap is a true primal-dual gap.
"""

import abc
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import check_count, check_flag, dot, log_weights, round_off, select, tiny
from ot_jax._batching import batch_max
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.iteration.roots import find_root
from ot_jax.solvers.line.staircase import Staircase, staircase

STEPS = ("line_search", "fixed", "pairwise")
PERIOD, TRIALS = 16, 4  # of so many steps, the last few try Newton steps
Vector = Float[Array, " size"]
Parts = tuple[Array, ...]


class FrankWolfe(eqx.Module):
    """How the unbalanced solvers on the line iterate. No option changes the solution.

    Args:
        step: `"line_search"`, `"fixed"` for the step 2 / (2 + t), or `"pairwise"`, which moves weight from
            the worst stored vertex to the new one.
        atoms: How many vertices the pairwise steps store. When the store is full, its lightest two merge.
        refine: Whether the line search of `transport_1d` also tries Newton steps on the plan's blocks. They
            finish in a few steps where a small rho would take many thousands.
    """

    step: str = eqx.field(static=True)
    atoms: int = eqx.field(static=True)
    refine: bool = eqx.field(static=True)

    def __init__(self, *, step: str = "line_search", atoms: int = 32, refine: bool = True):
        if step not in STEPS:
            raise ValueError(f"`step` must be one of {STEPS}, got {step!r}.")
        self.step, self.atoms = step, check_count("atoms", atoms, 2)
        self.refine = check_flag("refine", refine)


class Sorted(eqx.Module):
    """Measures on the line, each in ascending order. z joins their potentials."""

    points: Parts
    masses: Parts
    p: float = eqx.field(static=True)

    @abc.abstractmethod
    def costs(self, path: Staircase) -> Array:
        """The cost of each cell."""

    @abc.abstractmethod
    def log_ratios(self, z: Vector) -> Parts:
        """The logarithms of the marginals over the masses, after the best translation."""

    @abc.abstractmethod
    def dual(self, z: Vector) -> Scalar:
        """The dual objective after the best translation."""

    @abc.abstractmethod
    def price(self) -> Scalar:
        """The least rho."""

    def vertex(self, path: Staircase, costs: Array) -> Vector:
        return jnp.concatenate(path.potentials(costs))

    def longest_step(self, z: Vector, direction: Vector) -> Scalar | float:
        """A step within which the dual stays finite."""
        return 1.0

    def split(self, z: Vector) -> Parts:
        return tuple(jnp.split(z, list(itertools.accumulate(map(len, self.masses[:-1])))))

    def tilts(self, z: Vector) -> Parts:
        """`log_ratios`, up to a constant for each measure."""
        return self.log_ratios(z)

    def marginals(self, z: Vector) -> tuple[Parts, Scalar]:
        """The dual's gradient, as measures of mass 1 and their true mass."""
        logs = [log_weights(w) for w in self.masses]
        mass = jnp.exp(jax.nn.logsumexp(logs[0] + self.log_ratios(z)[0]))
        return tuple(jax.nn.softmax(w + x) for w, x in zip(logs, self.tilts(z), strict=True)), mass

    def refined(self, z: Vector, path: Staircase) -> Vector | None:
        """A feasible guess at the optimum, if there is a way to make one."""
        return None


def padding(gradient: Vector, z: Vector) -> Scalar:
    """The round-off of <gradient, z>."""
    return 4 * round_off(z) * (gradient * jnp.abs(z)).sum()


def relative_gap(lower: Scalar, upper: Scalar, noise: Scalar, zero: Scalar) -> Scalar:
    """The gap that can be vouched for, or 0 if the value is zero to round-off."""
    return jnp.where(
        upper <= 2 * noise + zero,
        0,
        (jnp.maximum(upper - lower, 0) + noise) / jnp.maximum(upper, tiny(upper)),
    )


class Best(NamedTuple):
    value: Scalar
    z: Vector


class State(NamedTuple):
    z: Vector
    trial: Vector  # where to evaluate next: z, or a refinement of it
    atoms: Float[Array, "atoms size"]  # z = shares @ atoms
    shares: Float[Array, " atoms"]
    lower: Best
    upper: Best  # the z whose marginals gave the best plan
    zero: Scalar  # the value that round-off in the marginals alone can cost
    error: Scalar
    done: Array


class Steps(Solver[State]):
    problem: Sorted
    tol: Scalar
    method: FrankWolfe

    def init(self, z: Vector, skip: Array) -> State:
        count, far = self.method.atoms * (self.method.step == "pairwise"), jnp.full_like(self.tol, jnp.inf)
        shares = (jnp.arange(count) == 0).astype(z.dtype)
        return State(z, z, shares[:, None] * z, shares, Best(-far, z), Best(far, z), 0 * self.tol, far, skip)

    def signal(self, state: State) -> Signal:
        return Signal(state.error, state.done, bounds=(state.lower.value, state.upper.value))

    def step(self, state: State, workspace: None, count: Array) -> State:
        problem, z = self.problem, state.trial
        (marginals, mass), dual = problem.marginals(z), problem.dual(z)
        gradient, path = jnp.concatenate(marginals), staircase(marginals, precise=False)
        costs = problem.costs(path)
        vertex = problem.vertex(path, costs)
        primal = dual + mass * ((path.masses * costs).sum() - (gradient * z).sum())
        noise = mass * padding(gradient, z)
        lower = select(dual > state.lower.value, Best(dual, z), state.lower)
        # Far from the optimum the two terms of the primal cancel, and must not pass for a small one.
        primal += round_off(z) * jnp.abs(dual - primal) * 4
        upper = select(primal < state.upper.value, Best(primal, z), state.upper)
        noise = jnp.where(dual >= lower.value - noise, noise, 0) * (dual >= 0)
        held = jnp.minimum(mass, jnp.concatenate(problem.masses).sum())  # a wild iterate has any mass
        zero = 2 * held * jnp.minimum(padding(gradient, vertex), 4 * round_off(z) * problem.price())
        error = relative_gap(lower.value, upper.value, noise, zero)
        # The margin is for the round-off of the final check.
        done = (self.tol > 0) & ((error <= 0.9 * self.tol) | (upper.value - lower.value <= noise / 4))
        state = state._replace(lower=lower, upper=upper, zero=zero, error=error, done=done)
        if self.method.step == "pairwise":
            return self._pairwise(state, gradient, vertex)
        if (
            self.method.step == "fixed"
            or not self.method.refine
            or jax.eval_shape(problem.refined, z, path) is None
        ):
            return self._towards(state, vertex, count)
        phase = batch_max(count) % PERIOD
        return lax.cond(
            (phase >= PERIOD - TRIALS - 1) & (phase < PERIOD - 1),
            lambda: state._replace(trial=problem.refined(z, path)),  # type: ignore[arg-type]
            lambda: self._towards(state, jnp.where(phase == PERIOD - 1, z, vertex), count),
        )

    def _towards(self, state: State, target: Vector, count: Array) -> State:
        z, direction = state.z, target - state.z
        longest = jnp.asarray(self.problem.longest_step(z, direction), z.dtype)
        if self.method.step == "fixed":
            z += jnp.minimum(2 / (2 + count.astype(z.dtype)), longest) * direction
        else:
            z += self._search(z, direction, longest) * direction
        return state._replace(z=z, trial=z)

    def _search(self, z: Vector, direction: Vector, longest: Scalar) -> Scalar:
        def descent(length: Scalar, _: None) -> Scalar:
            marginals = self.problem.marginals(z + length * direction)[0]
            return -jnp.stack(list(map(dot, marginals, self.problem.split(direction)))).sum()

        zero = jnp.zeros_like(longest)
        # The bracket passes the longest step, so that the search can end on it.
        length = find_root(
            lambda t, _: descent(jnp.minimum(t, longest), _),
            None,
            zero,
            zero,
            1.2 * longest,
            atol=0.0,
            rtol=0.05,
        )
        return jnp.minimum(length, longest)

    def _pairwise(self, state: State, gradient: Vector, vertex: Vector) -> State:
        atoms, shares = state.atoms, state.shares
        free, host = jnp.argsort(shares)[:2]
        joint = shares[free] + shares[host]
        merged = atoms[host] + shares[free] / jnp.maximum(joint, tiny(joint)) * (atoms[free] - atoms[host])
        atoms, shares = (
            atoms.at[host].set(merged).at[free].set(vertex),
            shares.at[host].set(joint).at[free].set(0),
        )
        worst = jnp.where(shares > 0, dot(atoms, gradient), jnp.inf).argmin()
        direction = vertex - atoms[worst]
        length = self._search(
            state.z, direction, jnp.minimum(shares[worst], self.problem.longest_step(state.z, direction))
        )
        shares = shares.at[worst].add(-length).at[free].set(length)
        z = dot(shares, atoms) / shares.sum()
        return state._replace(z=z, trial=z, atoms=atoms, shares=shares)
