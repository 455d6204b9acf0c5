"""A progress bar driven from compiled code. Under vmap it follows the worst batch element."""

import functools
from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from ot_jax.core.batching import batch_max

# By label: a bar object in the trace would force a new compilation for every call.
_bars: dict[str, Any] = {}


def _show(label: str, total: int, unit: str, steps: Array, error: Array) -> None:
    from tqdm.auto import tqdm

    if steps == 1 or label not in _bars:
        _close(label, steps)
        _bars[label] = tqdm(desc=label, total=total, unit=unit)
    bar = _bars[label]
    bar.set_postfix_str(f"error={float(error):.2e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if steps == total:
        _close(label, steps)


def _close(label: str, steps: Array) -> None:
    if (bar := _bars.pop(label, None)) is not None:
        bar.total = bar.n
        bar.close()


def show(label: str, total: int, steps: Array, error: Array, unit: str = "step") -> None:
    worst = batch_max(lax.stop_gradient(error))
    jax.debug.callback(functools.partial(_show, label, total, unit), batch_max(steps), worst)


def close(label: str, steps: Array) -> None:
    # `steps` makes the callback wait for the loop.
    jax.debug.callback(functools.partial(_close, label), batch_max(steps))
