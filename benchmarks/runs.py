"""Times commands by the lines that they add to metrics.jsonl, and lets two of them take turns.

The clock is the harness's own, so all that lies between two lines is counted, on both sides alike.
"""

import json
import math
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from benchmarks.report import Side
from sandboxes.temporary import temporary_folder

SCRIPTED = "engine.plugin=benchmarks.scripted:ScriptedBackend"
POLL_SECONDS, LINE_TIMEOUT, END_SECONDS = 0.01, 1800, 120
ENDLESS = 100_000
"""Steps or groups of a job that the harness ends."""


@dataclass(frozen=True)
class Command:
    label: str
    arguments: Sequence[str]
    """For `python -m`. It is also given `run.dir=FOLDER`."""
    work: Mapping[str, float] = field(default_factory=dict)
    """What each timed line must say, to within 1%, to show that the stated work was done."""
    warm_up: int = 0
    """Lines that are not timed, after the first, which ends the start-up."""
    laps: int = 1
    """Samples in each round."""


def job(name: str, model: Path, *overrides: str) -> list[str]:
    """A `rollout` job on the workload."""
    # Our only checkpoint would be the last, and the baselines write none.
    fixed = ["env=benchmarks.workload_env", f"train.checkpoint_every={ENDLESS}"]
    return ["rollout", name, f"model={model}", *fixed, *overrides]


def random_model(layers: int = 2, hidden: int = 128) -> AbstractContextManager[Path]:
    return written_model("random_model", str(layers), str(hidden))


@contextmanager
def written_model(module: str, *arguments: str) -> Iterator[Path]:
    """Written by another process, which keeps torch and its threads out of this one."""
    with temporary_folder("bench") as folder:
        command = [sys.executable, "-m", f"benchmarks.{module}", folder, *arguments]
        subprocess.run(command, check=True)
        yield Path(folder)


def add_line(folder: Path, metrics: Mapping[str, float]) -> None:
    """How a baseline reports a step."""
    folder.mkdir(exist_ok=True)
    with (folder / "metrics.jsonl").open("a") as file:
        print(json.dumps(metrics), file=file)


class Run:
    def __init__(self, command: Command, scratch: Path) -> None:
        self.command, self.folder = command, scratch / "run"
        self.lines: list[dict[str, Any]] = []
        self._log, self._read_bytes = scratch / "log", 0
        self._lap_started = time.perf_counter()
        with self._log.open("wb") as log:
            arguments = [sys.executable, "-m", *command.arguments, f"run.dir={self.folder}"]
            self._process = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def lap(self, lines: int = 1, timed: bool = True) -> float:
        """Waits for more lines. Returns the seconds that it ran since the last lap ended."""
        for _ in range(lines):
            self.wait_until(self._read_line)
            if timed:
                self._check_work()
        started, self._lap_started = self._lap_started, time.perf_counter()
        return self._lap_started - started

    def wait_until(self, condition: Callable[[], bool], poll: float = POLL_SECONDS) -> None:
        deadline = time.monotonic() + LINE_TIMEOUT
        while True:
            ended = self._process.poll() is not None
            if condition():
                return
            if ended or time.monotonic() > deadline:
                raise self._failure("ended early" if ended else "made no progress")
            time.sleep(poll)

    def processes(self) -> list[psutil.Process]:
        if self._process.poll() is not None:
            return []
        root = psutil.Process(self._process.pid)
        return [root, *root.children(recursive=True)]

    def finish(self) -> None:
        """Waits for a command that ends by itself."""
        if self._process.wait(LINE_TIMEOUT):
            raise self._failure("failed")

    def end(self) -> None:
        processes = self.processes()
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(END_SECONDS)
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    def _read_line(self) -> bool:
        with suppress(FileNotFoundError), (self.folder / "metrics.jsonl").open("rb") as file:
            file.seek(self._read_bytes)
            if (line := file.readline()).endswith(b"\n"):
                self._read_bytes += len(line)
                self.lines.append(json.loads(line))
                return True
        return False

    def _check_work(self) -> None:
        for key, stated in self.command.work.items():
            done = self.lines[-1].get(key, math.nan)
            if not math.isclose(done, stated, rel_tol=0.01):
                raise self._failure(f"did other work than stated: {key} is {done}, not {stated}")

    def _failure(self, what: str) -> SystemExit:
        output = self._log.read_text(errors="replace")[-4000:]
        return SystemExit(f"{output}\n{self.command.label} {what}. Its last output is above.")


@contextmanager
def running(command: Command) -> Iterator[Run]:
    # Or an endless job would outlive the harness.
    on_sigterm = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with temporary_folder("bench") as scratch:
        run = Run(command, Path(scratch))
        try:
            yield run
        finally:
            run.end()
            signal.signal(signal.SIGTERM, on_sigterm)


def alternate_runs(commands: Sequence[Command], rounds: int, lines: int = 1) -> list[Side]:
    """Seconds for each lap of `lines`. Each command is started anew in each round."""
    sides = [Side(command.label) for command in commands]
    for _ in range(rounds):
        for command, side in zip(commands, sides, strict=True):
            with running(command) as run:
                side.start_up.append(run.lap(timed=False))
                run.lap(command.warm_up, timed=False)
                side.samples += [run.lap(lines) for _ in range(command.laps)]
    return sides


def as_rates(sides: Sequence[Side], amount: float) -> list[Side]:
    return [Side(s.label, [amount / lap for lap in s.samples], s.start_up) for s in sides]
