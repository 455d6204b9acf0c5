"""`pairwise`, on the pixels of digits as clouds of many sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
from cases import assert_close, small_digits
from reference import power_cost

import ot_jax as otx
from ot_jax.solvers.pairwise import runner

IMAGES = small_digits(14)[::500]
POINTS = [np.float32(np.argwhere(image > 30)) for image in IMAGES]
MASSES = [np.float32(image[image > 30] / image[image > 30].sum()) for image in IMAGES]


def divergence(x, y, a, b, epsilon=1.0):
    terms = ((x, y, a, b), (x, x, a, a), (y, y, b, b))
    return np.array([entropic.solve(power_cost(*t[:2]), *t[2:], epsilon).value for t in terms]) @ [
        1,
        -0.5,
        -0.5,
    ]


def table(fn, first, second):
    return np.array([[fn(POINTS[i], POINTS[j], MASSES[i], MASSES[j]) for j in second] for i in first])


def test_divergences_within_one_collection_and_between_two(capsys):
    expected, every = table(divergence, range(10), range(10)), slice(None)
    within = otx.pairwise(POINTS, masses=MASSES, epsilon=1.0, progress=True)
    between = otx.pairwise(POINTS[:3], POINTS[2:], masses=MASSES[:3], other_masses=MASSES[2:], epsilon=1.0)
    for solution, part in ((within, (every, every)), (between, (slice(3), slice(2, None)))):
        assert solution.converged.shape == expected[part].shape and solution.converged.all()
        assert np.allclose(solution.values, expected[part], rtol=1e-3, atol=1e-4)
    assert (within.values == within.values.T).all() and not within.values.diagonal().any()
    assert "45/45" in capsys.readouterr().err
    with pytest.raises(ValueError, match="`masses` have unequal masses"):
        otx.pairwise(POINTS, masses=[2 * MASSES[0], *MASSES[1:]], epsilon=1.0)
    with pytest.raises(ValueError, match="`points` holds NaN"):
        otx.pairwise([*POINTS[:-1], POINTS[-1] * np.nan], masses=MASSES, epsilon=1.0)


def test_exact_costs_in_two_size_classes_for_an_asymmetric_cost(monkeypatch):
    def cost(x, y):
        return abs(x - y + 1).sum()

    monkeypatch.setattr(runner, "PROGRAM_WORK", 0)
    few = [POINTS[0][:3], POINTS[1][:9], POINTS[2][:30]]
    solution = otx.pairwise(few, POINTS[3:5], epsilon=0, cost=cost)
    for i, j in np.ndindex(3, 2):
        C = power_cost(few[i] + 1, POINTS[3 + j], 1)
        assert solution.values[i, j] == pytest.approx(
            reference.exact(C, *(np.full(n, 1 / n) for n in C.shape))
        )


def test_the_gradient_under_jit(rng):
    probe, direction = rng.normal(size=(3, 3)), np.float32(rng.normal(size=POINTS[1].shape))

    def loss(x):
        return (otx.pairwise([POINTS[0], x, POINTS[2]], masses=MASSES[:3], epsilon=1.0).values * probe).sum()

    def expected(x):
        others = (
            divergence(x, POINTS[k], MASSES[1], MASSES[k]) * (probe[1, k] + probe[k, 1]) for k in (0, 2)
        )
        return sum(others)

    x = np.float64(POINTS[1])
    slope = (expected(x + 1e-5 * direction) - expected(x - 1e-5 * direction)) / 2e-5
    assert_close((jax.jit(jax.grad(loss))(POINTS[1]) * direction).sum(), slope, 0.01)


def test_one_large_cloud_does_not_pad_the_rest():
    sizes = np.r_[np.full(2000, 20), 5000]
    pairs = np.transpose(np.triu_indices(len(sizes), 1))
    assert sorted(set(runner.size_classes(sizes, pairs))) == [32, 5120]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"others": [np.zeros((3, 3))]}, "coordinates"),
        ({"others": []}, "`others` must hold"),
        ({"other_masses": MASSES}, "needs `others`"),
        ({"masses": MASSES[::-1]}, "`masses` has an entry"),
        ({"rho": (1.0, 2.0)}, "`rho` must be one number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        otx.pairwise(POINTS, epsilon=1.0, **options)


def test_a_pair_with_no_plan_is_infeasible_and_leaves_the_others_alone():
    def cost(x, y):
        return jnp.where(abs(x - y).sum() < 5, ((x - y) ** 2).sum(), jnp.inf)

    x = np.linspace(0, 2, 6)[:, None]
    with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
        solution = otx.pairwise([x], [x + 1, x + 10], epsilon=0.01, cost=cost)
    assert solution.status.tolist() == [[otx.Status.CONVERGED, otx.Status.INFEASIBLE]]
    assert solution.values[0, 0] == pytest.approx(1, rel=1e-2)
