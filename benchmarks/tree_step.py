"""A training step in each layout. On long prompts, the tree should be 3 times as fast as padding.

On the quickstart's short sequences it should be no slower.
"""

import random
import time
from typing import Any, NamedTuple, get_args

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from train.config import AlgorithmConfig, Layout, TrainConfig
from train.learner import Learner
from train.loss import Objective

VOCABULARY, GROUP_SIZE, REPEATS = 512, 8, 3


class Case(NamedTuple):
    layers: int
    hidden: int
    groups: int
    prompt: int
    completion: int
    target: float


CASES = {
    "long prompts": Case(layers=6, hidden=256, groups=2, prompt=1024, completion=64, target=3),
    "short prompts": Case(layers=2, hidden=128, groups=8, prompt=34, completion=24, target=1),
}


def random_group(case: Case, rng: random.Random) -> dict[str, Any]:
    prompt = rng.choices(range(VOCABULARY), k=case.prompt)
    replies = [rng.choices(range(VOCABULARY), k=case.completion) for _ in range(GROUP_SIZE)]
    return {
        "tokens": [prompt + reply for reply in replies],
        "masks": [[-100] * case.prompt + reply for reply in replies],
        "inference_logprobs": [[1.0] * case.prompt + [-6.0] * case.completion] * GROUP_SIZE,
        "scores": [index % 2 for index in range(GROUP_SIZE)],
    }


def step_seconds(case: Case, layout: Layout) -> float:
    """The least CPU time of a few steps, which other load on the machine barely moves."""
    architecture = AutoConfig.for_model(
        "qwen3",
        vocab_size=VOCABULARY,
        num_hidden_layers=case.layers,
        hidden_size=case.hidden,
        intermediate_size=2 * case.hidden,
        num_attention_heads=4,
        num_key_value_heads=4,
        head_dim=case.hidden // 4,
    )
    model = AutoModelForCausalLM.from_config(architecture).eval()
    learner = Learner(model, TrainConfig(layout=layout), Objective(AlgorithmConfig()))
    groups = [random_group(case, random.Random(seed)) for seed in range(case.groups)]
    seconds = []
    for _ in range(REPEATS):
        started = time.process_time()
        learner.step(groups)
        seconds.append(time.process_time() - started)
    return min(seconds)


def main() -> None:
    torch.set_num_threads(1)
    missed = []
    for name, case in CASES.items():
        seconds = {layout: step_seconds(case, layout) for layout in get_args(Layout)}
        speedup = seconds["padded"] / seconds["tree"]
        times = ", ".join(f"{layout} {value:.2f} s" for layout, value in seconds.items())
        print(f"{name}: {times}. The tree is {speedup:.1f} times as fast as padding.")
        if speedup < case.target:
            missed.append(name)
    if missed:
        raise SystemExit(f"The tree misses its target on {' and '.join(missed)}.")


if __name__ == "__main__":
    main()
