"""Finds an episode's workspace by its task id, from any thread or event loop of this process.

A task id with nothing attached gets a sandbox of its own on first use. No two ids share one.
"""

import threading
from typing import TYPE_CHECKING, Any

from environments.episode.bridge import Bridge
from environments.episode.workspace import Workspace
from sandboxes.interface import SandboxSpec

if TYPE_CHECKING:
    from environments.tools.standalone import Standalone
    from sandboxes.config import SandboxConfig

_attached: dict[str, Bridge] = {}
_standalone: "Standalone | None" = None
_lock = threading.Lock()


def attach(task_id: str, workspace: Workspace) -> None:
    """Registers a workspace. Call it on the event loop that its methods must run on."""
    _attached[task_id] = Bridge(workspace)


def detach(task_id: str) -> None:
    """Forgets an attached workspace without closing it."""
    _attached.pop(task_id, None)


def attached(task_id: str) -> Bridge | None:
    return _attached.get(task_id)


def get(task_id: str) -> Bridge:
    """Returns the attached workspace, or else one that leases its sandbox on first use."""
    return attached(task_id) or standalone().workspace(task_id)


def configure(sandbox_config: "SandboxConfig", terminal_timeout: float = 120) -> None:
    """Replaces the TERMINAL_* variables as the settings of sandboxes leased from now on."""
    standalone().configure(sandbox_config, terminal_timeout)


def set_spec(task_id: str, spec: SandboxSpec) -> None:
    """Says which sandbox a task id gets. It holds until that sandbox is closed."""
    standalone().specs[task_id] = spec


def close_all() -> None:
    """Destroys the sandboxes that this process leased for itself. Attached ones are not its own."""
    if _standalone:
        _standalone.close_all()


def delegate(sandboxes: Any) -> None:
    """In a forked process, routes every task id to a proxy for the parent's `Standalone`."""
    global _standalone, _lock
    _attached.clear()
    _standalone, _lock = sandboxes, threading.Lock()


def standalone() -> "Standalone":
    """Returns this process's own sandboxes. The tools that they need are imported on first use."""
    from environments.tools.standalone import Standalone

    global _standalone
    with _lock:
        _standalone = _standalone or Standalone()
    return _standalone
