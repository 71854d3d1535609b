"""Makes a `Sandbox` of any back end's box. Once it is destroyed, every call raises SandboxError."""

import asyncio
import errno
import logging
import posixpath
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from sandboxes import changed_files, reset
from sandboxes.backend import Box, BoxBroken, Channel
from sandboxes.control import Control
from sandboxes.interface import (
    BadState,
    CommandResult,
    Job,
    SandboxError,
    SandboxSpec,
    ScriptResult,
)
from sandboxes.jobs import BackgroundJob
from sandboxes.shell import Shell
from sandboxes.state import Header, Unsavable
from sandboxes.tracked import TrackedBox
from sandboxes.wire import PATIENCE, READ_FRAME, encode, frame, quote

logger = logging.getLogger(__name__)

COMMAND_LIMIT = 1 << 20
SAVE_SECONDS = 60
_EXIT_SECONDS = 0.02
_PIECE = 4 << 20


def _objection(*texts: str | None) -> str | None:
    if any("\0" in text for text in texts if text):
        return "a command cannot hold a NUL character"
    if sum(len(text) for text in texts if text) > COMMAND_LIMIT:
        return f"a command cannot be longer than {COMMAND_LIMIT} characters"
    return None


class BoxSandbox:
    """See `Sandbox` for what the methods promise."""

    def __init__(self, box: Box, origin: str | None) -> None:
        """`origin` is equal for boxes that start with the same files, and None if none is saved."""
        self._origin = origin
        self._changes = box.changes
        self._pinned = box.pinned
        self._pinned_contents = b""
        self.snapshot = box.snapshot
        self.workdir = box.workdir
        self.clock = box.clock
        self._untracked, self._box = box, TrackedBox(box)
        self._as_new: reset.Fingerprint | None = None
        self._resets = 0
        self._control = Control(self._box)
        self._shell = Shell(self._box, self._control)

    async def open(self) -> None:
        try:
            await self._control.ping()
            await self._shell.start()
            self._pinned_contents = await self._read_pinned()
            if self._untracked.writable:
                self._as_new = await self._fingerprint()
                if not self._as_new:
                    reset.warn_of_no_fingerprint()
        except (BoxBroken, TimeoutError) as error:
            raise SandboxError("the sandbox started, but bash does not answer in it") from error

    @property
    def is_reusable(self) -> bool:
        return self._as_new is not None and self._resets < reset.MOST_RESETS

    async def reuse(self) -> "BoxSandbox | None":
        """Ends this sandbox, and resets its box for a new one. After None, call `destroy`."""
        assert self._as_new
        heir = BoxSandbox(self._untracked, self._origin)
        heir._as_new, heir._resets = self._as_new, self._resets + 1
        heir._pinned_contents = self._pinned_contents
        # Each spares a `docker exec`, which costs more than all the rest.
        for line in *self._control.hand_over(heir._control), *self._shell.hand_over(heir._shell):
            heir._box.adopt(line.channel)
        self._box.close()
        with suppress(BoxBroken, SandboxError, TimeoutError):
            async with asyncio.timeout(reset.SECONDS):
                await reset.clear(heir._control, self._as_new, heir._shell.supervisor)
                await heir._shell.start()
                if await heir._fingerprint() == self._as_new:
                    return heir
        heir._box.close()
        return None

    async def _fingerprint(self) -> reset.Fingerprint | None:
        async with self.clock.timeout(PATIENCE):
            folders = self._untracked.writable
            return await reset.fingerprint(self._control, folders, self._shell.supervisor)

    async def is_well(self) -> bool:
        try:
            await self._control.ping()
        except (BoxBroken, SandboxError):
            return False
        return True

    async def prepare(self, spec: SandboxSpec, timeout: float) -> None:
        """Puts a task's files in place and runs its set-up. No failure here is the policy's."""
        try:
            for path, content in spec.files.items():
                # In pieces, or each of a group's sandboxes would hold its own copy of a large text.
                for start in range(0, len(content) or 1, _PIECE):
                    piece = content[start : start + _PIECE]
                    data = encode(piece) if isinstance(piece, str) else piece
                    await self.write_file(path, data, append=start > 0)
        except OSError as error:
            raise SandboxError(f"the task's files could not be written: {error}") from error
        if spec.setup:
            command = f"(eval {quote(spec.setup)})"
            result = await self.run(command, timeout=timeout, output_limit=2000)
            if result.exit_code:
                raise SandboxError(
                    f"the task's set-up exited with {result.exit_code}: {result.output}"
                )

    async def left_processes(self) -> bool:
        """Whether anything that started during the latest command may still be running."""
        try:
            table = await self._control.processes()
        except BoxBroken:
            return True
        return any(process.born > self._shell.began for process in table)

    async def save(self, max_bytes: int, notes: Mapping[str, Any]) -> bytes | None:
        try:
            async with self.clock.timeout(SAVE_SECONDS):
                return await self._save(max_bytes, notes)
        except (Unsavable, BoxBroken, TimeoutError) as reason:
            logger.debug("A sandbox was not saved: %r", reason)
            return None

    async def restore(self, header: Header, archive: memoryview, timeout: float) -> None:
        """Makes a new sandbox what a saved one was."""
        try:
            async with self.clock.timeout(timeout):
                await changed_files.unpack(self._control, header, archive)
        except (BoxBroken, TimeoutError) as error:
            raise BadState(f"the saved files could not be unpacked: {error!r}") from error
        if not await self._shell.become(header.shell):
            raise BadState("the saved shell could not be restored")

    async def _save(self, max_bytes: int, notes: Mapping[str, Any]) -> bytes:
        self._box.check()
        if (origin := self._origin) is None:
            raise Unsavable("the back end cannot")
        if not await self._is_at_rest():
            await asyncio.sleep(_EXIT_SECONDS)  # What served a finished job may be on its way out.
            if not await self._is_at_rest():
                raise Unsavable("a process is running")
        shell = await self._shell.describe()
        if await self._read_pinned() != self._pinned_contents:
            raise Unsavable(f"one of {self._pinned} has changed")
        changes = await self._changes(self._control.output, max_bytes)
        if changes is None:
            raise Unsavable("the back end cannot tell what has changed")
        header = Header(origin, shell, list(changes.deleted), notes)
        return await changed_files.pack(self._control, changes, header, max_bytes)

    async def _is_at_rest(self) -> bool:
        """Whether the sandbox's own shells are running, and nothing else."""
        shells = await self._shell.pids()
        running = {process.pid for process in await self._control.processes()}
        return running - self._control.idle_pids - {1} == shells

    async def _read_pinned(self) -> bytes:
        if not self._pinned:
            return b""
        read = """text=; IFS= read -r -d '' -n 16384 text <"$path"; printf '%s\\0' "$text" """
        paths = " ".join(map(quote, self._pinned))
        async with self.clock.timeout(PATIENCE):
            return await self._control.output(f"for path in {paths}; do {read}; done", 1 << 16)

    async def destroy(self) -> None:
        await self._box.destroy()

    async def run(
        self,
        command: str,
        *,
        timeout: float,
        workdir: str | None = None,
        output_limit: int = 50_000,
    ) -> CommandResult:
        if objection := _objection(command, workdir):
            return CommandResult(f"[{objection}]", 126)
        return await self._shell.run(command, timeout, workdir, output_limit)

    async def start_job(
        self,
        command: str,
        *,
        workdir: str | None = None,
        pty: bool = False,
        output_limit: int = 200_000,
    ) -> Job:
        job = BackgroundJob(self._control, output_limit)
        if objection := _objection(command, workdir):
            job.refuse(objection)
        else:
            await job.start(self._box, self._shell.restore(), command, workdir, pty)
        return job

    async def open_channel(self, command: str) -> Channel:
        if objection := _objection(command):
            raise OSError(errno.EINVAL, objection)
        try:
            channel = await self._box.connect(f'{READ_FRAME} && eval "$request"')
        except BoxBroken as error:
            raise OSError(errno.EAGAIN, "the sandbox cannot start a process") from error
        launch = f'exec -a bash "$BASH" --norc -c {quote(command)}'
        await channel.write(frame(f"exec 2>/dev/null; cd {quote(self.workdir)}; {launch}"))
        return channel

    async def run_script(
        self, script: str, args: Sequence[str] = (), *, timeout: float, output_limit: int = 1 << 24
    ) -> ScriptResult:
        if objection := _objection(script, *args):
            return ScriptResult(b"", objection, 126)
        enter = self._shell.enter()
        return await self._control.run_script(enter, script, args, timeout, output_limit)

    async def read_file(self, path: str, *, offset: int = 0, size: int) -> bytes:
        if offset < 0 or size < 0:
            raise OSError(errno.EINVAL, "The offset and the size cannot be negative", path)
        return await self._control.read(self._absolute(path), offset, size)

    async def write_file(self, path: str, data: bytes, *, append: bool = False) -> bool:
        return await self._control.write(self._absolute(path), data, append)

    def _absolute(self, path: str) -> str:
        if not path:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
        if len(path) > 4096:
            raise OSError(errno.ENAMETOOLONG, "File name too long", path[:100])
        return posixpath.join(self._shell.cwd, path)
