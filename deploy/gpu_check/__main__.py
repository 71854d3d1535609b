"""Tests every path that needs a GPU, and writes a report that you can send."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from deploy.gpu_check import report, runner
from deploy.gpu_check.runner import Result

NO_GPU = (
    "torch sees no GPU, so nothing was tested. Check that nvidia-smi lists one, that "
    "CUDA_VISIBLE_DEVICES does not hide it, and that torch is a CUDA build "
    "(DEVICE=gpu scripts/install)."
)
NOT_REACHED = "the check ended first. More --minutes run more cases"


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("make gpu-check", description=__doc__)
    add = parser.add_argument
    add("files", nargs="*", help="test files (default: all that have GPU tests)")
    add("--out", type=Path, default=Path("gpu-report.txt"), help="default: %(default)s")
    add("--minutes", type=float, default=10, help="after these, only each test's first case runs")
    add("--timeout", type=float, default=420, help="seconds for one test (default: %(default)s)")
    add("--rehearse", action="store_true", help="run every test of the files, and need no GPU")
    options = parser.parse_args(arguments)
    if options.rehearse and not options.files:
        parser.error("--rehearse needs test files, such as tests/actors/test_triton_check.py")
    if not options.out.parent.is_dir():
        parser.error(f"--out: there is no folder {options.out.parent}")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options, start = parse(arguments), time.monotonic()
    facts = report.machine()
    results: dict[str, Result] = {}

    def write(verdict: str) -> str:
        kind = "A rehearsal of the GPU check" if options.rehearse else "The GPU check"
        counts, minutes = report.summary([*results.values()]), (time.monotonic() - start) / 60
        heading = f"{kind} {verdict}\n{counts}, in {minutes:.1f} minutes"
        options.out.write_text(report.render(heading, facts, [*results.values()]))
        return f"{heading}\nThe report is in {options.out}. Read it before you send it."

    if not options.rehearse and facts["GPUs that torch sees"] == "0":
        print(write(f"FAILED: {NO_GPU}"), file=sys.stderr)
        return 1
    found = runner.collect(options.files or _candidates(), "" if options.rehearse else "gpu")
    tests = [result.test for result in found if result.status == "not run"]
    results |= {r.test: r for r in found} | {t: Result(t, "not run", NOT_REACHED) for t in tests}
    print(f"Running {len(tests)} tests.", flush=True)
    write("was interrupted")
    seconds_left = 60 * options.minutes - (time.monotonic() - start)
    for result in runner.run(tests, seconds_left, options.timeout):
        results[result.test] = result
        print(report.line(result), flush=True)
        write("was interrupted")
    statuses = {result.status for result in results.values()}
    has_passed = "passed" in statuses and "failed" not in statuses
    print(write("passed" if has_passed else "FAILED"))
    return 0 if has_passed else 1


def _candidates() -> list[str]:
    """The marker decides. This only spares importing files that cannot have it."""
    files = sorted(Path("tests").rglob("test_*.py"))
    return [str(file) for file in files if "gpu" in file.read_text()]


if __name__ == "__main__":
    sys.exit(main())
