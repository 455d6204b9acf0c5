"""The Gromov-Wasserstein objective, and the linear cost that stands for it near a plan.

The solver works on plans Q of mass 1, between weights of mass 1. With P = m Q, and the entropy H(Q),

    balanced:    V = alpha m^2 E(Q) + (1 - alpha) m <M, Q> + m H(Q) + terms in m alone
    unbalanced:  V = alpha m^2 E(Q) + (1 - alpha) m <M, Q> + m^2 H(Q) + terms in m alone

In the second, H includes the penalties on Q's marginals at twice their rho, and m is free. The distortion is

    E(Q) = mu^T A^2 mu + nu^T B^2 nu - 2 <A Q B^T, Q>

for the marginals mu and nu. So it reads a plan only through its `Moments`, and its gradient is a `Tangent`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import Kernel
from ot_jax.core.arrays import Columns, Rows, dot, finite_or_zero, replace, round_off, row_sums, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import exp, log
from ot_jax.geometry import CostMatrix, PointCloud
from ot_jax.geometry.bridge import Bridge
from ot_jax.plans.lazy import Plan
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.penalty import Penalty, bounded_exp, divergence, log_mean_exp, utility
from ot_jax.solvers.gromov.spaces import Features, Space

WEAKEST_AXIS = 1e-4  # of the strongest, in a frame
NO_MASS = 1e-9  # of the mass that the weights call for


class Moments(NamedTuple):
    """What is linear in a plan Q. F and G are the features of the two spaces."""

    core: Array  # F^T Q G, which is Q itself between two matrices
    rows: Rows
    columns: Columns
    cross: Scalar  # <M, Q>, or 0 if it was not asked for

    def normalised(self) -> tuple["Moments", Scalar]:
        """Those of the plan over its mass, and that mass."""
        mass = self.rows.sum()
        return jax.tree.map(lambda x: x / mass, self), mass


class Tangent(NamedTuple):
    """The linear cost `F core G^T + rows_i + columns_j + cross M`."""

    core: Array
    rows: Rows
    columns: Columns
    cross: Scalar

    def terms(self, moments: Moments) -> tuple[Array, Array, Array]:
        """Vectors that add up to a plan's cost, but for the cross term."""
        return (self.core * moments.core).ravel(), self.rows * moments.rows, self.columns * moments.columns

    def cost(self, moments: Moments) -> Scalar:
        return sum((x.sum() for x in self.terms(moments)), self.cross * moments.cross)


def difference(x: Any, y: Any) -> Any:
    return jax.tree.map(jnp.subtract, x, y)


class Frame(NamedTuple):
    """How a tangent's core is split between the sides, as squared distances. No derivative moves it.

    With core = -2 U S V^T the points are F U sqrt(S) and G V sqrt(S), where matched points are close.
    Only one side's factor is kept, so that the other can follow any core, whatever its rank.
    """

    axes: Array  # U or V, whichever is square
    roots: Array  # sqrt(S), floored
    cross_root: Scalar

    def realised(self, tangent: Tangent) -> Tangent:
        """The tangent that the points stand for. It differs by how far the axes are from orthonormal."""
        core, square = tangent.core[1:, 1:], dot(self.axes, self.axes.T)
        core = dot(core, square) if len(core) >= core.shape[1] else dot(square, core)
        return tangent._replace(core=tangent.core.at[1:, 1:].set(core))


