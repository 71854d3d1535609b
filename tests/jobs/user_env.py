"""An environment as a user writes one: a single file with its own item class, tool and parser."""

from dataclasses import dataclass

from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_call_parsers import ToolCallParser, register_parser
from environments.tools import register_tool
from sandboxes.interface import SandboxSpec


@dataclass
class Letter:
    number: int


@register_tool(toolset="post")
def stamp(ctx) -> str:
    """Stamp the letter."""
    ctx.terminal("echo stamp >> letter")
    return "stamped"


@register_parser("always_stamp")
class AlwaysStamp(ToolCallParser):
    def parse(self, text):
        return None, [{"function": {"name": "stamp", "arguments": {}}}]


class PostConfig(HermesAgentEnvConfig):
    bonus: float = 0


class PostEnv(HermesAgentBaseEnv):
    env_config_cls = PostConfig

    @classmethod
    def config_init(cls):
        config = PostConfig(
            enabled_toolsets=["post"],
            tool_call_parser="always_stamp",
            max_agent_turns=1,
            max_token_length=8,
        )
        return config, [APIServerConfig()]

    async def setup(self):
        self.letters = map(Letter, range(100))

    async def get_next_item(self):
        return next(self.letters)

    def format_prompt(self, item):
        return f"Stamp letter {item.number}"

    def sandbox_spec(self, item):
        return SandboxSpec(setup=f"echo {item.number} > letter")

    async def compute_reward(self, item, result, ctx):
        if item.number == 1:
            raise RuntimeError("the grader is down")
        # A second stamp would mean that two episodes shared the file.
        return (ctx.read_text("letter") == f"{item.number}\nstamp\n") + self.config.bonus
