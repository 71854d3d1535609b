"""Chooses the fork servers that a run needs, and starts and stops them."""

import importlib.util
import os
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from actors.cluster.forking.launcher import FOLDER_VARIABLE, SERVER_VARIABLE
from actors.cluster.forking.server import SECRET_VARIABLE
from actors.config import EngineConfig
from actors.worker_process import cpu_threads
from rollout_packages import ROOT

PRELOADS = "actors.preloads"
PROGRAM = (
    "import sys; sys.path.insert(0, sys.argv.pop(1)); import actors; del sys.path[0]; "
    "from actors.cluster.forking.server import main; main(*sys.argv[1:])"
)
STOP_SECONDS = 10


@dataclass(frozen=True)
class Preload:
    names: Sequence[str]
    """Those that workers ask for with `forked_from`."""
    call: Sequence[str]
    """The `module:function` that imports, and its arguments."""
    variables: Mapping[str, str] = field(default_factory=dict)


def forked_from(name: str) -> dict[str, str]:
    """A worker's variables. They do nothing where no server has that name."""
    return {SERVER_VARIABLE: name}


def preloads(
    engine: EngineConfig | None, has_trainer: bool, takes_turns: bool, has_gpus: bool
) -> list[Preload]:
    """`engine` is None in a job without episodes. What might touch a GPU is never forked."""
    # Only these actors get the driver's own path, which leads to `run.requirements`.
    path = {"PYTHONPATH": os.environ["PYTHONPATH"]} if "PYTHONPATH" in os.environ else {}
    found = [Preload(["episodes"], [f"{PRELOADS}:for_episodes"], path)] if engine else []
    if has_gpus:
        return found
    with_torch = ["trainer"] * has_trainer
    if engine and engine.kind.holds_weights and not engine.plugin:
        if engine.package == "vllm":
            found += _vllm(engine, alone=takes_turns and engine.replicas == 1)
        else:
            with_torch.append("engine")
    return found + [Preload(with_torch, [f"{PRELOADS}:for_torch"])] * bool(with_torch)


def _vllm(engine: EngineConfig, alone: bool) -> list[Preload]:
    """It starts as vLLM would start its core. If that differs after all, the core is spawned."""
    libraries = _library("vllm", "libs/libtcmalloc*.so*") + _library("torch", "lib/libgomp*.so*")
    variables = {
        "LD_PRELOAD": ":".join(libraries),
        "OMP_NUM_THREADS": str(cpu_threads(engine.threads, alone)),
    }
    if any(os.getenv(name, "") not in ("", value) for name, value in variables.items()):
        return []  # It would decline an engine that has the user's values.
    settings = engine.model_dump_json(exclude={"api_key", "base_url", "vllm"})
    return [Preload(["engine"], [f"{PRELOADS}:for_vllm", settings], variables)]


def _library(package: str, pattern: str) -> list[str]:
    origin = getattr(importlib.util.find_spec(package), "origin", None)
    return sorted(map(str, Path(origin).parent.glob(pattern)))[:1] if origin else []


@contextmanager
def fork_servers(
    wanted: Sequence[Preload], folder: Path, variables: Mapping[str, str]
) -> Iterator[dict[str, str]]:
    """Returns at once, with the variables by which launchers find the servers."""
    found = {FOLDER_VARIABLE: str(folder), SECRET_VARIABLE: secrets.token_hex(32)}
    with ExitStack() as stack:
        for preload in wanted:
            # Ray gives an actor one thread, unless the user has chosen.
            own = {"OMP_NUM_THREADS": "1", **variables, **found, **preload.variables}
            stack.callback(_stop, _start(preload, folder, own))
        yield found


def _start(preload: Preload, folder: Path, variables: dict[str, str]) -> subprocess.Popen[bytes]:
    name, *aliases = preload.names
    for alias in aliases:
        (folder / alias).symlink_to(name)
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener,
        (folder / f"{name}.log").open("wb") as log,
    ):
        listener.bind(str(folder / name))
        listener.listen()
        return subprocess.Popen(
            [sys.executable, "-P", "-c", PROGRAM, ROOT, str(listener.fileno()), *preload.call],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=variables,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )


def _stop(server: subprocess.Popen[bytes]) -> None:
    server.terminate()
    with suppress(subprocess.TimeoutExpired):
        server.wait(STOP_SECONDS)
    server.kill()
    server.wait()
