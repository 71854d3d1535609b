"""Finds a run's environments, and checks their settings."""

import logging
from typing import Any

from pydantic import ValidationError

from environments.loading import EnvSource
from rollout.config import Config, MixedEnvConfig, explain, unknown_key
from rollout.errors import ConfigError

log = logging.getLogger(__name__)


def env_sources(config: Config, trains: bool) -> dict[str, tuple[EnvSource, float]]:
    """Each environment with its weight, by name. Settings beside `env.mix` go to all of them."""
    shared = config.env.model_extra or {}
    if config.env.mix:
        return {
            name: (_source(entry, shared, f"env.mix.{name}.", config, trains), entry.weight)
            for name, entry in config.env.mix.items()
        }
    source = _source(MixedEnvConfig(source=str(config.env.source)), shared, "env.", config, trains)
    env_class = source.env_class()
    return {env_class.name or env_class.__name__: (source, 1.0)}


def _source(
    entry: MixedEnvConfig, shared: dict[str, Any], prefix: str, config: Config, trains: bool
) -> EnvSource:
    settings = shared | (entry.model_extra or {})
    for key, owner in (("group_size", "rollout.group_size"), ("terminal_backend", "sandbox")):
        if key in settings:
            raise ConfigError(f"{prefix}{key} has no effect on the cluster. Set {owner} instead")
    # The run, not the environment, owns the batch shape, wandb and the files that are written.
    owned = {
        "group_size": config.rollout.group_size,
        "use_wandb": False,
        "data_path_to_save_groups": None,
    }
    source = EnvSource(entry.source, settings | owned)
    schema = type(source.env_class().config_init()[0])
    known = [prefix + name for name in schema.model_fields]
    if unknown := [prefix + key for key in settings if key not in schema.model_fields]:
        raise ConfigError("\n".join(unknown_key(key, known) for key in unknown))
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
    if env_config.extra_body and config.engine.backend != "openai":
        raise ConfigError(
            f"{prefix}extra_body sets {', '.join(env_config.extra_body)}, but only engine=openai "
            f"takes it: the others sample from the model's whole distribution. Set {prefix}"
            "extra_body=null; options of the chat template go in model.template_kwargs"
        )
    for key, value in (env_config.sandbox_settings or {}).items():
        if config.sandbox.model_dump().get(key) != value:
            log.warning(f"{prefix}sandbox_settings.{key} is for scripts. Here, set sandbox.{key}.")
    if env_config.terminal_backend not in ("local", config.sandbox.backend):
        log.warning(
            f"The environment asks for {env_config.terminal_backend} sandboxes, "
            f"and this run uses sandbox={config.sandbox.backend}."
        )
