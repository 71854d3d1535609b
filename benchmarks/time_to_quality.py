"""Seconds from the command to a fixed held-out success on the README's example, beside TRL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.real_model import SMOL_LM
from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import ENDLESS, Command, running
from sandboxes.temporary import temporary_folder

TARGET, QUALITY = 3, 0.8
DATA = Path(__file__).parents[1] / "examples/past_tense/data.jsonl"
RATES = {"ours": 8e-5, "transformers": 8e-5, "vllm": 8e-5}
"""For our side, and for each of TRL's modes: the best that `quality_rates` found."""
TRL_MICRO_BATCH, MOST_STEPS = 8, 24


@contextmanager
def shared_overrides(smoke: bool) -> Iterator[list[str]]:
    """What both sides are given, with the same tasks held out."""
    held_out, groups, size, every = (4, 1, TRL_MICRO_BATCH, 1) if smoke else (64, 6, 8, 2)
    rows = DATA.read_text().splitlines(keepends=True)
    with temporary_folder("bench") as folder:
        (trained := Path(folder, "train.jsonl")).write_text("".join(rows[held_out:]))
        (evaluated := Path(folder, "eval.jsonl")).write_text("".join(rows[:held_out]))
        yield [
            *(f"model={SMOL_LM}", f"env={trained}", f"env.eval_dataset={evaluated}"),
            *(f"rollout.groups_per_step={groups}", f"rollout.group_size={size}"),
            *(f"rollout.eval_every={every}", f"train.steps={MOST_STEPS}"),
            "env.max_token_length=16",
        ]


def label(side: str) -> str:
    return side if side == "ours" else f"TRL, {side}"


def time_run(side: str, overrides: list[str], options: Options) -> tuple[float, float]:
    """Seconds until the first line, and until the first evaluation that is good enough."""
    arguments = ["benchmarks.baselines.trl_past_tense", side, str(TRL_MICRO_BATCH), *overrides]
    if side == "ours":
        readme = ["rollout", "train", "reward=exact", "experiment=cpu"]
        arguments = [*readme, *overrides, f"train.checkpoint_every={ENDLESS}", *options.overrides]
    with running(Command(label(side), arguments)) as run:
        seconds = start_up = run.lap()
        while True:
            seconds += run.lap()
            step, success = run.lines[-1]["step"], run.lines[-1].get("eval/success", -1)
            if success >= (0 if options.smoke else QUALITY):
                print(f"  {label(side)}: {success:.2f} at step {step}, after {seconds:.0f} s")
                return start_up, seconds
            if step == MOST_STEPS:
                raise SystemExit(f"{label(side)} did not reach {QUALITY} in {step} steps.")


def main() -> None:
    options = Options.parse()
    sides = {side: Side(label(side)) for side in RATES}
    with shared_overrides(options.smoke) as shared:
        for seed in range(options.rounds_or()):
            for side, rate in RATES.items():
                overrides = [*shared, f"run.seed={seed}", f"train.lr={rate}"]
                start_up, seconds = time_run(side, overrides, options)
                sides[side].start_up.append(start_up)
                sides[side].samples.append(seconds)
    report(
        options,
        Row("time_to_quality", "s", sides["ours"], sides["transformers"], TARGET),
        Row("time_to_quality_vllm", "s", sides["ours"], sides["vllm"], TARGET),
    )


if __name__ == "__main__":
    main()
