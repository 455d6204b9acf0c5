"""The Mosaic GPU kernels in their interpreter, which needs JAX 0.11.1."""

import math
import re

import jax
import numpy as np
import pytest
import test_pallas
from hardware import pretending
from test_pallas import METRICS, assert_kernels, nearest

pytestmark = [pytest.mark.newer, pytest.mark.usefixtures("cpu")]


@pytest.fixture
def driver():
    from jax.experimental.pallas.mosaic_gpu import InterpretGPUParams

    from ot_jax.pallas.mosaic_gpu import MosaicGPU

    return MosaicGPU(InterpretGPUParams(detect_races=True, uninitialized_memory="nan"))


@pytest.mark.parametrize("metric", METRICS[:3])
def test_each_kernel_matches_numpy_with_no_race(driver, metric, capfd):
    name, product, d = metric
    assert_kernels(driver, name, product, min(d, 70), 67, 67 if product else 131, masked=65)
    assert "RACE" not in capfd.readouterr().out.upper()


def test_a_distance_that_overflows_is_infinite(driver):
    test_pallas.test_a_distance_that_overflows_is_infinite(driver)


@pytest.mark.parametrize("batch", [(65_535,), (65_536,), (2, 70_000), (70_000, 2), (300, 300, 2)])
def test_no_batch_passes_the_end_of_the_grid(driver, batch):
    def run(x):
        return nearest(type(driver)(), x, x)

    for _ in batch:
        run = jax.vmap(run)
    with pretending("H100"):
        program = jax.make_jaxpr(run)(jax.ShapeDtypeStruct((*batch, 5, 2), np.float32))
    grids = [list(map(int, grid.split(","))) for grid in re.findall(r"\bgrid=\(([\d, ]+\d)", str(program))]
    assert grids and all(2**14 < math.prod(grid[:-1]) <= 65_535 for grid in grids)
