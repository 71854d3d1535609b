"""Finds a run's environments, and checks their settings."""

import logging
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from environments.adapters import adapter_for
from environments.adapters.adapter_env import AdapterEnv
from environments.data.config_errors import explain, unknown_keys
from environments.loading import EnvSource, names_data
from environments.prompt_env.prompt_env import PromptEnv
from environments.task_lists import TaskListEnv
from rollout.config.schema import Config, MixedEnvConfig
from rollout.errors import ConfigError

log = logging.getLogger(__name__)


def env_sources(
    config: Config, trains: bool, split: Mapping[str, Any] | None = None
) -> dict[str, tuple[EnvSource, float]]:
    """Each environment with its weight, by name. Settings beside `env.mix` go to all of them.

    `split` has the job's defaults for those that divide a list of tasks.
    """
    if config.env.mix:
        sources = {
            name: (_source(entry, f"env.mix.{name}.", config, trains, split or {}), entry.weight)
            for name, entry in config.env.mix.items()
        }
    else:
        entry = MixedEnvConfig(source=str(config.env.source))
        source = _source(entry, "env.", config, trains, split or {})
        sources = {source.env_class().name or source.env_class().__name__: (source, 1.0)}
    if config.reward and not any(_takes_rewards(source) for source, _ in sources.values()):
        raise ConfigError(
            f"reward={','.join(config.reward)} is for env=FILE or a hub name. "
            f"{' and '.join(sources)} scores with its own compute_reward"
        )
    return sources


def _takes_rewards(source: EnvSource) -> bool:
    return issubclass(source.env_class(), PromptEnv)


def _defaults(entry: MixedEnvConfig, config: Config, split: Mapping[str, Any]) -> dict[str, Any]:
    source = EnvSource(entry.source)
    if not issubclass(source.env_class(), TaskListEnv):
        return {}
    defaults = {**split, **({} if entry.weight else {"eval_share": 0})}
    if not issubclass(source.env_class(), PromptEnv | AdapterEnv):
        defaults.pop("eval_share", None)
    has_rewards = config.reward and _takes_rewards(source)
    return defaults | ({"reward": config.reward} if has_rewards else {})


def _source(
    entry: MixedEnvConfig, prefix: str, config: Config, trains: bool, split: Mapping[str, Any]
) -> EnvSource:
    settings = (config.env.model_extra or {}) | (entry.model_extra or {})
    if names_data(entry.source) and "dataset_name" in settings:
        raise ConfigError(f"{prefix}dataset_name: the data is already given, as {entry.source}")
    if (adapter := adapter_for(entry.source)) and adapter.setting in settings:
        raise ConfigError(f"{prefix}{adapter.setting}: it is already given, in {entry.source}")
    for key, owner in (("group_size", "rollout.group_size"), ("terminal_backend", "sandbox")):
        if key in settings:
            raise ConfigError(f"{prefix}{key} has no effect on the cluster. Set {owner} instead")
    # The run, not the environment, owns the batch shape, wandb and the files that are written.
    owned = {
        "group_size": config.rollout.group_size,
        "use_wandb": False,
        "data_path_to_save_groups": None,
    }
    source = EnvSource(entry.source, _defaults(entry, config, split) | settings | owned)
    schema = type(source.env_class().config_init()[0])
    known = [prefix + name for name in schema.model_fields]
    if unknown := [prefix + key for key in settings if key not in schema.model_fields]:
        raise ConfigError(unknown_keys(unknown, known))
    try:
        env_config = source.env_config()
    except ValidationError as error:
        raise ConfigError(explain(error, schema, prefix)) from None
    if hasattr(env_config, "agent_temperature"):
        _check_agent_settings(env_config, prefix, config, trains)
    return source


def _check_agent_settings(env_config: Any, prefix: str, config: Config, trains: bool) -> None:
    if trains and env_config.agent_temperature == 0:
        raise ConfigError(
            f"{prefix}agent_temperature=0 makes a group's episodes all alike. Raise it"
        )
    if env_config.extra_body and config.engine.kind.exact_tokens:
        raise ConfigError(
            f"{prefix}extra_body sets {', '.join(env_config.extra_body)}, but only engine=openai "
            f"takes it: the others sample from the model's full distribution. Set {prefix}"
            "extra_body=null; options of the chat template go in model.template_kwargs"
        )
    for key, value in (env_config.sandbox_settings or {}).items():
        if config.sandbox.model_dump().get(key) != value:
            log.warning(f"{prefix}sandbox_settings.{key} is for scripts. Here, set sandbox.{key}.")
    if env_config.data_path_to_save_sft:
        log.warning(f"{prefix}data_path_to_save_sft is for scripts. See the run's sft.jsonl.")
    if env_config.terminal_backend not in ("local", config.sandbox.backend):
        log.warning(
            f"The environment asks for {env_config.terminal_backend} sandboxes, "
            f"and this run uses sandbox={config.sandbox.backend}."
        )
