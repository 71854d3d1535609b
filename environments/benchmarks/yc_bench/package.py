"""Reaches the yc-bench package, which needs Python 3.12 and so has a virtual environment."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from environments.data.text_files import InputError
from sandboxes.extras import install_command
from sandboxes.interface import SandboxError

ANSWER_SECONDS = 120


def venv() -> Path:
    cache_folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    usual = cache_folder / "rollout-cluster" / "yc-bench"
    has_extra = Path(sys.prefix, "bin", "yc-bench").exists()
    chosen = os.environ.get("YC_BENCH_VENV") or (sys.prefix if has_extra else usual)
    return Path(chosen).expanduser().absolute()


class Package:
    """One worker process, started on first use and again after it dies."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._turn = threading.Lock()
        self._worker: subprocess.Popen[str] | None = None

    def describe(self) -> dict[str, Any]:
        try:
            return self.ask()
        except SandboxError as error:
            raise InputError(str(error)) from error

    def ask(self, **request: Any) -> dict[str, Any]:
        with self._turn:
            worker = self._worker = self._worker or self._start()
            assert worker.stdin and worker.stdout
            watchdog = threading.Timer(ANSWER_SECONDS, worker.kill)
            watchdog.start()
            with suppress(BrokenPipeError):
                print(json.dumps(request), file=worker.stdin, flush=True)
            answer = worker.stdout.readline()
            watchdog.cancel()
            if answer.endswith("\n"):
                return json.loads(answer)
            self._worker = None
            with suppress(BrokenPipeError), worker:
                worker.kill()
            raise SandboxError(f"yc-bench, in {self._folder}, died or did not answer")

    def _start(self) -> "subprocess.Popen[str]":
        if not (self._folder / "bin" / "yc-bench").exists():
            raise SandboxError(
                f"yc-bench is not installed in {self._folder}. Run `scripts/install-yc-bench`, or "
                f"`python3.12 -m venv {self._folder} && {self._folder}/bin/pip install "
                "yc-bench==0.1.0`. YC_BENCH_VENV names another place. On Python 3.12 or newer, "
                f"the extra will do: {install_command('yc-bench')}"
            )
        command = [f"{self._folder}/bin/python", "-I", str(Path(__file__).with_name("worker.py"))]
        pipe, no_boxes = subprocess.PIPE, {"TYPER_USE_RICH": "0"}
        try:
            # Its own session, so that Ctrl-C reaches only the process that owns it.
            return subprocess.Popen(
                command, stdin=pipe, stdout=pipe, env=no_boxes, text=True, start_new_session=True
            )
        except OSError as error:
            raise SandboxError(f"{error}. Run `scripts/install-yc-bench`") from error


_package = cache(Package)


def package() -> Package:
    return _package(venv())
