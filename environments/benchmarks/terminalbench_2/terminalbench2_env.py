"""Terminal-Bench 2: tasks in a terminal, each with its own image and tests."""

import logging

from atroposlib.envs.base import EvalHandlingEnum
from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import NonNegativeInt, PositiveInt

from environments.data.rows import Row
from environments.harbor.harbor_env import HarborConfig, HarborEnv
from environments.task_lists import TaskListEnv

logger = logging.getLogger(__name__)

NOT_ON_MODAL = ("qemu-startup", "qemu-alpine-ssh", "crack-7z-hash")


class TerminalBench2EvalConfig(HarborConfig):
    dataset_name: str | None = "NousResearch/terminal-bench-2"
    """A data set on the hub, a file of such rows, or a folder of Harbor tasks."""
    max_concurrent_tasks: PositiveInt = 8
    eval_concurrency: NonNegativeInt = 0
    """A second bound on the tasks that run at once, unless it is 0."""


class TerminalBench2EvalEnv(HarborEnv):
    name = "terminal-bench-2"
    env_config_cls = TerminalBench2EvalConfig
    config: TerminalBench2EvalConfig
    needs_docker = False
    default_task_timeout = 1800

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
        config, rows = self.config, super().load_rows()
        backend = (config.sandbox_settings or {}).get("backend", config.terminal_backend)
        if backend != "modal" or config.task_filter:
            return rows
        kept = [row for row in rows if row.word("task_name") not in NOT_ON_MODAL]
        if len(kept) < len(rows):
            logger.warning("On Modal, these tasks are skipped: %s", ", ".join(NOT_ON_MODAL))
        return kept

    def rows_without_folders(self) -> list[Row]:
        return TaskListEnv.load_rows(self)


if __name__ == "__main__":
    TerminalBench2EvalEnv.cli()
