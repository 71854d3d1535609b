"""The way of a group from an environment's hooks to a file or a run-api."""

import itertools
import logging
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from environments.atropos.group_shapes import Group, fault_in
from environments.atropos.script.episodes import failure_of
from parsers.masks import NOT_SAMPLED, PLACEHOLDER

logger = logging.getLogger(__name__)

Sink = Callable[[list[Group]], Awaitable[None]]
"""Takes the groups that one item gave."""


async def collect(env: Any, item: Any) -> tuple[Any, list[Any]]:
    """What the hooks make of an item, and their backlog. A hook that fails gives no group."""
    started, collected, backlog = time.monotonic(), None, []
    try:
        collected, backlog = await env.collect_trajectories(item)
        collected = await env.postprocess_histories(collected) if collected else None
    except Exception as error:
        collected = None
        env.episode_tally.note_failure(failure_of(error))
    seconds = time.monotonic() - started
    env.task_duration.append(seconds)
    (env.succeeded_task_duration if collected else env.failed_task_duration).append(seconds)
    return collected, list(backlog or ())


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
