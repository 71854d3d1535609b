"""Runs benchmarks: python -m benchmarks [NAME ...] [--smoke] [--rounds N] [--out FILE] [key=value]

With no name it runs the table of docs/reference/performance.md, and with `all` the longer ones too.
"""

import pkgutil
import subprocess
import sys
from pathlib import Path

from benchmarks.report import flags_parser

TABLE = [
    *("real_step", "real_step_bfloat16", "time_to_quality", "trainer_use", "weight_sync"),
    *("grpo_step", "agent_step", "engine_use", "turns", "async", "tree", "sandbox_command"),
    *("many_episodes", "turn_cost", "tenfold", "simulated_scale", "start_up", "quickstart_time"),
    *("stragglers", "long_batch"),
]
MODULES = {"async": "async_steps", "tree": "tree_step"}
"""The table's names that are not a module's."""


def main() -> None:
    parser = flags_parser()
    parser.usage = __doc__
    parser.add_argument("words", nargs="*", help="names, and overrides for our side's jobs")
    asked = parser.parse_intermixed_args()
    folder = Path(__file__).parent
    found = (module.name for module in pkgutil.iter_modules([str(folder)]) if not module.ispkg)
    sources = {name: (folder / f"{name}.py").read_text() for name in found if name != "__main__"}
    known = [name for name, source in sources.items() if "\ndef main(" in source]

    names = [word for word in asked.words if "=" not in word] or TABLE
    if unknown := set(names) - {*known, *MODULES, "all"}:
        choices = ", ".join(sorted({*known, *MODULES} - {*MODULES.values()}))
        sys.exit(f"unknown benchmark {', '.join(sorted(unknown))}. Choose from: {choices}, all")
    if "all" in names:
        names = [*TABLE, *known]
    options = [word for word in asked.words if "=" in word] + ["--smoke"] * asked.smoke
    options += [f"--rounds={asked.rounds}"] if asked.rounds else []
    if asked.out:
        try:
            asked.out.write_text("")
        except OSError as error:
            sys.exit(f"cannot write to {asked.out}: {error.strerror}")
        options.append(f"--out={asked.out}")

    failed = []
    for module in dict.fromkeys(MODULES.get(name, name) for name in names):
        print(f"\n{module}", flush=True)
        own = options if "Options.parse(" in sources[module] else []
        # Each has a process of its own, so that none warms or burdens another.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *own]).returncode:
            failed.append(module)
    if failed:
        sys.exit(f"These failed, or missed their target: {', '.join(failed)}")


if __name__ == "__main__":
    main()
