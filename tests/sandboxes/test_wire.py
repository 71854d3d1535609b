import random
import subprocess

import pytest

from sandboxes.backend import BoxBroken
from sandboxes.wire import Wire, quote


class Replay:
    write = close = None

    def __init__(self, chunks):
        self._chunks = iter(chunks)

    async def read(self):
        return next(self._chunks, b"")


async def test_a_marker_is_found_however_the_stream_is_cut():
    output = b"a\x1e\x1etok\x1etoke\0b\x1e"
    stream = output + b"\x1etokenword\0rest\x1etoken\0"
    for size in range(1, len(stream)):
        line, seen = Wire(Replay(stream[n : n + size] for n in range(0, len(stream), size))), []
        assert (await line.report("token", seen.append), b"".join(seen)) == (b"word", output)
        assert await line.report("token") == b""


async def test_an_endless_word_is_refused():
    with pytest.raises(BoxBroken, match="garbled"):
        await Wire(Replay([b"\x1etoken", *[b"x" * 65536] * 10])).report("token")


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_bash_reads_a_quoted_word_as_it_was(locale):
    chance = random.Random(0)
    alphabet = [*range(1, 256), *b"\\'\"$`xu0c" * 20]
    words = [bytes(chance.choices(alphabet, k=chance.randrange(20))) for _ in range(500)]
    script = r"printf '%s\0' " + " ".join(map(quote, words))
    echoed = subprocess.check_output(["/bin/bash", "--norc", "-c", script], env={"LC_ALL": locale})
    assert echoed.split(b"\0")[:-1] == words
