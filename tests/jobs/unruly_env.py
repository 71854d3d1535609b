"""Tasks on which a scripted policy tries to get its episode lost, with large or bad items."""

import argparse
import threading

from openai import OpenAI

from environments.hermes_base_env import HermesAgentBaseEnv
from environments.tools import register_tool
from sandboxes.interface import SandboxSpec
from tests.jobs.unruly_calls import BLOB, CALLS


@register_tool(toolset="terminal")
async def parse(words: str) -> dict:
    """Read a command line."""
    return vars(argparse.ArgumentParser().parse_args(words.split()))


class Unruly(HermesAgentBaseEnv):
    async def get_next_item(self): ...

    async def eval_items(self):
        items = [{"name": name, "blob": BLOB, "marks": []} for name in CALLS]
        return [*items, {"name": "holds a lock", "blob": b"", "lock": threading.Lock()}]

    def format_prompt(self, item):
        return item["name"]

    def item_labels(self, item):
        return {"task_name": item["name"]}

    def sandbox_spec(self, item):
        return SandboxSpec(files={"data": item["blob"]}, memory_mb=64, processes=32, disk_mb=8)

    async def compute_reward(self, item, result, ctx):
        item["marks"].append("scored")
        result.info.update(marks=item["marks"], answer=ctx.read_text("answer"))
        result.info["size"] = ctx.check("wc -c <data")["output"]
        ctx.check("bash test.sh", timeout=1)
        return -float(item["blob"] == BLOB)


class UnrulyAgent(Unruly):
    async def eval_items(self):
        return [{"name": "hangs its own agent", "blob": BLOB, "marks": []}]

    def run_agent(self, item, endpoint, ctx):
        item["marks"].append("the agent's own copy")
        with OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            while True:
                messages = [{"role": "user", "content": item["name"]}]
                client.chat.completions.create(model=endpoint.model, messages=messages)
                ctx.terminal("sleep 9999", timeout=9999)
