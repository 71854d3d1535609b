"""Ends a cluster on this machine when the process that started it dies, however that dies.

Ray's agents outlive their raylet, and `ray start` leaves daemons. A cluster's processes are known
by a variable that they inherit, whoever adopts them. This file is also the watcher's program.
"""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

KILL_SECONDS = 240
KEEP_MARKS = {"SPT_NOENV": "1"}
"""Without it, a process that renames itself overwrites the variables that mark it."""


@contextmanager
def watched(mark: str, value: str, link: Path) -> Iterator[None]:
    """If this process dies in the block, the marked ones are killed and the linked folder goes."""
    command = [sys.executable, "-P", __file__, mark, value, os.readlink(link), str(link)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as watcher:
        try:
            yield
        finally:
            watcher.kill()


def processes_marked(mark: str, value: str) -> list[psutil.Process]:
    """Those that carry the mark, and their descendants, since sandboxes inherit no variables."""
    found: list[psutil.Process] = []
    children: dict[int, list[psutil.Process]] = {}
    for pid in psutil.pids():
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.status() == psutil.STATUS_ZOMBIE or pid == os.getpid():
                continue
            marked = False
            with suppress(psutil.AccessDenied):
                marked = process.environ().get(mark) == value
            (found if marked else children.setdefault(process.ppid(), [])).append(process)
    for process in found:
        found.extend(children.pop(process.pid, []))
    return found


def kill_marked(mark: str, value: str) -> None:
    deadline = time.monotonic() + KILL_SECONDS
    # Again until none is left, because one may fork between the listing and the signal.
    while processes := processes_marked(mark, value):
        if time.monotonic() > deadline:
            raise TimeoutError(f"these processes outlived SIGKILL: {processes}")
        # All stop before any dies, so that none can report another's death.
        for number, process in itertools.product((signal.SIGSTOP, signal.SIGKILL), processes):
            with suppress(psutil.Error):
                process.send_signal(number)
        time.sleep(0.05)


def _watch(mark: str, value: str, folder: str, link: str) -> None:
    sys.stdin.read()
    kill_marked(mark, value)
    shutil.rmtree(folder, ignore_errors=True)
    Path(link).unlink(missing_ok=True)


if __name__ == "__main__":
    _watch(*sys.argv[1:])
