"""Environments that were written for other projects, which `env=PROJECT:NAME` selects."""

import importlib.util
from dataclasses import dataclass

_ADAPTERS = {
    "harbor": ("environments.harbor.harbor_env", "dataset_name"),
    "openenv": ("environments.adapters.openenv_env", "target"),
    "reasoning_gym": ("environments.adapters.reasoning_gym_env", "target"),
    "verifiers": ("environments.adapters.verifiers_env", "target"),
}


@dataclass(frozen=True)
class Adapter:
    module: str
    setting: str
    """The key of the adapter's config that receives `target`."""
    target: str


def adapter_for(name: str) -> Adapter | None:
    project, colon, target = name.partition(":")
    if not colon or project not in _ADAPTERS or _is_own_class(project, target):
        return None
    return Adapter(*_ADAPTERS[project], target)


def _is_own_class(module: str, name: str) -> bool:
    """`harbor:MyEnv` still means a class, where users have a module of that name."""
    if not (name[:1].isupper() and name.isidentifier() and importlib.util.find_spec(module)):
        return False
    return hasattr(importlib.import_module(module), name)
