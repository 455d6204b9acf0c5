"""What a job and a contender are, and the variants of ours that every job admits."""

import contextlib
import dataclasses
import fcntl
import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from hardware import pretending
from numpy.lib.stride_tricks import sliding_window_view

from ot_jax.backends import accelerators
from ot_jax.core.devices import platform
from ot_jax.iteration import loop

THRESHOLDS = tuple(float(f"{0.5 * 0.7**k:.2g}") for k in range(26))
BACKENDS = ("dense", "stream", "multiscale", "pallas")


class Absent(Exception):
    """This machine cannot run the contender."""


class Contender(NamedTuple):
    """`run(rung)` gives a dict with the "answer", and perhaps "converged" and "steps"."""

    run: Callable
    rungs: Sequence = (None,)  # tolerances or numbers of steps, from the cheapest to the most accurate
    warm: Callable = lambda: None  # called in its turn, before the clock starts
    fetch: Callable = jax.device_get  # brings an answer to NumPy


@dataclasses.dataclass(frozen=True)
class Job:
    """A subclass has a `goal` for `error(answer)`, and a method for each library, which makes a Contender.

    A contender's name is its library's, and then its settings, as in "OTT-JAX, momentum, TF32".
    """

    def contender(self, name):
        library, *settings = name.split(", ")
        return getattr(self, library.lower().replace("-", "_"))(*settings)

    def pilot(self):
        """The job on which a peer's rung is found."""
        return self

    def reference(self):
        """What `error` needs and is slow to compute."""
        return 0

    @functools.cached_property
    def expected(self):
        """The reference. The first worker to ask computes it for all."""
        path = Path(os.environ["GPU_SCRATCH"], hashlib.sha256(repr(self).encode()).hexdigest() + ".npy")
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                np.save(path.with_suffix(".part.npy"), self.reference())
                path.with_suffix(".part.npy").rename(path)
        return np.load(path)


def backend(settings):
    chosen, device = next((name for name in settings if name in BACKENDS), "auto"), jax.devices()[0]
    if chosen == "pallas" and device.platform == "cpu":
        return "pallas_interpret"
    if chosen == "pallas" and (reason := accelerators.obstacle(platform(device), device, np.float32)):
        raise Absent(reason)
    return chosen


def program(fn, arrays, settings=(), rungs=(None,)):
    """The contender that runs `fn(*arrays, rung)`, compiled, with the arrays already on its device."""
    device = jax.devices("cpu" if "on the host" in settings else None)[0]
    burst = next((int(name.split()[-1]) for name in settings if name.startswith("bursts of")), loop.BURST)
    arrays = jax.device_put(arrays, device)
    # The rungs too, so that no call waits for a transfer.
    placed = {rung: jax.device_put(rung, device) for rung in rungs}
    rehearsed = "GPU_REHEARSAL" in os.environ and "on the host" not in settings
    forms = pretending("H100") if rehearsed else contextlib.nullcontext()
    with forms, jax.default_device(device), mock.patch.object(loop, "BURST", burst):
        executable = jax.jit(fn).lower(*arrays, placed[rungs[0]]).compile()
    return Contender(lambda rung: executable(*arrays, placed[rung]), rungs)


def outcome(answer, solution):
    return {"answer": answer, "converged": solution.converged, "steps": solution.steps}


def batched(fn, batch):
    """`fn(x, y, rung)` over a batch of x and y, with one verdict. A batch of 0 is a single problem."""

    def run(x, y, rung):
        result = jax.vmap(fn, (0, 0, None))(x, y, rung)
        return result | {
            k: pick(result[k]) for k, pick in (("converged", np.all), ("steps", np.max)) if k in result
        }

    return run if batch else fn


def photographs(n, d, batch=0):
    """Colours of two photographs if d is 3, and else their square patches of d pixels.

    The noise, of one grey level, parts equal points.
    """
    from skimage import data

    rng, shape, side = np.random.default_rng(0), (batch, n) if batch else (n,), round(d**0.5)
    clouds = []
    for image in (data.astronaut(), data.coffee()):
        pool = image[:, :, None] if d == 3 else sliding_window_view(image, (side, side), (0, 1))
        points = pool[tuple(rng.integers(size, size=shape) for size in pool.shape[:3])].reshape(*shape, d)
        clouds.append((points + rng.random(points.shape, np.float32)) / 256)
    return clouds
