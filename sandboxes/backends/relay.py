"""Carries exact bytes through a vendor that keeps a process's output as a log.

Such a log may hold text alone, let its writer run far ahead, and drop what has not been read. So a
relay in the sandbox encodes the output, and stops about a megabyte ahead of the reader.
"""

import asyncio
import binascii
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from sandboxes.backend import BoxBroken
from sandboxes.wire import escape

HEADER = 8
_LARGEST = 1 << 19
_CREDIT = 1 << 19
_SMALL = 2048

# In: a line of escaped data, a line that grants credit, or a size and then that many bytes.
# Out: a size, then the first bytes in hex, a space and the rest in base64.
# Short messages start no process, which a look at the process table would take for the policy's.
_RELAY = rf"""
exec 2>/dev/null 3<> <(:)
feed() {{
  local LC_ALL=C line
  trap '' PIPE
  while IFS= read -r line; do
    case $line in
      =*) printf %b "${{line:1}}" ;;
      +) echo >&3 ;;
      *) head -c "$line" || break ;;
    esac
  done
  kill $$
}}
waiting() {{
  for _ in 1 2 3 4; do read -t 0 || return 0; dd bs=64K count=1 || return; done
}}
drain() {{
  local LC_ALL=C credit={2 * _CREDIT} first rest byte code size
  while IFS= read -r -d '' -n 1 byte; do
    first= rest=
    while
      printf -v code %d "'$byte"
      printf -v first %s%02x "$first" $((code & 255))
      ((${{#first}} < 80)) && read -t 0 && IFS= read -r -d '' -n 1 byte
    do :; done
    if ((${{#first}} == 80)) && read -t 0; then
      rest=$(set -o pipefail; waiting | base64 -w 0) || exit
    fi
    size=$((${{#first}} + 1 + ${{#rest}}))
    printf '%0{HEADER}d%s %s' $size "$first" "$rest"
    if (((credit -= size) <= 0)); then read -u 3 && ((credit += {_CREDIT})) || exit; fi
  done
}}
exec 4< <(feed)
exec < <(exec bash --norc -c "$1" <&4 3>&- 4<&-) 4<&-
drain
"""


class Remote(Protocol):
    """One process in a vendor's sandbox."""

    def output(self) -> AsyncGenerator[bytes, None]:
        """Its standard output, to the end."""

    async def send(self, data: bytes) -> None:
        """Does nothing once the process has gone."""

    async def hang_up(self) -> None:
        """Closes its standard input. Killing it could take the policy's servers along."""


def command(script: str) -> list[str]:
    return ["bash", "--norc", "-c", _RELAY, "relay", script]


def body_size(header: bytes) -> int:
    """The policy can write to the relay's output, so nothing in it is trusted."""
    if not header.isdigit() or int(header) > _LARGEST:
        raise BoxBroken("the sandbox's reply was garbled")
    return int(header)


class Relayed:
    """The script behind a process that runs `command`."""

    def __init__(self, relay: Remote) -> None:
        self._relay = relay
        self._turn = asyncio.Lock()

    async def output(self) -> AsyncGenerator[bytes, None]:
        pending, unpaid = b"", 0
        async with aclosing(self._relay.output()) as log:
            async for text in log:
                pending += text
                while len(pending) >= HEADER:
                    end = HEADER + body_size(pending[:HEADER])
                    if len(pending) < end:
                        break
                    body, pending = pending[HEADER:end], pending[end:]
                    yield _decode(body)
                    unpaid += len(body)
                    if unpaid >= _CREDIT:
                        unpaid -= _CREDIT
                        await self._send(b"+\n")

    async def send(self, data: bytes) -> None:
        small = len(data) <= _SMALL
        await self._send(f"={escape(data)}\n".encode() if small else b"%d\n%b" % (len(data), data))

    async def hang_up(self) -> None:
        await self._relay.hang_up()

    async def _send(self, message: bytes) -> None:
        async with self._turn:
            await self._relay.send(message)


def _decode(body: bytes) -> bytes:
    first, _, rest = body.partition(b" ")
    try:
        return binascii.a2b_hex(first) + binascii.a2b_base64(rest, strict_mode=True)
    except binascii.Error:
        raise BoxBroken("the sandbox's reply was garbled") from None
