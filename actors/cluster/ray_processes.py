"""Changes how `ray.init` starts an embedded cluster's processes. Ray has no settings for this."""

import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from actors.cluster.forking import launcher


@contextmanager
def started_our_way(variables: Mapping[str, str]) -> Iterator[None]:
    """Each gets the variables and a session of its own. Those that nothing uses are left out.

    A signal to the driver's group must leave Ray alive for the last checkpoint. By the marks among
    their variables, its processes still die with the driver.
    """
    from ray._private import services
    from ray._private.node import Node

    popen: Any = services.ConsolePopen

    class Apart(popen):
        def __init__(self, command: Sequence[str], **options: Any) -> None:
            own = {"start_new_session": True, "env": {**options["env"], **variables}}
            super().__init__(list(map(raylet_flag, command)), **options | own)

    with ExitStack() as stack:
        stack.enter_context(_replaced(services, "ConsolePopen", Apart))
        # With no dashboard the first only reports usage, and one node needs no autoscaler.
        for method in ("start_api_server", "start_monitor"):
            stack.enter_context(_replaced(Node, method, lambda *_, **__: None))
        yield


def raylet_flag(argument: str) -> str:
    name, _, value = argument.partition("=")
    if name == "--num_prestart_python_workers":  # They would lack our actors' runtime env.
        return f"{name}=0"
    if name == "--dashboard_agent_command":  # The raylet needs one, but none of its modules.
        return f"{argument} --minimal"
    if name == "--python_worker_command":
        python = subprocess.list2cmdline([sys.executable])  # As Ray quotes it.
        return f"{name}={subprocess.list2cmdline(launcher.COMMAND)}{value.removeprefix(python)}"
    return argument


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
