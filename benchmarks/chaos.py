"""Kills, freezes and breaks each part of the quickstart, on five nodes, and audits the run.

python -m benchmarks.chaos [SEED [FAULTS]]
"""

import random
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.fault_rig import TITLES, Rig, rigged
from benchmarks.injected import FOLDER_VARIABLE
from benchmarks.quickstart import LEAST_LIFT, LEAST_SUCCESS
from deploy.local_cluster import LocalCluster
from sandboxes.temporary import temporary_folder

VICTIMS = [*TITLES, "sandbox node", "engine node", "trainer node", "driver"]
FREEZES = [f"frozen {role}" for role in TITLES]
EXCEPTIONS = [f"exception in {place}" for place in ("sample", "load", "setup")]
NODES = ("engine", "trainer", "sandbox", "sandbox")
SETTINGS = ["cluster=split", "sandbox.pools=2", "train.max_staleness=1", "rollout.snapshot_turns=1"]
SETTINGS += ["cluster.parse_inline_chars=0"]
"""So even the quickstart's short episodes save snapshots, and use the parser workers."""
POISON_EVERY = 50
INJECTING = [
    *("env=benchmarks.chaos_env", f"env.poison_every={POISON_EVERY}", "env.reward_timeout=10"),
    *("engine.plugin=benchmarks.injected:FlakyVllm", "cluster.silence_timeout=15"),
    *("train.transfer_timeout=30", "train.steps=60"),
]


def kill_in_turn(
    rig: Rig, victims: Sequence[str], rng: random.Random, requests: Path = Path()
) -> None:
    """Each fault falls at a random moment of a step, once the run has got on since the last."""
    rig.wait_for_lines(2)
    for victim in victims:
        time.sleep(rng.uniform(0, min(line["time/step"] for line in rig.lines()[1:])))
        print(f"Step {len(rig.lines())}: {victim}", flush=True)
        if victim in FREEZES:
            rig.freeze(victim.removeprefix("frozen "))
        elif victim in EXCEPTIONS:
            _raise_in(rig, requests / victim.removeprefix("exception in "), rng)
        else:
            rig.kill(victim, rng)
        rig.wait_for_lines(len(rig.lines()) + 1)


def _raise_in(rig: Rig, request: Path, rng: random.Random) -> None:
    request.touch()
    if request.name == "setup":  # Only a replacement runs it.
        rig.kill("reward", rng)
    rig.wait_for(lambda: not request.exists(), f"the exception in {request.name}")


def faults_in_losses(rig: Rig, last: dict[str, Any]) -> list[str]:
    """All episodes of each poisoned item must be lost, and no other."""
    groups = [g for step in range(last["step"]) for g in rig.lines(f"groups/step-{step + 1}.jsonl")]
    healthy = [n for n in range(last["data/position"]) if (n + 1) % POISON_EVERY]
    size, poisoned = max(len(g["scores"]) for g in groups), last["data/position"] - len(healthy)
    checks = {
        "the trained items are not the healthy ones": [f"group-{n}" for n in healthy]
        == [group["group_overrides"]["group_id"] for group in groups],
        "a healthy episode was lost": last["ledger/trained"] == len(healthy) * size,
        "the lost episodes are not the poisoned ones": last["ledger/lost"] == poisoned * size > 0,
    }
    marks = (group["group_overrides"] for group in groups)
    causes = [f"{m['group_id']} lost: {lost['cause']}" for m in marks for lost in m.get("lost", ())]
    return [fault for fault, holds in checks.items() if not holds] + causes


def main() -> None:
    kinds = VICTIMS + FREEZES + EXCEPTIONS
    seed, count = map(int, [*sys.argv[1:], *["0", str(len(kinds))][len(sys.argv) - 1 :]])
    rng = random.Random(seed)
    victims = [v for _ in range(count) for v in rng.sample(kinds, len(kinds))][:count]
    with (
        temporary_folder("faults") as requests,
        LocalCluster(NODES, {FOLDER_VARIABLE: requests}) as cluster,
        rigged(cluster, "train", *SETTINGS, *INJECTING) as rig,
    ):
        kill_in_turn(rig, victims, rng, Path(requests))
        rig.finish()
        first, *_, last = lines = rig.lines()
        faults = rig.faults_in_history() + faults_in_losses(rig, last)
        faults += [f"left behind: {left}" for left in rig.leftovers()]
    before, after = first["eval/success"], last["eval/success"]
    sums = {
        key: sum(line.get(f"episodes/{key}", 0) for line in lines) for key in ("retried", "resumed")
    }
    ledger = {
        key.removeprefix("ledger/"): n for key, n in last.items() if key.startswith("ledger/")
    }
    print(f"Faults: {dict(Counter(victims))}\nLedger: {ledger}\nEpisodes: {sums}")
    print(f"Held-out success: {before:.2f} before, {after:.2f} after")
    if after < max(LEAST_SUCCESS, before + LEAST_LIFT):
        faults.append("the model did not learn enough")
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
