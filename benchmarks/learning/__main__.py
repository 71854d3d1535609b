"""python -m benchmarks.learning NAME [FOLDER] keeps models and results there, and resumes."""

import argparse
import sys
from pathlib import Path

from benchmarks.learning.comparison import Comparison, Method, rank
from sandboxes.temporary import temporary_folder

LIST_RATES, SORTING_RATES = (1.2e-3, 2.4e-3, 6e-4, 3e-4), (3e-4, 6e-4)
CURRICULUM = ["algorithm=dapo", "rollout.curriculum.enabled=true"]


def _task(module: str, *overrides: str) -> list[str]:
    source = f"benchmarks.learning.{module}"
    return [f"env={source}", f"model.warm_start.teacher={source}:demonstrations", *overrides]


COMPARISONS = {
    "distillation": Comparison(
        {
            "grpo": Method(["algorithm=grpo"], (6e-4, 1.2e-3, 3e-4, 1.5e-4)),
            "distill": Method(
                ["algorithm=distill", "algorithm.teacher.model={teacher}"], (6e-4, 1.2e-3, 3e-4)
            ),
        },
        cost="episodes",
        target=2,
        most_steps=50,
        teacher=("grpo", 1.5e-4),
    ),
    "curriculum": Comparison(
        {
            "dapo": Method(["algorithm=dapo"], LIST_RATES),
            "skipping": Method(CURRICULUM, LIST_RATES),
            "skipping_and_stopping": Method([*CURRICULUM, "rollout.first_episodes=3"], LIST_RATES),
        },
        cost="episodes",
        target=2,
        most_steps=50,
        worth_evaluating=0.55,  # These batches leave out the groups that were all solved.
        overrides=_task(
            "commands_env",
            *("sandbox=none", "env.enabled_toolsets=[]"),
            *("env.max_agent_turns=1", "env.max_token_length=8"),
        ),
    ),
    "branching": Comparison(
        {
            "independent": Method([], SORTING_RATES),
            "branching": Method(["rollout.fork_turns=[2,4]"], SORTING_RATES),
        },
        cost="tokens",
        target=1.5,
        most_steps=60,
        overrides=_task(
            "sorting_env",
            *("env.enabled_toolsets=[terminal]", "env.terminal_timeout=2"),
            *("env.max_agent_turns=6", "env.max_token_length=32", "rollout.groups_per_step=4"),
        ),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=COMPARISONS)
    parser.add_argument("folder", nargs="?", type=Path)
    options = parser.parse_args()
    comparison = COMPARISONS[options.name]
    best = []
    print(f"| Method | Rate | {comparison.cost.title()}, by seed |\n|---|---|---|")
    with temporary_folder("learning") as temp:
        folder = Path(options.folder or temp).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        for name in comparison.methods:
            tried = comparison.tried_rates(folder, name)
            best.append(min(tried.values(), key=rank))
            for rate, costs in sorted(tried.items()):
                mark = ", its best" * (costs is best[-1])
                print(f"| {name} | {rate:g}{mark} | {', '.join(map(str, costs))} |", flush=True)
    pairs = zip(best[0], best[-1], strict=True)
    if not (both := [(a.spent, b.spent) for a, b in pairs if not (a.missed or b.missed)]):
        sys.exit("On no seed did both reach the goal.")
    ratio = sum(baseline for baseline, _ in both) / sum(last for _, last in both)
    print(f"On the {len(both)} seeds where both got there, the baseline spent {ratio:.2f} times.")
    sys.exit(0 if ratio >= comparison.target else f"It missed its target of {comparison.target}.")


if __name__ == "__main__":
    main()
