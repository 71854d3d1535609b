"""Six parcels come one at a time, and each goes left or right. Only a faultless run is rewarded."""

import itertools
import json
import random
from typing import Any

from environments.agent_loop import AgentResult
from environments.file_chores.chores import NAMES
from environments.hermes_base_env import HermesAgentBaseEnv
from environments.messages import Demonstration, Message
from environments.tool_context import ToolContext
from environments.tools import resolve_tools
from sandboxes.interface import SandboxSpec

Parcels = tuple[str, ...]

TURNS = 6
SIDES = dict(zip(NAMES[:8], itertools.cycle(("left", "right"))))
ACCURACY = dict(zip(SIDES, [0.4] * 2 + [0.8] * 6, strict=True))
"""How often the warm start's teacher puts each parcel on its side."""
PUT = 'echo "$1" >> placed; read -r next rest < queue; echo "$rest" > queue; echo "$next"\n'


def _draw(rng: random.Random) -> Parcels:
    return tuple(rng.choices(list(SIDES), k=TURNS))


HELD_OUT = [_draw(random.Random(f"held out {number}")) for number in range(128)]


def _training_draw(rng: random.Random) -> Parcels:
    return next(parcels for parcels in iter(lambda: _draw(rng), None) if parcels not in HELD_OUT)


def demonstrations(count: int, rng: random.Random) -> list[Demonstration]:
    tools, _ = resolve_tools(["terminal"], None, None, rng)
    return [Demonstration(_shown(_training_draw(rng), rng), tools) for _ in range(count)]


def _shown(parcels: Parcels, rng: random.Random) -> list[Message]:
    messages: list[Message] = [{"role": "user", "content": f"Sort {parcels[0]}"}]
    for parcel, following in itertools.pairwise([*parcels, ""]):
        is_left = (SIDES[parcel] == "left") == (rng.random() < ACCURACY[parcel])
        command = f"sh put {'left' if is_left else 'right'}"
        call = json.dumps({"name": "terminal", "arguments": {"command": command}})
        result = json.dumps({"output": following, "exit_code": 0, "error": None})
        messages.append({"role": "assistant", "content": f"<tool_call>{call}</tool_call>"})
        messages.append({"role": "tool", "content": result})
    return messages[:-1]


class SortingEnv(HermesAgentBaseEnv):
    name = "sorting"

    async def get_next_item(self) -> Parcels:
        return _training_draw(self.rng)

    async def eval_items(self) -> list[Parcels]:
        return HELD_OUT

    def format_prompt(self, item: Parcels) -> str:
        return f"Sort {item[0]}"

    def sandbox_spec(self, item: Parcels) -> SandboxSpec:
        return SandboxSpec(files={"put": PUT, "queue": " ".join(item[1:]) + "\n"})

    async def compute_reward(self, item: Any, result: AgentResult, ctx: ToolContext) -> float:
        return float((ctx.read_text("placed") or "").split() == [SIDES[name] for name in item])
