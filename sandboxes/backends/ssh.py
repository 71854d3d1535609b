"""Sandboxes on another machine: the local back end's jail, reached with asyncssh.

A sandbox lasts as long as its connection, so the remote host clears up after an owner that dies.
"""

import asyncio
import os
import secrets
import shlex
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sandboxes import jail, wire
from sandboxes.archive import Archives
from sandboxes.backend import Backend, Box, BoxBroken, Channel
from sandboxes.interface import SandboxError, SandboxSpec
from sandboxes.jail import Jail

with warnings.catch_warnings(action="ignore"):  # It warns about ciphers that it merely offers.
    import asyncssh

Connection = asyncssh.SSHClientConnection

# Runs the jail, given after its folder, until input ends. Its own output ends with the jail's.
_KEEPER = """
folder=$1
shift
mkdir -p "${folder%/*}" 2>&1 && mkdir -m 711 "$folder" 2>&1 || exit
exec 3> >(exec setsid env -i "$@" 2>&1)
jail=$!
exec >/dev/null 2>&1
cat >&3
exec 3>&-
for _ in {1..500}; do kill -0 $jail || break; sleep 0.02; done
kill -0 $jail && kill -9 $jail
rm -rf "$folder"
"""
# Joins one ssh session to a pair of FIFOs. When either direction ends, both do.
_RELAY = """
mkfifo -m 600 "$1.in" "$1.out" && { [[ ! $2 ]] || chown "$2" "$1.in" "$1.out"; } || exit
exec 3<>"$1.in"
end() { rm -f "$1.in" "$1.out"; kill -- -$$; }
echo ready
{ cat "$1.out"; end "$1"; } &
cat >&3
end "$1"
"""


def _bash(script: str, *args: str) -> str:
    return shlex.join(["setsid", "-w", "bash", "--norc", "-c", script, "rollout", *args])


class SshChannel:
    def __init__(self, process: asyncssh.SSHClientProcess[bytes]) -> None:
        self.process = process

    async def read(self) -> bytes:
        try:
            # Takes all there is: asyncssh reopens the window on every read, so a backlog that
            # was left behind would grow without bound.
            return await self.process.stdout.read(sys.maxsize)
        except (asyncssh.Error, OSError) as error:
            raise SandboxError(f"the ssh connection was lost: {error}") from error

    async def write(self, data: bytes) -> None:
        with suppress(asyncssh.Error, OSError):  # The next read tells why.
            self.process.stdin.write(data)
            await self.process.stdin.drain()

    def close(self) -> None:
        self.process.channel.abort()

    async def complaint(self) -> str | None:
        """Waits for READY, past whatever a login prints. Without it, returns what was said."""
        said = b""
        with suppress(TimeoutError):
            async with asyncio.timeout(wire.PATIENCE):
                while data := await self.read():
                    said = (said + data)[-4096:]
                    if said.endswith(jail.READY):
                        return None
        return said.decode(errors="replace").strip() or "the remote host gave no answer"


class SshBox(Box):
    def __init__(self, backend: "SshBackend", recipe: Jail, workdir: str, folder: str) -> None:
        self.workdir = workdir
        self._backend = backend
        self._folder = folder
        self._user = str(jail.NOBODY) if recipe.setpriv else ""
        self._connections: list[Connection] = []
        self._keeper: SshChannel | None = None
        self._destroyed = False

    async def start(self, command: list[str]) -> None:
        try:
            self._keeper = await self._session(_bash(_KEEPER, self._folder, *command))
            if complaint := await self._keeper.complaint():
                raise SandboxError(complaint)
        except SandboxError:
            await self.destroy()
            raise

    async def connect(self, script: str) -> Channel:
        assert self._keeper
        if self._connections[0].is_closed():
            raise SandboxError("the ssh connection was lost")
        if self._keeper.process.stdout.at_eof():
            raise BoxBroken("the sandbox has stopped")
        pipe = secrets.token_hex(8)
        channel = await self._session(_bash(_RELAY, f"{self._folder}/{pipe}", self._user))
        try:
            if complaint := await channel.complaint():
                raise SandboxError(f"could not make a sandbox's pipes: {complaint}")
        except BaseException:
            channel.close()
            raise
        with suppress(BrokenPipeError):
            self._keeper.process.stdin.write(jail.request(pipe, script))
        return channel

    async def snapshot(self) -> str | None:
        return await self._backend.save(self)

    async def destroy(self) -> None:
        self._destroyed = True
        if self._keeper:
            with suppress(asyncssh.Error, OSError):
                self._keeper.process.stdin.write_eof()
                await asyncio.wait_for(self._keeper.process.wait_closed(), wire.PATIENCE)
        for connection in self._connections:
            connection.abort()

    async def _session(self, command: str) -> SshChannel:
        """Servers allow a connection few sessions, usually ten, so a busy box dials again."""
        for connection in list(self._connections):
            with suppress(asyncssh.ChannelOpenError):
                return await self._open(connection, command)
        connection = await self._backend.dial()
        self._connections.append(connection)
        if self._destroyed:
            connection.abort()
        try:
            return await self._open(connection, command)
        except asyncssh.ChannelOpenError as error:
            raise SandboxError(f"the ssh server refused a session: {error}") from error

    async def _open(self, connection: Connection, command: str) -> SshChannel:
        try:
            opening = connection.create_process(
                command, encoding=None, stderr=asyncssh.DEVNULL, window=1 << 20
            )
            return SshChannel(await asyncio.wait_for(opening, wire.PATIENCE))
        except asyncssh.ChannelOpenError:
            raise
        except (asyncssh.Error, OSError) as error:
            raise SandboxError(f"the ssh connection was lost: {error!r}") from error


