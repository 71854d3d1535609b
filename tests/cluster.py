"""A Ray cluster of four nodes on one machine, and the `rollout` command as a user runs it."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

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


class Cluster:
    """Each node has a temp folder that no other can see, which holds Ray's files too."""

    def __init__(self, folder, temp):
        self._folder, self._temp = folder, temp
        self._mark = secrets.token_hex(8)
        self._port, self._dashboard_port = _free_port(), _free_port()
        self._nodes = []
        self._environment = user_environment(
            RAY_AUTH_MODE="token",
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_USAGE_STATS_ENABLED="0",
            HF_HOME=os.getenv("HF_HOME", str(Path.home() / ".cache/huggingface")),
            HOME=str(folder),
            TMPDIR=str(temp),
            TEST_MARK=self._mark,
        )

    def start(self):
        # Without this file, the head asks the clouds' metadata addresses where it runs.
        (self._folder / "ray_bootstrap_config.yaml").write_text("{}")
        ports = [f"--port={self._port}", f"--dashboard-port={self._dashboard_port}"]
        agent = f"--dashboard-agent-listen-port={_free_port()}"
        self._await_start(self._start_node("head", "127.0.0.1", "--head", agent, *ports))
        joining = [f"--address=127.0.0.1:{self._port}", "--dashboard-agent-listen-port=0"]
        logs = [
            self._start_node(role, address, f'--resources={{"{role}": 1}}', *joining)
            for role, address in NODES.items()
        ]
        for log in logs:
            self._await_start(log)

    def submit(self, folder, *overrides, working_dir=PROJECT, job="train"):
        address = f"--address=http://127.0.0.1:{self._dashboard_port}"
        entry = ["python", "-m", "rollout", job, *overrides]
        command = ["ray", "job", "submit", address, "--working-dir", ".", "--", *entry]
        return run_command(command, folder, self._environment, working_dir)

    def stop(self):
        started = processes_marked(self._mark)
        for process in started:
            with suppress(psutil.Error):
                process.kill()
        for node in self._nodes:
            node.wait()

    def _start_node(self, name, address, *options):
        private = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
        script = 'mount -t tmpfs none "$TMPDIR" && exec ray start --block "$@"'
        first_port = 20000 + 1000 * len(self._nodes)
        shared = [
            f"--node-ip-address={address}",
            f"--min-worker-port={first_port}",
            f"--max-worker-port={first_port + 999}",
            "--num-cpus=0",
            f"--object-store-memory={2**29}",
        ]
        log = self._folder / f"{name}.log"
        with log.open("w") as output:
            command = [*private, "sh", "-c", script, name, *shared, *options]
            environment = self._environment | {"PYTHONUNBUFFERED": "1"}
            self._nodes.append(
                subprocess.Popen(command, env=environment, stdout=output, stderr=output)
            )
        return log

    def _await_start(self, log):
        def started():
            assert all(node.poll() is None for node in self._nodes), log.read_text()
            return "Ray runtime started" in log.read_text()

        wait_until(started, log.stem)


def _free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]
