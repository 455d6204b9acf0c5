"""A GPU's assignment of a stored problem that fits one warpgroup's registers: a single kernel."""

from collections.abc import Callable

import jax.numpy as jnp

from ot_jax.backends import accelerators
from ot_jax.backends.dispatch import dispatch
from ot_jax.core.arrays import Columns, Rows
from ot_jax.core.devices import target
from ot_jax.solvers.exact import forests
from ot_jax.solvers.exact.matching import Market, Matching
from ot_jax.solvers.exact.tree import indices

MOST_COLUMNS = 2048


def suits(market: Market) -> bool:
    backend = market.backend
    return (
        backend.may_store and backend.costs.shape[1] <= MOST_COLUMNS and accelerators.has_mosaic_gpu(target())
    )


def augment(market: Market, f: Rows, g: Columns) -> Matching:
    """From feasible potentials. A row that can reach no free column stays free. A step scans one row."""

    def choose(platform: str, partitioned: bool) -> Callable[..., Matching]:
        return by_kernel if platform == "cuda" and not partitioned else forests.augment

    return dispatch(choose, forests.augment, market, f, g)


def by_kernel(market: Market, f: Rows, g: Columns) -> Matching:
    from ot_jax.pallas.augmenting import shortest_paths  # Pallas is slow to import

    n, prices = len(f), jnp.where(market.columns, -g, jnp.inf)
    owner, f, prices, steps = shortest_paths(market.map(lambda C, _: C), market.rows, f, prices)
    match = jnp.full(n, -1, jnp.int32).at[jnp.where(owner < 0, n, owner)].set(indices(len(g)), mode="drop")
    return Matching(match, f, jnp.where(market.columns, -prices, 0), steps)
