"""Trains and evaluates on a folder of Harbor tasks, each with its own image, tests and limits."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import PositiveFloat, PositiveInt

from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.data.text_files import InputError
from environments.episode.policy_time import REWARD_SHARE
from environments.harbor import folders
from environments.harbor.tasks import TerminalTask, read_task
from environments.harbor.verifier import LOGS, UPLOAD_SECONDS, verify
from environments.messages import Tools
from environments.task import Task
from environments.task_lists import TaskListConfig, TaskListEnv
from environments.tool_context import ToolContext
from sandboxes.interface import SandboxSpec

MAX_REFUSALS_SHOWN = 20
_WEEK = 7 * 24 * 3600


class HarborConfig(TaskListConfig):
    task_timeout: PositiveFloat | None = None
    """The most seconds that an agent gets. None leaves it to each task."""
    test_timeout: PositiveFloat | None = None
    """Likewise, for the tests. Those that it cuts short have failed."""
    force_build: bool = False
    """Builds a task's Dockerfile even if it names an image."""
    allow_internet: bool | None = None
    """None leaves it to each task."""
    # The tasks bring their own limits, which these two must not undercut.
    reward_timeout: PositiveFloat = _WEEK
    terminal_lifetime: PositiveInt = _WEEK


class HarborEnv(TaskListEnv):
    name = "harbor"
    env_config_cls = HarborConfig
    config: HarborConfig
    needs_docker = True
    """False lets other back ends run a task that shows no need of it. They cannot ask its image."""
    default_task_timeout: float | None = None
    """For a task that states none."""

    @classmethod
    def config_init(cls) -> tuple[HarborConfig, list[APIServerConfig]]:
        config = cls.env_config_cls(
            enabled_toolsets=["terminal", "file"],
            terminal_backend="docker",
            terminal_timeout=300,
            max_agent_turns=60,
            worker_timeout=7200,
        )
        return config, [APIServerConfig()]

    def load_rows(self) -> list[Row]:
        name = self.config.dataset_name
        folder = Path(name or "").expanduser()
        if name and (found := folders.task_folders(folder)):
            return [folders.name_row(task) for task in found]
        return self.rows_without_folders()

    def rows_without_folders(self) -> list[Row]:
        raise InputError(
            f"there is no task.toml in {self.config.dataset_name or 'FOLDER'}, nor one or two "
            "levels below it. Name a folder of Harbor tasks, as in env=harbor:FOLDER"
        )

    def read_items(self, source: str, rows: Mapping[str, Row]) -> list[TerminalTask]:
        """Refuses all the tasks that cannot run at once, so that one setting leaves them out."""
        items, refusals = [], {}
        for name, row in rows.items():
            try:
                items.append(self.read_item(name, row))
            except InputError as error:
                refusals[name] = str(error)
        if not refusals:
            return items
        skipped = ",".join([*(self.config.skip_tasks or ()), *refusals])
        way_out = f"Mend them, or leave them out with env.skip_tasks=[{skipped}]"
        if source != self.config.dataset_name:
            way_out = f"Mend them, or take them out of {source}"
        reasons = "\n".join(list(refusals.values())[:MAX_REFUSALS_SHOWN])
        raise InputError(f"{len(refusals)} of {len(rows)} tasks cannot run:\n{reasons}\n{way_out}")

    def read_item(self, name: str, row: Row) -> TerminalTask:
        config = self.config
        if isinstance(folder := row.get("folder"), Path):
            row = folders.task_row(folder)
        task = read_task(name, row, config.force_build)
        test_timeout = min(task.test_timeout, config.test_timeout or math.inf)
        if test_timeout > REWARD_SHARE * config.reward_timeout:
            least = math.ceil((test_timeout + UPLOAD_SECONDS) / REWARD_SHARE)
            row.refuse(
                f"its test may take {test_timeout:g} s. Set reward_timeout to {least} or more"
            )
        caps = (config.task_timeout, config.max_agent_seconds)
        own = task.agent_timeout or (None if any(caps) else self.default_task_timeout)
        agent_timeout = min(filter(None, (own, *caps)), default=None)
        return replace(task, agent_timeout=agent_timeout, test_timeout=test_timeout)

    def format_prompt(self, item: TerminalTask) -> str:
        return item.instruction

    def item_labels(self, item: TerminalTask) -> dict[str, Any]:
        return super().item_labels(item) | {"difficulty": item.difficulty}

    def sandbox_spec(self, item: TerminalTask) -> SandboxSpec:
        spec, allowed = item.sandbox, self.config.allow_internet
        if self.needs_docker and spec.stack:
            spec = replace(spec, stack=replace(spec.stack, optional=False))
        return replace(
            spec,
            network=spec.network if allowed is None else allowed,
            # An image whose user cannot write to these must lose its episodes, not fail them all.
            files={**spec.files, "/tests/.keep": "", f"{LOGS}/.keep": ""},
        )

    def make_task(self, item: TerminalTask, tools: Tools | None = None) -> Task:
        task, tests = super().make_task(item, tools), item.test_timeout + UPLOAD_SECONDS
        former = self.opening_messages(replace(item, instruction=item.with_canary or ""))
        return replace(
            task, time_limit=item.agent_timeout, test_limit=tests, former_messages=former
        )

    async def compute_reward(
        self, item: TerminalTask, result: AgentResult, ctx: ToolContext
    ) -> float:
        verdict = verify(item, ctx)
        result.info.update(error=verdict.error, test_output=verdict.output)
        return verdict.reward


if __name__ == "__main__":
    HarborEnv.cli()
