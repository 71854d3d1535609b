"""Gives the agent a chore, and rewards it when the sandbox's files are as they should be."""

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import NonNegativeInt

from environments.agent_loop import AgentResult
from environments.file_chores.chores import TOOLSETS, Chore, held_out_chores, training_chore
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_context import ToolContext
from sandboxes.interface import SandboxSpec


class FileChoresConfig(HermesAgentEnvConfig):
    eval_size: NonNegativeInt = 256
    """How many of the 256 held-out chores an evaluation runs."""


class FileChoresEnv(HermesAgentBaseEnv):
    name = "file-chores"
    env_config_cls = FileChoresConfig
    config: FileChoresConfig

    @classmethod
    def config_init(cls) -> tuple[FileChoresConfig, list[APIServerConfig]]:
        config = FileChoresConfig(
            enabled_toolsets=TOOLSETS,
            max_agent_turns=3,
            max_token_length=64,
            terminal_timeout=2,
        )
        return config, [APIServerConfig()]

    async def get_next_item(self) -> Chore:
        return training_chore(self.rng)

    async def eval_items(self) -> list[Chore]:
        return held_out_chores()[: self.config.eval_size]

    def format_prompt(self, item: Chore) -> str:
        return item.request

    def sandbox_spec(self, item: Chore) -> SandboxSpec:
        return SandboxSpec(files=item.files_before())

    async def compute_reward(self, item: Chore, result: AgentResult, ctx: ToolContext) -> float:
        return float(all(ctx.read_text(name) == text for name, text in item.files_after().items()))
