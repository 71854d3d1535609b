"""Whole training steps on SmolLM2-135M, with short prompts and long replies, beside TRL."""

from dataclasses import replace
from pathlib import Path

from benchmarks.grpo_step import compare_with_trl
from benchmarks.report import Options
from benchmarks.runs import written_model
from benchmarks.shape import Shape

TARGET, TRL_MICRO_BATCH = 3, 8


def real_shape(smoke: bool) -> Shape:
    shape = Shape(layers=30, hidden=576, prompt=45, reply=96)
    return replace(shape, groups=1, group_size=2, reply=4) if smoke else shape


def has_bfloat16() -> bool:
    return bool({"avx512_bf16", "amx_bf16", "bf16"} & {*Path("/proc/cpuinfo").read_text().split()})


def compare_in(dtype: str, name: str, options: Options) -> None:
    # Its chat template has no place for tools.
    options = replace(options, overrides=["env.enabled_toolsets=[]", *options.overrides])
    with written_model("real_model") as model:
        shape = real_shape(options.smoke)
        compare_with_trl(name, shape, model, TARGET, options, TRL_MICRO_BATCH, dtype)


def main() -> None:
    compare_in("float32", "real_step", Options.parse())


if __name__ == "__main__":
    main()
