"""Rewards on the cluster, where they are forked from a Ray actor."""

import secrets

from tests.cluster import processes_marked, run_command, user_environment, wait_until
from tests.model_server import ModelServer

ENV = """
import os, signal
from environments.hermes_base_env import HermesAgentBaseEnv

class Sums(HermesAgentBaseEnv):
    async def get_next_item(self): ...

    async def eval_items(self):
        return ["4", "crash", "5", "8/2"]

    def format_prompt(self, item):
        return "2+2?"

    async def compute_reward(self, item, result, ctx):
        from math_verify import parse, verify

        if item == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        reply = await self.server.chat_completion(messages=result.messages[:1])
        said = ctx.terminal(f"echo {reply.choices[0].message.content}")["output"]
        return float(verify(parse(item), parse(said)))
"""


def test_a_reward_has_signals_the_model_and_the_sandbox_and_may_crash(tmp_path):
    (tmp_path / "sums.py").write_text(ENV)
    mark = secrets.token_hex(8)
    with ModelServer(lambda request: "4") as server:
        command = ["rollout", "evaluate", f"env={tmp_path}/sums.py", "engine=openai"]
        command += [f"engine.base_url={server.url}", "engine.model=scripted"]
        command += ["env.enabled_toolsets=[terminal]"]
        run = run_command(command, tmp_path / "run", user_environment(TEST_MARK=mark))
    assert "SIGKILL, perhaps for want of memory (task '2+2?', item 'crash')" in run.output, (
        run.output
    )
    rewards = [sample["reward"] for sample in run.lines("samples.jsonl") if not sample["lost"]]
    assert sorted(rewards) == [0, 1, 1], run.output
    wait_until(lambda: not processes_marked(mark), "the run's processes to end")