class SshBackend(Backend):
    _jail: Jail
    _errands: Connection | None = None

    async def open(self) -> Mapping[str, str]:
        self._dialling = asyncio.Semaphore(8)  # sshd drops logins past ten at once.
        self._archives = Archives(jail.NOT_ITS_OWN, self.config.setup_seconds)
        survey = await self._run(jail.SURVEY)
        self._jail = await Jail.choose(
            survey, self.config.isolate, str(self.config.ssh.host), self._attempt
        )
        return self._jail.gaps()

    async def start(self, spec: SandboxSpec, snapshot: str | None = None) -> Box:
        box = await self._start(self._jail, spec)
        if snapshot:
            await self._archives.restore(box, snapshot)
        return box

    async def save(self, box: Box) -> str | None:
        return await self._archives.save(box) if self.config.isolate else None

    async def inventory(self) -> Mapping[str, str]:
        script = 'for path in "$1"*; do [[ -O $path ]] && echo "$path"; done; true'
        stem = f"{self.config.ssh.folder}/{jail.PREFIX}"
        lines = (await self._run(script, stem)).splitlines()
        return {line: jail.owner_of(line) for line in lines if line.startswith(stem)}

    async def remove(self, handle: str) -> None:
        if jail.PREFIX in handle:
            await self._run('rm -rf -- "$1"', handle)
        else:
            await self._archives.discard(handle)

    async def close(self) -> None:
        if self._errands:
            self._errands.abort()

    async def _attempt(self, recipe: Jail) -> None:
        box = await self._start(recipe, self.config.resolve(SandboxSpec()))
        await box.destroy()

    async def _start(self, recipe: Jail, spec: SandboxSpec) -> SshBox:
        folder = f"{self.config.ssh.folder}/{jail.folder_name(self.owner)}"
        box = SshBox(self, recipe, recipe.workdir(spec, folder), folder)
        await box.start(recipe.command(spec, folder))
        return box

    async def _run(self, script: str, *args: str) -> str:
        if not self._errands or self._errands.is_closed():
            self._errands = await self.dial()
        try:
            command = _bash(script, *args)
            result = await self._errands.run(command, timeout=wire.PATIENCE, errors="replace")
        except (asyncssh.Error, OSError) as error:
            raise SandboxError(f"the ssh connection was lost: {error!r}") from error
        if result.returncode:
            raise SandboxError(
                f"a command failed on {self.config.ssh.host}, which needs bash, coreutils and "
                f"util-linux: {str(result.stderr).strip()}"
            )
        return str(result.stdout)

    async def dial(self) -> Connection:
        settings = self.config.ssh
        given: dict[str, Any] = {
            "port": settings.port,
            "username": settings.user,
            "client_keys": settings.key and [os.path.expanduser(settings.key)],
            "known_hosts": settings.known_hosts and os.path.expanduser(settings.known_hosts),
        }
        try:
            async with self._dialling:
                return await asyncssh.connect(
                    str(settings.host),
                    **{option: value for option, value in given.items() if value},
                    connect_timeout=wire.PATIENCE,
                    keepalive_interval=5,
                    keepalive_count_max=4,
                    # Whatever ~/.ssh/config says, nothing of this machine is lent to the policy.
                    agent_forwarding=False,
                    x11_forwarding=False,
                    request_pty=False,
                )
        except asyncssh.HostKeyNotVerifiable as error:
            raise SandboxError(
                f"the key of {settings.host} is not a known one. Log in once with ssh to accept "
                "it, or set sandbox.ssh.known_hosts."
            ) from error
        except (asyncssh.Error, OSError, ValueError) as error:
            raise SandboxError(
                f"could not log in to {settings.host}: {str(error) or 'timed out'}. "
                "Check the host, port, user and key under sandbox.ssh."
            ) from error
