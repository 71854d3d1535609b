"""Imports Atropos's BaseEnv without torch, which would cost each actor seconds and 200 MB."""

import sys
from typing import Any

from sandboxes.temporary import catching_temporary_files


class _LateAutoTokenizer:
    """Atropos imports AutoTokenizer, and so torch, with its base class. Most actors use neither."""

    def __getattr__(self, name: str) -> Any:
        from transformers import AutoTokenizer

        return getattr(AutoTokenizer, name)


def import_base_env() -> type:
    import transformers

    if "wandb" not in sys.modules:
        with catching_temporary_files("wandb"):  # Its import makes two folders.
            import wandb  # noqa: F401
    names = vars(transformers)
    if defers := "torch" not in sys.modules and "AutoTokenizer" not in names:
        names["AutoTokenizer"] = _LateAutoTokenizer()
    try:
        from atroposlib.envs.base import BaseEnv
    finally:
        if defers:
            del names["AutoTokenizer"]
    return BaseEnv
