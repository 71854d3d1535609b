"""Runs tests, a file to a process, so that none holds GPU memory or a fault against the next."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import psutil

from deploy.gpu_check.plugin import tail

PYTEST = [sys.executable, "-m", "pytest", "-p", "deploy.gpu_check.plugin", "--rootdir=."]
# The long form of a traceback would show the values of arguments.
OPTIONS = ["-q", "--tb=short", "--color=no", "-p", "no:cacheprovider"]
POLL_SECONDS, START_SECONDS, STOP_SECONDS = 0.1, 180, 10


@dataclass(frozen=True)
class Result:
    test: str
    status: str
    """passed, failed, skipped or not run."""
    why: str = ""
    seconds: float = 0
    details: str = ""


def collect(files: Sequence[str], marker: str) -> list[Result]:
    """Returns the tests as not run, and any file that does not import as failed."""
    arguments = ["--collect-only", "--continue-on-collection-errors", "-m", marker, *files]
    return list(_pytest(arguments, "collection", START_SECONDS))


def run(tests: Sequence[str], seconds: float, seconds_each: float) -> Iterator[Result]:
    """Runs the first case of every test, and then further cases until `seconds` have passed."""
    deadline = time.monotonic() + seconds
    firsts = [next(cases) for _, cases in groupby(tests, lambda test: test.partition("[")[0])]
    for batch in firsts, [test for test in tests if test not in firsts]:
        for _, cases in groupby(batch, lambda test: test.partition("::")[0]):
            left = list(cases)
            while left and (batch is firsts or time.monotonic() < deadline):
                head = left[0]
                for result in _pytest(["-m", "", *left], head, seconds_each):
                    left = [test for test in left if test != result.test]
                    yield result
                    if batch is not firsts and time.monotonic() > deadline:
                        break
                if head in left:
                    yield Result(left.pop(0), "failed", "pytest could not collect it again")


def _pytest(arguments: list[str], first: str, seconds_each: float) -> Iterator[Result]:
    """If the process crashes or hangs, the test that it was in fails, or else `first`."""
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "events"), Path(folder, "log")
        path.touch()
        with log.open("w") as output, path.open() as events:
            command = [*PYTEST, *OPTIONS, f"--events={path}", *arguments]
            process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
            running, since, limit = first, time.monotonic(), float(START_SECONDS)
            children: set[psutil.Process] = set()
            try:
                while True:
                    code = process.poll()
                    for result in (Result(**json.loads(line)) for line in events.readlines()):
                        running, since = result.test, time.monotonic()
                        limit = seconds_each if result.status == "running" else START_SECONDS
                        if result.status != "running":
                            running = ""
                            yield result
                    if code is not None or time.monotonic() - since > limit:
                        break
                    with suppress(psutil.Error):
                        children.update(process.children(recursive=True))
                    time.sleep(POLL_SECONDS)
            finally:
                _stop([process, *children])
        if running:
            why = f"pytest ended with code {code}" if code is not None else f"hung for {limit:g} s"
            details = tail(log.read_text(errors="replace"))
            yield Result(running, "failed", why, time.monotonic() - since, details)


def _stop(processes: list[psutil.Process]) -> None:
    """A test's Ray or vLLM may outlive it, and keep a GPU. psutil knows a reused process id."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes[:1], STOP_SECONDS)
