"""Puts a script's environment on the scheduler, and passes its groups through Atropos's hooks."""

import itertools
import logging
import random
import sys
import uuid
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from environments.atropos.group_shapes import Group, fault_in
from environments.messages import Tools
from environments.scheduling.config import RolloutConfig
from environments.scheduling.groups import RolloutGroup
from environments.scheduling.local import LocalDispatcher, run_episode
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import DrawnTask, Source, TaskFeed
from environments.task import Task
from parsers.masks import NOT_SAMPLED, PLACEHOLDER

logger = logging.getLogger(__name__)

Sink = Callable[[list[Group]], Awaitable[None]]
"""Takes the groups that one item gave."""


class ScriptFeed(TaskFeed):
    """Draws from one environment, whose `setup` has run."""

    resumes_by_id = False

    def __init__(self, env: Any) -> None:
        name = env.name or type(env).__name__
        collects = env._overrides("collect_trajectories", "collect_trajectory", "play_episode")
        sources = [Source(name, env, 1, collects), Source(name, env, 0, collects=True)]
        super().__init__(sources, random.getrandbits(32))

    async def next(self) -> DrawnTask | None:
        """Several scripts may feed one run-api, so a group's id cannot be its position."""
        drawn = await super().next()
        return drawn and replace(drawn, id=uuid.uuid4().hex)

    def make_task(self, index: int, item: Any, tools: Tools | None = None) -> Task:
        try:
            return super().make_task(index, item, tools)
        except Exception:  # It fails again inside the hooks, where it costs only this group.
            return Task(item, env=1)


def local_scheduler(feed: TaskFeed, group_timeout: float | None = None) -> Scheduler:
    """The command limits how many groups run at once, and decides when too many are lost."""
    env: Any = feed.sources[0].env
    run = env.play_episode if env._overrides("play_episode") else partial(run_episode, env)
    config = RolloutConfig(group_size=env.config.group_size, max_episodes=sys.maxsize)
    dispatcher = LocalDispatcher(env, run, group_timeout)
    return Scheduler(dispatcher, feed, config, env.episode_tally.note_failures)


async def hand_over(env: Any, rollout: RolloutGroup, *options: bool) -> None:
    """Gives a finished group to `handle_send_to_api`, and its duration to Atropos's metrics."""
    env.task_duration.append(rollout.seconds)
    durations = env.succeeded_task_duration if rollout.data else env.failed_task_duration
    durations.append(rollout.seconds)
    if groups := rollout.data:
        item = env.last_completed_item = rollout.task.item
        await env.handle_send_to_api(groups if len(groups) > 1 else groups[0], item, *options)


async def accept(env: Any, collected: Any, item: Any) -> list[Group]:
    """Returns the valid groups, and records them for wandb."""
    accepted = []
    for group in filter(None, collected if isinstance(collected, list) else [collected]):
        if fault := fault_in(group):
            logger.warning("Dropped a group: %s.", fault)
            continue
        if env.config.ensure_scores_are_not_same and len(set(group["scores"])) == 1:
            logger.info("Dropped a group: every score is %g.", group["scores"][0])
            continue
        if all(tokens == [0] for tokens in group["tokens"]):
            group["group_overrides"] = (group.get("group_overrides") or {}) | {PLACEHOLDER: True}
        else:
            env.completion_lengths += [len(m) - m.count(NOT_SAMPLED) for m in group["masks"]]
            if env.config.include_messages and not group.get("messages"):
                texts = map(env.tokenizer.decode, group["tokens"])
                group["messages"] = [[{"role": "user", "content": text}] for text in texts]
        await env.add_rollouts_for_wandb(group, item)
        accepted.append(group)
    return accepted


def worker_limit(env: Any) -> int:
    config = env.config
    if config.max_num_workers > 0:
        return config.max_num_workers
    return config.max_num_workers_per_node * len(env.server.servers)


def numbered(path: Path, is_free: Callable[[Path], bool] = lambda p: not p.exists()) -> Path:
    """The first of name, name_1, name_2 and so on that is free."""
    others = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(1))
    return next(filter(is_free, itertools.chain([path], others)))
