"""Asks for a file with given content. It needs no data set, so it is the first thing to run."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.agent_loop import AgentResult
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_context import ToolContext


@dataclass(frozen=True)
class FileTask:
    path: str
    wanted: str
    expected: str


TRAIN_TASKS = (
    FileTask("~/greeting.txt", "the words: Hello from Hermes Agent", "Hello from Hermes Agent"),
    FileTask("~/count.txt", "the numbers 1 to 5, each on its own line", "1\n2\n3\n4\n5"),
    FileTask("~/answer.txt", "the result of 123 + 456", "579"),
)
EVAL_TASKS = (FileTask("~/result.txt", "the result of 6 * 7", "42"),)


class TerminalTestEnvConfig(HermesAgentEnvConfig):
    pass


class TerminalTestEnv(HermesAgentBaseEnv):
    name = "terminal-test"
    env_config_cls = TerminalTestEnvConfig

    @classmethod
    def config_init(cls) -> tuple[TerminalTestEnvConfig, list[APIServerConfig]]:
        config = TerminalTestEnvConfig(
            enabled_toolsets=["terminal", "file"],
            system_prompt="Do what the user asks with your tools, then answer in one sentence.",
            max_agent_turns=10,
            group_size=3,
            total_steps=3,
            steps_per_eval=3,
            # A capable model gets all three right, and the groups should still arrive.
            ensure_scores_are_not_same=False,
        )
        return config, [APIServerConfig()]

    async def setup(self) -> None:
        self._tasks = cycle(TRAIN_TASKS)

    async def get_next_item(self) -> FileTask:
        return next(self._tasks)

    async def eval_items(self) -> tuple[FileTask, ...]:
        return EVAL_TASKS

    def item_labels(self, item: FileTask) -> dict[str, Any]:
        return {"task_name": item.path.removeprefix("~/")}

    def format_prompt(self, item: FileTask) -> str:
        return f"Create the file {item.path}, containing only {item.wanted}"

    async def compute_reward(self, item: FileTask, result: AgentResult, ctx: ToolContext) -> float:
        content = (ctx.read_text(item.path) or "").strip()
        if content == item.expected:
            return 1.0
        return 0.5 if item.expected in content else 0.0


if __name__ == "__main__":
    TerminalTestEnv.cli()
