"""Run a part within its time: compile side by side, and time one thing at a time."""

import asyncio
import contextlib
import functools
import json
import re
import time

from device.children import Child
from device.plan import Command
from device.report import LATE, PASSED, failure


async def run(part, jobs, report, environment, workers, seconds):
    start = time.monotonic()
    report.section(part, timed=not isinstance(jobs[0], Command))
    if isinstance(jobs[0], Command):
        for k, job in enumerate(jobs):
            await command(job, report, environment, share(start + seconds, len(jobs) - k))
    else:
        groups = waves(jobs, max(2 * workers, 6))
        for k, wave in enumerate(groups):
            deadline = time.monotonic() + share(start + seconds, len(groups) - k)
            await race(wave, report, environment, workers, deadline)
    report.text(f"\n{part} took {time.monotonic() - start:.0f} s.")


def share(deadline, left):
    """Twice an even share of the time that remains, so that one slow job does not cost all the others."""
    return max(deadline - time.monotonic(), 0) * 2 / (left + 1)


def waves(jobs, size):
    """The contenders, in groups that are small enough to wait in memory together."""
    entries = [(job, name) for job in jobs for name in job.contenders]
    return [entries[k : k + size] for k in range(0, len(entries), size)]


async def command(job, report, environment, seconds):
    start, lines = time.monotonic(), []

    def log(line):
        lines.append(line)
        report.log(job.name, line, echo=job.expected and report.quote)

    async with Child(job.arguments, environment, log) as child:
        try:
            async with asyncio.timeout(seconds):
                while message := await child.receive():
                    report.check(**message)
            verdict = failure(child.death()) if child.process.returncode else PASSED
        except TimeoutError:
            verdict = LATE
    if verdict == PASSED and not re.search(job.expected, "\n".join(lines)):
        verdict = f"FAILED: its output lacks {job.expected}"
    report.check(job.name, time.monotonic() - start, verdict)


async def race(wave, report, environment, workers, deadline):
    slots, compiled_by = asyncio.Semaphore(workers), deadline - max(deadline - time.monotonic(), 0) / 3

    async def answer(child, seconds, late):
        try:
            return await asyncio.wait_for(child.receive(), seconds) or {"verdict": failure(child.death())}
        except TimeoutError:
            await child.kill()
            return {"verdict": f"{LATE}: {late}"}

    async def prepare(stack, job, name):
        async with slots:
            if time.monotonic() >= compiled_by:
                return None, {"verdict": f"{LATE}: not reached"}
            arguments = "-m", "device.worker", json.dumps([job.kind, job.options, name])
            log = functools.partial(report.log, f"{job.name}, {name}")
            child = await stack.enter_async_context(Child(arguments, environment, log))
            return child, await answer(child, compiled_by - time.monotonic(), "still preparing")

    async with contextlib.AsyncExitStack() as stack:
        prepared = await asyncio.gather(*(prepare(stack, *entry) for entry in wave))
        left = sum("verdict" not in result for _, result in prepared)
        for (job, name), (child, result) in zip(wave, prepared, strict=True):
            if "verdict" not in result:
                child.process.stdin.write(b"go\n")
                seconds, left = share(deadline, left), left - 1
                result |= await answer(child, seconds, f"stopped after {seconds:.0f} s")
                await child.kill()  # which frees the device's memory for the next
            report.timing(job, name, result)
