"""SIGKILL of a real writer, at seeded moments."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import pytest

import tests.rollout.bucket  # noqa: F401
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import batch, check_whole, values

KILLS = int(os.environ.get("KILLS", 12))


@pytest.mark.parametrize("scheme", ["", "file://", "bucket://"])
def test_every_kill_leaves_a_run_that_resumes(tmp_path, monkeypatch, scheme):
    rng, run, config = random.Random(0), tmp_path / "run", values("train.steps=1000000")
    command = [sys.executable, "-m", "tests.rollout.folder_writer"]
    reached = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writers:
        while len(reached) < KILLS or reached[-1] < 9:
            machine = tmp_path / f"machine-{rng.randrange(2)}"
            writers.stdin.write(json.dumps([f"{scheme}{run}", str(machine), config]).encode())
            writers.stdin.write(b"\n")
            writers.stdin.flush()
            for _ in range(rng.randint(1, 8)):  # Steps, so that a slow machine gets as far.
                writer = int(writers.stdout.readline())
                assert writer > 1, "the writer ended by itself"
            time.sleep(rng.uniform(0, 0.02))
            os.kill(writer, signal.SIGKILL)
            status = next(number for number in map(int, writers.stdout) if number != writer)
            assert status == -signal.SIGKILL

            # Half of the time, the next writer meets the folder just as the kill left it.
            if rng.random() < 0.5:
                reached.append(reached[-1] if reached else -1)
                continue
            monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / f"checker-{len(reached)}"))
            folder = RunFolder.at(f"{scheme}{run}")
            with folder.opened():
                committed = check_whole(folder)
                with folder.writing(config):
                    assert check_whole(folder) == committed
            reached.append(committed)
            saved = folder.progress()[0]
            for step in range(1, committed + 1):
                lines = (run / f"groups/step-{step}.jsonl").read_text().splitlines()
                assert list(map(json.loads, lines)) == batch(step)[: 1 if step <= saved else None]
    assert reached == sorted(reached)
