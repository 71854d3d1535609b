"""The OpenEnv servers that a process opens sessions on: one at a URL, or several that it starts."""

import json
import os
import select
import subprocess
import sys
import threading
import weakref
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from environments.data.text_files import InputError
from sandboxes.temporary import short_path, temporary_folder

START_SECONDS = 300
LOG_TAIL_CHARS = 1500
QUIET = {
    "ENABLE_WEB_INTERFACE": "false",
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "GRADIO_ANALYTICS_ENABLED": "False",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}


@dataclass(frozen=True)
class Address:
    url: str
    socket: str | None = None


class LocalServer:
    """It ends with this process, however that ends."""

    def __init__(self, target: str) -> None:
        stack = ExitStack()
        self.close = weakref.finalize(self, stack.close)
        folder = stack.enter_context(temporary_folder("openenv"))
        socket = str(stack.enter_context(short_path(folder)) / "socket")
        self.address = Address("http://localhost", socket)
        log, program = Path(folder, "log"), Path(__file__).with_name("openenv_server.py")
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", program, target, socket],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stack.enter_context(log.open("w")),
            env=QUIET | dict(os.environ),
            start_new_session=True,
        )
        stack.callback(process.communicate)
        stack.callback(process.kill)
        assert process.stdout
        has_spoken = select.select([process.stdout], [], [], START_SECONDS)[0]
        if not (has_spoken and process.stdout.readline()):
            said = log.read_text(errors="replace")[-LOG_TAIL_CHARS:].strip()
            self.close()
            late = "" if has_spoken else f" in {START_SECONDS} s"
            raise InputError(
                f"the server of openenv:{target} did not start{late}. Add what it lacks to "
                f"run.requirements, or run it elsewhere and give its URL. It wrote:\n{said}"
            )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None


class Servers:
    """Many environments take one session at a time, so several servers run. Thread-safe."""

    def __init__(self, target: str, most: int) -> None:
        self._target, self._most = target, most
        self._local: list[LocalServer] = []
        self._starting = threading.Lock()

    def addresses(self) -> list[Address]:
        if is_url(self._target):
            return [Address(self._target.rstrip("/"))]
        return [server.address for server in self._local if server.is_alive]

    def grow(self, full: list[Address]) -> None:
        """Starts a server if the `full` ones are all that there are, and none is starting."""
        if is_url(self._target) or not self._starting.acquire(blocking=False):
            return
        try:
            self._local = [server for server in self._local if server.is_alive]
            if self.addresses() == full and len(full) < self._most:
                self._local.append(LocalServer(self._target))
        finally:
            self._starting.release()

    def check(self) -> None:
        """Raises InputError unless the server starts, or answers at its URL."""
        if not is_url(self._target):
            LocalServer(self._target).close()
            return
        direct = build_opener(ProxyHandler({}))
        try:
            with direct.open(f"{self.addresses()[0].url}/schema", timeout=START_SECONDS) as answer:
                json.load(answer)["action"]
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"no OpenEnv server answers at {self._target}: {reason}") from error

    def close(self) -> None:
        for server in self._local:
            server.close()


def is_url(target: str) -> bool:
    return target.startswith(("http://", "https://"))
