"""Keeps a bounded part of output that may never end."""

import codecs


class Prefix:
    """The first `limit` bytes."""

    def __init__(self, limit: int) -> None:
        self.data = bytearray()
        self.truncated = False
        self._limit = limit

    def add(self, data: bytes) -> None:
        room = self._limit - len(self.data)
        self.data += data[:room]
        self.truncated |= len(data) > room


class Excerpt:
    """The first `head` and last `tail` characters. Invalid UTF-8 becomes U+FFFD."""

    def __init__(self, head: int, tail: int) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._head_limit, self._tail_limit = head, tail
        self._head = self._tail = ""
        self._length = 0

    def add(self, data: bytes, *, final: bool = False) -> None:
        text = self._decoder.decode(data, final)
        self._length += len(text)
        room = self._head_limit - len(self._head)
        self._head += text[:room]
        self._tail += text[room:]
        if len(self._tail) > 2 * self._tail_limit:
            self._tail = self.tail

    @property
    def tail(self) -> str:
        return self._tail[max(0, len(self._tail) - self._tail_limit) :]

    def finish(self) -> str:
        self.add(b"", final=True)
        omitted = self._length - self._head_limit - self._tail_limit
        notice = f"\n\n[output truncated: {omitted} characters omitted]\n\n" if omitted > 0 else ""
        return self._head + notice + self.tail
