"""The policy's long-lived shell.

Every command ends in a result. When a command ends the shell or outlasts its timeout, the next
one gets a new shell with the same directory and exported variables.
"""

import asyncio
import re
from contextlib import suppress

from sandboxes import shell_state, wire
from sandboxes.backend import Box, BoxBroken
from sandboxes.control import Control
from sandboxes.interface import TIMED_OUT, CommandResult, SandboxError
from sandboxes.output import Excerpt, Prefix
from sandboxes.processes import NEVER, Moment, parse_moment
from sandboxes.state import Unsavable
from sandboxes.wire import Wire, new_token, number, quote, say

# Starts a shell on request and reports its end, which the channel cannot do while a background
# process holds it open. Lines that a dead shell left unread are skipped.
_SUPERVISOR = rf"""
exec 2>/dev/null
while read -r word token; do
  [[ $word == start ]] || continue
  set -m
  bash --norc 39>&1 >/dev/null <&0 &
  set +m
  wait $!
  {say("$token", '"exit $?"')}
done
"""
# Background output can land between the lines of `export -p`, and must never be run.
_EXPORT = re.compile(
    rb"""declare -[a-z]*x \w+=(?:"(?:[^"\\]|\\.)*+"|\$'(?:[^'\\]|\\.)*+')\n""", re.S
)
_EXPORTS_LIMIT = 1 << 18
_ANSWER_LIMIT = 1 << 20
# This error corrupts the heap of bash 5.2, which would then crash in some later command.
_UNCLOSED_SUBSTITUTION = "unexpected EOF while looking for matching `)'\n"


