"""Each row of a data set is a prompt. `env=FILE` and `env=HUB/NAME` run this environment."""

import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import Field, PositiveFloat

from environments.agent_loop import AgentResult
from environments.data.prompts import Prompt, prompt_content, refuse_media
from environments.data.rows import Row
from environments.data.splits import share_held_out
from environments.data.text_files import InputError
from environments.dataset_env.dataset_env import read_check, read_sandbox, sandbox_content
from environments.evaluation import Sample
from environments.hermes_base_env import Toolset
from environments.messages import Tools
from environments.outcome import Scored
from environments.prompt_env.columns import FINAL_ANSWER, Columns, cell
from environments.rewards.attempt import Attempt, PromptTask
from environments.rewards.config import RewardConfig, Rewards
from environments.rewards.weighted import WeightedRewards
from environments.task import Task
from environments.task_lists import NO_CATEGORY, TaskListConfig, TaskListEnv, by_name, numbered
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from sandboxes.interface import SandboxSpec

logger = logging.getLogger(__name__)

CHECK_TOOLSETS = ["terminal", "file"]


class PromptEnvConfig(TaskListConfig):
    """For `env=FILE` and hub names. Those before `reward` are for every list of tasks."""

    reward: Rewards = Field(default_factory=dict)
    """In a mix, this member's own rewards, written as the run's `reward` is."""
    prompt_field: str | None = None  # type: ignore[assignment]
    """The prompt's column. None goes by the usual names."""
    prompt_template: str | None = None
    """Builds the prompt from several columns, as in `{context} Question: {question}`."""
    answer_field: str | None = None
    """The answer's column, or a dotted path into one. None goes by the usual names."""
    eval_share: float = Field(default=0.1, ge=0, lt=1)
    """Held out, up to 256 tasks, unless `eval_size`, `eval_dataset` or `eval_split` is set."""
    check_timeout: PositiveFloat = 60
    """Seconds for the check of a row that states no time of its own."""


