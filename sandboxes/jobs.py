"""Background commands, each on a channel of its own, with only their newest output kept."""

import asyncio
import errno
from contextlib import suppress

from sandboxes import wire
from sandboxes.backend import Box, BoxBroken
from sandboxes.control import Control
from sandboxes.interface import SandboxError
from sandboxes.output import Excerpt
from sandboxes.wire import Wire, escape, frame, new_token, number, quote, say

# Input arrives as escaped lines and ends with an empty one, so a channel needs no half-close.
_RUNNER = rf"""
exec 2>/dev/null
{wire.READ_FRAME} || exit
token=${{request%% *}}
exec 5< <(trap '' PIPE; while IFS= read -r line && [[ $line ]]; do printf %b "$line"; done)
set -m
{{ {say("$token", "$BASHPID")}; eval "${{request#* }}"; }} <&5 5<&- &
set +m
exec 5<&-
wait $!
{say("$token", "$?")}
"""
# The loop holds tasks weakly, and a job's caller need not keep the job.
_followers: set[asyncio.Task[None]] = set()


class BackgroundJob:
    def __init__(self, control: Control, output_limit: int) -> None:
        self.pid = 0
        self._status: int | None = None
        self._control = control
        self._output = Excerpt(0, output_limit)
        self._line: Wire | None = None
        self._stdin_open = False
        self._ended = asyncio.Event()
        self._failure: SandboxError | None = None

    @property
    def output(self) -> str:
        return self._output.tail

    @property
    def exit_code(self) -> int | None:
        if self._failure:
            raise self._failure
        return self._status

    async def start(
        self, box: Box, restore: str, command: str, workdir: str | None, pty: bool
    ) -> None:
        """`restore` is the command that sets the job's directory and variables."""
        launch = f'exec -a bash "$BASH" --norc -c {quote(command)}'
        if pty:
            launch = f"SHELL=$BASH exec script -qefc {quote(command)} /dev/null"
        if workdir:
            launch = f"cd -- {quote(workdir)} && {launch}"
        token = new_token()
        try:
            self._line = line = Wire(await box.connect(_RUNNER))
            async with self._control.clock.timeout(wire.PATIENCE):
                await line.send(frame(f"{token} {restore}; exec 2>&1; {launch}"))
                self.pid = number(await line.report(token))
        except (BoxBroken, TimeoutError):
            if self._line:
                self._line.close()
            self.refuse("the sandbox cannot start a process")
        else:
            self._stdin_open = True
            follower = asyncio.create_task(self._follow(line, token))
            _followers.add(follower)
            follower.add_done_callback(_followers.discard)

    def refuse(self, reason: str) -> None:
        self._output.add(f"[{reason}]".encode())
        self._end(126)

    async def wait(self) -> int:
        await self._ended.wait()
        assert self.exit_code is not None
        return self.exit_code

    async def write(self, data: bytes) -> None:
        if not self._stdin_open:
            raise BrokenPipeError(errno.EPIPE, "The job's standard input is closed")
        if data and not await self._send(escape(data)):
            self._stdin_open = False
            raise BrokenPipeError(errno.EPIPE, "The job does not read its standard input")

    async def close_stdin(self) -> None:
        if self._stdin_open:
            self._stdin_open = False
            await self._send("")

    async def kill(self) -> None:
        if self.exit_code is None:
            await self._control.kill(self.pid)
            with suppress(TimeoutError):  # Lets the last output arrive.
                async with asyncio.timeout(1):
                    await self._ended.wait()
            self._end(wire.KILLED)

    async def _send(self, text: str) -> bool:
        assert self._line
        try:
            async with self._control.clock.timeout(wire.PATIENCE):
                await self._line.send(text.encode() + b"\n")
        except TimeoutError:
            return False
        return True

    async def _follow(self, line: Wire, token: str) -> None:
        try:
            try:
                self._end(number(await line.report(token, self._output.add)))
                await self._send("")
                # What the job left running may go on writing.
                await line.report(token, self._output.add, eager=0)
            except BoxBroken:
                if self._status is None:
                    await self._control.kill(self.pid)
        except SandboxError as error:
            if self._status is None:
                self._failure = error
        finally:
            self._end(wire.KILLED)
            line.close()

    def _end(self, status: int) -> None:
        self._stdin_open = False
        if self._status is None:
            self._output.add(b"", final=True)
            self._status = status
            self._ended.set()
