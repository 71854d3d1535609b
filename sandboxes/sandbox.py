"""Makes a `Sandbox` of any back end's box. Once it is destroyed, every call raises SandboxError."""

import errno
import posixpath
from collections.abc import Sequence

from sandboxes.backend import Box, BoxBroken, Channel
from sandboxes.control import Control
from sandboxes.interface import CommandResult, Job, SandboxError, SandboxSpec, ScriptResult
from sandboxes.jobs import BackgroundJob
from sandboxes.shell import Shell
from sandboxes.wire import encode, quote

COMMAND_LIMIT = 1 << 20


def _objection(*texts: str | None) -> str | None:
    if any("\0" in text for text in texts if text):
        return "a command cannot hold a NUL character"
    if sum(len(text) for text in texts if text) > COMMAND_LIMIT:
        return f"a command cannot be longer than {COMMAND_LIMIT} characters"
    return None


class _TrackedBox(Box):
    """Closes a box's channels with it, so that no caller is left waiting."""

    def __init__(self, box: Box) -> None:
        self.workdir = box.workdir
        self.channels: set[Channel] = set()
        self._box = box
        self._destroyed = False

    def check(self) -> None:
        if self._destroyed:
            raise SandboxError("the sandbox is gone: its lease was released or has expired")

    async def connect(self, script: str) -> Channel:
        self.check()
        try:
            channel = _TrackedChannel(await self._box.connect(script), self)
        except BoxBroken:
            self.check()
            raise
        if self._destroyed:
            channel.close()
        self.check()
        return channel

    async def destroy(self) -> None:
        self._destroyed = True
        for channel in list(self.channels):
            channel.close()
        await self._box.destroy()


class _TrackedChannel:
    def __init__(self, channel: Channel, box: _TrackedBox) -> None:
        self._channel = channel
        self._box = box
        box.channels.add(self)

    async def read(self) -> bytes:
        self._box.check()
        data = await self._channel.read()
        self._box.check()
        return data

    async def write(self, data: bytes) -> None:
        self._box.check()
        await self._channel.write(data)

    def close(self) -> None:
        self._box.channels.discard(self)
        self._channel.close()


class BoxSandbox:
    """See `Sandbox` for what the methods promise."""

    def __init__(self, box: Box) -> None:
        self.snapshot = box.snapshot
        self.workdir = box.workdir
        self._box = _TrackedBox(box)
        self._control = Control(self._box)
        self._shell = Shell(self._box, self._control)

    async def open(self) -> None:
        try:
            await self._control.ping()
            await self._shell.start()
        except (BoxBroken, TimeoutError) as error:
            raise SandboxError("the sandbox started, but bash does not answer in it") from error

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
                data = encode(content) if isinstance(content, str) else content
                await self.write_file(path, data)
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
