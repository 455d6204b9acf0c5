"""One contender at one job: prepare beside the others, wait for its turn, and then take the time alone."""

import json
import math
import os
import pkgutil
import sys
import time
import traceback

from common import timed

from device.children import send
from device.job import Absent
from device.report import ABSENT, NO_MEMORY, PASSED, SHORT, ours

SLACK = 1.25  # on a goal, since a large problem's error is taken from a sample
RETRIES = 2  # rungs past the pilot's, if the full size needs them


def cheapest(job, contender):
    """The place of the first rung that reaches the goal, or else of the most accurate."""
    errors = []
    for rung in contender.rungs:
        errors.append(job.error(contender.fetch(contender.run(rung)["answer"])))
        if errors[-1] <= job.goal:
            break
    return min(range(len(errors)), key=lambda k: (math.isnan(errors[k]), errors[k]))


def measure(job, contender, rungs, name):
    contender.warm()
    for rung in rungs:
        seconds, result = timed(contender.run, rung, budget=0.5)
        error = float(job.error(contender.fetch(result["answer"])))
        if accurate := error <= SLACK * job.goal:
            break
    verdict = PASSED if accurate else f"FAILED: {SHORT}" if ours(name) else SHORT
    if not result.get("converged", True):
        verdict = "FAILED: not converged"
    steps = int(result["steps"]) if "steps" in result else None
    error = error if math.isfinite(error) else str(error)  # which JSON lacks
    return {"seconds": seconds, "error": error, "steps": steps, "rung": rung, "verdict": verdict}


def work(kind, options, name):
    job = pkgutil.resolve_name(kind)(**options)
    start = time.perf_counter()
    contender = job.contender(name)
    compiling, first = time.perf_counter() - start, 0
    if len(contender.rungs) > 1:
        pilot = job.pilot()
        first = cheapest(pilot, contender if pilot == job else pilot.contender(name))
    _ = job.expected  # now, while nothing is timed
    send(compiling=compiling)
    if sys.stdin.readline():  # or the parent is gone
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
