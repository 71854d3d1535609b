"""Episodes a second with slow tools, before and after a second sandbox node joins the run."""

from itertools import pairwise

from benchmarks.fault_rig import SCRIPTED, Rig, rigged
from benchmarks.report import Options, Row, Side, report
from benchmarks.runs import ENDLESS, random_model
from deploy.local_cluster import LocalCluster

TARGET, LINES = 1.8, 3
SETTINGS = [
    *("cluster=split", "sandbox.max_per_node=16", f"process.groups={ENDLESS}"),
    *("env.turns=4", "env.tool_seconds=1", "rollout.groups_per_step=8"),
]
JOINED = [f"{role} 1 is ready" for role in ("sandbox pool", "episode worker", "reward actor")]


def rates(rig: Rig) -> list[float]:
    """Of the next lines, but for the one that is under way."""
    first = len(rig.lines()) + 1
    rig.wait_for_lines(first + LINES + 1)
    return [
        line["episodes/scored"] / (following["time/started"] - line["time/started"])
        for line, following in pairwise(rig.lines()[first : first + LINES + 1])
    ]


def main() -> None:
    options = Options.parse()
    with random_model() as model, LocalCluster(("engine", "sandbox")) as cluster:
        settings = [f"model={model}", *SCRIPTED, *SETTINGS, *options.overrides]
        with rigged(cluster, "process", *settings) as rig:
            before = Side("one node", rates(rig))
            cluster.add_node("sandbox")
            # Their imports are start-up, and here they would take the first node's cores.
            rig.wait_for(lambda: all(words in rig.output() for words in JOINED), "the second node")
            after = Side("two nodes", rates(rig))
    report(options, Row("node_join", "episodes/s", after, before, TARGET, is_rate=True))


if __name__ == "__main__":
    main()
