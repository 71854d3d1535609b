"""Which of TRL's settings are fastest here on grpo_step's and real_step's work."""

from pathlib import Path

from benchmarks.grpo_step import trl_command
from benchmarks.real_step import real_shape
from benchmarks.report import Options
from benchmarks.runs import alternate_runs, random_model, written_model
from benchmarks.shape import Shape


def try_settings(shape: Shape, model: Path, sizes: list[int], options: Options) -> None:
    """Tries each size of micro-batch, and the other ways to sample with the middle one."""
    tried = [("transformers", size) for size in sizes]
    for mode, size in [*tried, ("continuous_batching", sizes[1]), ("vllm", sizes[1])]:
        label = f"{mode}, micro-batches of {size}"
        command = trl_command(shape, model, mode, size, "float32")
        try:
            (side,) = alternate_runs([command], options.rounds_or(1))
        except SystemExit as failure:
            print(f"  {label} does not run: {str(failure).strip().splitlines()[-3:]}")
        else:
            smoke = " (SMOKE TEST, not a figure)" * options.smoke
            print(f"  {label}: {side.summary('s a step')}{smoke}", flush=True)


def main() -> None:
    options = Options.parse()
    shape = Shape().sized(options.smoke)
    print("grpo_step")
    with random_model(shape.layers, shape.hidden) as model:
        try_settings(shape, model, [2, 4, 8], options)
    print("real_step")
    with written_model("real_model") as model:
        try_settings(real_shape(options.smoke), model, [4, 8, 16], options)


if __name__ == "__main__":
    main()
