"""Resolves Tinker's model name and key, and refuses settings that it does not support."""

import os

from pydantic import SecretStr

from actors.config import EngineConfig
from rollout.config.schema import Config
from rollout.errors import ConfigError


def with_tinker(config: Config) -> EngineConfig:
    engine, algorithm, train = config.engine, config.algorithm, config.train
    if config.model.name is None:
        raise ConfigError("engine=tinker needs model=NAME, one of Tinker's base models")
    key = engine.api_key or SecretStr(os.getenv("TINKER_API_KEY", ""))
    if not key:
        raise ConfigError("engine=tinker needs TINKER_API_KEY")
    beyond_tinker = {
        "model.warm_start": config.model.warm_start,
        "algorithm.loss": ":" in algorithm.loss,
        "algorithm.ratio": algorithm.ratio != "token",
        "algorithm.kl_coef": algorithm.kl_coef,
        "algorithm.distill_coef": algorithm.distill_coef,
        "algorithm.importance_cap": algorithm.importance_cap,
        "algorithm.mask_below": algorithm.mask_below,
        "algorithm.mask_above": algorithm.mask_above,
        "algorithm.entropy_coef": algorithm.entropy_coef is not None,
        "train.minibatches": train.minibatches > 1,
        "train.epochs": train.epochs > 1,
    }
    if keys := [name for name, is_set in beyond_tinker.items() if is_set]:
        raise ConfigError(f"engine=tinker cannot work with this setting of {', '.join(keys)}")
    return engine.model_copy(update={"api_key": key, "model": engine.model or config.model.name})
