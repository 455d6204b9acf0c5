import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ot_jax.iteration.equation import Equation
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit


class Affine(Equation):
    J: jax.Array
    b: jax.Array

    def update(self, z):
        return self.J @ z + self.b, jnp.zeros(())

    def active(self):
        return self.J.any(0)

    def workspace(self):
        return self.J.size


@pytest.mark.parametrize("transposed", [False, True])
def test_inactive_entries_follow_by_substitution(transposed):
    @jax.jit
    def solve(J, b):
        def solution(b):
            return implicit(Affine(J, b), 0 * b, options=Implicit(tol=1e-6))

        return jax.vjp(solution, 0 * b)[1](b)[0] if transposed else jax.jvp(solution, (0 * b,), (b,))[1]

    for seed, large in enumerate([1, 1e6, 1e12, 0]):
        rng = np.random.default_rng(seed)
        active, J = rng.random(40) < 0.7, rng.random((40, 40))
        J, b = 0.95 * J * active / (J * active).sum(1, keepdims=True), rng.normal(size=40)
        b *= np.where(active, 1, large)
        expected = np.linalg.solve(np.eye(40) - (J.T if transposed else J), b)
        x = solve(np.float32(J), np.float32(b))
        for part in (active, ~active):
            assert np.abs(x - expected)[part].max() <= 1e-4 * np.abs(expected[part]).max() + 1e-12
