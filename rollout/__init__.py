"""The driver: command line, Python API, scheduler, run folder and tracking."""

import pkgutil
from typing import TYPE_CHECKING, Any

import rollout_packages

if TYPE_CHECKING:
    from rollout.api import evaluate, finetune, process, train
    from rollout.errors import ConfigError, RunError
    from rollout.storage.results import Run, load_run

rollout_packages.pin()

__all__ = ["ConfigError", "Run", "RunError", "evaluate", "finetune", "load_run", "process", "train"]

_HOMES = {
    "Run": "storage.results",
    "load_run": "storage.results",
    "ConfigError": "errors",
    "RunError": "errors",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the command's help stays instant."""
    if name not in __all__:
        raise AttributeError(f"module 'rollout' has no attribute {name!r}")
    return pkgutil.resolve_name(f"rollout.{_HOMES.get(name, 'api')}:{name}")
