"""A pytest plugin that sends each test's result to the parent as it comes."""

import os

from device.children import send
from device.report import ABSENT, PASSED, failure


def pytest_runtest_logreport(report):
    if "PYTEST_XDIST_WORKER" in os.environ or (report.passed and report.when != "call"):
        return
    verdict = PASSED if report.passed else f"{ABSENT}: {report.longreprtext[-200:]}"
    if report.failed:
        print(report.longreprtext)  # now, since the time may be up before pytest's own summary
        errors = [line[1:].strip() for line in report.longreprtext.splitlines() if line.startswith("E ")]
        verdict = failure(" ".join(errors or [report.longreprtext]))
    send(name=report.nodeid, seconds=getattr(report, "duration", 0), verdict=verdict)


pytest_collectreport = pytest_runtest_logreport
