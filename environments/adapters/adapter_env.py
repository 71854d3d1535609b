"""What the adapters share: their settings, their held-out tasks, and their missing packages."""

import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import Field, PositiveInt

from environments.agent_loop import AgentResult
from environments.data.rows import Row
from environments.data.splits import share_held_out
from environments.data.text_files import InputError
from environments.messages import Message
from environments.task_lists import TaskListConfig, TaskListEnv
from environments.thoughts import without_thoughts
from sandboxes.extras import missing_extra

DEFAULT_TASK_COUNT = 1000
FILE_SETTINGS = ("dataset_name", "dataset_subset", "dataset_split", "eval_dataset", "eval_split")
LOOP_SETTINGS = ("enabled_toolsets", "distribution", "mcp_servers", "harness", "compact_at_tokens")


@dataclass(frozen=True)
class AdaptedTask:
    name: str
    category: str | None
    data: dict[str, Any]


class AdapterConfig(TaskListConfig):
    target: str = ""
    """The NAME of `env=PROJECT:NAME`."""
    args: dict[str, Any] = Field(default_factory=dict)
    """Settings for the environment itself, in its own project's terms."""
    task_count: PositiveInt | None = None
    """The most tasks to take. None takes all, or 1,000 from a source that has no end."""
    eval_share: float = Field(default=0.1, ge=0, lt=1)
    """Held out, up to 256 tasks, unless `eval_size` is set."""
    enabled_toolsets: list[str] | None = Field(default_factory=list)
    shuffle: bool = True


class AdapterEnv(TaskListEnv):
    env_config_cls = AdapterConfig
    config: AdapterConfig
    order_settings = (*TaskListEnv.order_settings, "target", "args", "task_count", "eval_share")
    unused_settings: ClassVar[tuple[str, ...]] = ()
    """These would have no effect, so they are refused."""
    driver_folder = Path()
    """Where a target's file is, if not in this process's own folder."""

    @classmethod
    def config_init(cls) -> tuple[Any, list[APIServerConfig]]:
        return cls.env_config_cls(), [APIServerConfig()]

    async def setup(self) -> None:
        if not self.config.target:
            raise InputError(f"name an environment, as in env={self.name}:NAME")
        defaults = self.env_config_cls()
        for key in self.unused_settings:
            if getattr(self.config, key) != getattr(defaults, key):
                raise InputError(
                    f"env.{key} has no effect on {self.name}:{self.config.target}, whose own "
                    "settings go in env.args"
                )

    def read_item(self, name: str, row: Row) -> AdaptedTask:
        return AdaptedTask(name, row.word("category"), row.values["data"])

    def default_eval_size(self, distinct: int) -> int | None:
        return share_held_out(distinct, self.config.eval_share)


def last_words(messages: Sequence[Message]) -> str:
    """The last reply without its thoughts, in which a draft of an answer must not count."""
    reply = next((m for m in reversed(messages) if m["role"] == "assistant"), {})
    return without_thoughts(reply)


def output_of(result: AgentResult) -> dict[str, Any]:
    """What `run_agent` returned, which holds the rewards."""
    if result.agent_output is None:
        raise RuntimeError(
            "the environment did not play the episode to its end, so there is no reward. Either "
            "its time ran out, or --reply stood in for a model, which this adapter needs"
        )
    return result.agent_output


def require(package: str) -> None:
    if not importlib.util.find_spec(package):
        name = package.replace("_", "-")  # Of its extra too.
        raise InputError(f"{missing_extra(package, name)}\nOr set run.requirements={name}")