class Gromov(eqx.Module):
    """Checked inputs, in one precision.

    Attributes:
        cross: M, as a matrix unless all three costs are squared distances.
        a: The first side's weights, over their mass.
        masses: Those two masses, which are equal in a balanced problem.
        penalty: That of H.
        bridge: All but the cost of a step's geometry.
        placement: The `backend` and `mesh` of its points.
    """

    first: Space
    second: Space
    cross: Features | Array | None
    a: Rows
    b: Columns
    masses: Array
    alpha: Scalar
    epsilon: Scalar
    penalty: Penalty | None
    bridge: Bridge
    placement: tuple[str, Any] = eqx.field(static=True)

    @property
    def concave(self) -> bool:
        """Whether E is known to be concave among the plans with given marginals."""
        return self.first.features is not None and self.second.features is not None

    @property
    def lifted(self) -> bool:
        """Whether a step is transport between two point clouds."""
        return self.concave and isinstance(self.cross, Features | None)

    def workspace(self) -> int:
        """About how many numbers a solve holds, if they are few enough to store."""
        return len(self.a) * len(self.b) * (1 if self.lifted else 16)

    def moments(self, plan: Plan | Array | Kernel, cross: bool = False) -> Moments:
        """A kernel stands for the plan that has its rows times a."""
        paid = jnp.zeros_like(self.alpha)
        if self.lifted and isinstance(plan, Plan | Kernel):
            F, G = self.first.features, self.second.features
            assert F is not None and G is not None
            X, Y = (
                self.cross.factors() if cross and isinstance(self.cross, Features) else (F[:, :0], G[:, :0])
            )
            if isinstance(plan, Plan):
                moved = plan.apply(jnp.hstack([G, Y])).reshape(len(F), -1)
                columns = plan.marginals()[1].ravel()
            else:
                moved, columns = self.a[:, None] * plan.matvec(jnp.hstack([G, Y]).T).T, plan.rmatvec(self.a)
            moved, sent = moved[:, : G.shape[1]], moved[:, G.shape[1] :]
            core, rows, paid = self.first.gathered(moved), moved[:, 0], (X * sent).sum()
        else:
            P = plan.dense() if isinstance(plan, Plan | Kernel) else plan
            P = self.a[:, None] * P if isinstance(plan, Kernel) else P
            core = self.first.gathered(P if self.second.features is None else dot(P, self.second.features))
            rows, columns = row_sums(P), dot(jnp.ones_like(self.a), P)
            if cross and isinstance(self.cross, Features):
                X, Y = self.cross.factors()
                paid = (X * dot(P, Y)).sum()
            elif cross and isinstance(self.cross, jax.Array):
                paid = row_sums(jnp.where((P == 0) & (self.cross == jnp.inf), 0, self.cross) * P).sum()
        return Moments(core, rows, columns, paid)

    def gradient(self, moments: Moments, hasty: bool = False) -> Tangent:
        """That of E. A balanced problem takes its row and column terms at the weights, once and for all.

        With `hasty` it looks whether the matrices are symmetric, which halves the work but has no derivative.
        """
        first, second = self.first, self.second
        core = dot(dot(first.even, moments.core), second.even)
        if (A := first.odd) is not None and (B := second.odd) is not None:

            def whole() -> Array:
                return core + dot(dot(A, moments.core), B.T)

            if hasty:
                odd, even = (abs(X).max() * abs(Y).max() for X, Y in ((A, B), (first.even, second.even)))
                core = lax.cond(batch_max(odd > round_off(A) ** 1.5 * even), whole, lambda: core)
            else:
                core = whole()
        rows, columns = (self.a, self.b) if self.penalty is None else moments[1:3]
        return Tangent(
            -4 * core, 2 * first.squares(rows), 2 * second.squares(columns), jnp.zeros_like(self.alpha)
        )

    def distortion_terms(self, gradient: Tangent, moments: Moments) -> tuple[Array, ...]:
        """Vectors that add up to E, but for the square of the marginals' error."""
        if self.penalty is None:
            moments = moments._replace(rows=2 * moments.rows - self.a, columns=2 * moments.columns - self.b)
        return tuple(x / 2 for x in gradient.terms(moments))

    def distortion(self, gradient: Tangent, moments: Moments) -> Scalar:
        return functools.reduce(jnp.add, map(jnp.sum, self.distortion_terms(gradient, moments)))

    def tangent(self, gradient: Tangent, mass: Scalar) -> Tangent:
        """The cost of a step, in the units in which H has the factor 1."""
        quadratic, linear = self.coefficients(mass)
        return Tangent(*(quadratic * x for x in gradient))._replace(cross=linear)

    def coefficients(self, mass: Scalar) -> Pair:
        """The factors of E and of <M, Q>, in those units."""
        if self.penalty is None:
            return self.alpha * mass, 1 - self.alpha
        return self.alpha, (1 - self.alpha) / mass

    def frame(self, tangent: Tangent) -> Frame | Pair:
        """For stored costs, it is the row and column terms that are added to them."""
        tangent, epsilon, cross = lax.stop_gradient((tangent, self.epsilon, self.cross))
        if not self.lifted:
            return tangent.rows, tangent.columns
        core = jnp.nan_to_num(tangent.core[1:, 1:] / -2)
        _, values, axes = jnp.linalg.svd(core if len(core) >= core.shape[1] else core.T, full_matrices=False)
        strength = tangent.cross * cross.square if isinstance(cross, Features) else jnp.zeros_like(epsilon)
        floor = WEAKEST_AXIS * (values[0] + strength + epsilon) + tiny(core) ** 0.75
        return Frame(axes.T, jnp.sqrt(jnp.maximum(values, floor)), jnp.sqrt(jnp.maximum(strength, floor)))

    def geometry(self, tangent: Tangent, frame: Frame | Pair) -> tuple[Bridge, Pair]:
        """A geometry, and the row and column terms that the tangent has beyond it."""
        if not isinstance(frame, Frame):
            C = self.first.spread(tangent.core)
            C = (
                (C if self.second.features is None else dot(C, self.second.features.T))
                + frame[0][:, None]
                + frame[1]
            )
            if self.cross is not None:
                assert not isinstance(self.cross, Features)
                C = jnp.where(self.cross == jnp.inf, jnp.inf, C + tangent.cross * finite_or_zero(self.cross))
            return replace(self.bridge, inner=CostMatrix(C)), difference(tangent[1:3], frame)
        F, G, core = self.first.features, self.second.features, tangent.core
        assert F is not None and G is not None
        kept, inverse = frame.axes * frame.roots, frame.axes / (-2 * frame.roots)
        if len(core) >= core.shape[1]:
            u, v = dot(F[:, 1:], dot(core[1:, 1:], inverse)), dot(G[:, 1:], kept)
        else:
            u, v = dot(F[:, 1:], kept), dot(G[:, 1:], dot(core[1:, 1:].T, inverse))
        # The first feature is 1, so the core's first column and row are row and column terms.
        rows = tangent.rows + dot(F, core[:, 0]) - (u**2).sum(1)
        columns = tangent.columns + dot(G[:, 1:], core[0, 1:]) - (v**2).sum(1)
        if isinstance(self.cross, Features):
            x, y, strength, root = (
                self.cross.x,
                self.cross.y,
                tangent.cross * self.cross.square,
                frame.cross_root,
            )
            u, v = jnp.hstack([u, x * (strength / root)]), jnp.hstack([v, y * root])
            rows += (x**2).sum(1) * (strength - (strength / root) ** 2)
            columns += (y**2).sum(1) * (strength - root**2)
        cloud = PointCloud(u, v, backend=self.placement[0], mesh=self.placement[1])  # centred already
        return replace(self.bridge, inner=cloud), (rows, columns)

    def means(self, f: Rows, g: Columns) -> Pair:
        """The dual's two terms for a plan of mass 1: -rho log <a, exp(-f / rho)>, or <a, f> if balanced."""
        if self.penalty is None:
            return dot(self.a, f), dot(self.b, g)

        def mean(w: Array, f: Array, kappa: Scalar) -> Scalar:
            rate = jnp.maximum(kappa, round_off(f) ** 2 / self.epsilon)
            rough = lax.stop_gradient(-log_mean_exp(-rate * f, w) / rate)
            rest = dot(w, utility(f - rough, kappa))  # next to 0, but it carries the derivatives
            return rough + rest * (1 + kappa * rest / 2)

        return mean(self.a, f, self.penalty.kappa[0]), mean(self.b, g, self.penalty.kappa[1])

    def ratios(self, f: Rows, g: Columns) -> Pair:
        """The optimal marginals over the weights, for potentials whose `means` are 0."""
        if self.penalty is None:
            return jnp.ones_like(f), jnp.ones_like(g)
        return bounded_exp(-self.penalty.kappa[0] * f), bounded_exp(-self.penalty.kappa[1] * g)

    def shares(self) -> Array:
        """The weights of |a|, |b| and |a| |b| in the geometric mean that m would be, if Q cost nothing."""
        halves = jnp.array([0.5, 0.5, 0], self.a.dtype)
        if self.penalty is None:
            return halves
        first, second = self.epsilon * self.penalty.kappa
        shares = jnp.where(self.penalty.hard, halves, jnp.stack([second, first, first * second]))
        return shares / shares.sum()

    def natural_mass(self, shares: Array) -> Scalar:
        """That mean."""
        logs = log(self.masses)
        return exp(dot(shares, jnp.append(logs, logs.sum())))

    def best_mass(self, distortion: Scalar, cross: Scalar, entropy: Scalar) -> Pair:
        """The m at which V is least along the ray m Q, and one that is positive even where that is 0.

        With R = 2 rho_a + 2 rho_b + epsilon, the slope in m vanishes at m = m0 exp(-t), where

            m0 = natural mass * exp(-(alpha E + H) / R)       t exp(-t) = (1 - alpha) <M, Q> / (2 R m0)
        """
        if self.penalty is None:
            return self.masses[0], self.masses[0]
        shares = self.shares()
        natural, rate = self.natural_mass(shares), shares[2] / self.epsilon
        mass = natural * jnp.maximum(exp(-rate * (self.alpha * distortion + entropy)), NO_MASS)
        if self.cross is None:
            return mass, mass
        pull = (1 - self.alpha) * cross * rate / (2 * mass)
        bounded = jnp.minimum(pull, 0.3678)  # past 1 / e there is no root, and the plan vanishes

        def newton(_: Array, t: Scalar) -> Scalar:
            return t - (t - bounded * exp(t)) / (1 - bounded * exp(t))

        mass *= exp(-lax.fori_loop(0, 16, newton, jnp.zeros_like(mass)))
        return jnp.where(pull > bounded, NO_MASS * natural, mass), mass

    def value(self, distortion: Scalar, cross: Scalar, entropy: Scalar, mass: Scalar) -> Scalar:
        """V, from the three terms of Q."""
        costs = self.alpha * mass**2 * distortion + (1 - self.alpha) * mass * cross
        if self.penalty is None:
            return costs + mass * (entropy + self.epsilon * (mass - 1 - log(mass)))
        soft = self.penalty.kappa > 0
        prices = jnp.append(jnp.where(soft, self.penalty.rho, 0), self.epsilon) / 2
        wanted = jnp.append(self.masses, self.masses.prod())[:, None] ** 2
        return (
            costs + mass**2 * entropy + dot(prices, jax.vmap(divergence, (None, 0))(mass[None] ** 2, wanted))
        )

    def lagrangian(
        self, held: "Gromov", plan: Plan | Kernel, potentials: Pair, information: Scalar, mass: Scalar
    ) -> Scalar:
        """V, with its first derivatives in this problem. The rest is the solution of `held`, an equal one.

        `information` is KL(Q | a x b), and the potentials are those of the whole tangent.
        """
        moments, shares = replace(self, a=held.a).moments(plan, cross=True), held.shares()
        centred = difference(potentials, held.means(*potentials))
        entropy = self.epsilon * information
        sides = zip(
            (self.a, self.b), (held.a, held.b), moments[1:3], centred, held.ratios(*centred), strict=True
        )
        for side, (w, fixed, marginal, f, ratio) in enumerate(sides):
            gain = f if self.penalty is None else utility(f, self.penalty.kappa[side])
            entropy += dot(w, gain) - dot(marginal, f) - held.epsilon * dot(w - fixed, ratio)
        # V is stationary in a free mass, but a hard side's must follow its weights.
        mass *= self.natural_mass(shares) / held.natural_mass(shares)
        return self.value(self.distortion(self.gradient(moments), moments), moments.cross, entropy, mass)
