"""Which of TRL's settings is fastest here on grpo_step's work. That one is the baseline."""

from benchmarks.report import Options
from benchmarks.runs import Command, alternate_runs, random_model
from benchmarks.shape import Shape

TRIED = [("transformers", 1), ("transformers", 2), ("transformers", 4)]
TRIED += [("continuous_batching", 2), ("vllm", 2)]


def main() -> None:
    options = Options.parse()
    shape = Shape().sized(options.smoke)
    with random_model(shape.layers, shape.hidden) as model:
        for mode, micro_batch in TRIED:
            label = f"{mode}, micro-batches of {micro_batch}"
            arguments = shape.baseline("trl_grpo", model, mode, str(micro_batch))
            command = Command(label, arguments, shape.step_work(), warm_up=1)
            try:
                (side,) = alternate_runs([command], options.rounds_or(1))
            except SystemExit as failure:
                print(f"  {label} does not run: {str(failure).strip().splitlines()[-3:]}")
            else:
                smoke = " (SMOKE TEST, not a figure)" * options.smoke
                print(f"  {label}: {side.summary('s a step')}{smoke}", flush=True)


if __name__ == "__main__":
    main()
