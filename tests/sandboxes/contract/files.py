import asyncio
import errno
import random

import pytest

from tests.sandboxes.contract.fixtures import Fixtures, output_of

NAMES = [
    "-rf",
    "a b",
    "it's",
    'q"',
    "$(touch ran)",
    "`touch ran`",
    "*",
    "new\nline\n",
    "é\\",
    "\udcff",
]
CONTENTS = [
    b"",
    b"\n\n",
    b"\0",
    b" a\\n %s \\c\\0 ' \r\n",
    b"\x01\x7f\x01",
    bytes(range(1, 256)),
    bytes(range(256)),
    *(b"x" * size for size in (16383, 16384, 16385)),
    random.Random(0).randbytes(300_000),
]


class Files(Fixtures):
    async def test_any_content_is_exact(self, sandbox):
        for content in CONTENTS:
            await sandbox.write_file("file", content)
            assert await output_of(sandbox, "wc -c <file") == f"{len(content)}\n"
            for offset, size in [(0, 1 << 20), (0, 2), (0, 0), (1, 3), (1 << 20, 5)]:
                part = await sandbox.read_file("file", offset=offset, size=size)
                assert part == content[offset : offset + size], (content[:20], offset, size)

    async def test_any_name_is_exact(self, sandbox):
        for index, name in enumerate(NAMES):
            assert await sandbox.write_file(f"{name}/{name}", b"%d" % index)
        for index, name in enumerate(NAMES):
            assert await sandbox.read_file(f"{name}/{name}", size=9) == b"%d" % index
        listing = await sandbox.run_script(r"printf '%s\0' *", timeout=60)
        assert set(listing.stdout.decode(errors="surrogateescape").split("\0")[:-1]) == set(NAMES)

    async def test_100_mb_is_exact(self, sandbox):
        block = random.Random(1).randbytes(5_000_000)
        chunks = [block[n:] + block[:n] for n in range(20)]
        for index, chunk in enumerate(chunks):
            await sandbox.write_file("big", chunk, append=index > 0)
        assert await output_of(sandbox, "wc -c <big") == "100000000\n"
        for index, chunk in enumerate(chunks):
            same = (
                await sandbox.read_file("big", offset=index * len(block), size=len(block)) == chunk
            )
            assert same, index

    async def test_relative_paths_follow_the_shell(self, sandbox):
        assert await sandbox.write_file("sub/file", b"a") is True
        await output_of(sandbox, "cd sub")
        assert await sandbox.write_file("file", b"b", append=True) is False
        assert await output_of(sandbox, "cat file") == "ab"

    async def test_errors_are_those_of_a_local_file(self, sandbox):
        await output_of(sandbox, "mkdir folder; touch file; mkfifo fifo; ln -s loop loop")
        await output_of(sandbox, "ln -s /dev/zero endless")
        refused = {
            "folder": errno.EISDIR,
            "file/below": errno.ENOTDIR,
            "loop": errno.ELOOP,
            "fifo": errno.EINVAL,
            "endless": errno.EINVAL,
            "a\0b": errno.EINVAL,
            "n" * 300: errno.ENAMETOOLONG,
        }
        for path, code in refused.items():
            with pytest.raises(OSError) as reading:
                await sandbox.read_file(path, size=9)
            with pytest.raises(OSError) as writing:
                await sandbox.write_file(path, b"touch ran\n" * 9000)
            assert (reading.value.errno, writing.value.errno) == (code, code), path
        with pytest.raises(FileNotFoundError):
            await sandbox.read_file("ran", size=9)

    async def test_files_move_while_a_command_runs(self, sandbox):
        waiting = output_of(sandbox, "until [[ -s 7 ]]; do sleep 0.02; done; cat 7")
        writes = [sandbox.write_file(str(n), b"%d" % n) for n in range(8)]
        assert (await asyncio.gather(waiting, *writes))[0] == "7"

    async def test_a_deleted_workspace_costs_only_its_files(self, sandbox):
        await sandbox.write_file("file", b"old")
        await output_of(sandbox, 'rm -rf "$PWD"')
        with pytest.raises(FileNotFoundError):
            await sandbox.read_file("file", size=9)
        assert await output_of(sandbox, "echo alive") == "alive\n"
        await sandbox.write_file("file", b"new")
        assert await output_of(sandbox, "cat file") == "new"
