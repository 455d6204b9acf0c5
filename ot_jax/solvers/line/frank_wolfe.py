"""Frank-Wolfe on the translation-invariant dual: Algorithm 2 of Sejourne, Vialard and Peyre (2022).

The dual's gradient is a set of marginals of one mass. The best vertex for it is the potentials of balanced
transport between those marginals. That plan's objective exceeds the dual by <gradient, vertex - z>, so
the Frank-Wolfe gap is a true primal-dual gap.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import check_count, check_flag, dot, round_off, select, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.clouds import Parts
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.solvers.line.dual import Sorted
from ot_jax.solvers.line.many import LineBarycenter
from ot_jax.solvers.line.pair import LineTransport
from ot_jax.solvers.line.shooting import shoot
from ot_jax.solvers.line.staircase import Staircase, staircase

STEPS = ("line_search", "fixed", "pairwise")
PERIOD, TRIALS = 16, 4  # of so many steps, the last few try Newton steps
PATIENCE = 2 * PERIOD  # steps before two measures are solved by shooting, and one more for 1,000 points


class FrankWolfe(eqx.Module):
    """How the unbalanced solvers on the line iterate. No option changes the solution.

    Args:
        step: `"line_search"`, `"fixed"` for the step 2 / (2 + t), or `"pairwise"`, which moves weight from
            the worst stored vertex to the new one.
        atoms: How many vertices the pairwise steps store. When the store is full, its lightest two merge.
        refine: Whether the line search takes conjugate directions. `transport_1d` then also tries Newton
            steps on the plan's blocks, and starts from a solution for binned points. Two measures are solved
            by shooting if the first steps are not enough. False gives the paper's method.
    """

    step: str = eqx.field(static=True)
    atoms: int = eqx.field(static=True)
    refine: bool = eqx.field(static=True)

    def __init__(self, *, step: str = "line_search", atoms: int = 32, refine: bool = True):
        if step not in STEPS:
            raise ValueError(f"`step` must be one of {STEPS}, got {step!r}.")
        self.step, self.atoms = step, check_count("atoms", atoms, 2)
        self.refine = check_flag("refine", refine)

    @property
    def _refined(self) -> bool:
        return self.refine and self.step == "line_search"


def relative_gap(lower: Scalar, upper: Scalar, noise: Scalar, zero: Scalar) -> Scalar:
    """The gap that can be vouched for, or 0 if the value is zero to round-off."""
    return jnp.where(
        upper <= zero,
        0,
        (jnp.maximum(upper - lower, 0) + noise) / jnp.maximum(upper, tiny(upper)),
    )


def _shoot(problem: Sorted, wanted: Array) -> tuple[Vector, Staircase]:
    if isinstance(problem, LineTransport):
        return shoot(problem, wanted)
    assert isinstance(problem, LineBarycenter)
    pair, scale = problem.as_pair()
    z, path = shoot(pair, wanted & (scale > 0), packed=False)
    return scale * z, path


class Bound(NamedTuple):
    value: Scalar
    noise: Scalar
    witness: Any  # potentials, or a plan without its exits


class Iterate(NamedTuple):
    z: Vector
    trial: Vector  # where to evaluate next: z, or a refinement of it
    target: Vector  # of the latest line search
    atoms: Float[Array, "atoms size"]  # z = shares @ atoms
    shares: Float[Array, " atoms"]


class FrankWolfeState(NamedTuple):
    iterate: Iterate
    lower: Bound
    upper: Bound
    zero: Scalar  # the value that round-off in the marginals alone can cost
    drift: Scalar  # the round-off of the latest vertex, by which a mix of vertices may be infeasible
    charged: Scalar  # the latest plan's penalties, beyond what the measures' unequal masses force
    error: Scalar
    done: Array
    pausing: Array
    patient: Array  # accurate potentials are still worth more work than the gap needs


class FrankWolfeSteps(Solver[FrankWolfeState]):
    problem: Sorted
    tol: Scalar
    method: FrankWolfe

    def init(self, z: Vector, skip: Array) -> FrankWolfeState:
        count, far = self.method.atoms * (self.method.step == "pairwise"), jnp.full_like(self.tol, jnp.inf)
        shares, zero = (jnp.arange(count) == 0).astype(z.dtype), jnp.zeros_like(far)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(staircase, self.problem.masses))._replace(
            exits=()
        )
        bounds = Bound(-far, zero, z), Bound(far, zero, blank)
        iterate, no = Iterate(z, z, z, shares[:, None] * z, shares), jnp.array(False)
        return FrankWolfeState(
            iterate, *bounds, zero, zero, zero, far, skip, no, jnp.array(self.method._refined)
        )

    def signal(self, state: FrankWolfeState) -> Signal:
        return Signal(state.error, state.done, state.pausing, (state.lower.value, state.upper.value))

    def step(self, state: FrankWolfeState, workspace: None, count: Array) -> FrankWolfeState:
        problem, z = self.problem, state.iterate.trial
        marginals, dual = problem.marginals(z), problem.dual(z)
        path, (mass, noise) = staircase(marginals), problem.mass(marginals, z)
        costs = problem.costs(path)
        carried = (path.masses * costs).sum()
        primal = dual + mass * (carried - problem.inner(marginals, z))
        state = state._replace(charged=primal - mass * carried - problem.mismatch())
        # Far from the optimum the two terms of the primal cancel, and must not pass for a small one.
        primal += round_off(z) * jnp.abs(dual - primal) * 4
        # No penalty is negative, whatever round-off says.
        primal = jnp.maximum(primal, mass * carried)
        seen = Bound(primal, noise, Staircase(path.indices, (), mass * path.masses))
        state, sane = self._judge(state, Bound(dual, noise + state.drift, z), seen)

        def move() -> tuple[Iterate, Scalar, Scalar]:
            vertex = problem.vertex(path, costs)
            held = jnp.minimum(mass, sum(w.sum() for w in problem.masses))  # a wild iterate has any mass
            padding = problem.padding(marginals, vertex)
            zero = 2 * held * jnp.minimum(padding, 4 * round_off(z) * problem.price())
            moved = self._move(state.iterate, marginals, path, vertex, count)
            cold = jax.tree.map(jnp.zeros_like, moved)._replace(shares=state.iterate.shares)
            return select(sane | (count > 0), moved, cold), zero, held * padding / 2  # a bad start is dropped

        iterate, zero, drift = lax.cond(
            batch_max(~state.done), move, lambda: (state.iterate, state.zero, state.drift)
        )
        return state._replace(
            iterate=iterate, zero=zero, drift=drift, pausing=count + 1 == PATIENCE + len(z) // 1000
        )

    def conclude(self, state: FrankWolfeState, workspace: None) -> FrankWolfeState:
        """Check the plan by its own objective. For two measures, shoot if that is not good enough.

        A step takes its plan's marginals to be the dual's gradient, which large potentials can spoil.
        """
        problem, state = self.problem, state._replace(pausing=jnp.array(False))
        upper, u = state.upper, round_off(self.tol)
        # A KL penalty on all sides feels that only to second order, while the potentials are near rho.
        suspect = ~(upper.noise < 100 * u * problem.price() * upper.witness.masses.sum())
        suspect |= 100 * u * problem.span() > problem.price()
        if isinstance(problem, LineTransport):
            suspect |= problem.penalty.berg | (problem.penalty.kappa.min() == 0)
        elif isinstance(problem, LineBarycenter):
            suspect |= problem.berg
        own = lax.cond(batch_max(suspect), lambda: problem.primal(upper.witness), lambda: upper.value)
        own = jnp.where(jnp.isnan(own), jnp.inf, own)
        upper = upper._replace(value=jnp.maximum(upper.value, jnp.where(suspect, own - upper.noise / 2, 0)))
        state = state._replace(upper=upper, patient=state.patient & self._shoots)
        state = self._judge(state, state.lower, upper)[0]
        if not self._shoots:
            return state
        wanted = (self.tol > 0) & state.patient & ((state.error > self.tol) | ~state.done)

        def shot() -> FrankWolfeState:
            z, path = _shoot(problem, wanted)
            noise, primal = problem.mass(problem.marginals(z), z)[1], problem.primal(path)
            bounds = Bound(problem.dual(z), noise, z), Bound(primal, 8 * u * primal, path)
            found = self._judge(state._replace(patient=~wanted), *bounds)[0]
            # Its plan and potentials are exact, so they win where round-off decides between the values.
            alone = self._judge(found._replace(lower=bounds[0], upper=bounds[1]), *bounds)[0]
            return select(wanted, select(alone.error <= self.tol, alone, found), state)

        return lax.cond(batch_max(wanted), shot, lambda: state)

    @property
    def _shoots(self) -> bool:
        return self.method._refined and len(self.problem.masses) == 2

    def _judge(self, state: FrankWolfeState, lower: Bound, upper: Bound) -> tuple[FrankWolfeState, Array]:
        """The state with the better of each bound, and whether the lower one is sane."""
        upper = select(
            upper.value + upper.noise / 2 < state.upper.value + state.upper.noise / 2, upper, state.upper
        )
        lower = select(
            lower.value - lower.noise / 2 > state.lower.value - state.lower.noise / 2, lower, state.lower
        )
        noise, gap = (lower.noise + upper.noise) / 2, upper.value - lower.value
        sane = lower.value >= -lower.noise - state.zero  # the potentials 0 give no less
        u = round_off(noise)
        unit = u * self.problem.price() * sum(w.sum() for w in self.problem.masses)
        zero = jnp.where(sane, state.zero + 2 * jnp.minimum(noise, 4 * unit), 0)
        shot = ~state.patient & self._shoots
        if self._shoots:  # which can resolve values down to the square of the weights' round-off
            zero = jnp.where(shot | (self.tol == 0), zero, jnp.minimum(zero, 64 * u * unit))
        error = relative_gap(lower.value, upper.value, noise, zero)
        # The gap bounds the square of the potentials' error, as the penalties do that of their size.
        sharp = ~state.patient | (error == 0) | (gap <= 2 * self.tol * state.charged)
        done = (self.tol > 0) & (
            ((error <= self.tol) & sharp) | (sane & (gap <= jnp.where(shot, 4, 0.25) * noise))
        )
        return state._replace(lower=lower, upper=upper, error=error, done=done), sane

    def _move(
        self, iterate: Iterate, marginals: Parts, path: Staircase, vertex: Vector, count: Array
    ) -> Iterate:
        problem, z, phase = self.problem, iterate.z, batch_max(count) % PERIOD

        def towards(target: Vector) -> Iterate:
            if self.method.step == "fixed":
                length = jnp.minimum(2 / (2 + count.astype(z.dtype)), problem.longest_step(z, target - z))
            else:
                length = problem.search(z, target - z)
            moved = z + length * (target - z)
            return iterate._replace(z=moved, trial=moved, target=target)

        def conjugate() -> Vector:
            return problem.conjugate(z, marginals, iterate.target, vertex)

        if self.method.step == "pairwise":
            return self._pairwise(iterate, jnp.concatenate(marginals), vertex)
        if not self.method._refined:
            return towards(vertex)
        if not problem.refines:
            return towards(conjugate())
        return lax.cond(
            (phase >= PERIOD - TRIALS - 1) & (phase < PERIOD - 1),
            lambda: iterate._replace(trial=problem.refined(iterate.trial, path)),
            lambda: towards(jnp.where(phase == PERIOD - 1, iterate.trial, conjugate())),
        )

    def _pairwise(self, iterate: Iterate, gradient: Vector, vertex: Vector) -> Iterate:
        atoms, shares = iterate.atoms, iterate.shares
        free, host = jnp.argsort(shares)[:2]
        joint = shares[free] + shares[host]
        merged = atoms[host] + shares[free] / jnp.maximum(joint, tiny(joint)) * (atoms[free] - atoms[host])
        atoms, shares = (
            atoms.at[host].set(merged).at[free].set(vertex),
            shares.at[host].set(joint).at[free].set(0),
        )
        worst = jnp.where(shares > 0, dot(atoms, gradient), jnp.inf).argmin()
        direction = vertex - atoms[worst]
        length = self.problem.search(iterate.z, direction, shares[worst])
        shares = shares.at[worst].add(-length).at[free].set(length)
        z = dot(shares, atoms) / shares.sum()
        return iterate._replace(z=z, trial=z, atoms=atoms, shares=shares)
