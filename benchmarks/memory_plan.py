"""The plan's estimate of a rank's tensors, beside the peak of the real learner at the same sizes.

Large models run on fake tensors, over a fake process group. SmolLM2 runs on real ones.
"""

import sys
from typing import Any

from actors.conformance.families import describe
from actors.memory.hardware import GB
from actors.memory.shape import shape_of
from actors.memory.trainer import trainer_peak
from benchmarks.model_shapes import SHAPES
from benchmarks.peak_memory import fake_peak, step_peak
from benchmarks.report import Options
from train.config import AlgorithmConfig, TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model
from train.pretrained.description import ModelDescription

TOLERANCE = 0.15
AS_ON_A_GPU = {"dtype": "bfloat16", "activation_checkpointing": True}
SMOL_LM = "HuggingFaceTB/SmolLM2-135M-Instruct"
Case = tuple[str, int, dict[str, Any]]
"""A model, the tokens of a micro-batch, and settings of the trainer."""
CASES: list[Case] = [
    (SMOL_LM, 1024, {"dtype": "float32", "activation_checkpointing": False}),
    (SMOL_LM, 1024, {"dtype": "float32", "lora_rank": 32}),
    ("Qwen3-1.7B", 8192, {}),
    ("Qwen3-4B", 8192, {"lora_rank": 32}),
    ("Qwen3-4B", 32_768, {"lora_rank": 32, "ranks": 2}),
    ("Qwen3-4B", 16_384, {"offload_optimizer": True}),
    ("Qwen3-8B", 32_768, {"ranks": 8}),
    ("Qwen3-32B", 32_768, {"ranks": 16, "sequence_parallel": 4}),
    ("Qwen3-30B-A3B", 32_768, {"ranks": 32, "sequence_parallel": 2}),
    ("gpt-oss", 16_384, {"ranks": 8, "lora_rank": 32}),
    ("Gemma 3, text", 8192, {"lora_rank": 32}),
    ("GLM-4.7-Flash", 16_384, {"ranks": 16}),
    ("Qwen3.5, text", 2048, {"ranks": 8}),
]


def compare(model: str, tokens: int, settings: dict[str, Any]) -> tuple[float, float]:
    """The estimate and the peak, in bytes."""
    config = TrainConfig.model_validate(AS_ON_A_GPU | settings | {"micro_batch_tokens": tokens})
    if model == SMOL_LM:
        sizes = ModelDescription.read(model).text_settings
        peak = step_peak(Learner(load_model(model), config, Objective(AlgorithmConfig())), tokens)
    else:
        sizes = SHAPES.get(model) or describe(model).text_settings
        peak = fake_peak(sizes, config, tokens)
    return sum(trainer_peak(shape_of(sizes), config, tokens).values()), peak


def main() -> None:
    options, errors = Options.parse(), []
    print("| Model | Tokens | Settings | Estimate | Peak | Error |\n|---|---|---|---|---|---|")
    for model, tokens, settings in CASES[2:3] if options.smoke else CASES:
        estimate, peak = compare(model, tokens, settings)
        errors.append(error := estimate / peak - 1)
        shown = " ".join(f"{key}={value}" for key, value in settings.items())
        sizes = f"{estimate / GB:.1f} GB | {peak / GB:.1f} GB | {error:+.0%}"
        print(f"| {model} | {tokens:,} | {shown} | {sizes} |", flush=True)
    if max(map(abs, errors)) > TOLERANCE:
        sys.exit(f"An estimate is off by over {TOLERANCE:.0%}.")


if __name__ == "__main__":
    main()
