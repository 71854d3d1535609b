"""TRL's GRPOTrainer on a file of questions and answers, as `experiment=cpu` trains on it."""

import json
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from datasets import Dataset
from transformers import TrainerCallback
from trl import GRPOTrainer

from benchmarks.baselines.trl_settings import Settings
from benchmarks.runs import add_line
from benchmarks.shape import Shape
from environments.rewards.matching import exact
from train.allocator import keep_freed_memory


def read_tasks(path: str) -> list[dict[str, Any]]:
    rows = map(json.loads, Path(path).read_text().splitlines())
    return [row | {"prompt": [{"role": "user", "content": row["question"]}]} for row in rows]


def reward(completions: list[Any], answer: list[str], **_: Any) -> list[float]:
    pairs = zip(completions, answer, strict=True)
    return [float(exact(reply[0]["content"], wanted)) for reply, wanted in pairs]


class Evaluation(TrainerCallback):
    """Only samples. TRL's own evaluation would also compute a loss."""

    def __init__(self, trainer: Any, tasks: list[dict[str, Any]], every: int, folder: Path) -> None:
        self._trainer, self._tasks, self._every, self._folder = trainer, tasks, every, folder

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        add_line(self._folder, {"step": 0})

    def on_step_end(self, _: Any, state: Any, *__: Any, **___: Any) -> None:
        if state.global_step % self._every == 0:
            add_line(self._folder, {"step": state.global_step, "eval/success": self._success()})

    def _success(self) -> float:
        trainer = self._trainer
        prompts = trainer._tokenize_prompts([task["prompt"] for task in self._tasks])
        ids = trainer._generate_single_turn(*prompts, num_generations=1)[0]
        replies = trainer.processing_class.batch_decode(ids, skip_special_tokens=True)
        return fmean(map(exact, replies, (task["answer"] for task in self._tasks)))


def train(mode: str, micro_batch: str, asked: dict[str, str]) -> None:
    """`asked` holds the overrides that our side is given."""
    folder, size = Path(asked["run.dir"]), int(asked["rollout.group_size"])
    shape = Shape(groups=int(asked["rollout.groups_per_step"]), group_size=size)
    config = Settings(mode, int(micro_batch), "float32").config(
        shape,
        folder,
        max_completion_length=int(asked["env.max_token_length"]),
        max_steps=int(asked["train.steps"]),
        learning_rate=float(asked["train.lr"]),
        lr_scheduler_type="constant",
        adam_beta2=0.95,
        seed=int(asked["run.seed"]),
    )
    tasks = Dataset.from_list(read_tasks(asked["env"]))
    trainer = GRPOTrainer(asked["model"], reward, config, tasks)
    held_out, every = read_tasks(asked["env.eval_dataset"]), int(asked["rollout.eval_every"])
    trainer.add_callback(Evaluation(trainer, held_out, every, folder))
    trainer.train()


if __name__ == "__main__":
    keep_freed_memory()
    mode, micro_batch, *overrides = sys.argv[1:]
    train(mode, micro_batch, dict(word.split("=", 1) for word in overrides))
