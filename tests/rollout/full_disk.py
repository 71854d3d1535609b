"""Run on a small file system of its own: fills it before each kind of write, and then resumes."""

import asyncio
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from environments.data.jsonl import ResultLog
from rollout.errors import RunError
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import batch, check_whole, values, write_steps

LONG_LINE = {"step": 99} | {f"key-{number}": number for number in range(1000)}


async def main(disk):
    def fill():
        with suppress(OSError):
            (disk / "ballast").write_bytes(bytes(2**21))

    async def groups():
        fill()
        folder.add_groups(99, batch(99))

    async def line():
        fill()
        folder.add_metrics(LONG_LINE)

    async def a_jobs_own_log():
        fill()
        ResultLog(folder.path / "samples.jsonl").append(LONG_LINE)

    async def checkpoint():
        async with folder.new_checkpoint(99, 0, keep=1) as path:
            (path / "weights").write_bytes(bytes(2**21))

    async def checkpoint_from_another_process():
        async with folder.new_checkpoint(99, 0, keep=1) as path:
            subprocess.run(["dd", "if=/dev/zero", f"of={path}/w", "status=none"], check=True)

    folder = RunFolder(disk / "run")
    writes = (groups, line, a_jobs_own_log, checkpoint, checkpoint_from_another_process)
    for number, write in enumerate(writes):
        message = f"disk is full.*{folder.path}.*same command resumes"
        with pytest.raises(RunError, match=message), folder.writing(values()):
            await write_steps(folder, [2 * number, 2 * number + 1], {2 * number}, keep=1)
            await write()
        assert (check_whole(folder), folder.progress()[0]) == (2 * number + 1, 2 * number)
        assert (folder.path / "metrics.jsonl").read_text().endswith("}\n")
        fill()
        with pytest.raises(RunError, match=message), folder.writing(values()):
            pass
        (disk / "ballast").unlink()
    with folder.writing(values()):
        assert check_whole(folder) == 9


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
