"""The course of `transport`: a greedy plan, then annealed Sinkhorn steps, then extragradient steps.

Each phase proposes a candidate, and reviews its certificate. That certificate is most of the program, so the
phases share one loop, and it is compiled once.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ot_jax.core.arrays import select
from ot_jax.core.batching import batch_max
from ot_jax.iteration.loop import Loop, Run, Signal, Stages
from ot_jax.plans.rounding import Point
from ot_jax.solvers.certified.annealing import Annealing, AnnealingState
from ot_jax.solvers.certified.certificate import Bounds, Certificate
from ot_jax.solvers.certified.extragradient import ExtragradientState, ExtragradientSteps, Start
from ot_jax.solvers.certified.saddle import Candidate, Coupling


class PhasesState(NamedTuple):
    remaining: Int[Array, ""]  # the phases after this one
    annealing: AnnealingState | None
    steps: ExtragradientState  # it holds the best bounds in every phase
    done: Bool[Array, ""]

    @property
    def bounds(self) -> Bounds:
        return self.steps.bounds


class Phases(Stages[PhasesState]):
    problem: Coupling
    greedy: Point
    annealing: Annealing | None
    steps: ExtragradientSteps

    def init(self, start: Start, warm: Array, guess: Array, skip: Array) -> PhasesState:
        steps = self.steps.init(start, self.problem.unknown(self.greedy), skip)
        if self.annealing is None:
            return PhasesState(guess.astype(jnp.int32), None, steps, skip)
        annealing = self.annealing.init(start, steps.bounds, warm, skip)
        return PhasesState(1 + guess.astype(jnp.int32), annealing, steps, skip)

    def signal(self, state: PhasesState) -> Signal:
        return Signal(self.problem.error(state.bounds), state.done, bounds=state.bounds.values)

    def stage(self, loop: Loop, run: Run) -> Run:
        # A batch takes one phase at a time, and those who are past it wait.
        running = loop.running(self, run)
        remaining = batch_max(jnp.where(running, run.state.remaining, 0))
        present = running & (run.state.remaining == remaining)
        phases: list[tuple[Any, Any]] = [(self._step, self._after_steps), (self._guess, self._after_guess)]
        if self.annealing is not None:
            phases.insert(1, (self._anneal, self._after_annealing))
        moved, candidate = lax.switch(
            remaining,
            [functools.partial(propose, loop) for propose, _ in phases],
            run,
            ~present,
        )
        certificate = self.problem.certificate(candidate, present & (remaining < len(phases) - 1))
        state = lax.switch(
            remaining,
            [functools.partial(review) for _, review in phases],
            moved.state,
            candidate,
            certificate,
        )
        return moved._replace(state=select(present, state, run.state))

    def _guess(self, loop: Loop, run: Run, wait: Array) -> tuple[Run, Candidate]:
        zero = self.greedy.anchor
        return run, self.problem.candidate(self.problem.transform(zero), self.greedy, zero)

    def _after_guess(self, state: PhasesState, _: Candidate, certificate: Certificate) -> PhasesState:
        bounds = self.problem.if_solved(certificate)
        steps = state.steps._replace(bounds=bounds)
        return PhasesState(state.remaining - 1, state.annealing, steps, self.problem.settled(bounds))

    def _anneal(self, loop: Loop, run: Run, wait: Array) -> tuple[Run, Candidate]:
        assert self.annealing is not None
        state, own = run.state, run.state.annealing._replace(bounds=run.state.bounds, done=wait)
        run, workspace = loop.advance(self.annealing, run._replace(state=own))
        candidate = self.annealing.candidate(run.state, workspace)
        return run._replace(state=state._replace(annealing=run.state)), candidate

    def _after_annealing(
        self, state: PhasesState, candidate: Candidate, certificate: Certificate
    ) -> PhasesState:
        assert self.annealing is not None and state.annealing is not None
        own = self.annealing.review(state.annealing, candidate, certificate)
        steps = self.steps.init(own.solved, own.bounds, jnp.array(False))
        return PhasesState(state.remaining - own.done, own, steps, own.done & steps.done)

    def _step(self, loop: Loop, run: Run, wait: Array) -> tuple[Run, Candidate]:
        state = run.state
        run, levels = loop.advance(self.steps, run._replace(state=state.steps._replace(done=wait)))
        own, theta = self.steps.restarted(run.state)
        return run._replace(state=state._replace(steps=own)), self.problem.candidate(levels, own.point, theta)

    def _after_steps(self, state: PhasesState, _: Candidate, certificate: Certificate) -> PhasesState:
        own = self.steps.review(state.steps, certificate)
        return state._replace(steps=own, done=own.done)
