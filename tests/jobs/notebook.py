"""Uses the Python API as a notebook would: all in `__main__`, under a running event loop.

Its arguments are a model server's address and a folder. It prints its findings as JSON.
"""

import asyncio
import json
import random
import signal
import sys
from dataclasses import dataclass

import datasets
import numpy

import rollout
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tools import register_tool

URL, FOLDER = sys.argv[1:]
SERVER = ["engine=openai", f"engine.base_url={URL}", "engine.model=m"]
BONUS = 0.25


@register_tool(toolset="mine")
def double(number: int) -> int:
    """Doubles a number."""
    return 2 * number


@dataclass
class Item:
    number: int


class DoublingConfig(HermesAgentEnvConfig):
    count: int = 1


class Doubling(HermesAgentBaseEnv):
    @classmethod
    def config_init(cls):
        return DoublingConfig(enabled_toolsets=["mine"]), []

    async def get_next_item(self):
        return None

    async def eval_items(self):
        return [Item(number) for number in range(self.config.count)]

    def format_prompt(self, item):
        return f"Double {item.number}"

    async def compute_reward(self, item, result, ctx):
        assert isinstance(item, Item)
        return {"used": str(2 * item.number) in result.messages[-2]["content"], "bonus": BONUS}


def wrote(completions, ctx, **columns):
    ctx.write_file("reply.txt", completions[0])
    return [ctx.read_text("reply.txt") == completions[0]]


def rank(completions, **columns):
    return list(range(len(completions)))


async def main():
    states = random.getstate(), numpy.random.get_state()[1].tolist(), signal.getsignal(15)
    rows = datasets.Dataset.from_list([{"question": f"Say {n}", "answer": n} for n in range(3)])
    processed = rollout.process(
        env=rows,
        reward={"exact": 1, wrote: 0.5, rank: {"per_group": True, "weight": -0.125}},
        overrides=[*SERVER, "process.groups=3", "rollout.group_size=2"],
        run_dir=f"{FOLDER}/processed",
    )
    evaluated = rollout.evaluate(
        env=Doubling, overrides=[*SERVER, "env.count=3"], run_dir=f"{FOLDER}/evaluated"
    )
    after = random.getstate(), numpy.random.get_state()[1].tolist(), signal.getsignal(15)
    found = {
        "untouched": states == after and "ray" not in sys.modules,
        "scores": [group["scores"] for group in processed.groups()],
        "metrics": evaluated.metrics[-1],
    }
    print(json.dumps(found))


asyncio.run(main())
