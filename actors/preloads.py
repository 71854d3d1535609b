"""What each fork server imports. These functions run in the server."""

import multiprocessing.spawn
import os
import warnings
from importlib import import_module
from typing import Any

from actors.cluster.forking import launcher
from actors.config import EngineConfig

RAYS_WORKER = "ray._private.workers.default_worker"


def for_episodes() -> None:
    """Without torch, which these actors' own forks and subprocesses would have to carry."""
    from environments.atropos.late_torch import import_base_env

    import_base_env()
    _import(RAYS_WORKER, "actors.roles", "environments.hermes_base_env")
    _import("transformers.tokenization_utils_tokenizers")


def for_torch() -> None:
    _import(RAYS_WORKER, "actors.trainer.actor", "actors.engines.engine")
    _import("transformers.modeling_utils", "transformers.models.auto.modeling_auto")


def for_vllm(engine: str) -> dict[str, str]:
    """Returns the variables that vLLM was imported with. Each engine sets them for itself."""
    from actors.engines.vllm_settings import engine_variables

    wanted = engine_variables(EngineConfig.model_validate_json(engine))
    added = {name: value for name, value in wanted.items() if name not in os.environ}
    os.environ.update(added)
    if "PYTHONWARNINGS" in added:  # Python reads that one as it starts.
        warnings.simplefilter("ignore", FutureWarning)
    _import(RAYS_WORKER, "actors.engines.engine", "actors.engines.vllm_backend")
    _import("vllm.v1.engine.async_llm", "actors.engines.vllm_cpu_worker")
    _import("vllm.model_executor.models.llama")  # Its layers are those of most models.
    _fork_spawned_children()
    return {name: os.environ.pop(name) for name in added}


def _fork_spawned_children() -> None:
    """An engine spawns vLLM's core, which would import all of this again."""
    plain = multiprocessing.spawn.get_command_line

    def through_launcher(**options: Any) -> list[str]:
        return [*launcher.COMMAND, *plain(**options)[1:]]

    multiprocessing.spawn.get_command_line = through_launcher


def _import(*modules: str) -> None:
    for module in modules:
        import_module(module)
