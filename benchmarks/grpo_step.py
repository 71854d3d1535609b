"""Whole training steps through the cluster on vLLM, beside TRL's GRPOTrainer."""

from pathlib import Path

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, Command, alternate_runs, job, random_model
from benchmarks.shape import Shape

TRL_MODES = {"transformers": "", "vllm": "_vllm"}
"""What TRL samples with, and what that adds to the row's name."""


def trl_command(shape: Shape, model: Path, mode: str, micro_batch: int, dtype: str) -> Command:
    arguments = shape.baseline(
        "trl_grpo", model, mode, str(min(micro_batch, shape.episodes)), dtype
    )
    return Command(f"TRL, {mode}", arguments, shape.step_work(), warm_up=1)


def compare_with_trl(
    name: str,
    shape: Shape,
    model: Path,
    target: float,
    options: Options,
    micro_batch: int = 4,
    dtype: str = "float32",
) -> None:
    settings = [f"train.steps={ENDLESS}", f"train.dtype={dtype}", f"engine.dtype={dtype}"]
    arguments = job("train", model, *shape.overrides(), *settings, *options.overrides)
    commands = [
        Command("ours", arguments, shape.step_work(), warm_up=1, laps=1 if options.smoke else 2),
        *(trl_command(shape, model, mode, micro_batch, dtype) for mode in TRL_MODES),
    ]
    ours, *baselines = alternate_runs(commands, options.rounds_or())
    named = zip(TRL_MODES.values(), baselines, strict=True)
    report(options, *(Row(name + end, "s a step", ours, trl, target) for end, trl in named))


def compare_on_random_model(name: str, shape: Shape, target: float, options: Options) -> None:
    shape = shape.sized(options.smoke)
    with random_model(shape.layers, shape.hidden) as model:
        compare_with_trl(name, shape, model, target, options)


def main() -> None:
    compare_on_random_model("grpo_step", Shape(), target=8, options=Options.parse())


if __name__ == "__main__":
    main()
