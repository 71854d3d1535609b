"""Joins a Ray cluster, or embeds one that listens on loopback and contacts no other host."""

import functools
import logging
import os
import secrets
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from actors.cluster.forking.servers import Preload, fork_servers
from actors.cluster.ray_processes import started_our_way
from actors.cluster.watcher import KEEP_MARKS, watched
from actors.config import ClusterConfig
from actors.requirements import without_overlay
from sandboxes.temporary import PARENT_VARIABLE, short_path, temporary_folder

LEAVES_GPUS_VISIBLE = {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}
"""Ray would hide every GPU from an actor that has none."""
WORKER_VARIABLES = {
    "HF_HUB_DISABLE_PROGRESS_BARS": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "TOKENIZERS_PARALLELISM": "false",
    "TRANSFORMERS_VERBOSITY": "error",
}
LOOPBACK_VARIABLES = {
    # Without it Ray swaps 127.0.0.1 for the machine's own address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Nothing reads them without a dashboard, and their exporter's thread can crash a new worker.
    "RAY_enable_metrics_collection": "0",
    # Loopback is open to every user of the machine, and to sandboxes that have the network.
    "RAY_AUTH_MODE": "token",
}


@dataclass(frozen=True)
class _Home:
    """An embedded cluster's folder, and the variables of its processes."""

    folder: Path
    variables: Mapping[str, str]


_ahead: list[Callable[[], _Home]] = []


def cluster_address(config: ClusterConfig) -> str | None:
    """Returns None when the run embeds a cluster of its own."""
    return config.address or os.getenv("RAY_ADDRESS")


def prepare_process(config: ClusterConfig) -> None:
    """Call before Ray is imported, which is when it reads these variables."""
    if cluster_address(config) is None:
        os.environ.update(LOOPBACK_VARIABLES)
        os.environ["RAY_AUTH_TOKEN"] = os.getenv("RAY_AUTH_TOKEN") or secrets.token_hex(32)


@contextmanager
def head_start(config: ClusterConfig, preloads: Sequence[Preload]) -> Iterator[None]:
    """Lets the workers' imports begin, for a cluster that `connect` embeds later in the block."""
    with ExitStack() as stack:
        home = functools.cache(lambda: stack.enter_context(_home(preloads)))
        _ahead.append(home)
        stack.callback(_ahead.clear)
        # With torch imported, as in a sweep's later runs, the checks are too quick to overlap.
        if cluster_address(config) is None and "torch" not in sys.modules:
            with suppress(OSError):  # `connect` meets it again, and reports it.
                home()
        yield


@contextmanager
def connect(config: ClusterConfig) -> Iterator[None]:
    """Uses the connection that the process already has, if any, and leaves that one open."""
    import ray

    from actors.rpc.handle import ClusterError

    if ray.is_initialized():
        yield
        return
    on_sigterm = signal.getsignal(signal.SIGTERM)
    with ExitStack() as stack:
        if address := cluster_address(config):
            stack.callback(ray.shutdown)
            try:
                ray.init(address, logging_level=logging.ERROR)
            except Exception as error:  # A wrong token, address or version each has its own type.
                raise ClusterError(f"cannot reach a Ray cluster at {address}: {error}") from error
        else:
            try:
                home = _ahead.pop()() if _ahead else stack.enter_context(_home([]))
                stack.callback(ray.shutdown)
                _embed(home)
            except Exception as error:  # Ray raises it bare.
                raise ClusterError(f"Ray did not start: {error}") from error
        if threading.current_thread() is threading.main_thread():
            # Ray has put in a handler of its own, which exits without closing the sandboxes.
            signal.signal(signal.SIGTERM, on_sigterm)
        yield


@contextmanager
def _home(preloads: Sequence[Preload]) -> Iterator[_Home]:
    with (
        temporary_folder("ray") as folder,
        short_path(folder) as link,
        watched(PARENT_VARIABLE, folder, link),
    ):
        variables = {
            PARENT_VARIABLE: folder,
            # Packages installed for the user must still be found under another HOME.
            "PYTHONUSERBASE": os.getenv("PYTHONUSERBASE", str(Path.home() / ".local")),
            "RAY_TMPDIR": str(link),
            "VLLM_RPC_BASE_PATH": str(link),  # Its sockets need a short path too.
            **KEEP_MARKS,
            **without_overlay(),
        }
        of_actors = os.environ | variables | WORKER_VARIABLES | {"HOME": str(Path.home())}
        with fork_servers(preloads, link, of_actors) as found:
            yield _Home(link, variables | found)


def _embed(home: _Home) -> None:
    import ray

    # Ray asks the clouds' metadata addresses at every start, unless its home holds this file.
    (home.folder / "ray_bootstrap_config.yaml").write_text("{}")
    runtime_env = {"env_vars": {"HOME": str(Path.home())}}  # Actors get the real one back.
    folders = dict.fromkeys(["HOME", "RAY_TMPDIR"], str(home.folder))
    with _variables(folders), started_our_way(home.variables):
        ray.init(
            "local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            logging_level=logging.ERROR,
            runtime_env=runtime_env,
        )


@contextmanager
def _variables(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
