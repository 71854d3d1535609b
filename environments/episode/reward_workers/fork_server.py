"""The process that forks reward workers, and outlives none of them.

It is forked once from the parent, and has a single thread, so its own forks are safe and cost the
parent's event loop nothing. Each worker leads a process group, which is killed when the worker
ends or the parent does.
"""

import asyncio
import ctypes
import importlib
import itertools
import os
import pickle
import select
import signal
import socket
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

_PR_SET_PDEATHSIG = 1
_MESSAGE_BYTES = 2**17
_MODULES_IN_A_MESSAGE = 500
_prctl = ctypes.CDLL(None).prctl


@dataclass(eq=False)
class Child:
    socket: socket.socket
    pid: asyncio.Future[int | None]
    """The process id, or None if the fork failed."""
    ending: asyncio.Future[str]
    """How it ended, as in "was killed by SIGSEGV"."""

    def kill(self) -> None:
        """One that is still to be forked ends when it finds its socket closed."""
        if self.pid.done() and not self.ending.done() and (pid := self.pid.result()):
            _kill_group(pid)


class ForkServer:
    """Controls the fork server from the parent process."""

    def __init__(
        self, prepare: Callable[[int], None], work: Callable[[socket.socket], None]
    ) -> None:
        """`prepare` runs once in the server, given its socket, and `work` in each worker."""
        self._loop = asyncio.get_running_loop()
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._children: dict[int, Child] = {}
        self._numbers = itertools.count()
        self._imported: set[str] = set()
        self.closed = False
        parent = os.getpid()

        def serve() -> None:
            os.setsid()  # Ctrl-C is for the parent to handle.
            prepare(theirs.fileno())
            _serve(theirs, parent, work)

        with theirs:
            self._pid = _fork(serve)
        self._loop.add_reader(self._control, self._read)

    def fork(self) -> Child:
        ours, theirs = socket.socketpair()
        number = next(self._numbers)
        with theirs:
            socket.send_fds(self._control, [pickle.dumps(number)], [theirs.fileno()])
        child = Child(ours, self._loop.create_future(), self._loop.create_future())
        self._children[number] = child
        return child

    def preload(self, modules: list[str]) -> None:
        """Workers that are forked from now on share these, and need not import them."""
        new = [module for module in modules if module not in self._imported]
        self._imported.update(new)
        for start in range(0, len(new), _MODULES_IN_A_MESSAGE):
            with suppress(OSError):
                message = pickle.dumps(new[start : start + _MODULES_IN_A_MESSAGE])
                self._control.send(message, socket.MSG_DONTWAIT)

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        for number, child in list(self._children.items()):
            child.kill()
            self._ended(number, "ended with the process that forks reward workers")
        self._loop.remove_reader(self._control)
        self._control.close()
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)

    def _read(self) -> None:
        try:
            message = self._control.recv(_MESSAGE_BYTES)
        except OSError:
            message = b""
        if not message:
            return self.close()
        number, news = pickle.loads(message)
        if isinstance(news, int):
            self._children[number].pid.set_result(news)
        else:
            self._ended(number, news)

    def _ended(self, number: int, how: str) -> None:
        child = self._children.pop(number)
        if not child.pid.done():
            child.pid.set_result(None)
        child.ending.set_result(how)


def _fork(main: Callable[[], None]) -> int:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()  # Python warns of the parent's threads, which Inheritance deals with.
    return pid or _run_and_exit(main)


def _run_and_exit(main: Callable[[], None]) -> NoReturn:
    """Never returns into the parent's code, nor runs its exit hooks."""
    try:
        main()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _serve(control: socket.socket, parent: int, work: Callable[[socket.socket], None]) -> None:
    numbers: dict[int, int] = {}
    server = os.getpid()
    woken, wake = socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)

    def start(fd: int) -> None:
        os.setpgid(0, 0)
        _prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for own in (control, woken, wake):
            own.close()
        os.set_inheritable(fd, False)
        if os.getppid() == server:
            work(socket.socket(fileno=fd))

    def tell(number: int, news: int | str) -> None:
        control.send(pickle.dumps((number, news)))

    poller = select.poll()
    poller.register(control, select.POLLIN)
    poller.register(woken, select.POLLIN)
    try:
        # Another fork of the parent may hold the control socket open after the parent's death.
        while os.getppid() == parent:
            ready = dict(poller.poll(1000))
            if woken.fileno() in ready:
                woken.recv(_MESSAGE_BYTES)
            while numbers and (ended := _reap()):
                if ended[0] in numbers:
                    tell(numbers.pop(ended[0]), ended[1])
            if control.fileno() not in ready:
                continue
            message, fds, *_ = socket.recv_fds(control, _MESSAGE_BYTES, 1)
            if not message:
                return
            if not fds:
                _import(pickle.loads(message))
                continue
            news: int | str
            try:
                news = pid = _fork(lambda fd=fds[0]: start(fd))  # type: ignore[misc]
                numbers[pid] = pickle.loads(message)
                with suppress(OSError):
                    os.setpgid(pid, pid)  # Here too, so that no kill can come before it.
            except OSError as error:
                news = f"could not be started: {error.strerror}. Lower env.reward_processes"
            os.close(fds[0])
            tell(pickle.loads(message), news)
    except ConnectionError:
        return
    finally:
        for pid in numbers:
            _kill_group(pid)


def _reap() -> tuple[int, str] | None:
    # Left a zombie until its group is killed, so that no other process can have taken the id.
    ended = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    if ended is None:
        return None
    _kill_group(ended.si_pid)
    code = os.waitstatus_to_exitcode(os.waitpid(ended.si_pid, 0)[1])
    if code >= 0:
        return ended.si_pid, f"exited with status {code}"
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    guess = ", perhaps for want of memory" if name == "SIGKILL" else ""
    return ended.si_pid, f"was killed by {name}{guess}"


def _import(modules: list[str]) -> None:
    for module in modules:
        with suppress(Exception, SystemExit), warnings.catch_warnings(action="ignore"):
            importlib.import_module(module)


def _kill_group(pid: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)
