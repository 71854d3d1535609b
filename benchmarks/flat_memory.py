"""The memory of the driver, each actor and the object store, over 50,000 episodes.

The trainer is slowed until it is the bottleneck, so that any queue without a bound would grow.
"""

import re
import subprocess
import time
from collections.abc import Sequence
from statistics import fmean

import psutil

from benchmarks.fault_rig import SCRIPTED, TITLES, Rig, rigged
from benchmarks.report import Options
from benchmarks.runs import random_model
from deploy.local_cluster import LocalCluster

EPISODES, GROUPS, GROUP_SIZE, SAMPLES = 50_000, 25, 8, 10
GROUP_SECONDS = 0.15
MOST_GROWTH, SLACK_MB = 1.05, 5
SETTINGS = [
    *("env.turns=1", "train.max_staleness=2", "train.checkpoint_every=25"),
    f"rollout.groups_per_step={GROUPS}",
    "algorithm.advantage=benchmarks.flat_memory:slow_advantage",
]


def slow_advantage(rewards: Sequence[float]) -> list[float]:
    time.sleep(GROUP_SECONDS)
    return [reward - fmean(rewards) for reward in rewards]


def megabytes(rig: Rig) -> dict[str, float]:
    """A process's own pages, without the object store's and the libraries'."""
    processes = {"driver": [psutil.Process(rig.driver.pid)]}
    processes |= {role: found for role in TITLES if (found := rig.processes(role))}
    sizes = {
        name: sum(info.rss - info.shared for info in (p.memory_info() for p in own)) / 2**20
        for name, own in processes.items()
    }
    command, environment = ["ray", "memory", "--stats-only"], rig.cluster.environment
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    store = re.search(r"Plasma memory usage (\d+) MiB", said.stdout)
    assert store, said.stdout
    return sizes | {"object store": float(store[1])}


def main() -> None:
    options = Options.parse()
    steps = (SAMPLES if options.smoke else EPISODES // (GROUPS * GROUP_SIZE)) // SAMPLES
    samples = []
    with random_model(layers=1, hidden=32) as model, LocalCluster(()) as cluster:
        # A few steps more, so that the last sample finds the run at work.
        settings = [f"model={model}", f"train.steps={steps * SAMPLES + 10}", *SCRIPTED, *SETTINGS]
        with rigged(cluster, "train", *settings, *options.overrides) as rig:
            for sample in range(1, SAMPLES + 1):
                rig.wait_for_lines(1 + steps * sample)
                samples.append(megabytes(rig))
                sizes = ", ".join(f"{name} {size:.0f}" for name, size in samples[-1].items())
                print(f"{rig.lines()[-1]['ledger/trained']} episodes, MiB: {sizes}", flush=True)
            busy = fmean(line["busy/trainer"] for line in rig.lines()[1:])
    print(f"The trainer was busy {busy:.0%} of the time.")
    early, late = samples[1:4], samples[-3:]
    grown = [
        name
        for name in samples[0]
        if fmean(s[name] for s in late) > MOST_GROWTH * fmean(s[name] for s in early) + SLACK_MB
    ]
    if grown and not options.smoke:
        raise SystemExit(f"These grew: {', '.join(grown)}")


if __name__ == "__main__":
    main()
