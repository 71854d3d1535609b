"""The settings that every environment has, which are the `env.` keys of a run."""

from typing import Any, Literal, Self

from atroposlib.envs.base import BaseEnvConfig
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from environments.compaction import Compaction, Method
from environments.episode.workspace import ResultBudget
from environments.mcp_config import McpServer
from sandboxes.config import backend_path


class HermesAgentEnvConfig(BaseEnvConfig):
    group_size: PositiveInt = 4
    max_eval_workers: PositiveInt = 16
    """Episodes at once in an evaluation job."""
    max_num_workers_per_node: PositiveInt = 8
    """In a script, groups in flight for each server."""
    enabled_toolsets: list[str] | None = None
    """The toolsets to offer. None enables all of them."""
    disabled_toolsets: list[str] | None = None
    """Toolsets that are never offered."""
    distribution: str | None = None
    """Draws each group's toolsets from a named distribution, in place of `enabled_toolsets`."""
    mcp_servers: dict[str, McpServer] | None = None
    """MCP servers by name, each with a `command` or a `url`. Each is offered as a toolset."""
    harness: str | None = None
    """A shell command that runs in the episode's sandbox as the agent, in place of the loop."""
    compact_at_tokens: PositiveInt | None = None
    """The built-in loop shortens a conversation that has grown past this. None never does."""
    compaction: Method = "summary"
    """How: `summary` has the model write notes for itself, and `trim` keeps the latest turns."""
    max_agent_turns: PositiveInt = 30
    """Replies in an episode."""
    max_agent_seconds: PositiveFloat | None = None
    """Seconds for all of an episode's tool calls. At most half of `rollout.episode_timeout`."""
    agent_temperature: NonNegativeFloat = 1.0
    """The temperature that replies are sampled at."""
    system_prompt: str | None = None
    """The first message of every episode."""
    terminal_backend: str = "local"
    terminal_timeout: PositiveInt = 120
    """Seconds for a command."""
    terminal_lifetime: PositiveInt = 3600
    """Seconds that an agent of your own may spend. In a script, also an idle lease's length."""
    dataset_name: str | None = None
    """The file or hub data set, for environments that read one."""
    dataset_split: str = "train"
    """The split of that data set."""
    prompt_field: str = "prompt"
    """The column that holds a task's prompt."""
    tool_pool_size: PositiveInt = 128
    """Threads of `_tool_executor`. The tools themselves need none."""
    tool_call_parser: str = "auto"
    """A parser's name, or `auto` for the one that reads back the chat template's own call."""
    extra_body: dict[str, Any] | None = None
    """Further fields of each request to an OpenAI-compatible server."""
    default_result_size_chars: PositiveInt = 100_000
    """A longer tool result moves to a file in the sandbox."""
    turn_budget_chars: PositiveInt = 200_000
    """When one turn's results together are longer, the largest move to files too."""
    preview_size_chars: PositiveInt = 1_500
    """How much of a moved result the model still sees."""
    tool_result_overrides: dict[str, int] | None = None
    """`default_result_size_chars` for single tools, by name."""
    reward_timeout: PositiveFloat = 1800
    """Seconds for `compute_reward`, or its episode is lost. Its commands end at 80% of them."""
    reward_isolation: Literal["process", "thread"] = "process"
    """`thread` keeps rewards in the process that ran `setup`, where none can be stopped."""
    reward_processes: PositiveInt = 256
    """The most rewards that one reward actor, or one script, runs at once."""
    success_reward: float = 1.0
    """The least reward that evaluation counts as a success."""
    eval_attempts: PositiveInt = 1
    """How often the default `evaluate` runs each item, which is the largest k of pass@k."""
    sandbox_settings: dict[str, Any] | None = None
    """In a script, fields of SandboxConfig, such as `image` and `network`."""
    data_path_to_save_sft: str | None = None
    """In a script's `process`, the file that the successful conversations are exported to."""

    @field_validator("terminal_backend")
    @classmethod
    def _check_backend(cls, name: str) -> str:
        backend_path(name)
        return name

    @model_validator(mode="after")
    def _take_out_mcp_toolsets(self) -> Self:
        """The other toolsets are resolved in advance, and a server's tools in each episode."""
        if servers := self.mcp_servers:
            disabled = self.disabled_toolsets or ()
            self.mcp_servers = {name: s for name, s in servers.items() if name not in disabled}
            for key in ("enabled_toolsets", "disabled_toolsets"):
                if names := getattr(self, key):
                    setattr(self, key, [name for name in names if name not in servers])
        return self

    def build_compaction(self) -> Compaction | None:
        at_tokens = self.compact_at_tokens
        return Compaction(at_tokens, self.compaction) if at_tokens else None

    def build_budget_config(self) -> ResultBudget:
        return ResultBudget(
            self.default_result_size_chars,
            self.turn_budget_chars,
            self.preview_size_chars,
            self.tool_result_overrides,
        )
