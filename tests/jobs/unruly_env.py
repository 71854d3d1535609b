"""Tasks on which a scripted policy tries to get its episode lost, with large or bad items."""

import argparse
import json
import random
import threading

from openai import OpenAI

from environments.hermes_base_env import HermesAgentBaseEnv
from environments.tools import register_tool
from sandboxes.interface import SandboxSpec

BLOB = random.Random(0).randbytes(3 * 2**20)


def commands(*texts, **options):
    return [("terminal", {"command": text, **options}) for text in texts]


CALLS = {
    "hangs": commands(*["sleep 9999"] * 4),
    "stops its shell": commands("kill -STOP $$"),
    "ends its shell": commands("exit", "exec true"),
    "ends the helpers": commands("kill -9 -1; kill -9 1 $$"),
    "fills the memory": commands("printf -v text %300000000s", "tail /dev/zero"),
    "fills the process table": commands("for n in {1..99}; do sleep 999 & done", timeout=1),
    "fills the disk": commands("cat /dev/zero >/tmp/full", "yes | head -c 300000"),
    "removes its files": commands("rm -rf /workspace /tmp /home; touch /workspace"),
    "leaves a FIFO": commands("mkfifo answer"),
    "leaves a huge file": commands("truncate -s 1T answer"),
    "hangs the test": commands("echo sleep 9999 >test.sh"),
    "spoils its snapshot": commands("mkdir closed; chmod 0 closed; exec 3<data; trap : DEBUG"),
    "makes many calls": commands(*["true"] * 500),
    "nests its arguments": commands("true", unknown=json.loads("[" * 700 + "]" * 700)),
    "makes a tool exit": [("parse", {"words": "--unknown"})],
}
"""The calls of each task's first turn. They run in a sandbox with its own pid namespace."""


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
