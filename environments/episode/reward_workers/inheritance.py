"""Makes a forked copy of a running process safe to use.

A fork has the parent's memory and descriptors, but only one of its threads. The copy must never
speak on the parent's connections, wait for its threads, or clean up what the parent still uses.
"""

import asyncio
import faulthandler
import fcntl
import gc
import io
import logging
import os
import queue
import signal
import socket
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from environments.models.manager import Models
from environments.models.openai_chat import OpenAIChat

MODEL_CLIENTS = (Models, OpenAIChat)
_WRITERS = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
_SOUGHT = (*MODEL_CLIENTS, *_WRITERS, ThreadPoolExecutor, logging.StreamHandler)
_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)


class Inheritance:
    """The objects that need care, found in the parent just before it forks."""

    def __init__(self, env: Any) -> None:
        self.by_id: dict[int, Any] = {id(env): env, id(type(env)): type(env)}
        """What pickle could not find by name, or must not copy."""
        self._found: list[Any] = []
        objects = gc.get_objects()
        kinds = set(map(type, objects))
        code = {kind for kind in kinds if issubclass(kind, type | FunctionType)}
        sought = {kind for kind in kinds if any(base in _SOUGHT for base in kind.__mro__)}
        for value in objects:
            if type(value) in sought:
                self._found.append(value)
            elif type(value) in code and _has_no_import_name(value):
                self.by_id[id(value)] = value
        self.clients = self._all(MODEL_CLIENTS)
        self.by_id |= {id(client): client for client in self.clients}
        self._files = [file for file in self._all(_WRITERS) if _is_regular(file)]
        self.flush()  # Or every copy would write what is in the buffers again.

    def flush(self) -> None:
        """Flushes inherited files, since a worker is killed and would never flush them."""
        for file in (*self._files, sys.stdout, sys.stderr):
            with suppress(OSError, ValueError, AttributeError):
                file.flush()

    def release(self) -> None:
        """In the parent, whose files must close when their owners drop them."""
        self._found, self._files = [], []

    def take_over(self, keep: int) -> None:
        """Runs in the forked process. `keep` is the one socket that stays open."""
        gc.freeze()  # A collection would run the parent's finalizers, and copy every page.
        asyncio._set_running_loop(None)
        signal.set_wakeup_fd(-1)
        faulthandler.disable()
        for number in (*_CRASHES, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        _cut_connections(keep)
        self._renew_console()
        faulthandler.enable(2, all_threads=False)
        for executor in self._all(ThreadPoolExecutor):  # Each would wait for its lost threads.
            executor._threads, executor._work_queue = set(), queue.SimpleQueue()
            executor._idle_semaphore = threading.Semaphore(0)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)  # So would OpenMP.

    def _renew_console(self) -> None:
        """Another thread may have held its lock, and wandb and notebooks send it elsewhere."""
        self._console = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = (
            open(fd, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
            for fd in (1, 2)
        )
        for handler in self._all(logging.StreamHandler):
            for old, new in zip(self._console, (sys.stdout, sys.stderr), strict=True):
                if vars(handler).get("stream") is old:
                    handler.stream = new

    def _all(self, kinds: Any) -> list[Any]:
        return [value for value in self._found if issubclass(type(value), kinds)]


def _has_no_import_name(code: Any) -> bool:
    with suppress(Exception):  # A metaclass may do anything.
        return "<" in code.__qualname__ or code.__module__ == "__main__"
    return False


def _is_regular(file: Any) -> bool:
    with suppress(OSError, ValueError):
        return file.writable() and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    return False


def _cut_connections(keep: int) -> None:
    """Sockets and pipes look closed by their peers, so that clients connect anew.

    Their numbers stay taken, since the objects that own them may still close them.
    """
    dead, peer = socket.socketpair()
    peer.close()
    with dead, open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
        for fd in map(int, os.listdir("/proc/self/fd")):
            with suppress(OSError):
                mode = os.fstat(fd).st_mode
                is_file = stat.S_ISREG(mode) or stat.S_ISDIR(mode) or stat.S_ISCHR(mode)
                is_poller = os.readlink(f"/proc/self/fd/{fd}").startswith("anon_inode:")
                if fd > 2 and fd not in (keep, dead.fileno()) and (is_poller or not is_file):
                    os.dup2(dead.fileno(), fd, inheritable=False)
                elif stat.S_ISREG(mode) and "FLOCK" in Path(f"/proc/self/fdinfo/{fd}").read_text():
                    _reopen(fd)


def _reopen(fd: int) -> None:
    """Without the parent's lock on the file, which must end the moment that the parent does."""
    fresh = os.open(f"/proc/self/fd/{fd}", fcntl.fcntl(fd, fcntl.F_GETFL))
    os.lseek(fresh, os.lseek(fd, 0, os.SEEK_CUR), os.SEEK_SET)
    os.dup2(fresh, fd, inheritable=False)
    os.close(fresh)
