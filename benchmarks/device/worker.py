"""One contender at one job: prepare beside the others, wait for its turn, and then take the time alone."""

import json
import math
import os
import pkgutil
import sys
import threading
import time
import traceback

from common import timed

from device.children import send
from device.job import Absent
from device.report import ABSENT, NO_MEMORY, PASSED, SHORT, ours

SLACK = 1.25  # on a goal, since a large problem's error is taken from a sample
RETRIES = 2  # rungs past the pilot's, if the full size needs them
STRIDE, PATIENCE = 3, 10  # rungs taken at once, and the seconds after which a ladder that stalls is left
LONG = 10  # seconds, from which a first call's own costs are small, and a second is too dear


def cheapest(job, contender):
    """The place of the first rung that reaches the goal, or else of the most accurate that was tried."""
    errors, start, last = {}, time.monotonic(), len(contender.rungs) - 1

    def reaches(k):
        if k not in errors:
            errors[k] = error_of(job, contender, contender.run(contender.rungs[k]))
        return errors[k] <= job.goal

    for k in (*range(0, last, STRIDE), last):
        least = min(errors.values(), default=math.inf)
        if reaches(k):
            return next(filter(reaches, range(max(k - STRIDE + 1, 0), k + 1)))
        if time.monotonic() > start + PATIENCE and errors[k] >= 0.9 * least and k > last / 2:
            break
    return min(errors, key=errors.get)


def error_of(job, contender, result):
    error = float(job.error(contender.fetch(result["answer"])))
    return math.inf if math.isnan(error) else error


def measure(job, contender, rungs, name):
    contender.warm()
    tries = []
    for rung in rungs:
        seconds, result = timed(contender.run, rung, budget=1e-9)
        if seconds < LONG:
            seconds, result = timed(contender.run, rung, budget=0.5)
        tries.append((error_of(job, contender, result), seconds, rung, result))
        if accurate := tries[-1][0] <= SLACK * job.goal:
            break
    error, seconds, rung, result = min(tries, key=lambda each: each[0])
    verdict = PASSED if accurate else f"FAILED: {SHORT}" if ours(name) else SHORT
    if not result.get("converged", True):
        verdict = "FAILED: not converged"
    steps = int(result["steps"]) if "steps" in result else None
    error = error if math.isfinite(error) else "not finite"  # which JSON has no number for
    return {"seconds": seconds, "error": error, "steps": steps, "rung": rung, "verdict": verdict}


def listen(turn):
    """The parent gives the turn with a line. If it dies, no worker may go on holding the device."""
    for _ in sys.stdin:
        turn.set()
    os._exit(1)


def work(kind, options, name):
    turn = threading.Event()
    threading.Thread(target=listen, args=(turn,), daemon=True).start()
    job = pkgutil.resolve_name(kind)(**options)
    start = time.perf_counter()
    contender = job.contender(name)
    compiling, first = time.perf_counter() - start, 0
    if len(contender.rungs) > 1:
        pilot = job.pilot()
        small = contender if pilot == job else pilot.contender(name)
        _ = pilot.expected  # before the ladder's clock starts
        first = cheapest(pilot, small)
    _ = job.expected  # now, while nothing is timed
    send(compiling=compiling)
    turn.wait()
    send(**measure(job, contender, contender.rungs[first : first + 1 + RETRIES], name))


def excuse(error, name):
    if isinstance(error, Absent) or (isinstance(error, ModuleNotFoundError) and not ours(name)):
        return ABSENT
    exhausted = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return NO_MEMORY if exhausted and not ours(name) else f"FAILED: {type(error).__name__}"


if __name__ == "__main__":
    kind, options, name = json.loads(sys.argv[1])
    try:
        work(kind, options, name)
    except Exception as error:
        traceback.print_exc()
        send(verdict=f"{excuse(error, name)}: {error}"[:300])
    os._exit(0)  # at once, so that no clean-up runs into another's turn