class Shell:
    def __init__(self, box: Box, control: Control) -> None:
        self.cwd = box.workdir
        self.began: Moment = (0, 0)
        """When the latest command began."""
        self._box = box
        self._control = control
        self._inherited = ""
        self._first_exports = b""
        self.supervisor = 0
        """The pid of the process that starts each shell."""
        self._exports: bytes | None = None
        self._line: Wire | None = None
        self._pid: int | None = None
        self._token = ""
        self._turn = asyncio.Lock()
        self._stopping: asyncio.Task[None] | None = None

    def enter(self) -> str:
        """The command that takes another shell to this one's directory, or the nearest thing."""
        home = quote(self._box.workdir)
        return f"cd {quote(self.cwd)} || {{ mkdir -p {home}; cd {home}; }} || cd /"

    def restore(self) -> str:
        """The command that gives another shell this one's directory and exported variables."""
        if self._exports is None:
            return self.enter()
        exports = b"".join(_EXPORT.findall(self._exports)).replace(b"\0", b"")
        return f"{self.enter()}; unset {self._inherited}; eval {quote(exports)}"

    async def start(self) -> None:
        self._line = self._line or Wire(await self._box.connect(_SUPERVISOR))
        self._token = new_token()
        greeting = say(self._token, '"$$ $PPID"')
        lines = f"\nstart {self._token}\nexport -p >&39; {self.restore()}; {greeting} >&39\n"
        inherited = Prefix(_EXPORTS_LIMIT)
        async with self._box.clock.timeout(wire.PATIENCE):
            await self._line.send(lines.encode())
            pid, _, parent = (await self._line.report(self._token, inherited.add)).partition(b" ")
        self._pid, self.supervisor = number(pid), number(parent)
        if not self._inherited:
            self._first_exports = bytes(inherited.data)
            self._inherited = b" ".join(
                re.findall(rb"(?m)^declare -x (\w+)=", inherited.data)
            ).decode()

    def hand_over(self, heir: "Shell") -> list[Wire]:
        """Gives its line, if idle, to the box's next sandbox, and returns what it gave."""
        if not self._line or self._turn.locked() or (self._stopping and not self._stopping.done()):
            return []
        heir._line, heir.supervisor, self._line = self._line, self.supervisor, None
        # What the old shell left unread on the line must not pass for exports.
        heir._inherited, heir._first_exports = self._inherited, self._first_exports
        return [heir._line]

    async def run(
        self, command: str, timeout: float, workdir: str | None, limit: int
    ) -> CommandResult:
        async with self._turn:
            if self._stopping:
                await asyncio.shield(self._stopping)
            try:
                return await self._run(command, timeout, workdir, limit)
            except asyncio.CancelledError:
                self._stopping = asyncio.create_task(self._abandon())
                raise

    async def pids(self) -> set[int]:
        """Those of the shell, which is started if a command has ended it, and its supervisor."""
        async with self._turn:
            if self._stopping:
                await asyncio.shield(self._stopping)
            if self._pid is None:
                try:
                    await self.start()
                except BaseException:
                    self._stopping = asyncio.create_task(self._abandon())
                    raise
            assert self._pid
            return {self._pid, self.supervisor}

    async def describe(self) -> str:
        """The script that makes a new shell like this one, which must be running."""
        token = new_token()  # If this call is cancelled, the next command skips its answers.
        end = f"{say(token, '$?')} >&39"
        lines = "".join(rf"\builtin {ask} >&39; {end}; " for ask in shell_state.QUESTIONS)
        # Descriptors that `exec` opened by number or by name, and a directory that was removed.
        held = " || ".join(f"-e /proc/$$/fd/{fd}" for fd in range(3, 16))
        lines += f"[[ . -ef ${{PWD-}} && ! ({held}) ]]; {end}\n"
        answers = [Prefix(_ANSWER_LIMIT) for _ in shell_state.QUESTIONS]
        async with self._turn, self._box.clock.timeout(wire.PATIENCE):
            if not (self._line and self._pid):
                raise Unsavable("the shell has gone")
            await self._line.send(f"{end}; {lines}".encode())
            await self._line.report(token)
            for answer in answers:
                await self._line.report(token, answer.add)
            if await self._line.report(token) != b"0":
                raise Unsavable("the shell holds a file open, or its directory has gone")
        if any(answer.truncated for answer in answers):
            raise Unsavable("the shell's variables or functions are over 1 MiB")
        inherited = shell_state.declarations(self._first_exports)
        return shell_state.script([bytes(answer.data) for answer in answers], inherited)

    async def become(self, script: str) -> bool:
        """Runs what another shell's `describe` gave, and says whether this one lived."""
        await self.run(script, wire.PATIENCE, None, 0)
        return self._pid is not None

    async def _run(
        self, command: str, timeout: float, workdir: str | None, limit: int
    ) -> CommandResult:
        head = limit * 2 // 5
        output = Excerpt(head, limit - head)
        try:
            line = await self._begin(command, workdir)
            async with self._box.clock.timeout(timeout):
                word = await line.report(self._token, output.add)
            kind, _, rest = word.partition(b" ")
            status = number(rest)
            text = output.finish()
            corrupted = text.endswith(_UNCLOSED_SUBSTITUTION)
            if kind == b"done":
                await self._remember(line, trusted=not corrupted)
            else:
                self._pid = None
            if self._pid and corrupted:
                pid, self._pid = self._pid, None
                await self._control.kill(pid, NEVER)
            return CommandResult(text, status)
        except TimeoutError:
            status, notice = TIMED_OUT, f"command timed out after {timeout:g} s"
            await self._interrupt()
        except BoxBroken as error:
            status, notice = wire.KILLED, str(error)
            await self._disconnect()
            with suppress(BoxBroken):  # Raises SandboxError if the fault is not the policy's.
                await self._control.ping()
        text = output.finish()
        gap = "\n" if text and not text.endswith("\n") else ""
        return CommandResult(f"{text}{gap}[{notice}]", status)

    async def _begin(self, command: str, workdir: str | None) -> Wire:
        """Sends the command, again to a new shell if the old one turns out to have gone."""
        for _ in range(2):
            try:
                if self._pid is None:
                    await self.start()
                assert self._line
                async with self._box.clock.timeout(wire.PATIENCE):
                    await self._line.send(self._lines(command, workdir).encode())
                    word = await self._line.report(self._token)
                if word.startswith(b"begin "):
                    self.began = parse_moment(word.removeprefix(b"begin "))
                    return self._line
            except (BoxBroken, TimeoutError):
                pass
            await self._disconnect()
        raise BoxBroken("the sandbox cannot start a shell")

    def _lines(self, command: str, workdir: str | None) -> str:
        """Three lines. Bash reads no further than it must, so the command never sees the token.

        Redirections around `eval` undo any that the command makes with `exec`, and keep syntax
        errors inside it.
        """
        token, leave = self._token, ""
        run = rf"\builtin eval -- {quote(command)}"
        if workdir:
            run = rf"\builtin cd -- {quote(workdir)} && {run}"
            leave = rf"\builtin cd {quote(self.cwd)};"
        begin = say(token, '"begin $__up $__last"')
        done, cwd = say(token, '"done $?"'), say(token, '"${PWD-}"')
        return (
            r"\builtin read __up </proc/uptime; \builtin read __last </proc/loadavg;"
            rf'{begin} >&39; \builtin unset __up __last; [[ . -ef $PWD ]] || \builtin cd "$PWD"'
            f"\n{{ {run}; }} </dev/null >&39 2>&1 39>&-\n"
            rf"{done} >&39; \builtin set +e; {leave} \builtin export -p >&39; {cwd} >&39"
            "\n"
        )

    async def _remember(self, line: Wire, trusted: bool) -> None:
        exports = Prefix(_EXPORTS_LIMIT)
        try:
            async with self._box.clock.timeout(wire.PATIENCE):
                cwd = await line.report(self._token, exports.add)
        except TimeoutError:
            raise BoxBroken("the shell stopped answering") from None
        if cwd.startswith(b"exit "):  # It died before it had listed everything.
            self._pid = None
        if not (self._pid and trusted):
            return
        if cwd.startswith(b"/"):
            self.cwd = cwd.decode(errors="surrogateescape")
        if not exports.truncated:
            self._exports = bytes(exports.data)

    async def _interrupt(self) -> None:
        """Ends the shell and its latest command. Earlier background processes keep the channel."""
        pid, self._pid = self._pid, None
        if pid:
            await self._control.kill(pid, self.began)

    async def _disconnect(self) -> None:
        line, self._line = self._line, None
        if line:
            line.close()
        await self._interrupt()

    async def _abandon(self) -> None:
        with suppress(SandboxError):  # The next command meets the same fault, and reports it.
            await self._disconnect()
