"""An environment of any shape: so many turns, so long a prompt, so slow a tool.

    python -m benchmarks.random_model /tmp/model
    rollout process model=/tmp/model env=benchmarks.workload_env env.turns=4 process.groups=4 \\
        env.tool_seconds=0.2 env.tool_sigma=1.2 engine.plugin=benchmarks.scripted:ScriptedBackend
    rollout train model=/tmp/model env=benchmarks.workload_env env.prompt_tokens=1024 \\
        env.tool_call_parser=any_reply train.steps=3

The first has the scripted model write the calls. The second really samples, and takes each reply
for a call. Either way a call runs the file `work` in the sandbox, which sleeps for the tool time
and runs `command`. The reward is a hash of the replies, so it differs within a group.
"""

import json
import random
import string
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

from atroposlib.envs.server_handling.server_manager import APIServerConfig
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from benchmarks.scripted import REQUEST, WORK_FILE, work_arguments
from environments.agent_loop import AgentResult
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.messages import Tools
from environments.task import Task
from environments.tool_context import ToolContext
from parsers import Function, Reply, ToolCall, ToolCallParser, register_parser
from parsers.registry import new_call_id
from sandboxes.interface import SandboxSpec

ANY_REPLY = "any_reply"
TOOL_TIMES = 1024
"""How many are drawn for each item. Each call picks one."""


class WorkloadConfig(HermesAgentEnvConfig):
    turns: NonNegativeInt = 4
    """Tool calls in an episode. The scripted model adds a closing reply."""
    prompt_tokens: PositiveInt = 64
    """With the chat template around it. Exact for the benchmarks' two tokenizers."""
    command: str = "echo hello"
    tool_seconds: NonNegativeFloat = 0
    """The median of the time that each call sleeps before its command."""
    tool_sigma: NonNegativeFloat = 0
    """That time is log-normal with this sigma, so 0 fixes it."""
    slow_share: float = Field(default=0, ge=0, le=1)
    """This share of the calls sleeps 100 times as long."""


def prompt(item: int, turns: int, filler_tokens: int, joins_spaces: bool = False) -> str:
    """A letter takes a token, and so does a space unless the tokenizer joins it to the letter.

    No two items share more than the request.
    """
    letters = " ".join(random.Random(item).choices(string.ascii_lowercase, k=filler_tokens))
    return REQUEST.format(turns) + "\n" + (letters if joins_spaces else letters[:filler_tokens])


def joins_spaces(tokenizer: Any) -> bool:
    return len(tokenizer.tokenize("q z")) == 2


def hashed_reward(replies: str) -> float:
    return zlib.crc32(replies.encode()) / 2**32


@register_parser(ANY_REPLY)
class AnyReplyParser(ToolCallParser):
    """Lets a model with random weights use tools."""

    def read(self, text: str, tools: Any = None, *, in_reasoning: bool = False) -> Reply:
        arguments = json.dumps(work_arguments(zlib.crc32(text.encode())))
        return Reply(text, (ToolCall(new_call_id(), Function("terminal", arguments)),))


class WorkloadEnv(HermesAgentBaseEnv):
    name = "workload"
    env_config_cls = WorkloadConfig
    config: WorkloadConfig

    @classmethod
    def config_init(cls) -> tuple[WorkloadConfig, list[APIServerConfig]]:
        config = WorkloadConfig(enabled_toolsets=["terminal"], max_token_length=64)
        return config, [APIServerConfig()]

    async def get_next_item(self) -> int:
        """The seed of the prompt and of the tool times."""
        return self.rng.getrandbits(32)

    def format_prompt(self, item: int) -> str:
        return prompt(item, self.config.turns, self._filler_tokens, joins_spaces(self.tokenizer))

    def sandbox_spec(self, item: int) -> SandboxSpec:
        config, rng = self.config, random.Random(item)
        lines = [config.command]
        if config.tool_seconds:
            factors = [rng.lognormvariate(0, config.tool_sigma) for _ in range(TOOL_TIMES)]
            for slow in rng.sample(range(TOOL_TIMES), round(config.slow_share * TOOL_TIMES)):
                factors[slow] *= 100
            times = " ".join(f"{config.tool_seconds * factor:.3f}" for factor in factors)
            lines[:0] = [f"times=({times})", f"sleep ${{times[$1 % {TOOL_TIMES}]}}"]
        return SandboxSpec(files={WORK_FILE: "\n".join(lines) + "\n"})

    def make_task(self, item: int, tools: Tools | None = None) -> Task:
        closing_replies = self.config.tool_call_parser != ANY_REPLY
        turns = max(1, self.config.turns + closing_replies)
        return replace(super().make_task(item, tools), max_turns=turns)

    async def compute_reward(self, item: int, result: AgentResult, ctx: ToolContext) -> float:
        replies = (m["content"] for m in result.messages if m["role"] == "assistant")
        return hashed_reward("".join(replies))

    @cached_property
    def _filler_tokens(self) -> int:
        bare = [{"role": "user", "content": prompt(0, self.config.turns, 0)}]
        text = self.tokenizer.apply_chat_template(
            bare, self._resolve_tools_for_group()[0], add_generation_prompt=True, tokenize=False
        )
        return max(0, self.config.prompt_tokens - len(self.tokenizer.encode(text)))
