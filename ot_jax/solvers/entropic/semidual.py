"""The dual in g alone, with f at its best. Its plain step is Sinkhorn's.

With a penalty there are three such steps (Sejourne, Vialard and Peyre, 2022), which differ in the
translation. The standard one (F) leaves it alone, the translated one (G) optimises it after each step, and
the invariant one (H) optimises it with the potential, which the KL penalty allows in closed form.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins, kernel_reach
from ot_jax.backends.base import Backend
from ot_jax.core.arrays import Columns, Rows, log_weights, round_off, select, tiny
from ot_jax.core.elementary import exp, log
from ot_jax.core.fusion import extent, maxima, totals
from ot_jax.iteration.dual import Dual, Evaluation, Point
from ot_jax.iteration.loop import Form
from ot_jax.solvers.entropic.accuracy import Tolerances, value_losses
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.partial import Capped
from ot_jax.solvers.entropic.penalty import Penalty, bounded_exp
from ot_jax.solvers.entropic.problem import Problem, surplus

VARIANTS = ("standard", "translated", "invariant")
MIRRORED_STEPS = 48  # enough to reach round-off, at a factor of 1/2 a step


class Gauge(NamedTuple):
    nu: Scalar  # a penalty's translation
    centre: Scalar  # the mean of g, which the next anchor leaves out


class _Swept(NamedTuple):
    potentials: Pair
    log_ratios: Pair
    nu: Scalar
    step: Columns  # of the offset
    change: Columns  # the step that these potentials gave the columns, which is another when averaging


class SemiDual(Dual):
    problem: Problem
    backend: Backend  # it may hold the costs, which the final check then need not compute again
    tolerances: Tolerances
    prices: Columns  # of bringing a unit of mass to each column
    ceiling: Scalar | None  # the largest finite cost, if some may be infinite
    mirrored: Array  # a measure against itself, where alternating is slow and averaging is fast
    variant: str = eqx.field(static=True)

    form: ClassVar[Form] = "straight"

    def reach(self) -> float:
        return kernel_reach(self.problem.epsilon)

    def prepare(self, point: Point) -> tuple[Point, Softmins]:
        problem, (nu, centre) = self.problem, point.nested
        centre = jnp.where(self.mirrored, 0, centre)
        if isinstance(problem.marginal, Penalty):
            nu -= problem.marginal.kappa.sum() * centre
        point = point._replace(anchor=point.anchor - centre, nested=Gauge(nu, jnp.zeros_like(nu)))
        return point, self.backend.anchored(point.anchor, problem.a, problem.b, point.temperature)

    def evaluate(self, workspace: Softmins, point: Point, count: Array) -> Evaluation:
        problem, tolerances, epsilon = self.problem, self.tolerances, point.temperature
        (a, b), marginal, averaging = (
            problem.weights,
            problem.marginal,
            self.mirrored & (count < MIRRORED_STEPS),
        )
        (f, g), (rows, columns), nu, step, change = self._sweep(workspace, point, averaging)

        (moved, wanted), sent = surplus(b, change, columns), a * bounded_exp(rows)
        # The round-off of the step itself. A cap's is as large as the potentials', which its threshold meets.
        capped = isinstance(marginal, Capped)
        own = round_off(f) * workspace.noise(point.anchor / epsilon)
        own += 2 * round_off(f) * jnp.abs(g) / epsilon if capped else 0
        prices = jnp.where(averaging, 0, self.prices)
        losses = value_losses(moved, own * wanted, change, prices, epsilon + marginal.stiffness())
        gross, net, mass, loss, floor, drift, f_mean, g_mean, f_size, g_size, *payoff = totals(
            *(jnp.abs(moved), moved, wanted, losses, wanted * own, wanted * step),
            *(sent * f, wanted * g, sent * jnp.abs(f), wanted * jnp.abs(g)),
            *marginal.payoffs(marginal.translated((f, g), nu), (a, b)),
        )
        dual, unit = sum(payoff) - epsilon * mass, 1 / problem.reference_mass(mass)
        # The rows are off by at most what the columns moved, and with a penalty as much again for the mass.
        error = unit * (gross + jnp.abs(net) if isinstance(marginal, Penalty) else gross)
        noise = round_off(f) * (8 + 2 * unit * (f_size + g_size) / epsilon) + 2 * self.backend.inaccuracy()

        # A derivative feels each point's flow, and the step's round-off but not that of the potentials.
        flow = extent(jnp.where(unit * wanted > 0.1 / len(b), jnp.maximum(jnp.abs(change) - 4 * own, 0), 0))
        error = jnp.where(
            tolerances.tightened, jnp.maximum(error, jnp.minimum(flow / 5, tolerances.tol / 4)), error
        )
        noise = jnp.where(tolerances.tightened & (not capped), jnp.minimum(noise, 2 * unit * floor), noise)

        if self.variant == "invariant" or not isinstance(marginal, Penalty):
            # A constant changes nothing, and the search would follow its round-off for ever.
            step -= jnp.where(averaging, 0, unit * drift)
        shift = unit * (g_mean - f_mean) / 2
        return Evaluation(
            residual=jnp.where(b > 0, step, 0),
            metric=unit * wanted,
            nested=Gauge(nu, unit * g_mean),
            error=error,
            noise=noise,
            result=(f + shift, g - shift),
            infeasible=False if self.ceiling is None else self._infeasible(workspace, dual, mass, epsilon),
            loss=loss,
            scale=tolerances.scale(dual, epsilon * mass),
        )

    def _sweep(self, workspace: Softmins, point: Point, averaging: Array) -> _Swept:
        problem, (anchor, x, epsilon, (nu, _)) = self.problem, point
        a, b = problem.weights
        halved = self.backend.sweeps_twice and problem.balanced and len(a) == len(b)
        f, rows, q = problem.half_step(workspace, x, nu, epsilon, ~averaging if halved else None)
        if self.variant == "invariant":
            nu, f, rows, q = self._balanced(point, f, rows, q, averaging)
        g, columns = problem.respond(1, workspace.softmin(1, anchor + epsilon * q), nu, epsilon)
        # The sum of offsets is the more precise, but for a column that has lost its mass.
        step = change = jnp.where(jnp.abs(columns) < 50, q + columns, (g - anchor) / epsilon) - x
        if self.variant == "translated":
            nu = jnp.where(averaging, 0, problem.translation(f, g))
        if len(a) == len(b):
            averaged = ((f - anchor) / epsilon - x) / 2
            step = jnp.where(averaging, averaged, step)
            if halved:  # the average needs no columns, and has at most half the error on each side
                change = jnp.where(averaging, 2 * averaged, change)
                f, g = select(averaging, (anchor + epsilon * (x + averaged),) * 2, (f, g))
        return _Swept((f, g), (rows, columns), nu, step, change)

    def _balanced(
        self, point: Point, f: Rows, rows: Rows, q: Columns, held: Array
    ) -> tuple[Scalar, Rows, Rows, Columns]:
        """The half step for the nu that gives both sides one mass. That moves f by a constant."""
        penalty, (anchor, x, epsilon, (nu, _)) = self.problem.marginal, point
        assert isinstance(penalty, Penalty)
        rate = penalty.shares[0] / (1 + epsilon * penalty.kappa[0])
        # `Penalty.imbalance` is more precise than a step needs, in four times the kernels.
        ratios = rows, penalty.log_ratio(1, anchor + epsilon * x, nu)
        logs = [ratio + log_weights(w) for ratio, w in zip(ratios, self.problem.weights, strict=True)]
        tops = maxima(*logs)
        first, second = totals(*(exp(each - top) for each, top in zip(logs, tops, strict=True)))
        excess = tops[0] - tops[1] + log(first / second)
        change = jnp.where(held, 0, excess / (rate - penalty.shares[1]))
        return nu + change, f - epsilon * rate * change, rows - rate * change, q + rate * change

    def _infeasible(self, kernel: Softmins, dual: Scalar, mass: Scalar, epsilon: Scalar) -> Array:
        problem, ceiling = self.problem, self.ceiling
        assert kernel.isolated is not None and ceiling is not None
        stranded = problem.marginal.stranded(kernel.isolated, problem.weights)
        if isinstance(problem.marginal, Penalty):
            return stranded
        # A feasible plan costs at most the ceiling, and has at most the entropy of the lightest row.
        least = jnp.where(problem.a > 0, problem.a, jnp.inf).min()
        return stranded | (
            dual > mass * (ceiling + 1e-3 * jnp.abs(ceiling) - epsilon * log(least + tiny(least)))
        )
