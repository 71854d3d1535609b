"""Builds an environment for a cluster run, which takes over its logging and its model."""

import logging
from collections.abc import Mapping
from numbers import Real
from typing import Any

from atroposlib.envs.base import BaseEnv

from environments.hermes_base_env import HermesAgentBaseEnv

logger = logging.getLogger(__name__)


def is_agent_env(env: Any) -> bool:
    """False for a plain Atropos environment, which knows nothing of tools or sandboxes."""
    return isinstance(env, HermesAgentBaseEnv)


def overrides(env: Any, *hooks: str) -> bool:
    base = HermesAgentBaseEnv if is_agent_env(env) else BaseEnv
    return any(getattr(type(env), hook) is not getattr(base, hook) for hook in hooks)


def hosted(env_class: type, config: Any, servers: Any) -> Any:
    """What its hooks pass up to `wandb_log` and `evaluate_log` lands in `env.reported`."""
    base: Any = HermesAgentBaseEnv if issubclass(env_class, HermesAgentBaseEnv) else BaseEnv

    class Reporting(base):
        reported: dict[str, float]
        reported_samples: list[Any]

        async def wandb_log(self, wandb_metrics: Mapping[str, Any] | None = None) -> None:
            self.reported.update(_numbers(wandb_metrics or {}))

        async def evaluate_log(self, metrics: Mapping[str, Any], *args: Any, **named: Any) -> None:
            self.reported.update(_numbers(metrics))
            self.reported_samples += named.get("samples") or (args[5:6] and args[5]) or []

    if isinstance(servers, list):
        # These are never called. Other types would download a tokenizer, and an empty key raises.
        servers = [
            server.model_copy(update={"server_type": "openai", "api_key": server.api_key or "-"})
            for server in servers
        ]
    else:
        servers = servers.model_copy(update={"server_type": "openai"})
    # Listed second, so that it comes after the user's classes and before their base.
    with_reporting = type(env_class.__name__, (env_class, Reporting), {})
    env = with_reporting(config=config, server_configs=servers, slurm=False, testing=False)
    env.reported, env.reported_samples = {}, []
    return env


async def take_report(env: Any) -> dict[str, float]:
    """Collects the environment's metrics. An error in its logging does not stop the run."""
    try:
        await env.wandb_log({})
    except Exception:
        logger.exception("wandb_log failed, so its metrics are left out")
    report, env.reported = env.reported, {}
    return report


def _numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {str(key): float(value) for key, value in metrics.items() if isinstance(value, Real)}
