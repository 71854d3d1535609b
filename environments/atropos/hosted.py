"""Builds an environment for a cluster run, which takes over its logging and its model."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from atroposlib.envs import base as atropos_base
from atroposlib.envs.base import BaseEnv

from environments.atropos.tokenizer import LateTokenizer, giving_lists, load_tokenizer
from environments.hermes_base_env import HermesAgentBaseEnv

logger = logging.getLogger(__name__)


def is_agent_env(env: Any) -> bool:
    """False for a plain Atropos environment, which knows nothing of tools or sandboxes."""
    return isinstance(env, HermesAgentBaseEnv)


def overrides(env: Any, *hooks: str) -> bool:
    base = HermesAgentBaseEnv if is_agent_env(env) else BaseEnv
    return any(getattr(type(env), hook) is not getattr(base, hook) for hook in hooks)


def reports_metrics(env: Any) -> bool:
    """Whether a hosted environment's own class has a `wandb_log`, in front of the host's."""
    return bool(env.wandb_log.__module__ != __name__)


def hosted(env_class: type, config: Any, servers: Any, may_download: bool = True) -> Any:
    """What its hooks pass up to `wandb_log` and `evaluate_log` lands in `env.reported`.

    Without `may_download`, its tokenizer must be on this machine, if it uses one.
    """
    base: Any = HermesAgentBaseEnv if issubclass(env_class, HermesAgentBaseEnv) else BaseEnv
    late = LateTokenizer(lambda: load_tokenizer(config.tokenizer_name, may_download))

    class Reporting(base):
        reported: dict[str, float]
        reported_samples: list[Any]
        _tokenizer = late

        @property
        def tokenizer(self) -> Any:
            """Only a tokenizer that may be missing is left behind its stand-in."""
            if self._tokenizer is late and Path(config.tokenizer_name).is_dir():
                return late.loaded
            return self._tokenizer

        @tokenizer.setter
        def tokenizer(self, own: Any) -> None:
            self._tokenizer = giving_lists(own)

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
    with _loading_no_tokenizer(late):
        env = with_reporting(config=config, server_configs=servers, slurm=False, testing=False)
    env.reported, env.reported_samples = {}, []
    return env


@contextmanager
def _loading_no_tokenizer(late: LateTokenizer) -> Iterator[None]:
    """BaseEnv's constructor would download one."""
    real = atropos_base.AutoTokenizer
    atropos_base.AutoTokenizer = SimpleNamespace(from_pretrained=lambda name: late)
    try:
        yield
    finally:
        atropos_base.AutoTokenizer = real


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
