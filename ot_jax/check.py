"""Check the Pallas kernels against XLA on this machine's device, and time both: `python -m ot_jax.check`."""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

import ot_jax as otx

ACCURACY = 2e-3


def _sinkhorn(cloud: otx.PointCloud, epsilon: jax.Array) -> jax.Array:
    return otx.sinkhorn(
        cloud, epsilon=epsilon, tol=0, max_steps=20, method=otx.Sinkhorn(anderson=0, anneal=False)
    ).value


def _transport(cloud: otx.PointCloud, epsilon: jax.Array) -> jax.Array:
    return otx.transport(cloud, tol=0, max_steps=20, method=otx.Extragradient(parameters="tuned")).value


TASKS: dict[str, Callable[..., Any]] = {
    "20 Sinkhorn steps and a gradient": lambda *inputs: jax.grad(_sinkhorn)(*inputs).x,
    "20 extragradient steps": _transport,
}


def _timed(task: Callable[..., Any], *inputs: Any) -> tuple[jax.Array, float]:
    compiled = jax.jit(task)
    jax.block_until_ready(compiled(*inputs))
    start = time.perf_counter()
    return jax.block_until_ready(compiled(*inputs)), time.perf_counter() - start


def main(arguments: Sequence[str] | None = None) -> bool:
    """Print a table, and return whether all the results agree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size", type=int, help="points a side: 16,000 on a device, and 150 in the interpreter"
    )
    parser.add_argument("--dimensions", type=int, nargs="+", default=[3, 64])
    parser.add_argument("--costs", nargs="+", default=["sqeuclidean", "euclidean", "l1", "cosine"])
    parser.add_argument(
        "--interpret", action="store_true", help="use the interpreter, whose times mean nothing"
    )
    options = parser.parse_args(arguments)
    backend, n = (
        "pallas_interpret" if options.interpret else "pallas",
        options.size or (150 if options.interpret else 16_000),
    )
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, {n} points a side, backend={backend!r}\n")
    print("| cost | d | task | difference | kernels (s) | XLA (s) |\n" + "| --- " * 6 + "|")
    agreed = True
    for d in options.dimensions:
        x, y = jax.random.normal(jax.random.key(0), (2, n, d))
        for cost in options.costs:
            clouds = [otx.PointCloud(x, y[7:] + 0.5, cost=cost, backend=name) for name in (backend, "stream")]
            for name, task in TASKS.items():
                (ours, fast), (plain, slow) = (
                    _timed(task, cloud, 0.05 * clouds[1].mean_cost()) for cloud in clouds
                )
                difference = float(jnp.abs(ours - plain).max() / jnp.abs(plain).max())
                agreed &= difference <= ACCURACY
                print(f"| {cost} | {d} | {name} | {difference:.1e} | {fast:.3g} | {slow:.3g} |", flush=True)
    print("\nAll agree." if agreed else '\nSome differ. Use backend="stream" on this device.')
    return agreed


if __name__ == "__main__":
    try:
        raise SystemExit(not main())
    except ValueError as error:
        raise SystemExit(f"{error} Here that is --interpret.") from error
