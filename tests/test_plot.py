"""The figures show the numbers that they were given."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ot_jax as otx

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def solution():
    yield otx.transport_1d([2.0, 0.0, 1.0], [0.5, 3.0], history=True)
    pyplot.close("all")


def test_a_plan_and_its_matching(solution):
    assert np.array_equal(otx.plot.plan(solution).images[0].get_array(), solution.plan.dense())
    ax = otx.plot.matching(solution.plan, lines=2)
    lines, first, _ = ax.collections
    assert sorted(segment[:, 0].tolist() for segment in lines.get_segments()) == [[0, 0.5], [2, 3]]
    assert first.get_offsets()[:, 0].tolist() == [2, 0, 1]
    ax.figure.canvas.draw()


def test_convergence_shows_the_bounds(solution):
    errors, values = otx.plot.convergence(solution).figure.axes
    assert errors.lines[0].get_ydata().tolist() == [solution.error]
    assert [line.get_ydata()[-1] for line in values.lines] == [solution.upper_bound, solution.lower_bound]


def test_a_table_of_barycenters():
    axes = otx.plot.barycenters([np.eye(3), np.ones(4), np.ones((2, 2))], titles="abc", columns=2)
    assert axes.shape == (2, 2) and axes[1, 0].get_title() == "c"
    assert np.array_equal(axes[0, 0].images[0].get_array(), np.eye(3))
    with pytest.raises(ValueError, match="`measures`"):
        otx.plot.barycenters([np.ones((2, 2, 2))])
