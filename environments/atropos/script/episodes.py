"""Atropos's hooks for one episode and one group, for environments that override or call them.

A lost episode is left out of its group, and counted.
"""

import asyncio
import logging
import uuid
from collections import Counter
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from environments.agent_loop import AgentResult
from environments.atropos.collected import episodes_of
from environments.atropos.group_shapes import ROW_FIELDS, Group
from environments.data.text_files import InputError
from environments.episode.scoring import rescored, score_group
from environments.episode.user_code import cancel
from environments.outcome import Lost, Outcome, Scored, scored_data_group
from environments.scheduling.local import failure_of, run_episode
from environments.task import Task
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError
from sandboxes.pool import SandboxPool

logger = logging.getLogger(__name__)

EARLIER_SEQUENCES = "earlier_sequences"
"""A ScoredDataItem holds one sequence. An episode that has more keeps the others here."""
KEPT_TOOL_ERRORS = 50

# `collect_trajectory` gives a ScoredDataItem, which tells less than a group's reward is given.
_last_scored: ContextVar[Scored | None] = ContextVar("last_scored", default=None)


class EpisodeTally:
    """What went wrong in episodes, for the log and for wandb."""

    def __init__(self) -> None:
        self.lost = 0
        self.last_failure: Lost | None = None
        self._counts: Counter[str] = Counter()
        self._tool_errors: list[str] = []
        self._traced: set[str] = set()

    def note_failure(self, lost: Lost) -> None:
        self.lost, self.last_failure = self.lost + 1, lost
        self._counts["lost"] += 1
        # One traceback for each stage that runs the environment's own code.
        trace = lost.stage in {"agent", "reward"} - self._traced
        self._traced.add(lost.stage)
        details = f"\n{lost.details}".rstrip() if trace else ""
        task = f" (task {lost.item})" if lost.item else ""
        logger.warning("Lost an episode (%s): %s%s%s", lost.stage, lost.cause, task, details)

    def note_failures(self, failures: Sequence[Lost]) -> None:
        for lost in failures:
            self.note_failure(lost)

    def note_result(self, result: AgentResult) -> None:
        self._counts["tool_errors"] += len(result.tool_errors)
        for error in result.tool_errors[: KEPT_TOOL_ERRORS - len(self._tool_errors)]:
            self._tool_errors.append(f"turn {error.turn}, {error.tool_name}: {error.error[:200]}")

    def take_metrics(self) -> dict[str, Any]:
        counts, details = self._counts, "\n".join(self._tool_errors)
        self._counts, self._tool_errors = Counter(), []
        return {
            "train/episodes_lost": counts["lost"],
            "train/tool_errors_count": counts["tool_errors"],
            **({"train/tool_error_details": details} if details else {}),
        }


async def check_back_end(config: SandboxConfig) -> None:
    """Sandboxes start on first use, so a broken back end would show only after paid requests."""
    pool = SandboxPool(config, uuid.uuid4().hex[:12])
    try:
        await pool.start()
    except SandboxError as error:
        raise InputError(f"env.terminal_backend={config.backend}: {error}") from None
    finally:
        await pool.close()


async def run_tallied(env: Any, task: Task) -> Outcome:
    outcome = await run_episode(env, task)
    if isinstance(outcome, Lost):
        env.episode_tally.note_failure(outcome)
    else:
        _last_scored.set(outcome)
    return outcome


def scored_data_item(episode: Scored, temperature: float) -> dict[str, Any]:
    group = scored_data_group([episode], "", temperature)
    columns = {name: group[name] for name in ROW_FIELDS if name in group}
    *earlier, last = (
        dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True)
    )
    del group["group_overrides"]["group_id"]
    return last | {"group_overrides": group["group_overrides"], EARLIER_SEQUENCES: earlier}


async def collect_group(env: Any, item: Any) -> tuple[Group | None, list[Any]]:
    async def collect() -> tuple[Any, list[Any], Scored | None]:
        _last_scored.set(None)
        try:
            episode, backlog = await env.collect_trajectory(item)
            return episode, backlog, _last_scored.get()
        except Exception as error:
            env.episode_tally.note_failure(failure_of(error))
            return None, [], None

    running = [asyncio.create_task(collect()) for _ in range(env.config.group_size)]
    try:
        results = await asyncio.gather(*running)
    finally:
        await cancel(running)
    finished = [(episode, scored) for episode, _, scored in results if episode is not None]
    episodes = [episode for episode, _ in finished]
    if finished and getattr(env, "compute_group_reward", None) is not None:
        episodes = await _with_group_rewards(env, item, finished)
    backlog = [later for _, items, _ in results for later in items]
    return (_joined(episodes, env.config.agent_temperature) if episodes else None), backlog


async def _with_group_rewards(
    env: Any, item: Any, finished: Sequence[tuple[dict[str, Any], Scored | None]]
) -> list[dict[str, Any]]:
    """Applies the group reward. If that fails, it returns no episodes to train on."""
    before = [
        replace(scored, reward=episode["scores"])
        if scored
        else episodes_of(_joined([episode], env.config.agent_temperature))[0]
        for episode, scored in finished
    ]
    rewards = await score_group(env, item, before)
    if isinstance(rewards, Lost):
        env.episode_tally.note_failures([rewards] * len(finished))
        return []

    def marked(row: dict[str, Any], scored: Scored) -> dict[str, Any]:
        overrides = (row.get("overrides") or {}) | scored.reward_marks()
        earlier = [marked(other, scored) for other in row.get(EARLIER_SEQUENCES, ())]
        return row | {"scores": scored.reward, "overrides": overrides, EARLIER_SEQUENCES: earlier}

    after = rescored(before, rewards)
    return [marked(episode, scored) for (episode, _), scored in zip(finished, after, strict=True)]


def _joined(episodes: Sequence[dict[str, Any]], temperature: float) -> Group:
    """Goes by the items' own fields, which an override of `collect_trajectory` may have changed."""
    rows, marks = [], {"group_id": uuid.uuid4().hex}
    for index, episode in enumerate(episodes):
        marks |= episode.get("group_overrides") or {}
        for row in (*episode.get(EARLIER_SEQUENCES, ()), episode):
            overrides = (row.get("overrides") or {}) | {"episode": index}
            rows.append(row | {"scores": episode["scores"], "overrides": overrides})
    columns = {
        name: [row[name] for row in rows]
        for name in (*ROW_FIELDS, "images")
        if all(row.get(name) is not None for row in rows)
    }
    return columns | {"generation_params": {"temperature": temperature}, "group_overrides": marks}
