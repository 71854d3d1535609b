"""Waits until a service is ready. Every function here blocks, so run it in a thread.

Checks are run from here and not by the engine, which would first wait out their whole interval.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import docker
from docker.errors import APIError

from sandboxes.interface import SandboxError
from sandboxes.stack import HealthCheck

NAMED_PORT_SECONDS, ANY_PORT_SECONDS = 30, 10
_POLL_SECONDS, _RETRY_SECONDS = 0.05, 0.25
_ON_ALL_ADDRESSES = ": 0*:.... [0:]* 0A"  # Unlike the resolver that the engine puts on loopback.


def check_of(image: Mapping[str, Any]) -> HealthCheck | None:
    """The HEALTHCHECK in an image's config."""
    check = image.get("Healthcheck") or {}
    kind, *words = check.get("Test") or ["NONE"]
    if kind == "NONE":
        return None
    timeout, interval = ((check.get(key) or 30e9) / 1e9 for key in ("Timeout", "Interval"))
    patience = check.get("StartPeriod", 0) / 1e9 + (check.get("Retries") or 3) * interval
    return HealthCheck.of(kind, words, timeout, patience)


def listens_on(ports: Sequence[int]) -> HealthCheck:
    """With no ports any will do, and the wait is shorter, since the service may never listen.

    It reads the kernel's tables, because a connection might be one that the service counts.
    """
    patterns = [f":{port:04X} [0:]* 0A" for port in ports] or [_ON_ALL_ADDRESSES]
    tests = (f"grep -qs '{pattern}' /proc/net/tcp /proc/net/tcp6" for pattern in patterns)
    seconds = NAMED_PORT_SECONDS if ports else ANY_PORT_SECONDS
    return HealthCheck(["sh", "-c", " && ".join(tests)], patience=seconds)


@dataclass
class Starting:
    api: docker.APIClient
    service: str
    container: str
    health: HealthCheck | None
    deadline: float
    """By `time.monotonic`."""

    def wait_until(self, condition: str) -> None:
        if condition == "completed_successfully":
            while self._state()["Status"] != "exited":
                self._pause(_POLL_SECONDS)
            if code := self._state()["ExitCode"]:
                self._fail(f"exited with {code}")
        elif condition == "healthy":
            if self.health and not self.passes(self.health):
                self._fail("did not pass its health check")
            self._check_alive()

    def passes(self, check: HealthCheck) -> bool:
        last = time.monotonic() + check.patience
        while check.command and not self._succeeds(check.command, check.timeout):
            self._check_alive()
            if time.monotonic() > last:
                return False
            self._pause(_RETRY_SECONDS)
        return True

    def _succeeds(self, command: Sequence[str], timeout: float) -> bool:
        end = time.monotonic() + timeout
        with suppress(APIError):  # It has stopped, or is between two starts.
            run = self.api.exec_create(self.container, list(command), stdout=False, stderr=False)
            self.api.exec_start(run, detach=True)
            while time.monotonic() < end:
                facts = self.api.exec_inspect(run)
                if not facts["Running"] and facts["ExitCode"] is not None:
                    return facts["ExitCode"] == 0
                self._pause(_POLL_SECONDS)
        return False

    def _check_alive(self) -> None:
        if (state := self._state())["Status"] == "exited":
            self._fail(f"exited with {state['ExitCode']}")

    def _state(self) -> dict[str, Any]:
        return self.api.inspect_container(self.container)["State"]

    def _pause(self, seconds: float) -> None:
        if time.monotonic() > self.deadline:
            self._fail("was not ready when the time for the sandbox's start ran out")
        time.sleep(seconds)

    def _fail(self, problem: str) -> NoReturn:
        log = self.api.logs(self.container, tail=20).decode(errors="replace")[-2000:]
        raise SandboxError(f"the service {self.service} {problem}\n{log}".strip())
