"""Prove and time the package on a GPU, from a checkout and with no network. docs/gpu.md has the method.

Each part ends within its time. Results are added to the output folder as they come. The exit status is 1
if anything failed, or if anything but a peer ran out of time.
"""

import argparse
import asyncio
import math
import os
import re
import signal
import sys
import time
from pathlib import Path

from device import children, plan, schedule
from device.report import Report


def parse(arguments):
    names = list(plan.parts(rehearsal=True, workers=1))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all, in this order: {', '.join(names)}")
    parser.add_argument("--rehearse", action="store_true", help="on the CPU, at tiny sizes")
    parser.add_argument("--only", default="", help="a regular expression for the jobs, as --list names them")
    parser.add_argument("--against", default="", help="one for the contenders. A job's first always runs")
    parser.add_argument("--list", action="store_true", help="name the jobs, and run none")
    parser.add_argument("--seconds", type=float, default=450, help="for each part")
    parser.add_argument("--total", type=float, default=math.inf, help="seconds for all the parts together")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count(), 16), help="that compile at once")
    parser.add_argument("--output", type=Path, default=children.ROOT / "output" / "gpu")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.parts) - set(names):
        parser.error(f"no part is named {', '.join(sorted(unknown))}. There are {', '.join(names)}")
    if options.workers < 1 or not (options.seconds > 0 and options.total > 0):
        parser.error("--workers, --seconds and --total must be positive")
    if options.output.is_file():
        parser.error("--output must be a folder")
    try:
        only, against = re.compile(options.only), re.compile(options.against)
    except re.error as error:
        parser.error(f"--only or --against is no regular expression: {error}")
    every = plan.parts(options.rehearse, options.workers)
    chosen = {
        part: [narrowed(job, against) for job in every[part] if only.search(job.name)]
        for part in options.parts or names
    }
    if not any(chosen.values()):
        parser.error("--only matches no job of these parts. See --list")
    return options, {part: jobs for part, jobs in chosen.items() if jobs}


def narrowed(job, against):
    if isinstance(job, plan.Command):
        return job
    return job._replace(contenders=[job.contenders[0], *filter(against.search, job.contenders[1:])])


def main(arguments=None):
    options, parts = parse(arguments)
    if options.list:
        print(*(f"{part}: {job.name}" for part, jobs in parts.items() for job in jobs), sep="\n")
        return True
    deadline = time.monotonic() + options.total
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job starts without
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with Report(options.output) as report, children.environment(options.rehearse) as environment:
        platform, description = children.probe(environment)
        if platform != "gpu" and environment.get("JAX_PLATFORMS") != "cpu":
            sys.exit(
                f"JAX finds no GPU: {description} Pass --rehearse, or set JAX_PLATFORMS=cpu for full sizes."
            )
        report.begin(description, options.rehearse)
        try:
            for part, jobs in parts.items():
                seconds = min(options.seconds, deadline - time.monotonic())
                asyncio.run(schedule.run(part, jobs, report, environment, options.workers, seconds))
        except KeyboardInterrupt:
            report.record(job="the run", verdict="FAILED: interrupted")
        return report.end()


if __name__ == "__main__":
    sys.exit(not main())
