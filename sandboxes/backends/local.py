"""Sandboxes on this machine, in bubblewrap.

They end with the process that owns them, however that dies. Each costs it five file descriptors
and no thread.
"""

import asyncio
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from sandboxes import jail, wire
from sandboxes.archive import Archives
from sandboxes.backend import Backend, Box, BoxBroken, Changes, Channel, Reader
from sandboxes.backends.open_files import raise_open_file_limit
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.jail import Jail

_GRACE_SECONDS = 10


class FifoChannel:
    def __init__(self, stem: str, user: int | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._paths = [f"{stem}.in", f"{stem}.out"]
        self._descriptors: list[int] = []
        self._waiting: set[asyncio.Future[None]] = set()
        self._unsent = bytearray()
        self._writer = asyncio.Lock()
        try:
            # Opened like this, neither FIFO waits for its other end.
            for path, mode in zip(self._paths, (os.O_RDWR, os.O_RDONLY), strict=True):
                os.mkfifo(path, 0o600)
                self._descriptors.append(os.open(path, mode | os.O_NONBLOCK))
                if user is not None:
                    os.fchown(self._descriptors[-1], user, user)
        except OSError as error:
            self.close()
            raise SandboxError(f"could not make a sandbox's pipes: {error}") from error

    async def read(self) -> bytes:
        while self._descriptors:
            if not self._paths:  # Until its writer has come, a FIFO reads as ended.
                with suppress(BlockingIOError):
                    return os.read(self._descriptors[1], 1 << 16)
            await self._ready(writing=False)
            self._unlink()
        return b""

    async def write(self, data: bytes) -> None:
        async with self._writer:
            self._unsent += data
            while self._unsent and self._descriptors:
                try:
                    del self._unsent[: os.write(self._descriptors[0], self._unsent)]
                except BlockingIOError:
                    await self._ready(writing=True)

    def close(self) -> None:
        self._unlink()
        while self._descriptors:
            descriptor = self._descriptors.pop()
            if self._waiting:
                self._loop.remove_reader(descriptor)
                self._loop.remove_writer(descriptor)
            os.close(descriptor)
        for future in self._waiting:
            _wake(future)

    async def _ready(self, writing: bool) -> None:
        loop, descriptor = self._loop, self._descriptors[0 if writing else 1]
        future = loop.create_future()
        self._waiting.add(future)
        (loop.add_writer if writing else loop.add_reader)(descriptor, _wake, future)
        try:
            await future
        finally:
            self._waiting.discard(future)
            if self._descriptors:
                (loop.remove_writer if writing else loop.remove_reader)(descriptor)

    def _unlink(self) -> None:
        while self._paths:
            with suppress(FileNotFoundError):
                os.unlink(self._paths.pop())


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class LocalBox(Box):
    def __init__(
        self, backend: "LocalBackend", recipe: Jail, spec: SandboxSpec, folder: str
    ) -> None:
        """Blocks while the process starts. The sandbox dies with the calling thread."""
        self.workdir = recipe.workdir(spec, folder)
        self.writable = recipe.to_reset(spec)
        self._backend = backend
        self._recipe = recipe
        self._spec = spec
        self._folder = folder
        self._user = jail.NOBODY if recipe.setpriv else None
        command = recipe.command(spec, folder)
        # Unlike a pipe, a socket cannot be held open from inside through /proc.
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        with theirs:
            try:
                os.mkdir(folder)
                os.chmod(folder, 0o711)
                self._process = subprocess.Popen(
                    command,
                    stdin=theirs.fileno(),
                    stdout=theirs.fileno(),
                    stderr=theirs.fileno(),
                    env={},
                    cwd="/",
                    start_new_session=True,
                )
            except OSError:
                self._socket.close()
                _remove_folder(folder)
                raise

    async def wait_until_ready(self) -> None:
        loop, said = asyncio.get_running_loop(), b""
        with suppress(TimeoutError):
            async with asyncio.timeout(wire.PATIENCE):
                while data := await loop.sock_recv(self._socket, 4096):
                    said += data
                    if said.endswith(jail.READY):
                        return
        await self.destroy()
        raise SandboxError(said.decode(errors="replace").strip() or "the sandbox did not start")

    async def connect(self, script: str) -> Channel:
        status = self._process.poll()
        if status is not None:
            if status < 0 and self._backend.config.isolate:  # The policy cannot signal bubblewrap.
                raise SandboxError(f"the sandbox was killed from outside, by signal {-status}")
            raise BoxBroken("the sandbox has stopped")
        pipe = secrets.token_hex(8)
        channel = FifoChannel(f"{self._folder}/{pipe}", self._user)
        request = jail.request(pipe, script)
        with suppress(OSError):  # The socket's buffer is full only if nothing reads it.
            if self._socket.send(request) == len(request):
                return channel
        channel.close()
        raise BoxBroken("the sandbox has stopped")

    async def snapshot(self) -> str | None:
        return await self._backend.save(self)

    async def changes(self, read: Reader, limit: int) -> Changes | None:
        return self._recipe.changes(self._spec) if self._recipe.isolate else None

    async def destroy(self) -> None:
        loop = asyncio.get_running_loop()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        # Ending from inside lets bubblewrap reap the jail, so that no zombie falls to init.
        deadline = loop.time() + _GRACE_SECONDS
        with suppress(OSError):
            async with asyncio.timeout_at(deadline):
                while await loop.sock_recv(self._socket, 4096):
                    await asyncio.sleep(0)
        self._socket.close()
        pause = 0.001
        while self._process.poll() is None:
            if loop.time() > deadline:
                os.killpg(self._process.pid, signal.SIGKILL)
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.1)
        try:
            os.rmdir(self._folder)
        except OSError:
            await asyncio.to_thread(_remove_folder, self._folder)


