"""Copies files, runs tools' scripts and kills processes, apart from the policy's shell.

All of it happens inside the box, with the policy's own rights, so no path or link leads to the
host. Killing and small copies use builtins alone, and so work at the process limit.
"""

import asyncio
import errno
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass

from sandboxes import wire
from sandboxes.backend import Box, BoxBroken
from sandboxes.interface import TIMED_OUT, SandboxError, ScriptResult
from sandboxes.output import Prefix
from sandboxes.processes import Moment, Process, parse_table, started_by
from sandboxes.wire import Wire, escape, frame, new_token, number, quote

_SMALL = 16384
_CHUNK = 4 << 20
_SPARE_LINES = 2
_ERRNO = {os.strerror(code): code for code in errno.errorcode}
_ERRNO["Not a regular file"] = errno.EINVAL

_SERVER = rf"""
exec 2>/dev/null
ulimit -Su hard
locale=${{LC_ALL-}} LC_ALL=C
say() {{ printf '\036%s%s\0' "$token" "$1"; }}
regular() {{
  if [[ -d $1 ]]; then echo 'Is a directory'
  elif [[ -e $1 && ! -f $1 ]]; then echo 'Not a regular file'
  else return 0; fi
  return 1
}}
get() {{
  local text
  regular "$1" && {{ exec 5<"$1"; }} 2>&1 && regular /dev/fd/5 || return
  say data
  if (($2 == 0)) && ! IFS= read -r -d '' -n {_SMALL} -u 5 text && [[ $text || ! -s $1 ]]; then
    printf %s "${{text:0:$3}}"
  else
    dd if=/dev/fd/5 bs=256K iflag=skip_bytes,count_bytes skip="$2" count="$3"
  fi
}}
create() {{
  made=
  [[ -e ${{1%/*}}/. ]] || {{ made=made; mkdir -p -- "${{1%/*}}" 2>&1; }}
  regular "$1" || return
  if (($2)); then exec 5>>"$1"; else exec 5>"$1"; fi 2>&1 && regular /dev/fd/5 && say "data$made"
}}
receive() {{
  head -c "$1" | {{ cat 2>&1 >&5 || {{ cat >/dev/null; false; }}; }}
  set -- "${{PIPESTATUS[@]}}"
  (($1 == 0 && $2 < 2)) || exit  # What is left of the data must not be read as requests.
  return "$2"
}}
script() {{
  local errors status
  {{ errors=$(
    eval "$1"
    [[ $locale ]] && LC_ALL=$locale || unset LC_ALL
    set -m
    {{ say "$BASHPID"; exec bash --norc -c "$2" script "${{@:3}}"; }} </dev/null 2>&1 >&5 5>&- &
    set +m
    wait $!
  ); }} 5>&1
  status=$?
  say errors
  printf %s "${{errors:0:65536}}"
  return $status
}}
table() {{
  local file stat
  for file in /proc/[0-9]*/stat; do
    stat=
    IFS= read -r -d '' stat <"$file"
    echo "${{stat//$'\n'/ }}"
  done
}}
while {wire.READ_FRAME}; do
  token=${{request%% *}}
  say "$BASHPID"
  eval "${{request#* }}"
  say $?
  exec 5>&-
done
"""


@dataclass
class _Call:
    line: Wire
    token: str
    pid: int = 0
    finished: bool = False

    async def report(self, sink: wire.Sink | None = None, eager: int = _CHUNK) -> bytes:
        return await self.line.report(self.token, sink, eager=eager)

    async def finish(self, sink: wire.Sink | None = None, eager: int = _CHUNK) -> int:
        status = number(await self.report(sink, eager))
        self.finished = True
        return status

    async def opened(self, path: str) -> bytes:
        """Waits until the request has its file open, or raises the error that it printed."""
        message = Prefix(1 << 16)
        word = await self.report(message.add)
        if not word.startswith(b"data"):
            self.finished = True
            raise _os_error(message, path)
        return word


def _os_error(message: Prefix, path: str) -> OSError:
    reason = message.data.decode(errors="replace").strip().rpartition(": ")[2]
    return OSError(_ERRNO.get(reason, errno.EIO), reason or os.strerror(errno.EIO), path)


