"""The base class of environments: tasks for an agent with tools, and a reward for its work."""

import random
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from atroposlib.envs.base import BaseEnv, BaseEnvConfig
from atroposlib.envs.server_handling.server_manager import APIServerConfig, ServerBaseline
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from environments.agent_loop import AgentResult
from environments.endpoint import Endpoint
from environments.evaluation import Sample
from environments.messages import Message, Tools
from environments.task import Task
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from environments.workspace import ResultBudget
from sandboxes.interface import SandboxSpec


class HermesAgentEnvConfig(BaseEnvConfig):
    enabled_toolsets: list[str] | None = None
    """None enables all of them."""
    disabled_toolsets: list[str] | None = None
    distribution: str | None = None
    """Draws each group's toolsets from a named distribution, in place of `enabled_toolsets`."""
    max_agent_turns: PositiveInt = 30
    agent_temperature: NonNegativeFloat = 1.0
    system_prompt: str | None = None
    terminal_backend: str = "local"
    terminal_timeout: PositiveInt = 120
    terminal_lifetime: PositiveInt = 3600
    dataset_name: str | None = None
    dataset_split: str = "train"
    prompt_field: str = "prompt"
    tool_pool_size: PositiveInt = 128
    tool_call_parser: str = "hermes"
    extra_body: dict[str, Any] | None = None
    default_result_size_chars: PositiveInt = 100_000
    turn_budget_chars: PositiveInt = 200_000
    preview_size_chars: PositiveInt = 1_500
    tool_result_overrides: dict[str, int] | None = None
    reward_timeout: PositiveFloat = 1800
    """Seconds that `compute_reward` may take before its episode is lost."""
    success_reward: float = 1.0
    """The least reward that evaluation counts as a success."""

    def build_budget_config(self) -> ResultBudget:
        return ResultBudget(
            self.default_result_size_chars,
            self.turn_budget_chars,
            self.preview_size_chars,
            self.tool_result_overrides,
        )


class HermesAgentBaseEnv(BaseEnv):
    """On the cluster, the driver draws items and reward actors hold replicas that score them.

    `setup` therefore runs once in each of those processes, and items must pickle.
    """

    name: str | None = "hermes-agent"
    env_config_cls = HermesAgentEnvConfig

    def __init__(
        self,
        config: HermesAgentEnvConfig,
        server_configs: ServerBaseline | list[APIServerConfig],
        slurm: bool = False,
        testing: bool = False,
    ) -> None:
        if isinstance(server_configs, list):
            # OpenAI's client refuses an empty key, even for a server that is never called.
            server_configs = [
                server.model_copy(update={"api_key": server.api_key or "unset"})
                for server in server_configs
            ]
        super().__init__(config, server_configs, slurm, testing)
        self.rng = random.Random(random.getrandbits(64))
        """Follows the run's seed. Draw items with it, and a resumed run draws the same ones."""
        self._toolset_rng = random.Random(random.getrandbits(64))

    async def setup(self) -> None:
        """Runs once, before anything else."""

    @abstractmethod
    async def get_next_item(self) -> Any:
        """The next item to train on, or None when there are no more."""

    @abstractmethod
    def format_prompt(self, item: Any) -> str:
        """The user's message."""

    @abstractmethod
    async def compute_reward(self, item: Any, result: AgentResult, ctx: ToolContext) -> float:
        """Scores an episode. `ctx` reaches its sandbox, which is still alive."""

    async def eval_items(self) -> Sequence[Any]:
        """The held-out items that a training run measures `eval/success` on."""
        return []

    async def evaluate(self, *args: Any, **kwargs: Any) -> None:
        """Atropos's evaluation hook. A cluster run plays `eval_items` instead."""

    def item_labels(self, item: Any) -> dict[str, Any]:
        """JSON values, such as `task_name` and `category`, for an item's evaluation samples."""
        return {}

    def eval_metrics(self, samples: Sequence[Sample]) -> dict[str, float]:
        """Metrics of your own, beside the built-in ones. Lost episodes are left out."""
        return {}

    def sandbox_spec(self, item: Any) -> SandboxSpec:
        """The files, set-up command, image and limits that an item's sandbox starts with."""
        return SandboxSpec()

    def run_agent(self, item: Any, endpoint: Endpoint, ctx: ToolContext) -> Any:
        """Override this, as a function or a coroutine, to play episodes with your own agent."""
        raise NotImplementedError

    def make_task(self, item: Any, tools: Tools | None = None) -> Task:
        """`tools` defaults to a fresh draw."""
        config = self.config
        messages: list[Message] = [{"role": "user", "content": self.format_prompt(item)}]
        if config.system_prompt:
            messages.insert(0, {"role": "system", "content": config.system_prompt})
        return Task(
            item=item,
            messages=messages,
            tools=self._resolve_tools_for_group()[0] if tools is None else tools,
            sandbox=self.sandbox_spec(item),
            max_turns=config.max_agent_turns,
            max_tokens=config.max_token_length,
            temperature=config.agent_temperature,
            extra_body=config.extra_body,
            budget=config.build_budget_config(),
            success_reward=config.success_reward,
            labels=self.item_labels(item),
        )

    @classmethod
    def has_own_agent(cls) -> bool:
        return cls.run_agent is not HermesAgentBaseEnv.run_agent

    def _resolve_tools_for_group(self) -> tuple[Tools, set[str]]:
        config = self.config
        return resolve_tools(
            config.enabled_toolsets,
            config.disabled_toolsets,
            config.distribution,
            self._toolset_rng,
        )
