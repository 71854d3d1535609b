import asyncio
import itertools
import random
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandboxes.backend import BoxBroken
from sandboxes.interface import BadState
from sandboxes.processes import parse_table
from sandboxes.state import Header, StateWriter, read_state
from sandboxes.wire import READ_FRAME, Wire, encode, escape, frame, number, quote, say
from tests.strategies import soup, spliced

MARKER = b"\x1etoken"
NEAR_MISSES = soup(["\x1e", "\x1et", "\x1etoke", "token", "n", "\0", "é"]).map(str.encode)
BYTES = st.binary() | soup([*"\\'\"$`%\n\x01\x7f!-", "\\c", "\\x4", "\\u00e9", "\\0"]).map(
    str.encode
)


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


def cut(stream, places):
    edges = sorted({0, len(stream), *(place % (len(stream) + 1) for place in places)})
    return [stream[start:end] for start, end in itertools.pairwise(edges)]


@given(st.lists(st.tuples(NEAR_MISSES, NEAR_MISSES), max_size=3), st.lists(st.integers(0, 500)))
def test_output_and_words_come_apart_as_they_went_in(sent, places):
    sent = [(output, word.replace(b"\0", b"")) for output, word in sent if MARKER not in output]
    stream = b"".join(output + MARKER + word + b"\0" for output, word in sent)

    async def receive():
        line = Wire(Replay(cut(stream + MARKER, places)))
        for output, word in sent:
            seen = []
            assert (await line.report("token", seen.append), b"".join(seen)) == (word, output)
        with pytest.raises(BoxBroken, match="killed"):
            await line.report("token")

    asyncio.run(receive())


@given(st.lists(BYTES | st.text(st.characters()), max_size=4), st.sampled_from(["C", "C.UTF-8"]))
def test_any_data_passes_through_frames_to_bash_and_back(pieces, locale):
    data = [encode(piece) if isinstance(piece, str) else piece for piece in pieces]
    words = [each.replace(b"\0", b"") for each in data]
    frames = [
        frame(f"printf %b {quote(escape(each))}; {say('token', quote(word))}")
        for each, word in zip(data, words, strict=True)
    ]
    server = ["/bin/bash", "--norc", "-c", f'while {READ_FRAME}; do eval "$request"; done']
    echoed = subprocess.check_output(server, input=b"".join(frames), env={"LC_ALL": locale})
    assert echoed == b"".join(d + MARKER + w + b"\0" for d, w in zip(data, words, strict=True))


@given(st.binary(max_size=4) | soup([*"0123456789-+_ .", "٣", "9" * 18]).map(str.encode))
def test_a_number_is_plain_digits_or_garbled(field):
    if re.fullmatch(rb"[0-9]{1,18}", field):
        assert number(field) == int(field)
    else:
        with pytest.raises(BoxBroken, match="garbled"):
            number(field)


STAT = b"7 (%s) S 1 7 7 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 42 0 0\n"


@given(soup([") ", "(", " ", "S", "1", "-"]).map(encode), BYTES)
def test_a_process_is_listed_whatever_its_name_and_neighbours(name, noise):
    table = parse_table(noise + b"\n" + STAT % name.replace(b"\n", b" "))
    assert (table[-1].pid, table[-1].group) == (7, 7)


@given(st.text(), st.lists(st.text(), max_size=2), st.binary(), st.data())
def test_a_saved_state_is_read_whole_or_refused(shell, deleted, archive, data):
    writer = StateWriter(header := Header("local", shell, deleted, {}), 1 << 20)
    writer.add(archive)
    state = writer.finish()
    assert read_state(state, "local") == (header, archive)
    if (damaged := data.draw(spliced(st.just(state), BYTES))) != state:
        with pytest.raises(BadState):
            read_state(damaged, "local")