class Control:
    def __init__(self, box: Box) -> None:
        self.clock = box.clock
        self._box = box
        self._idle: list[_Call] = []
        self._turns = asyncio.Semaphore(4)

    @property
    def idle_pids(self) -> set[int]:
        return {call.pid for call in self._idle}

    def request(self, script: str) -> AbstractAsyncContextManager[_Call]:
        """Runs a script that may `say` words. The caller sets the deadline."""
        return self._call(script, timed=False)

    async def output(self, script: str, limit: int) -> bytes:
        """The start of what a script prints. The caller sets the deadline."""
        printed = Prefix(limit)
        async with self.request(script) as call:
            await call.finish(printed.add, limit)
        return bytes(printed.data)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().line.close()

    def hand_over(self, heir: "Control") -> list[Wire]:
        """Gives one idle line to the box's next sandbox, and returns what it gave."""
        heir._idle = [self._idle.pop(0)] if self._idle else []
        return [call.line for call in heir._idle]

    async def ping(self) -> None:
        async with self._call(":") as call:
            await call.finish()

    async def read(self, path: str, offset: int, size: int) -> bytes:
        parts = []
        while True:
            wanted = min(size, _CHUNK)
            data = Prefix(wanted)
            async with self._copy(f"get {quote(path)} {offset} {wanted}", path) as call:
                await call.opened(path)
                if await call.finish(data.add):
                    raise OSError(errno.EIO, os.strerror(errno.EIO), path)
            parts.append(data.data)
            offset, size = offset + wanted, size - wanted
            if not size or len(data.data) < wanted:
                return b"".join(parts)

    async def write(self, path: str, data: bytes, append: bool) -> bool:
        made_parents = False
        for start in range(0, len(data) or 1, _CHUNK):
            chunk = data[start : start + _CHUNK]
            small = len(chunk) <= _SMALL
            fill = (
                f"printf %b {quote(escape(chunk))} 2>&1 >&5" if small else f"receive {len(chunk)}"
            )
            request = f"create {quote(path)} {int(append or start > 0)} && {fill}"
            async with self._copy(request, path) as call:
                made_parents |= await call.opened(path) == b"datamade"
                if not small:
                    await call.line.send(chunk)
                message = Prefix(1 << 16)
                if await call.finish(message.add):
                    raise _os_error(message, path)
        return made_parents

    async def run_script(
        self, enter: str, script: str, args: Sequence[str], timeout: float, limit: int
    ) -> ScriptResult:
        """`enter` is the command that changes to the script's directory."""
        stdout, stderr = Prefix(limit), Prefix(1 << 16)
        request = " ".join(["script", *map(quote, (enter, script, *args))])
        pid = None
        try:
            async with self._turns, self._call(request, timed=False) as call:
                async with self.clock.timeout(wire.PATIENCE):
                    pid = number(await call.report())
                async with self.clock.timeout(timeout):
                    await call.report(stdout.add, limit)
                    status = await call.finish(stderr.add)
            errors = stderr.data.decode(errors="replace")
        except TimeoutError:
            status, errors = TIMED_OUT, f"timed out after {timeout:g} s"
        except BoxBroken as error:
            status, errors = wire.KILLED, str(error)
        else:
            pid = None
        if pid:
            await self.kill(pid)
        return ScriptResult(bytes(stdout.data), errors, status, stdout.truncated)

    async def processes(self, first: str = ":") -> list[Process]:
        stats = Prefix(_CHUNK)
        async with self._call(f"{first}; table") as call:
            await call.finish(stats.add)
        return parse_table(bytes(stats.data))

    async def kill(self, leader: int, since: Moment = (0, 0)) -> None:
        """Ends a process group's leader and what it started since a moment, if the box lets us."""
        if leader <= 1:  # To `kill`, the groups 0 and 1 mean far more than one command.
            return
        with suppress(BoxBroken):
            # A stopped group cannot fork faster than it is listed.
            table = await self.processes(first=f"kill -STOP -- -{leader}")
            victims = started_by(leader, since, table) | {leader}
            spared = {process.pid for process in table if process.group == leader} - victims
            # The kernel hangs up on a group that loses its leader while a member is stopped.
            request = (
                f"kill -CONT {' '.join(map(str, spared))};"
                f"kill -KILL {' '.join(map(str, victims - {leader}))} {leader};"
                f"kill -CONT -- -{leader}"
            )
            async with self._call(request) as call:
                await call.finish()

    @asynccontextmanager
    async def _copy(self, request: str, path: str) -> AsyncIterator[_Call]:
        if "\0" in path:
            raise OSError(errno.EINVAL, "A path cannot hold a NUL character", path)
        try:
            async with self._turns, self._call(request) as call:
                yield call
        except BoxBroken as error:
            raise OSError(errno.EIO, str(error), path) from None

    @asynccontextmanager
    async def _call(self, request: str, timed: bool = True) -> AsyncIterator[_Call]:
        """Lends a line on which the request has begun. A line left mid-request is dropped."""
        call = await self._begin(request)
        try:
            async with self.clock.timeout(wire.PATIENCE if timed else None) as deadline:
                yield call
        except TimeoutError:
            if not deadline.expired():
                raise
            raise BoxBroken("the sandbox stopped answering") from None
        except BoxBroken:
            with suppress(BoxBroken):  # Raises SandboxError if the fault is not the policy's.
                fresh = await self._begin(":")
                fresh.line.close()
            raise
        finally:
            if call.finished and len(self._idle) < _SPARE_LINES:
                self._idle.append(call)
            else:
                call.line.close()

    async def _begin(self, request: str) -> _Call:
        while True:
            reused = bool(self._idle)
            line = self._idle.pop().line if reused else Wire(await self._box.connect(_SERVER))
            call = _Call(line, new_token())
            try:
                async with self.clock.timeout(wire.PATIENCE):
                    await line.send(frame(f"{call.token} {request}"))
                    call.pid = number(await call.report())
                return call
            except (BoxBroken, TimeoutError):
                line.close()
                if not reused:
                    raise BoxBroken("the sandbox cannot start a process") from None
            except (SandboxError, asyncio.CancelledError):
                line.close()
                raise