class PromptEnv(TaskListEnv):
    name = "prompts"
    env_config_cls = PromptEnvConfig
    config: PromptEnvConfig
    order_settings = (
        *TaskListEnv.order_settings,
        *("eval_share", "prompt_field", "prompt_template"),
    )
    splits_repeats_by_name = False
    driver_folder: Path | None = None
    """Where a reward's file is, if not in this process's own folder."""

    @classmethod
    def config_init(cls) -> tuple[PromptEnvConfig, list[APIServerConfig]]:
        return PromptEnvConfig(shuffle=True), [APIServerConfig()]

    def name_rows(self, rows: list[Row]) -> dict[str, Row]:
        """In other people's data, `name` and `id` may repeat, or mean something else."""
        try:
            return by_name(rows)
        except InputError:
            return numbered(rows)

    def read_items(self, source: str, rows: Mapping[str, Row]) -> list[PromptTask]:
        config, table = self.config, list(rows.values())
        try:
            columns = Columns.find(
                table, config.prompt_field, config.answer_field, config.prompt_template
            )
            default = None if config.reward else _default_reward(table, columns)
            rewards = self._rewards(default)
            if rewards.needs_answer and not columns.answer:
                raise InputError(
                    f"reward={rewards.needs_answer} needs answers: {columns.no_answer}"
                )
            headers = dict.fromkeys(header for row in table for header in row.by_header())
            rewards.check_columns(headers)
        except InputError as error:
            if str(error).startswith(source):
                raise
            raise InputError(f"{source}: {error}") from None
        items = [self.read_item(name, row, columns, default) for name, row in rows.items()]
        for item, row in zip(items, table, strict=True):
            item.columns.update(headers | row.by_header())
            rewards.check_task(item, row.refuse)
        repeats = len(items) - len({str(self.task_content(None, item)) for item in items})
        logger.info(
            f"{source}: {len(items):,} rows{f' ({repeats:,} repeat another)' if repeats else ''}, "
            f"{columns}. Reward: {rewards}."
        )
        if "tools" in headers:
            logger.warning("The column tools is not used. Offer tools with env.enabled_toolsets.")
        return items

    def read_item(
        self, name: str, row: Row, columns: Columns | None = None, default: str | None = None
    ) -> PromptTask:
        columns = columns or Columns.find([row])
        refuse_media(row)
        has_check = row.get("check", "check_command") is not None
        category = row.get("category")
        return PromptTask(
            name=name,
            category=str(category).strip() if isinstance(category, str | int) else None,
            prompt=columns.read_prompt(row),
            answers=columns.read_answers(row),
            ground_truth=cell(row, "reward_model.ground_truth"),
            sandbox=read_sandbox(row) if has_check or self._has_toolsets else SandboxSpec(),
            check=read_check(self, row, self.config.check_timeout) if has_check else None,
            default_reward=default,
        )

    def task_content(self, row: Row | None, item: PromptTask) -> Any:
        return prompt_content(item.prompt), sandbox_content(item.sandbox)

    def default_eval_size(self, distinct: int) -> int | None:
        return share_held_out(distinct, self.config.eval_share)

    def format_prompt(self, item: PromptTask) -> Prompt:
        return item.prompt

    def sandbox_spec(self, item: PromptTask) -> SandboxSpec:
        return item.sandbox

    def item_labels(self, item: PromptTask) -> dict[str, Any]:
        answer = {"answer": " | ".join(item.answers)} if item.answers else {}
        return super().item_labels(item) | answer

    def make_task(self, item: PromptTask, tools: Tools | None = None) -> Task:
        rewards = self._rewards(item.default_reward)
        return replace(super().make_task(item, tools), success_part=rewards.success_part)

    def eval_summary(self, samples: Sequence[Sample]) -> dict[str, float]:
        has_categories = any(sample["category"] != NO_CATEGORY for sample in samples)
        return super().eval_summary(samples) if has_categories else {}

    async def compute_reward(
        self, item: PromptTask, result: AgentResult, ctx: ToolContext
    ) -> dict[str, float]:
        attempt = Attempt.of_result(item, len(self.opening_messages(item)), result, ctx)
        return await self._rewards(item.default_reward).score(attempt)

    @property
    def compute_group_reward(self) -> Callable[[Any, Sequence[Scored]], Awaitable[Any]] | None:
        wanted = any(reward.per_group for reward in self.config.reward.values())
        return self._score_group if wanted else None

    async def _score_group(self, item: PromptTask, episodes: Sequence[Scored]) -> list[Any]:
        opening = len(self.opening_messages(item))
        attempts = [Attempt.of_episode(item, opening, episode) for episode in episodes]
        return await self._rewards(None).score_group(attempts, [e.reward for e in episodes])

    async def setup(self) -> None:
        """A reward that cannot be loaded stops the start, and workers inherit its imports."""
        if self.config.reward:
            self._rewards(None)

    def _rewards(self, default: str | None) -> WeightedRewards:
        """Replicas read no data, so each item says which reward its data set suggested."""
        if default not in self._loaded:
            configs = {default: RewardConfig(source=default)} if default else self.config.reward
            self._loaded[default] = WeightedRewards(configs, self.driver_folder)
        return self._loaded[default]

    @cached_property
    def _loaded(self) -> dict[str | None, WeightedRewards]:
        return {}

    @cached_property
    def _has_checks(self) -> bool:
        return any(item.check for item in (*self.items, *self.eval_set_items))

    @property
    def _has_toolsets(self) -> bool:
        return bool(self.config.enabled_toolsets or self.config.distribution)

    def _resolve_tools_for_group(self) -> Toolset:
        config = self.config
        if config.enabled_toolsets is not None or config.distribution:
            return super()._resolve_tools_for_group()
        enabled = CHECK_TOOLSETS if self._has_checks else []
        return resolve_tools(enabled, config.disabled_toolsets, None, self.rng)


def _default_reward(rows: Sequence[Row], columns: Columns) -> str:
    if any(row.get("check", "check_command") for row in rows):
        return "check"
    if not columns.answer:
        raise InputError(f"give a reward=FILE.py:FUNCTION, or answers: {columns.no_answer}")
    values = (columns.answer_value(row) for row in rows)
    is_worked = all(isinstance(value, str) and FINAL_ANSWER.search(value) for value in values)
    return "math" if is_worked else "exact"


if __name__ == "__main__":
    PromptEnv.cli()