def _remove_folder(folder: str) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _jails_by_folder(prefix: str) -> dict[str, list[psutil.Process]]:
    """A jail whose owner dies just as it starts can wait for ever, before it has run anything."""
    jails: dict[str, list[psutil.Process]] = {}
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            for word in process.cmdline() if process.name() == "bwrap" else ():
                if word.startswith(prefix):
                    jails.setdefault(word, []).append(process)
    return jails


class LocalBackend(Backend):
    _jail: Jail
    _jails: dict[str, list[psutil.Process]]
    """As of the latest inventory."""

    async def open(self) -> Mapping[str, str]:
        # --die-with-parent follows the thread that spawned, so one thread spawns and stays.
        self._spawner = ThreadPoolExecutor(1, "sandbox-spawner")
        self._archives = Archives(jail.NOT_ITS_OWN, self.config.setup_seconds)
        in_memory = self.config.isolate and os.access("/dev/shm", os.W_OK)
        default = "/dev/shm" if in_memory else tempfile.gettempdir()
        self._root = Path(self.config.local.folder or default).expanduser().absolute()
        try:
            self._root.mkdir(parents=True, exist_ok=True)
            survey = await asyncio.to_thread(
                subprocess.run, ["/bin/bash", "--norc", "-c", jail.SURVEY], capture_output=True
            )
        except OSError as error:
            raise SandboxError(f"local sandboxes cannot start: {error}") from error
        raise_open_file_limit()
        self._jail = await Jail.choose(
            survey.stdout.decode(), self.config.isolate, "this machine", self._attempt
        )
        self._jail = replace(self._jail, reused=self.config.local.reuse)
        if volumes := self.config.local.volumes:
            await self._share(volumes)
        return self._jail.gaps()

    async def _share(self, volumes: Sequence[str]) -> None:
        """Only once the jail is chosen, or a folder that it cannot read would pick a weaker one."""
        if not self.config.isolate:
            raise SandboxError("sandbox.local.volumes needs sandbox.isolate=true")
        mounts = list(self._jail.mounts)
        for volume in volumes:
            source, _, target = volume.removesuffix(":ro").partition(":")
            source = os.path.abspath(os.path.expanduser(source))
            if not (target or source).startswith("/") or ":" in target:
                raise SandboxError(f"sandbox.local.volumes: write {volume} as host:/path/inside")
            mounts += ["--ro-bind", source, target or source]
        self._jail = replace(self._jail, mounts=tuple(mounts))
        self._archives = Archives((*jail.NOT_ITS_OWN, *mounts[2::3]), self.config.setup_seconds)
        try:
            await self._attempt(self._jail)
        except SandboxError as error:
            who = " Root's sandboxes run as the user nobody." if self._jail.setpriv else ""
            raise SandboxError(f"sandbox.local.volumes cannot be shared: {error}.{who}") from error

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        box = await self._start(self._jail, spec)
        if snapshot:
            box.writable = ()  # It is not new, so a reset would have nothing to compare with.
            await self._archives.restore(box, snapshot)
        return box

    async def save(self, box: Box) -> str | None:
        # Without isolation, paths differ from one sandbox to the next.
        return await self._archives.save(box) if self.config.isolate else None

    async def inventory(self) -> Mapping[str, str]:
        folders = await asyncio.to_thread(list, self._root.glob(f"{jail.PREFIX}*"))
        self._jails = await asyncio.to_thread(_jails_by_folder, f"{self._root}/{jail.PREFIX}")
        return {folder: jail.owner_of(folder) for folder in {*map(str, folders), *self._jails}}

    async def remove(self, handle: str) -> None:
        if jail.PREFIX in handle:
            for process in self._jails.pop(handle, ()):
                with suppress(psutil.Error):
                    process.kill()
            await asyncio.to_thread(_remove_folder, handle)
        else:
            await self._archives.discard(handle)

    async def close(self) -> None:
        self._spawner.shutdown(wait=False)

    async def _attempt(self, recipe: Jail) -> None:
        box = await self._start(recipe, self.config.resolve(SandboxSpec()))
        await box.destroy()

    async def _start(self, recipe: Jail, spec: SandboxSpec) -> LocalBox:
        folder = str(self._root / jail.folder_name(self.owner))
        loop = asyncio.get_running_loop()
        try:
            box = await loop.run_in_executor(self._spawner, LocalBox, self, recipe, spec, folder)
        except OSError as error:
            raise SandboxError(f"could not start a sandbox: {error}") from error
        await box.wait_until_ready()
        return box
