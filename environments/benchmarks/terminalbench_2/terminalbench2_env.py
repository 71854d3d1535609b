"""Terminal-Bench 2: tasks in a terminal, each with its own image and tests."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from atroposlib.envs.base import EvalHandlingEnum
from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from environments.agent_loop import AgentResult
from environments.benchmarks.terminalbench_2 import harbor
from environments.benchmarks.terminalbench_2.tasks import TerminalTask, read_task
from environments.benchmarks.terminalbench_2.verifier import LOGS, verify
from environments.data.rows import Row
from environments.messages import Tools
from environments.task import Task
from environments.task_lists import TaskListConfig, TaskListEnv
from environments.tool_context import ToolContext
from sandboxes.interface import SandboxSpec

logger = logging.getLogger(__name__)

NOT_ON_MODAL = ("qemu-startup", "qemu-alpine-ssh", "crack-7z-hash")


class TerminalBench2EvalConfig(TaskListConfig):
    dataset_name: str | None = "NousResearch/terminal-bench-2"
    """A data set on the hub, a file of such rows, or a folder of Harbor tasks."""
    task_timeout: PositiveFloat | None = 1800
    """The most seconds that an agent gets. A task's own limit holds if it is lower."""
    test_timeout: PositiveFloat | None = 180
    """Likewise, for the tests."""
    force_build: bool = False
    """Builds a task's Dockerfile even if it names an image."""
    allow_internet: bool | None = None
    """None leaves it to each task."""
    max_concurrent_tasks: PositiveInt = 8
    eval_concurrency: NonNegativeInt = 0
    """A second bound on the tasks that run at once, unless it is 0."""


class TerminalBench2EvalEnv(TaskListEnv):
    name = "terminal-bench-2"
    env_config_cls = TerminalBench2EvalConfig
    config: TerminalBench2EvalConfig

    @classmethod
    def config_init(cls) -> tuple[TerminalBench2EvalConfig, list[APIServerConfig]]:
        config = cls.env_config_cls(
            enabled_toolsets=["terminal", "file"],
            terminal_backend="modal",
            terminal_timeout=300,
            max_agent_turns=60,
            max_token_length=16_000,
            agent_temperature=0.6,
            worker_timeout=7200,
            eval_handling=EvalHandlingEnum.STOP_TRAIN,
            steps_per_eval=1,
            total_steps=1,
        )
        return config, [APIServerConfig()]

    async def setup(self) -> None:
        config = self.config
        bounds = (config.max_concurrent_tasks, config.eval_concurrency)
        config.max_eval_workers = min(filter(None, bounds))

    def load_rows(self) -> list[Row]:
        config = self.config
        folder = Path(config.dataset_name or "").expanduser()
        folders = harbor.task_folders(folder) if config.dataset_name else []
        rows = [harbor.name_row(folder) for folder in folders] or super().load_rows()
        backend = (config.sandbox_settings or {}).get("backend", config.terminal_backend)
        if backend != "modal" or config.task_filter:
            return rows
        kept = [row for row in rows if row.word("task_name") not in NOT_ON_MODAL]
        if len(kept) < len(rows):
            logger.warning("On Modal, these tasks are skipped: %s", ", ".join(NOT_ON_MODAL))
        return kept

    def read_item(self, name: str, row: Row) -> TerminalTask:
        config = self.config
        if isinstance(folder := row.get("folder"), Path):
            row = harbor.task_row(folder)
        task = read_task(name, row, config.force_build)
        test_timeout = min(task.test_timeout, config.test_timeout or math.inf)
        return replace(
            task,
            agent_timeout=min(
                filter(None, (task.agent_timeout, config.task_timeout)), default=None
            ),
            test_timeout=self.within_reward_timeout(row, test_timeout),
        )

    def format_prompt(self, item: TerminalTask) -> str:
        return item.instruction

    def item_labels(self, item: TerminalTask) -> dict[str, Any]:
        return super().item_labels(item) | {"difficulty": item.difficulty}

    def sandbox_spec(self, item: TerminalTask) -> SandboxSpec:
        allowed = self.config.allow_internet
        return replace(
            item.sandbox,
            network=item.sandbox.network if allowed is None else allowed,
            # An image whose user cannot write to these must lose its episodes, not fail them all.
            files={"/tests/.keep": "", f"{LOGS}/.keep": ""},
        )

    def make_task(self, item: TerminalTask, tools: Tools | None = None) -> Task:
        return replace(super().make_task(item, tools), time_limit=item.agent_timeout)

    async def compute_reward(
        self, item: TerminalTask, result: AgentResult, ctx: ToolContext
    ) -> float:
        verdict = verify(item, ctx)
        result.info.update(error=verdict.error, test_output=verdict.output)
        return verdict.reward


if __name__ == "__main__":
    TerminalBench2EvalEnv.cli()
