"""A program that stands in for `python ARGUMENTS`, and has a fork server run them if one will.

It lives as long as the fork, passes SIGTERM and SIGINT on, and ends as the fork did. If it is
killed, so is the fork. It imports only the standard library, so that it starts at once.
"""

import json
import os
import resource
import signal
import socket
import sys
from contextlib import suppress

COMMAND = (sys.executable, "-I", "-S", __file__)
FOLDER_VARIABLE = "ROLLOUT_FORK_FOLDER"
SERVER_VARIABLE = "ROLLOUT_FORK_SERVER"
"""The name of the server's socket in that folder."""
MOST_DESCRIPTORS = 64
OOM_SCORE = "/proc/self/oom_score_adj"
_CONTEXT = "--serialized-runtime-env-context="


def main(arguments: list[str]) -> None:
    if os.path.basename(arguments[0]) == "setup_worker.py":
        arguments = _without_rays_setup(arguments)
    if SERVER_VARIABLE in os.environ and (fork := _ask_for_fork(arguments)):
        _end_as(*fork)
    os.execv(sys.executable, [sys.executable, *arguments])


def _without_rays_setup(arguments: list[str]) -> list[str]:
    """That script imports all of Ray only to set variables, unless the runtime env holds more."""
    given = (each.removeprefix(_CONTEXT) for each in arguments if each.startswith(_CONTEXT))
    context = json.loads(next(given, "") or "{}")
    variables = context.pop("env_vars", {})
    is_this_python = context.pop("py_executable", sys.executable) == sys.executable
    expands = any("$" in value for value in variables.values())
    if any(context.values()) or expands or not is_this_python:
        os.execv(sys.executable, [sys.executable, *arguments])
    os.environ.update(variables)
    return [each for each in arguments[1:] if not each.startswith((_CONTEXT, "--language="))]


def _ask_for_fork(arguments: list[str]) -> tuple[socket.socket, int] | None:
    """Waits while the server imports. Returns the connection and the fork's process id."""
    with suppress(OSError, KeyError, ValueError):  # No such server, or it ended or declined.
        descriptors = open_descriptors()
        with open(OOM_SCORE) as file:
            oom_score = file.read()
        request = {
            "arguments": arguments,
            "variables": dict(os.environ),
            "descriptors": descriptors,
            "folder": os.getcwd(),
            "file_limit": resource.getrlimit(resource.RLIMIT_NOFILE),
            "blocked_signals": list(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
            "niceness": os.nice(0),
            "oom_score": oom_score,
        }
        server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        server.connect(os.path.join(os.environ[FOLDER_VARIABLE], os.environ[SERVER_VARIABLE]))
        socket.send_fds(server, [json.dumps(request).encode()], descriptors)
        return server, int(server.recv(32))
    return None


def open_descriptors() -> list[int]:
    listed = os.listdir("/proc/self/fd")  # The listing's own is closed by now.
    return [int(name) for name in listed if os.path.lexists(f"/proc/self/fd/{name}")]


def _end_as(server: socket.socket, pid: int) -> None:
    def pass_on(number: int, _: object) -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, pass_on)
    # The fork holds the connection too, so without its server this still waits for its end.
    code = int(server.recv(32) or 1)
    if code < 0:
        with suppress(OSError):  # SIGKILL has no handler.
            signal.signal(-code, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.kill(os.getpid(), -code)
    sys.exit(code)


if __name__ == "__main__":
    main(sys.argv[1:])
