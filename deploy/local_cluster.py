"""A Ray cluster of several nodes on one machine, for `make cluster`, tests and benchmarks.

Each node has a loopback address of its own, and each but the head a temp folder that no other can
see. Leaving the cluster ends every process that it started and removes every file that it made.
So does the death of the process that started it.
"""

import argparse
import itertools
import json
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import psutil

from actors.cluster.watcher import KEEP_MARKS, kill_marked, processes_marked, watched
from sandboxes.temporary import short_path, temporary_folder

ROLES = ("engine", "trainer", "sandbox")
BIN = Path(sys.executable).parent
RUNS = Path.home() / "rollout-runs"
START_SECONDS = 240
OBJECT_STORE_BYTES = 2**29
# Processes inherit these, however they are started and whoever adopts them.
CLUSTER_MARK, NODE_MARK = "LOCAL_CLUSTER", "LOCAL_CLUSTER_NODE"


class LocalClusterError(RuntimeError):
    pass


class Node:
    """A worker node, which offers one unit of the Ray resource that its role names."""

    def __init__(self, cluster: "LocalCluster", role: str, address: str) -> None:
        self.role, self.address = role, address
        self.id = secrets.token_hex(28)
        self._cluster = cluster

    def __repr__(self) -> str:
        return f"Node({self.role!r}, {self.address!r})"

    def processes(self) -> list[psutil.Process]:
        return processes_marked(NODE_MARK, self.id)

    def kill(self) -> None:
        """As a power cut would. Ray takes some seconds to notice."""
        kill_marked(NODE_MARK, self.id)
        with suppress(ValueError):
            self._cluster.nodes.remove(self)

    def drain(self, seconds: float) -> None:
        """Announces a preemption in so many seconds. `kill` is the preemption itself."""
        command = ["ray", "drain-node", f"--address={self._cluster.address}"]
        command += [f"--node-id={self.id}", f"--deadline-remaining-seconds={round(seconds)}"]
        command += ["--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=preempted"]
        done = subprocess.run(
            command,
            env=self._cluster.environment,
            capture_output=True,
            text=True,
            timeout=START_SECONDS,
        )
        if done.returncode:
            raise LocalClusterError(f"{self} did not drain:\n{done.stderr}")


