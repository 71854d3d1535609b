"""Whole training steps through the cluster on vLLM, beside TRL's GRPOTrainer."""

from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, Command, alternate_runs, job, random_model
from benchmarks.shape import Shape

TRL_MODE, TRL_MICRO_BATCH = "transformers", 2


def compare_with_trl(name: str, shape: Shape, target: float, options: Options) -> None:
    shape = shape.sized(options.smoke)
    work = shape.step_work()
    with random_model(shape.layers, shape.hidden) as model:
        ours = job("train", model, *shape.overrides(), f"train.steps={ENDLESS}", *options.overrides)
        trl = shape.baseline("trl_grpo", model, TRL_MODE, str(TRL_MICRO_BATCH))
        commands = [
            Command("ours", ours, work, warm_up=1, laps=3),
            Command(f"TRL, {TRL_MODE}", trl, work, warm_up=1),
        ]
        sides = alternate_runs(commands, options.rounds_or(2))
    report(options, Row(name, "s a step", sides[0], sides[1], target))


def main() -> None:
    compare_with_trl("grpo_step", Shape(), target=4, options=Options.parse())


if __name__ == "__main__":
    main()
