"""Asks for a setting in a config file that only the sandbox holds.

    rollout train experiment=config_lookup --config-dir examples/config_lookup

The agent runs a command, reads its output, and answers in a second turn. Held-out tasks have file
names and keys that neither the warm start nor training ever sees.
"""

import json
import random
from dataclasses import dataclass

from environments.agent_loop import AgentResult
from environments.hermes_base_env import HermesAgentBaseEnv
from environments.messages import Demonstration, Message
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from sandboxes.interface import SandboxSpec

SERVICES = (
    "api", "app", "auth", "backup", "build", "cache", "chat", "client", "database", "editor",
    "game", "index", "login", "media", "monitor", "printer", "queue", "radio", "search", "site",
)  # fmt: skip
KEYS = (
    "width", "height", "depth", "level", "size", "speed", "volume", "rate", "margin", "threads",
    "limit", "delay", "version", "buffer", "weight", "scale", "offset", "users", "quality", "days",
)  # fmt: skip
HELD_OUT_SERVICES = ("mail", "proxy", "router", "server", "shop", "storage", "video", "web")
HELD_OUT_KEYS = (
    "port", "timeout", "workers", "interval", "memory", "priority", "connections", "budget",
    "length", "pages", "capacity", "duration",
)  # fmt: skip
HELD_OUT_TASKS = 64
SETTINGS_PER_FILE = 12


@dataclass(frozen=True)
class Lookup:
    path: str
    settings: dict[str, int]
    key: str

    @property
    def question(self) -> str:
        return f"What is {self.key} set to in {self.path}?"


def draw(rng: random.Random, services: tuple[str, ...], keys: tuple[str, ...]) -> Lookup:
    names = rng.sample(keys, SETTINGS_PER_FILE)
    # No two values are alike, so the wrong line never gives the right answer.
    settings = dict(zip(names, rng.sample(range(20, 100), len(names)), strict=True))
    return Lookup(f"{rng.choice(services)}.conf", settings, rng.choice(names))


class LookupEnv(HermesAgentBaseEnv):
    name = "config-lookup"

    async def get_next_item(self) -> Lookup:
        return draw(self.rng, SERVICES, KEYS)

    async def eval_items(self) -> list[Lookup]:
        rng = random.Random(0)
        return [draw(rng, HELD_OUT_SERVICES, HELD_OUT_KEYS) for _ in range(HELD_OUT_TASKS)]

    def format_prompt(self, item: Lookup) -> str:
        return item.question

    def sandbox_spec(self, item: Lookup) -> SandboxSpec:
        text = "".join(f"{key}={value}\n" for key, value in item.settings.items())
        return SandboxSpec(files={item.path: text})

    async def compute_reward(self, item: Lookup, result: AgentResult, ctx: ToolContext) -> float:
        answer = result.messages[-1]["content"].strip()
        return float(result.finished_naturally and answer == str(item.settings[item.key]))


def demonstrations(count: int, rng: random.Random) -> list[Demonstration]:
    """The warm start's teacher, which shows how to call a tool but not which command to run.

    It takes four commands in turn, and answers with whatever number comes back. Only `grep` is
    sure to find the setting, and the model has to learn that from the reward.
    """
    tools, _ = resolve_tools(["terminal"], None, None, rng)
    return [Demonstration(_shown(draw(rng, SERVICES, KEYS), n), tools) for n in range(count)]


def _shown(item: Lookup, number: int) -> list[Message]:
    def line(key: str) -> tuple[str, int]:
        return f"{key}={item.settings[key]}", item.settings[key]

    keys = list(item.settings)
    ways = [
        (f"grep {item.key}", *line(item.key)),
        ("head -1", *line(keys[0])),
        ("tail -1", *line(keys[-1])),
        ("wc -l", f"{len(keys)} {item.path}", len(keys)),
    ]
    command, output, answer = ways[number % len(ways)]
    call = {"name": "terminal", "arguments": {"command": f"{command} {item.path}"}}
    return [
        {"role": "user", "content": item.question},
        {"role": "assistant", "content": f"<tool_call>{json.dumps(call)}</tool_call>"},
        {"role": "tool", "content": json.dumps({"output": output, "exit_code": 0, "error": None})},
        {"role": "assistant", "content": str(answer)},
    ]
