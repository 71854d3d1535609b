"""Whole training steps with four tool turns in real sandboxes, beside TRL's GRPOTrainer."""

from benchmarks.grpo_step import compare_on_random_model
from benchmarks.report import Options
from benchmarks.shape import Shape


def main() -> None:
    compare_on_random_model("agent_step", Shape(tool_turns=4), target=7, options=Options.parse())


if __name__ == "__main__":
    main()
