"""A training environment and an eval-only benchmark, written as for hermes-agent.

It uses only what hermes-agent documents, so it must run here without a change.
"""

import asyncio
import logging
import os
import random
import time
import uuid

from atroposlib.envs.base import EvalHandlingEnum
from atroposlib.envs.server_handling.server_manager import APIServerConfig
from atroposlib.type_definitions import Item
from pydantic import Field

from environments.agent_loop import AgentResult, HermesAgentLoop
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_context import ToolContext

logger = logging.getLogger(__name__)


class NotesConfig(HermesAgentEnvConfig):
    words: list[str] = Field(default=["ash", "birch", "cedar"], description="One task for each")


class NotesEnv(HermesAgentBaseEnv):
    name = "notes"
    env_config_cls = NotesConfig

    @classmethod
    def config_init(cls):
        env_config = NotesConfig(
            enabled_toolsets=["terminal"],
            max_agent_turns=4,
            system_prompt="You keep notes.",
            group_size=2,
            total_steps=3,
            tokenizer_name="/no/tokenizer/here",
            extra_body={"provider": {"sort": "price", "allow_fallbacks": True}},
        )
        server = APIServerConfig(model_name="scribe", api_key=os.getenv("NOTES_KEY", ""))
        return env_config, [server]

    async def setup(self):
        self.notes = [{"word": word} for word in self.config.words]
        random.shuffle(self.notes)
        self.iter = 0
        self.reward_buffer = []

    async def get_next_item(self) -> Item:
        self.iter += 1
        return self.notes[(self.iter - 1) % len(self.notes)]

    def format_prompt(self, item):
        return f"Add a line to note.txt that says {item['word']}"

    async def compute_reward(self, item, result: AgentResult, ctx: ToolContext) -> float:
        reward = float(ctx.terminal("cat note.txt")["output"].strip() == item["word"])
        self.reward_buffer.append(reward)
        return reward

    async def evaluate(self, *args, **kwargs):
        reply = await self.server.chat_completion(
            messages=[{"role": "user", "content": "Ready?"}], n=1, temperature=0.0, split="eval"
        )
        answer = reply.choices[0].message.content
        await self.evaluate_log(metrics={"eval/answers": 1}, samples=[{"answer": answer}])

    async def wandb_log(self, wandb_metrics=None):
        wandb_metrics = wandb_metrics or {}
        if self.reward_buffer:
            wandb_metrics["train/notes_right"] = sum(self.reward_buffer) / len(self.reward_buffer)
            self.reward_buffer = []
        await super().wandb_log(wandb_metrics)


class NotesBenchmark(NotesEnv):
    name = "notes-bench"

    @classmethod
    def config_init(cls):
        env_config, servers = super().config_init()
        env_config.eval_handling = EvalHandlingEnum.STOP_TRAIN
        env_config.steps_per_eval = env_config.total_steps = 1
        return env_config, servers

    async def setup(self):
        await super().setup()
        self.eval_metrics = []

    async def collect_trajectories(self, item):
        return None, []

    async def score(self, rollout_group_data):
        return None

    async def rollout_and_score_eval(self, eval_item):
        task_id = str(uuid.uuid4())
        schemas, names = self._resolve_tools_for_group()
        messages = [{"role": "user", "content": self.format_prompt(eval_item)}]

        def agent_on(server):
            budget = self.config.build_budget_config()
            return HermesAgentLoop(server, schemas, names, task_id=task_id, budget_config=budget)

        if self._use_managed_server():
            async with self.server.managed_server(tokenizer=self.tokenizer) as managed:
                result = await agent_on(managed).run(messages)
        else:
            result = await agent_on(self.server).run(messages)
        ctx = ToolContext(task_id)
        try:
            reward = await self.compute_reward(eval_item, result, ctx)
        finally:
            ctx.cleanup()
        return {"task_name": eval_item["word"], "passed": reward == 1, "messages": messages}

    async def evaluate(self, *args, **kwargs):
        started = time.time()
        results = await asyncio.gather(*map(self.rollout_and_score_eval, self.notes))
        metrics = {"eval/pass_rate": sum(r["passed"] for r in results) / len(results)}
        self.eval_metrics = list(metrics.items())
        await self.evaluate_log(metrics, samples=results, start_time=started, end_time=time.time())

        from environments.agent_loop import _tool_executor

        _tool_executor.shutdown(wait=False, cancel_futures=True)


if __name__ == "__main__":
    NotesEnv.cli()
