"""Check this machine's device against float64 NumPy, and time each backend: `python -m ot_jax.check`.

The report is Markdown. It names the device and the versions, and nothing else of the machine.
"""

import argparse
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from ot_jax.backends import accelerators
from ot_jax.check import accuracy, closed_forms, processes, timing
from ot_jax.check.accuracy import Row
from ot_jax.core.devices import on_cpu, on_gpu, platform, target


def main(arguments: Sequence[str] | None = None) -> bool:
    """Print the report, and return whether every check passed."""
    parser = argparse.ArgumentParser(prog="python -m ot_jax.check", description=__doc__)
    parser.add_argument("--sizes", "--size", type=int, nargs="+", help="points a side, for the times")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[3, 64])
    parser.add_argument("--costs", nargs="+", choices=accuracy.COSTS, default=accuracy.COSTS)
    parser.add_argument(
        "--interpret", action="store_true", help="check only the kernels, in the interpreter, on any machine"
    )
    parser.add_argument(
        "--processes",
        type=int,
        help="give each check a process, so many at a time. By default that is one a core on a GPU, up to 8, "
        "and elsewhere 0, for none. A TPU admits only one process",
    )
    options = parser.parse_args(arguments)
    if min(*options.dimensions, *(options.sizes or [1])) < 1:
        parser.error("sizes and dimensions must be positive")
    device, workers = target(), options.processes
    if workers is None:
        workers = min(os.cpu_count() or 1, 8) if on_gpu() else 0
    if workers < 0:
        parser.error("processes must not be negative")
    run: processes.Runner = processes.apart if workers else processes.here

    def checked(fn: Callable[..., Row], columns: Sequence[str], case: Row) -> Row:
        try:
            with jax.default_device(device):  # which each thread sets for itself
                return *case, *run(fn, *case)
        except Exception as error:  # a kernel that this device refuses belongs in the report
            return *case, *[""] * (len(columns) - len(case) - 1), accuracy.failure(error)

    def checks(title: str, fn: Callable[..., Row], columns: Sequence[str], cases: list[Any]) -> list[Row]:
        with ThreadPoolExecutor(workers or 1) as pool:
            each = pool.map if workers else map
            return _table(title, columns, each(functools.partial(checked, fn, columns), cases))

    reason = accelerators.obstacle(platform(device), device, np.float32)
    kernels = ["pallas_interpret"] if options.interpret else [] if reason else ["pallas"]
    plain = [] if options.interpret else ["dense", "stream"]
    usual = [150] if options.interpret else [250, 1000, 4000] if on_cpu() else [1000, 4000, 16_000, 64_000]

    print(f"# ot_jax on {device.device_kind}\n")
    print(f"- JAX {jax.__version__}, jaxlib {version('jaxlib')}, NumPy {np.__version__}")
    print(f"- Devices: {jax.device_count()}; compute capability: {accelerators.capability(device) or 'none'}")
    print(f"- Kernels: {reason or type(accelerators.driver(platform(device), np.float32)).__name__}")
    with jax.default_device(device):
        rows = _table("Round-off, in units of the last place", accuracy.FUNCTIONS, accuracy.functions())
        cases = [(name, options.costs[0], d) for name in plain for d in options.dimensions]
        cases += [(name, cost, d) for name in kernels for cost in options.costs for d in options.dimensions]
        cases += [] if options.interpret else [("grid", "sqeuclidean", 2)]
        rows += checks("Solves, against float64 NumPy", accuracy.solve, accuracy.SOLVES, cases)
        if not options.interpret:
            names = [(name,) for name in closed_forms.SOLVERS]
            rows += checks(
                "Other solvers, against closed forms", closed_forms.errors, closed_forms.COLUMNS, names
            )
        times = timing.times(
            run, (plain or ["stream"]) + kernels, options.costs[0], options.dimensions, options.sizes or usual
        )
        rows += _table(timing.TITLE, timing.COLUMNS, times)
    passed = not any(str(row[-1]).startswith("FAILED") for row in rows)
    print("\nEvery check passed." if passed else "\nSome checks FAILED. Use a `backend` whose rows passed.")
    return passed


def _table(title: str, columns: Sequence[str], rows: Iterable[Row]) -> list[Row]:
    """Print each row as it comes, and return them all."""
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
    printed = []
    for row in rows:
        cells = (f"{cell:.2g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
        printed.append(row)
    return printed
