"""A Ray cluster of four nodes on one machine, and the `rollout` command as a user runs it."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from deploy.local_cluster import LocalCluster

PROJECT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
NODES = {"engine": "127.0.0.2", "trainer": "127.0.0.3", "sandbox": "127.0.0.4"}


def wait_until(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)
    return value


def processes_marked(mark):
    """Those that inherited TEST_MARK, however they were started and whoever adopted them."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TEST_MARK") == mark:
                found.append(process)
    return found


def user_environment(**variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    # Without it, a process that renames itself overwrites the environment that marks it.
    inherited["SPT_NOENV"] = "1"
    return inherited | {"PATH": f"{BIN}:{os.environ['PATH']}", **variables}


@dataclass
class Run:
    """A finished command, and its run folder."""

    code: int
    output: str
    folder: Path

    def succeeded(self):
        assert self.code == 0, self.output
        return self

    def metrics(self):
        return self._lines(self.folder / "metrics.jsonl")

    def groups(self, step):
        return self._lines(self.folder / "groups" / f"step-{step}.jsonl")

    def lines(self, name):
        return self._lines(self.folder / name)

    def model(self, step):
        return self.folder / "checkpoints" / f"step-{step}" / "model"

    def _lines(self, path):
        return [json.loads(line) for line in path.read_text().splitlines()]


def run_command(command, folder, environment, cwd=PROJECT):
    done = subprocess.run(
        [*map(str, command), f"run.dir={folder}"],
        env=environment,
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return Run(done.returncode, done.stdout, folder)


class Cluster(LocalCluster):
    def __init__(self, folder):
        hub = os.getenv("HF_HOME", str(Path.home() / ".cache/huggingface"))
        super().__init__(tuple(NODES), {"HOME": str(folder), "HF_HOME": hub})

    def submit(self, folder, *overrides, working_dir=PROJECT, job="train"):
        address = f"--address={self.dashboard_url}"
        entry = ["python", "-m", "rollout", job, *overrides]
        command = ["ray", "job", "submit", address, "--working-dir", ".", "--", *entry]
        return run_command(command, folder, self.environment, working_dir)
