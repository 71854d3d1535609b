"""A plain Atropos environment, which builds its groups and runs its evaluation itself."""

from atroposlib.envs.base import APIServerConfig, BaseEnv, BaseEnvConfig, ScoredDataGroup


class ShortReplyEnv(BaseEnv):
    name = "short-reply"

    def __init__(self, config, server_configs, slurm=True, testing=False):
        super().__init__(config, server_configs, slurm, testing)
        self.lengths = []
        self.eval_metrics = []

    @classmethod
    def config_init(cls):
        server = APIServerConfig(model_name="not/downloaded", server_type="vllm")
        return BaseEnvConfig(max_token_length=24), [server]

    async def setup(self):
        self.drawn = 0

    async def get_next_item(self):
        self.drawn += 1
        return {"question": "Copy apple to bread", "number": self.drawn}

    async def collect_trajectories(self, item):
        async with self.server.managed_server(tokenizer=self.tokenizer) as managed:
            await managed.chat_completion(
                messages=[{"role": "user", "content": item["question"]}],
                n=self.config.group_size,
                max_tokens=self.config.max_token_length,
                temperature=0.8,
            )
            nodes = managed.get_state()["nodes"]
        self.lengths += [len(node.tokens) for node in nodes]
        group = ScoredDataGroup(
            tokens=[node.tokens for node in nodes],
            masks=[node.masked_tokens for node in nodes],
            scores=list(range(len(nodes))),
        )
        return group, []

    async def postprocess_histories(self, group):
        return group | {"scores": [10 + score for score in group["scores"]]}

    async def evaluate(self):
        reply = await self.server.chat_completion(
            messages=[{"role": "user", "content": "Copy lemon to mango"}],
            max_tokens=3,
            temperature=0.0,
            split="eval",
        )
        self.eval_metrics.append(("eval/reply_tokens", reply.usage.completion_tokens))

    async def wandb_log(self, wandb_metrics=None):
        wandb_metrics = wandb_metrics or {}
        if self.lengths:
            wandb_metrics["train/replies"] = len(self.lengths)
        wandb_metrics.update(self.eval_metrics)
        self.lengths, self.eval_metrics = [], []
        await super().wandb_log(wandb_metrics)
