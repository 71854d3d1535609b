"""real_step with both sides in bfloat16, where the CPU has instructions for it."""

from benchmarks.real_step import compare_in, has_bfloat16
from benchmarks.report import Options


def main() -> None:
    options = Options.parse()
    if has_bfloat16():
        compare_in("bfloat16", "real_step_bfloat16", options)
    else:
        print("  Left out: this CPU has no bfloat16.")


if __name__ == "__main__":
    main()
