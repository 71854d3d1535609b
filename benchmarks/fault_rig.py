"""A job on a local cluster, with the means to kill any part of it and to see what that left."""

import json
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil

from deploy.local_cluster import LocalCluster
from environments.data.jsonl import ResultLog
from sandboxes.temporary import temporary_folder

T = TypeVar("T")

TITLES = {
    "engine": "ray::Engine",
    "vllm": "VLLM::EngineCore",
    "trainer": "ray::Trainer",
    "pool": "ray::SandboxHost",
    "parser": "ray::ParserWorker",
    "worker": "ray::EpisodeWorker",
    "reward": "ray::RewardActor",
    "keeper": "ray::SnapshotKeeper",
}
SCRIPTED = [
    "env=benchmarks.workload_env",
    "engine=transformers",
    "engine.plugin=benchmarks.scripted:ScriptedBackend",
    "train.max_logprob_gap=1e6",
]
WAIT_SECONDS = 900


class Rig:
    def __init__(self, cluster: LocalCluster, command: Sequence[str], folder: Path) -> None:
        self.cluster, self.folder = cluster, folder / "run"
        self._log, self._boxes = folder / "output.log", folder / "boxes"
        self._command = [sys.executable, "-m", "rollout", *command]
        self._command += [f"run.dir={self.folder}", f"sandbox.local.folder={self._boxes}"]

    def start(self) -> None:
        with self._log.open("a") as log:
            environment = self.cluster.environment | {"PYTHONUNBUFFERED": "1"}
            self.driver = subprocess.Popen(self._command, env=environment, stdout=log, stderr=log)

    def output(self) -> str:
        return self._log.read_text()

    def lines(self, name: str = "metrics.jsonl") -> list[dict[str, Any]]:
        return ResultLog(self.folder / name).read()

    def wait_for(self, find: Callable[[], T], what: str) -> T:
        deadline = time.monotonic() + WAIT_SECONDS
        while not (found := find()):
            if self.driver.poll() is not None or time.monotonic() > deadline:
                if found := find():
                    break
                raise RuntimeError(f"the run never came to {what}")
            time.sleep(0.1)
        return found

    def wait_for_lines(self, count: int) -> None:
        self.wait_for(lambda: len(self.lines()) >= count, f"{count} lines of metrics")

    def finish(self) -> None:
        if self.driver.wait():
            raise RuntimeError(f"the run failed with exit code {self.driver.returncode}")

    def processes(self, role: str) -> list[psutil.Process]:
        return with_command(self.cluster.processes(), lambda text: text.startswith(TITLES[role]))

    def actors(self, role: str) -> list[psutil.Process]:
        """Waits for some. A reward actor's forked workers have its title, and are left out."""

        def find() -> list[psutil.Process]:
            found = self.processes(role)
            with suppress(psutil.Error):
                pids = {process.pid for process in found}
                return [process for process in found if process.ppid() not in pids]
            return []

        return self.wait_for(find, f"a {role}")

    def kill(self, victim: str, rng: random.Random) -> None:
        """A role of TITLES, `driver`, or `ROLE node`. A node or a driver is then started anew."""
        if victim == "driver":
            self.driver.kill()
            self.driver.wait()
            self.start()
        elif victim.endswith(" node"):
            role = victim.removesuffix(" node")
            rng.choice([node for node in self.cluster.nodes if node.role == role]).kill()
            self.cluster.add_node(role)
        else:
            rng.choice(self.actors(victim)).kill()

    def freeze(self, role: str) -> None:
        """Stops a process of a role of TITLES, and waits until the run has ended it."""
        # The oldest, since one that is still starting has until `cluster.start_timeout`.
        frozen = min(self.actors(role), key=psutil.Process.create_time)
        frozen.suspend()
        self.wait_for(lambda: not with_command([frozen], bool), f"the end of the frozen {role}")

    def leftovers(self) -> list[str]:
        """Actors, sandboxes and snapshots that outlast the run by more than a few seconds."""
        for _ in range(100):
            left = [role for role in TITLES if self.processes(role)]
            boxes = with_command(psutil.process_iter(), lambda text: str(self._boxes) in text)
            left += [f"sandbox process {process.pid}" for process in boxes]
            left += map(str, [*self._boxes.glob("*"), *self.folder.glob("episodes/*")])
            if not left:
                break
            time.sleep(0.1)
        return left

    def faults_in_history(self) -> list[str]:
        """Holds the ledger against itself, and against the groups that a training run stored."""
        faults, trained = [], 0
        _, *steps = lines = self.lines()
        ids: list[str] = []
        if [line["step"] for line in lines] != list(range(len(lines))):
            faults.append("metrics.jsonl does not have each step once")
        for line in steps:
            groups = self.lines(f"groups/step-{line['step']}.jsonl")
            ids += [group["group_overrides"]["group_id"] for group in groups]
            trained += sum(len({row["episode"] for row in group["overrides"]}) for group in groups)
            ended = sum(line[f"ledger/{key}"] for key in ("trained", "filtered", "lost", "pending"))
            if (line["ledger/admitted"], line["ledger/trained"]) != (ended, trained):
                faults.append(f"the ledger of step {line['step']} is off: {json.dumps(line)}")
        left_out = sum(line["groups/dropped"] + line["groups/resampled"] for line in steps)
        if len(set(ids)) < len(ids):
            faults.append("a group was trained twice")
        if not {name.removesuffix(".late") for name in ids} <= {
            f"group-{number}" for number in range(len(ids) + left_out)
        }:
            faults.append("an item was skipped")
        return faults


@contextmanager
def rigged(cluster: LocalCluster, *command: str) -> Iterator[Rig]:
    # The pools of a killed driver may still be making sandboxes in it.
    with temporary_folder("rig") as folder:
        Path(folder).chmod(0o755)  # Sandboxes run as another user.
        rig = Rig(cluster, command, Path(folder))
        rig.start()
        try:
            yield rig
        except BaseException as error:  # A time limit too. The log goes with the folder.
            error.add_note(f"The run's output ends with:\n{rig.output()[-6000:]}")
            raise
        finally:
            rig.driver.kill()
            rig.driver.wait()


def with_command(processes: Any, wanted: Callable[[str], bool]) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if wanted(" ".join(process.cmdline())):
                found.append(process)
    return found
