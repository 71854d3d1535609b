"""Joins a Ray cluster, or embeds one that listens on loopback and contacts no other host."""

import logging
import os
import secrets
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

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


def cluster_address(config: ClusterConfig) -> str | None:
    """Returns None when the run embeds a cluster of its own."""
    return config.address or os.getenv("RAY_ADDRESS")


def prepare_process(config: ClusterConfig) -> None:
    """Call before Ray is imported, which is when it reads these variables."""
    if cluster_address(config) is None:
        os.environ.update(LOOPBACK_VARIABLES)
        os.environ["RAY_AUTH_TOKEN"] = os.getenv("RAY_AUTH_TOKEN") or secrets.token_hex(32)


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
                folder = stack.enter_context(temporary_folder("ray"))
                link = stack.enter_context(short_path(folder))
                stack.enter_context(watched(PARENT_VARIABLE, folder, link))
                stack.callback(ray.shutdown)
                _embed(link, {PARENT_VARIABLE: folder, **KEEP_MARKS})
            except Exception as error:  # Ray raises it bare.
                raise ClusterError(f"Ray did not start: {error}") from error
        if threading.current_thread() is threading.main_thread():
            # Ray has put in a handler of its own, which exits without closing the sandboxes.
            signal.signal(signal.SIGTERM, on_sigterm)
        yield


def _embed(folder: Path, marks: Mapping[str, str]) -> None:
    import ray

    # Ray asks the clouds' metadata addresses at every start, unless its home holds this file.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    # Packages installed for the user must still be found, and actors get the real home back.
    user_base = os.getenv("PYTHONUSERBASE", str(Path.home() / ".local"))
    runtime_env = {"env_vars": {"HOME": str(Path.home())}}
    variables = {"HOME": str(folder), "PYTHONUSERBASE": user_base, "RAY_TMPDIR": str(folder)}
    variables["VLLM_RPC_BASE_PATH"] = str(folder)  # Its sockets need a short path too.
    with _variables(variables | without_overlay()), _in_process_groups_of_their_own(marks):
        ray.init(
            "local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            logging_level=logging.ERROR,
            runtime_env=runtime_env,
        )


@contextmanager
def _in_process_groups_of_their_own(marks: Mapping[str, str]) -> Iterator[None]:
    """A signal to the driver's group must leave Ray alive for the last checkpoint.

    Ray has no setting for it. By their marks, its processes still die with the driver.
    """
    from ray._private import services

    popen: Any = services.ConsolePopen

    class Apart(popen):
        def __init__(self, *args: Any, **options: Any) -> None:
            variables = {**(options.get("env") or os.environ), **marks}
            super().__init__(*args, **options | {"start_new_session": True, "env": variables})

    vars(services)["ConsolePopen"] = Apart
    try:
        yield
    finally:
        vars(services)["ConsolePopen"] = popen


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
