"""TRL's GRPOTrainer on the workload. Its tools run in our own sandboxes, all at once."""

import asyncio
import json
import random
import signal
import zlib
from pathlib import Path
from statistics import fmean
from typing import Any

from datasets import Dataset
from transformers import AutoTokenizer, TrainerCallback
from trl import GRPOTrainer
from trl.trainer import grpo_trainer

from benchmarks.baselines.trl_settings import Settings
from benchmarks.runs import add_line
from benchmarks.scripted import WORK_FILE, work_arguments
from benchmarks.shape import Shape, baseline_arguments
from benchmarks.workload_env import hashed_reward, joins_spaces, prompt
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxSpec
from sandboxes.pool import Lease, SandboxPool
from train.allocator import keep_freed_memory

STEPS, WARM_UP_REPLY, WARM_UP_GIB = 200, 4, 4


class Terminal:
    """One episode's sandbox. TRL offers each public method to the model as a tool."""

    pool: SandboxPool

    def reset(self, **row: Any) -> None:
        self._lease: Lease | None = None

    async def terminal(self, command: str) -> str:
        """Run a shell command.

        Args:
            command: The bash command.
        """
        if self._lease is None:
            self._lease = await self.pool.lease(SandboxSpec(files={WORK_FILE: "echo hello\n"}))
        ran = await self._lease.sandbox.run(command, timeout=60)
        return json.dumps({"output": ran.output.strip(), "exit_code": ran.exit_code, "error": None})


async def reward(
    completion_ids: list[list[int]], log_metric: Any, environments: Any = (), **_: Any
) -> list[float]:
    log_metric("with_results", fmean(map(len, completion_ids)))
    for environment in environments:
        await environment._lease.release()
    return [hashed_reward(str(ids)) for ids in completion_ids]


def any_reply(tokenizer: Any, ids: list[int], **_: Any) -> dict[str, Any]:
    """As our side's parser does, takes every reply for a call."""
    text = tokenizer.decode(ids)
    function = {"name": "terminal", "arguments": work_arguments(zlib.crc32(text.encode()))}
    calls = [{"type": "function", "function": function}]
    return {"role": "assistant", "content": text, "tool_calls": calls}


class StepLines(TrainerCallback):
    def __init__(self, shape: Shape, folder: Path) -> None:
        self._shape, self._folder, self._tokens = shape, folder, 0

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        add_line(self._folder, {"step": 0})

    def on_log(self, *_: Any, logs: dict[str, float], **__: Any) -> None:
        episodes, before, self._tokens = self._shape.episodes, self._tokens, int(logs["num_tokens"])
        sampled = logs["completions/mean_length"] * episodes
        prompt_tokens = (self._tokens - before - sampled) / episodes
        work = {
            "train/sampled_tokens": sampled,
            "episodes/tokens_mean": prompt_tokens + logs["with_results"],
            "groups/uniform": logs["frac_reward_zero_std"],
            "tools/errors": logs.get("tools/failure_frequency", 0),
        }
        add_line(self._folder, work)


class ShortWarmUp(TrainerCallback):
    """The first step has short replies. Memory for a full one is faulted in before the second."""

    def __init__(self, trainer: Any, limit: str, reply: int) -> None:
        self._limit, self._reply = limit, reply
        vllm = getattr(trainer, "vllm_generation", None)
        self._settings = vllm.generation_kwargs if vllm else vars(trainer.generation_config)

    def on_step_begin(self, _: Any, state: Any, *__: Any, **___: Any) -> None:
        self._settings[self._limit] = self._reply if state.global_step else WARM_UP_REPLY

    def on_step_end(self, _: Any, state: Any, *__: Any, **___: Any) -> None:
        if state.global_step == 1 and self._reply > WARM_UP_REPLY:
            blocks = [b"1" * 2**24 for _ in range(WARM_UP_GIB << 6)]
            blocks.clear()


def prompts(shape: Shape, tokenizer: Any) -> Dataset:
    """The first step only warms up, so its prompts are short."""

    def conversation(item: int, filler: int) -> list[dict[str, str]]:
        return [{"role": "user", "content": prompt(item, shape.tool_turns, filler, joins)}]

    joins = joins_spaces(tokenizer)
    tools = [Terminal().terminal] if shape.tool_turns else None
    bare = tokenizer.apply_chat_template(conversation(0, 0), tools, add_generation_prompt=True)
    fillers = [0] + [shape.prompt - len(bare["input_ids"])] * STEPS
    rng = random.Random(0)
    rows = [conversation(rng.getrandbits(32), n) for n in fillers for _ in range(shape.groups)]
    return Dataset.from_dict({"prompt": rows})


def train(shape: Shape, model: Path, settings: Settings, folder: Path) -> None:
    tokenizer = AutoTokenizer.from_pretrained(model)
    if shape.tool_turns:
        tokenizer.response_template = {}  # Without one, TRL would not call the parser.
        grpo_trainer.parse_response = any_reply  # type: ignore[assignment]
    limit = "max_tokens" if settings.mode == "vllm" else "max_new_tokens"
    config = settings.config(
        shape,
        folder,
        max_completion_length=shape.sequence_tokens - shape.prompt,
        generation_kwargs={limit: shape.reply},
        max_tool_calling_iterations=shape.tool_turns,
        shuffle_dataset=False,
    )
    trainer = GRPOTrainer(
        str(model),
        reward,
        config,
        prompts(shape, tokenizer),
        processing_class=tokenizer,
        callbacks=[StepLines(shape, folder)],
        environment_factory=Terminal if shape.tool_turns else None,
    )

    trainer.add_callback(ShortWarmUp(trainer, limit, shape.reply))

    def on_tool_loop(work: Any) -> None:
        asyncio.run_coroutine_threadsafe(work, trainer.async_loop).result()

    Terminal.pool = SandboxPool(SandboxConfig(), "trl")
    on_tool_loop(Terminal.pool.start())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        trainer.train()
    finally:
        on_tool_loop(Terminal.pool.close())


if __name__ == "__main__":
    shape, model, (mode, micro_batch, dtype), folder = baseline_arguments()
    keep_freed_memory()
    train(shape, model, Settings(mode, int(micro_batch), dtype), folder)