class LocalCluster:
    """A head, and a node for each of `roles`. `variables` are set on all of them."""

    address: str
    """What a driver joins."""
    dashboard_url: str
    """What `ray job submit` talks to."""
    environment: dict[str, str]
    """The whole environment for a client or a driver, with the address and the token."""
    token_file: Path

    def __init__(
        self, roles: Sequence[str] = ROLES, variables: Mapping[str, str] | None = None
    ) -> None:
        self.nodes: list[Node] = []
        """The worker nodes that have joined and were not killed."""
        self._roles, self._variables = roles, dict(variables or {})
        self._mark = secrets.token_hex(8)
        self._hosts = itertools.count(2)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            folder = stack.enter_context(temporary_folder("cluster"))
            self._folder = stack.enter_context(short_path(folder))
            stack.enter_context(watched(CLUSTER_MARK, self._mark, self._folder))
            stack.callback(kill_marked, CLUSTER_MARK, self._mark)
            self._start_head()
            for node, start in [self._start_node(role) for role in self._roles]:
                self._await_start(node.address, start)
                self.nodes.append(node)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()
        self.nodes.clear()

    @property
    def head_home(self) -> Path:
        return self._folder / "home"

    @property
    def metrics_targets(self) -> Path:
        """Ray's list of addresses for Prometheus."""
        return self._folder / "t/ray/prom_metrics_service_discovery.json"

    def add_node(self, role: str) -> Node:
        """Returns once the node has joined."""
        node, start = self._start_node(role)
        try:
            self._await_start(node.address, start)
        except BaseException:
            node.kill()
            raise
        self.nodes.append(node)
        return node

    def processes(self) -> list[psutil.Process]:
        """Those of every node, and those started with `environment`."""
        return processes_marked(CLUSTER_MARK, self._mark)

    def _start_head(self) -> None:
        port, dashboard_port, agent_port, client_port = _free_ports(4)
        self.address = f"127.0.0.1:{port}"
        self.dashboard_url = f"http://127.0.0.1:{dashboard_port}"
        self.token_file = self._folder / "token"
        self.token_file.touch(mode=0o600)
        self.token_file.write_text(secrets.token_hex(32))
        (self._folder / "t").mkdir()
        self.environment = self._client_environment()
        self.head_home.mkdir()
        # Without this file in its home, the head asks the clouds' metadata addresses where it runs.
        (self.head_home / "ray_bootstrap_config.yaml").write_text("{}")
        home = {
            "HOME": str(self.head_home),
            "HF_HOME": os.getenv("HF_HOME", str(Path.home() / ".cache/huggingface")),
            "PYTHONUSERBASE": os.getenv("PYTHONUSERBASE", str(Path.home() / ".local")),
        }
        options = ["--head", f"--port={port}", f"--dashboard-port={dashboard_port}"]
        options += [f"--dashboard-agent-listen-port={agent_port}"]
        options += [f"--ray-client-server-port={client_port}"]
        # The head's temp folder stays visible, because a driver joins through the sockets in it.
        self._await_start("127.0.0.1", self._ray_start("127.0.0.1", [], options, home))

    def _client_environment(self) -> dict[str, str]:
        inherited = {name: text for name, text in os.environ.items() if not name.startswith("RAY_")}
        return inherited | {
            "PATH": f"{BIN}{os.pathsep}{os.getenv('PATH', os.defpath)}",
            "TMPDIR": str(self._folder / "t"),
            "RAY_ADDRESS": self.address,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token_file.read_text(),
            "RAY_USAGE_STATS_ENABLED": "0",
            # Without it Ray swaps 127.0.0.1 for the machine's own address.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            **KEEP_MARKS,
            CLUSTER_MARK: self._mark,
            **self._variables,
        }

    def _start_node(self, role: str) -> tuple[Node, subprocess.Popen[bytes]]:
        high, low = divmod(next(self._hosts), 256)
        node = Node(self, role, f"127.0.{high}.{low}")
        # A node would swap 127.0.0.1 for the machine's address, where the head does not listen.
        # Linux takes a connection to 0.0.0.0 for one to 127.0.0.1.
        head = self.address.replace("127.0.0.1", "0.0.0.0")
        options = [f"--address={head}", f"--resources={json.dumps({role: 1})}"]
        options += ["--dashboard-agent-listen-port=0"]
        names = {NODE_MARK: node.id, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": node.id}
        names["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1"  # With 0, Ray starts no worker node.
        return node, self._ray_start(node.address, _with_private_temp(), options, names)

    def _ray_start(
        self, address: str, wrapper: list[str], options: list[str], variables: dict[str, str]
    ) -> subprocess.Popen[bytes]:
        command = [*wrapper, "ray", "start", f"--node-ip-address={address}", *options]
        # With no CPUs Ray starts no idle workers. With port 0 nodes cannot take each other's.
        command += ["--num-cpus=0", "--min-worker-port=0", "--max-worker-port=0"]
        command += [f"--object-store-memory={OBJECT_STORE_BYTES}"]
        environment = self.environment | variables
        del environment["RAY_ADDRESS"]
        with self._log(address).open("w") as log:
            return subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _await_start(self, address: str, start: subprocess.Popen[bytes]) -> None:
        with suppress(subprocess.TimeoutExpired):
            if start.wait(START_SECONDS) == 0:
                return
        output = self._log(address).read_text().strip()
        if output.startswith(("unshare:", "mount:")):
            output += "\nA node's private temp folder needs root, or user namespaces."
        raise LocalClusterError(f"the node at {address} did not start:\n{output}")

    def _log(self, address: str) -> Path:
        return self._folder / f"{address}.log"


def _with_private_temp() -> list[str]:
    """A command's prefix. Nodes that share Ray's temp folder delete each other's files."""
    mount = ["sh", "-c", 'mount -t tmpfs none "$TMPDIR" && exec "$@"', "node"]
    if os.geteuid() == 0:
        return ["unshare", "--mount", *mount]
    # Root for the mount alone: a node that believed itself root would set up sandboxes as root.
    as_user = ["unshare", f"--map-user={os.geteuid()}", f"--map-group={os.getegid()}"]
    return ["unshare", "--mount", "--map-root-user", *mount, *as_user]


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in listeners]


def _instructions(cluster: LocalCluster) -> str:
    token = f"RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH={shlex.quote(str(cluster.token_file))}"
    submit = [str(BIN / "ray"), "job", "submit", f"--address={cluster.dashboard_url}"]
    train = ["python", "-m", "rollout", "train", "cluster=split"]
    train += [f"run.dir={RUNS / time.strftime('cluster-%Y%m%d-%H%M%S')}"]
    command = shlex.join([*submit, "--working-dir", ".", "--", *train])
    nodes = "".join(f"  {node.address}  {node.role}\n" for node in cluster.nodes)
    return (
        f"The cluster is up:\n  127.0.0.1  head\n{nodes}\n"
        f"In another terminal, from this folder:\n\n  {token} {command}\n\n"
        "The head listens on loopback only. Ray makes the other nodes listen on every interface,\n"
        "where their ports for work and for metrics want the token.\n"
        "Ctrl-C stops the cluster."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m deploy.local_cluster", description=__doc__)
    parser.add_argument("roles", nargs="*", default=ROLES, help=f"default: {' '.join(ROLES)}")
    roles = parser.parse_args().roles
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def stop(*_: object) -> None:
        for number in endings:  # A second Ctrl-C must not cut the clean-up short.
            signal.signal(number, signal.SIG_IGN)
        sys.exit(0)

    for number in endings:
        signal.signal(number, stop)
    print(f"Starting a head and {len(roles)} nodes.", flush=True)
    try:
        with LocalCluster(roles) as cluster:
            # A job's home is the head's, which goes with the cluster. Its runs must stay.
            RUNS.mkdir(exist_ok=True)
            (cluster.head_home / RUNS.name).symlink_to(RUNS)
            print(_instructions(cluster), flush=True)
            signal.pause()
    except LocalClusterError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
