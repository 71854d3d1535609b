"""An environment in the style of hermes-agent, with an `evaluate` of its own."""

import uuid

from atroposlib.envs.server_handling.server_manager import APIServerConfig

from environments.agent_loop import HermesAgentLoop
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.tool_context import ToolContext


class NoteEnv(HermesAgentBaseEnv):
    name = "note"
    env_config_cls = HermesAgentEnvConfig

    @classmethod
    def config_init(cls):
        config = HermesAgentEnvConfig(
            enabled_toolsets=["terminal", "file"], max_agent_turns=2, max_token_length=24
        )
        return config, [APIServerConfig(base_url="http://127.0.0.1:9/v1", model_name="unused")]

    async def setup(self):
        self.drawn = 0
        self.reward_buffer = []

    async def get_next_item(self):
        self.drawn += 1
        return {"word": f"word{self.drawn}"}

    def format_prompt(self, item):
        return f"Write {item['word']} to note"

    async def compute_reward(self, item, result, ctx):
        reward = float(ctx.terminal("cat note")["output"].strip() == item["word"])
        self.reward_buffer.append(reward)
        return reward

    async def evaluate(self, *args, **kwargs):
        tools, names = self._resolve_tools_for_group()
        item, task_id = {"word": "apple"}, str(uuid.uuid4())
        loop = HermesAgentLoop(self.server, tools, names, max_turns=2, task_id=task_id)
        result = await loop.run([{"role": "user", "content": self.format_prompt(item)}])
        ctx = ToolContext(task_id)
        try:
            reward = await self.compute_reward(item, result, ctx)
        finally:
            ctx.cleanup()
        self.reward_buffer.pop()
        await self.evaluate_log(metrics={"eval/note": reward}, samples=[{"word": "apple"}])

    async def wandb_log(self, wandb_metrics=None):
        if self.reward_buffer:
            wandb_metrics["train/notes"] = len(self.reward_buffer)
            self.reward_buffer = []
        await super().wandb_log(wandb_metrics)
