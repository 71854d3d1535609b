"""Refuses a curriculum, early stops or forks where they could not do what they say."""

import logging

from environments.scheduling.config import CurriculumConfig, RolloutConfig
from rollout.config.schema import Config
from rollout.errors import ConfigError
from rollout.preflight.prepare import Prepared

log = logging.getLogger(__name__)


def rollout_of(job: str, config: Config) -> RolloutConfig:
    """Other jobs may share a training run's config, and roll out plain groups."""
    if job == "train":
        return config.rollout
    if job != "evaluate" and (settings := config.rollout.training_settings):
        log.warning(f"`rollout {job}` does not use {' or '.join(settings)}: only training does.")
    off = {"curriculum": CurriculumConfig(), "first_episodes": None, "fork_turns": None}
    return config.rollout.model_copy(update=off)


def check_settings(config: Config) -> None:
    algorithm, sandbox = config.algorithm, config.sandbox
    for setting in config.rollout.training_settings:
        if config.run_api.url:
            raise ConfigError(f"{setting} cannot steer the groups that come from run_api.url")
        if not algorithm.uses_reward:
            raise ConfigError(f"{setting} acts on rewards, which advantage=none does not use")
    if config.rollout.stragglers == "carry" and config.run_api.url:
        log.warning("rollout.stragglers=carry does nothing: a run-api gives what has finished.")
    elif config.rollout.stragglers == "carry" and not config.train.max_staleness:
        raise ConfigError(
            "rollout.stragglers=carry needs train.max_staleness=1 or more, or no token of a "
            "carried episode could be trained"
        )
    if not config.rollout.fork_turns:
        return
    if conflict := algorithm.against_turns:
        raise ConfigError(f"rollout.fork_turns gives each turn an advantage, so {conflict}")
    if algorithm.average == "episodes":
        raise ConfigError(
            "rollout.fork_turns: algorithm.average=episodes needs each token to be of one episode. "
            "Set it to tokens or constant"
        )
    if not (sandbox.saves_state or sandbox.backend == "none"):
        kind = (
            "sandbox.isolate=false" if sandbox.backend == "local" else f"sandbox={sandbox.backend}"
        )
        raise ConfigError(
            f"rollout.fork_turns: with {kind}, a sandbox cannot be saved, so it cannot fork. "
            "Use sandbox=docker, or sandbox=local with isolation"
        )


def check_environments(config: Config, prepared: Prepared) -> None:
    first, turns = config.rollout.first_episodes, config.rollout.fork_turns
    for index, source in enumerate(prepared.feed.sources if first or turns else ()):
        if not source.weight:
            continue
        env, why = source.env, None
        if source.collects:
            why = "builds its groups itself"
        elif first and getattr(env, "compute_group_reward", None):
            why = "has compute_group_reward, so its rewards need the whole group"
        elif turns and prepared.plan.envs[index].has_own_agent:
            why = "runs its own agent, whose state cannot be saved"
        elif turns and env.config.mcp_servers:
            why = "has MCP servers, whose state cannot be saved"
        elif turns and turns[-1] >= env.config.max_agent_turns:
            why = f"ends by turn {env.config.max_agent_turns}, so no turn follows the last fork"
        if why:
            setting = "fork_turns" if turns else "first_episodes"
            raise ConfigError(f"rollout.{setting} cannot be used: {source.name} {why}")
