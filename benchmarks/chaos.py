"""Kills every part of the quickstart in turn, on a cluster of five nodes, and audits the run.

python -m benchmarks.chaos [SEED [KILLS]]
"""

import random
import sys
import time
from collections import Counter
from collections.abc import Sequence

from benchmarks.fault_rig import TITLES, Rig, rigged
from benchmarks.quickstart import LEAST_LIFT, LEAST_SUCCESS
from deploy.local_cluster import LocalCluster

VICTIMS = [*TITLES, "sandbox node", "engine node", "trainer node", "driver"]
NODES = ("engine", "trainer", "sandbox", "sandbox")
SETTINGS = ["cluster=split", "sandbox.pools=2", "train.max_staleness=1", "rollout.snapshot_turns=1"]
SETTINGS += ["cluster.parse_inline_chars=0"]
"""So even the quickstart's short episodes save snapshots, and use the parser workers."""


def kill_in_turn(rig: Rig, victims: Sequence[str], rng: random.Random) -> None:
    """Each kill falls at a random moment of a step, once the run has got on since the last."""
    rig.wait_for_lines(2)
    for victim in victims:
        time.sleep(rng.uniform(0, min(line["time/step"] for line in rig.lines()[1:])))
        print(f"Step {len(rig.lines())}: killing the {victim}", flush=True)
        rig.kill(victim, rng)
        rig.wait_for_lines(len(rig.lines()) + 1)


def main() -> None:
    seed, kills = map(int, [*sys.argv[1:], *["0", "30"][len(sys.argv) - 1 :]])
    rng = random.Random(seed)
    victims = [v for _ in range(kills) for v in rng.sample(VICTIMS, len(VICTIMS))][:kills]
    with LocalCluster(NODES) as cluster, rigged(cluster, "train", *SETTINGS) as rig:
        kill_in_turn(rig, victims, rng)
        rig.finish()
        faults = rig.faults_in_history() + [f"left behind: {left}" for left in rig.leftovers()]
        first, *_, last = lines = rig.lines()
    before, after = first["eval/success"], last["eval/success"]
    sums = {
        key: sum(line.get(f"episodes/{key}", 0) for line in lines) for key in ("retried", "resumed")
    }
    ledger = {
        key.removeprefix("ledger/"): n for key, n in last.items() if key.startswith("ledger/")
    }
    print(f"Kills: {dict(Counter(victims))}\nLedger: {ledger}\nEpisodes: {sums}")
    print(f"Held-out success: {before:.2f} before, {after:.2f} after")
    if after < max(LEAST_SUCCESS, before + LEAST_LIFT):
        faults.append("the model did not learn enough")
    if ledger["lost"]:
        faults.append("episodes were lost")
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
