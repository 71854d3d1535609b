"""Talks to bash over a channel: quotes what goes in, and splits what comes out at random markers.

Nothing that a box sends can make this side hold more than a stated number of bytes.
"""

import asyncio
import secrets
from collections.abc import Callable

from sandboxes.backend import BoxBroken, Channel

# How long a box may take over a step that runs none of the policy's code.
PATIENCE = 30.0
KILLED = 137

# Reads one `frame` into $request. A counted read spares bash a system call for each byte.
READ_FRAME = 'read -r -N 9 request && IFS= read -r -N "$((10#$request))" request'

_FIELD_LIMIT = 1 << 17
_FLOOD_BYTES_PER_SECOND = 50e6

Sink = Callable[[bytes], object]


def encode(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="replace")


def escape(data: bytes) -> str:
    """Printable ASCII that `printf %b` turns back into the data."""
    return data.decode("latin-1").encode("unicode_escape").decode()


def quote(text: str | bytes) -> str:
    """One word of printable ASCII that bash reads as the text, which must hold no NUL."""
    data = encode(text) if isinstance(text, str) else text
    return "$'" + escape(data).replace("'", r"\'") + "'"


def frame(script: str) -> bytes:
    data = script.encode("ascii")
    return b"%09d" % len(data) + data


def say(token: str, word: str) -> str:
    """The command that reports a word behind the token's marker, in a single write."""
    return rf"\builtin printf '\036%s%s\0' {token} {word}"


def new_token() -> str:
    return secrets.token_hex(12)


def number(field: bytes) -> int:
    if not field.isdigit() or len(field) > 18:
        raise BoxBroken("the sandbox's reply was garbled")
    return int(field)


class Wire:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.send = channel.write
        self.close = channel.close
        self._read = channel.read
        self._pending = b""

    async def report(self, token: str, sink: Sink | None = None, *, eager: int = 1 << 20) -> bytes:
        """The next word said with the token. Whatever precedes it goes to the sink.

        Past `eager` bytes reading slows down, so that endless output cannot take over a core.
        """
        marker = b"\x1e" + token.encode()
        while True:
            start = self._pending.find(marker)
            ready = start if start >= 0 else self._length_before_partial(marker)
            if ready:
                if sink:
                    sink(self._pending[:ready])
                self._pending = self._pending[ready:]
                eager -= ready
            if start >= 0:
                word, complete, rest = self._pending[len(marker) :].partition(b"\0")
                if complete:
                    self._pending = rest
                    return word
                if len(word) > _FIELD_LIMIT:
                    raise BoxBroken("the sandbox's reply was garbled")
            elif ready and eager < 0:
                await asyncio.sleep(ready / _FLOOD_BYTES_PER_SECOND)
            data = await self._read()
            if not data:
                raise BoxBroken("the sandbox's processes were killed")
            self._pending += data

    def _length_before_partial(self, marker: bytes) -> int:
        start = self._pending.rfind(marker[:1], -len(marker))
        partial = start >= 0 and marker.startswith(self._pending[start:])
        return start if partial else len(self._pending)
