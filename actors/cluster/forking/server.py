"""A fork server: it imports once, and then forks a process for each launcher that connects.

It has one thread, so its forks are safe. Each leads a process group, which is killed when the fork
or its launcher ends, or when the server gets SIGTERM. If the server dies, its forks go on.
"""

import atexit
import fcntl
import gc
import json
import os
import pkgutil
import re
import resource
import runpy
import secrets
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from actors.cluster.forking.launcher import MOST_DESCRIPTORS, OOM_SCORE, open_descriptors

SECRET_VARIABLE = "ROLLOUT_FORK_SECRET"
"""A sandbox that could reach the socket must not get a process outside."""
READ_BY_IMPORTS = re.compile(
    r"PYTHON(?!BREAKPOINT)|(HOME|TMPDIR)$"
    r"|(LD|XDG|MALLOC|GLIBC|CUDA|OMP|MKL|OPENBLAS|HF|TRANSFORMERS|TORCHDYNAMO)_"
)
"""Variables that would come too late in a fork."""
REQUEST_BYTES = 2**18
Request = dict[str, Any]
Variables = dict[str, str]


def main(descriptor: str, preload: str, *arguments: str) -> None:
    """Calls the `module:function` that imports. If that fails, the launchers start anew."""
    listener = socket.socket(fileno=int(descriptor))
    listener.set_inheritable(False)
    started_with = dict(os.environ)
    gc.disable()  # Collections would take a fifth of the time, and find next to nothing.
    also_read = pkgutil.resolve_name(preload)(*arguments) or {}
    # This moves everything to the oldest generation, which a fork seldom walks. Left frozen, it
    # would be hidden from `gc.get_objects`, by which reward workers find the threads' executors.
    gc.freeze()
    gc.unfreeze()
    gc.enable()
    os.waitpid(os.fork() or os._exit(0), 0)  # OpenBLAS ends its threads at the first fork.
    if len(os.listdir("/proc/self/task")) > 1:
        sys.exit("An import started a thread, so no fork is safe.")
    Server(listener, started_with, os.environ | also_read).serve()
    atexit._run_exitfuncs()
    os._exit(0)  # Taking the modules apart would add seconds to the end of every command.


class Server:
    def __init__(
        self, listener: socket.socket, started_with: Variables, imported_with: Variables
    ) -> None:
        self._listener = listener
        self._started_with, self._imported_with = started_with, imported_with
        self._held_by_imports = set(open_descriptors()) - {0, 1, 2, listener.fileno()}
        self._forks: dict[socket.socket, int | None] = {}
        self._signals, self._signalled = socket.socketpair()

    def serve(self) -> None:
        self._signalled.setblocking(False)
        signal.set_wakeup_fd(self._signalled.fileno())
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        while True:
            ready = select.select([self._signals, self._listener, *self._forks], [], [])[0][0]
            if ready is self._listener:
                self._forks[ready.accept()[0]] = None
            elif ready is not self._signals:
                self._hear(ready)
            elif signal.SIGTERM in ready.recv(4096):
                break
            else:
                self._reap()
        for launcher in list(self._forks):
            self._drop(launcher)

    def _hear(self, launcher: socket.socket) -> None:
        """A launcher sends one request, so anything else means that it has ended."""
        descriptors: list[int] = []
        try:
            text, descriptors, _, _ = socket.recv_fds(launcher, REQUEST_BYTES, MOST_DESCRIPTORS)
            if not self._can_serve(request := json.loads(text), descriptors):
                return self._drop(launcher)
            if not (pid := os.fork()):
                self._become(request, descriptors, launcher)
            self._forks[launcher] = pid
            os.setpgid(pid, pid)  # On both sides, since either may run first.
            launcher.send(b"%d" % pid)
        except (OSError, ValueError, LookupError, TypeError):
            self._drop(launcher)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _can_serve(self, request: Request, descriptors: list[int]) -> bool:
        variables, numbers = request["variables"], request["descriptors"]
        if not secrets.compare_digest(variables[SECRET_VARIABLE], os.environ[SECRET_VARIABLE]):
            return False
        late = [
            name
            for name, value in self._changed(variables).items()
            if READ_BY_IMPORTS.match(name) and value != self._imported_with.get(name, "")
        ]
        if late:
            print(f"Declined, since these differ: {', '.join(late)}", flush=True)
        fit = len(numbers) == len(descriptors) and self._held_by_imports.isdisjoint(numbers)
        return fit and not late

    def _changed(self, variables: Variables) -> Variables:
        """An empty one counts as unset, which is how Ray clears LD_PRELOAD."""
        own = self._started_with
        return {k: v for k, v in variables.items() if k not in own or v not in ("", own[k])}

    def _reap(self) -> None:
        for launcher, pid in list(self._forks.items()):
            if pid and (ended := os.waitpid(pid, os.WNOHANG))[0]:
                with suppress(OSError):
                    launcher.send(b"%d" % os.waitstatus_to_exitcode(ended[1]))
                self._drop(launcher)

    def _drop(self, launcher: socket.socket) -> None:
        if pid := self._forks.pop(launcher):
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)
        launcher.close()

    def _become(
        self, request: Request, descriptors: list[int], launcher: socket.socket
    ) -> NoReturn:
        """In the fork. It skips exit handlers, which would remove the files of the imports."""
        code = 1
        try:
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGCHLD, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            os.environ.update(self._changed(request["variables"]))
            _take_on(request)
            floor = max(request["descriptors"], default=2) + 1
            _moved(launcher.detach(), floor)
            for own in (self._listener, self._signals, self._signalled, *self._forks):
                own.close()
            moved = [_moved(descriptor, floor) for descriptor in descriptors]
            for number, descriptor in zip(request["descriptors"], moved, strict=True):
                os.dup2(descriptor, number)
                os.close(descriptor)
            code = _run(request["arguments"])
        except BaseException:
            traceback.print_exc()
        finally:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(code)


def _moved(descriptor: int, floor: int) -> int:
    moved = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, floor)
    os.close(descriptor)
    return moved


def _take_on(request: Request) -> None:
    """What a new Python would have inherited from the launcher."""
    os.chdir(request["folder"])
    resource.setrlimit(resource.RLIMIT_NOFILE, request["file_limit"])
    signal.pthread_sigmask(signal.SIG_SETMASK, request["blocked_signals"])
    os.nice(max(0, request["niceness"] - os.nice(0)))
    with suppress(OSError):
        Path(OOM_SCORE).write_text(request["oom_score"])
    if numpy_random := sys.modules.get("numpy.random"):  # Python reseeds only its own.
        numpy_random.seed()


def _run(arguments: list[str]) -> int:
    """Takes `[FLAG ...] SCRIPT ...` or `[FLAG ...] -c CODE ...`. The flags are the server's own."""
    while arguments[0].startswith("-") and arguments[0] != "-c":
        del arguments[: 2 if arguments[0] == "-X" else 1]
    sys.argv = arguments
    try:
        if arguments[0] == "-c":
            exec(arguments.pop(1), {"__name__": "__main__"})
        else:
            runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        if isinstance(stop.code, int | None):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    return 0
