"""Runs that lose actors, nodes and their driver, on a real cluster."""

import base64
import json
import random
import re
import signal
import time
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest
from transformers import AutoTokenizer

from benchmarks.chaos import kill_in_turn
from benchmarks.fault_rig import SCRIPTED, rigged
from benchmarks.random_model import write_random_model
from rollout.storage.checkpoints import ENV_STATE

# Each turn counts the turns so far in a file and in a variable, and tells the time.
COUNTING = "echo >> /tmp/turns; export N=$((N+1)); echo $(wc -l </tmp/turns) $N $PWD $EPOCHREALTIME"


@pytest.fixture
def split(cluster):
    """The shared cluster, with any nodes that a test adds killed after it."""
    before = list(cluster.nodes)
    yield cluster
    for node in [node for node in cluster.nodes if node not in before]:
        node.kill()


def scrape(cluster):
    """What Prometheus gets from the head, where the driver is."""
    headers = {"Authorization": f"Bearer {cluster.token_file.read_text()}"}
    (listing,) = json.loads(cluster.metrics_targets.read_text())
    pages = []
    for target in (target for target in listing["targets"] if target.startswith("127.0.0.1:")):
        with suppress(OSError), closing(HTTPConnection(target, timeout=30)) as connection:
            connection.request("GET", "/metrics", headers=headers)
            pages.append(connection.getresponse().read().decode())
    return "".join(pages)


@pytest.fixture(scope="class")
def rig(cluster, small):
    before = list(cluster.nodes)
    settings = """env=benchmarks.chaos_env env.eval_size=2 train.steps=1000 train.checkpoint_every=4
        train.ranks=2 train.lr=1e-5 train.max_staleness=1 rollout.snapshot_turns=1
        cluster=split cluster.parse_inline_chars=0 cluster.stall_timeout=4
        cluster.silence_timeout=15"""
    with rigged(cluster, "train", *small, *settings.split()) as rig:
        rig.wait_for_lines(2)
        yield rig
    for node in [node for node in cluster.nodes if node not in before]:
        node.kill()


def counts(envs):
    (content,) = envs["0"].values()
    return json.loads(base64.b64decode(content))


class TestOneRunUnderFaults:
    """The tests share a training run, since its start takes longer than any fault."""

    def assert_unharmed(self, rig):
        _, *steps = rig.lines()
        assert steps[-1]["ledger/lost"] == 0
        # Engines without weights, or ranks that restarted from others, would be far off.
        assert max(step["logprob/mismatch_mean"] for step in steps) < 0.02
        assert max(step["staleness/max"] for step in steps) <= 1
        synced = [step for step in steps if step["time/weights"]]  # Not amid an evaluation.
        assert min(step["weights/verified_share"] for step in synced) == 1
        assert max(step["logprob/probe_gap"] for step in synced) < 1e-4
        assert "Traceback" not in rig.output()

    @pytest.mark.parametrize(
        "victim", ["worker", "trainer", "reward", "pool", "engine", "parser", "driver", "keeper"]
    )
    def test_it_survives_a_kill(self, rig, victim):
        kill_in_turn(rig, [victim], random.Random(victim))
        self.assert_unharmed(rig)

    def test_the_episodes_of_a_killed_worker_are_retried(self, rig):
        """A kill between two steps may find none in flight."""
        for seed in range(10):
            if any(step["episodes/retried"] for step in rig.lines()[1:]):
                break
            kill_in_turn(rig, ["worker"], random.Random(seed))
        assert any(step["episodes/retried"] for step in rig.lines()[1:])

    def test_a_frozen_actor_is_named_and_replaced(self, rig):
        (parser,) = rig.wait_for(lambda: rig.processes("parser"), "a parser")
        so_far = len(rig.output())
        parser.suspend()
        for words in ("Watchdog: The parser stage has stalled", "stopped responding"):
            rig.wait_for(lambda words=words: words in rig.output()[so_far:], words)
        rig.wait_for_lines(len(rig.lines()) + 3)
        self.assert_unharmed(rig)

    def test_a_frozen_rank_is_replaced(self, rig):
        rig.freeze("trainer")
        rig.wait_for_lines(len(rig.lines()) + 2)
        assert re.search(r"trainer \d stopped responding for 15 s", rig.output())
        self.assert_unharmed(rig)

    def test_a_node_that_joins_gets_an_engine_with_the_current_weights(self, rig):
        rig.cluster.add_node("engine")
        rig.wait_for(lambda: rig.lines()[-1]["cluster/engines"] == 2, "a second engine")
        rig.wait_for_lines(len(rig.lines()) + 3)
        self.assert_unharmed(rig)

    def test_prometheus_counts_the_engines(self, rig):
        gauge = rf"ray_rollout_engine_count\{{.*\}} {rig.lines()[-1]['cluster/engines']}"
        assert rig.wait_for(lambda: re.search(gauge, scrape(rig.cluster)), "a gauge")

    def test_sigterm_leaves_a_checkpoint_a_sound_history_and_no_process(self, rig):
        rig.driver.terminate()
        assert rig.driver.wait() == 128 + signal.SIGTERM, rig.output()
        _, *steps = rig.lines()
        assert rig.faults_in_history() == []
        assert max(step["staleness/max"] for step in steps) == 1
        assert (rig.folder / "checkpoints" / f"step-{len(steps)}" / "model").is_dir()
        assert [left for left in rig.leftovers() if "@" not in left] == []
        # The counts have come through the deaths of the driver and of the reward actor.
        state = json.loads((rig.folder / f"checkpoints/step-{len(steps)}/{ENV_STATE}").read_text())
        (replica,) = state["replicas"]["reward actor"]
        assert counts(replica["envs"])["scored"] >= steps[-1]["ledger/trained"] - 2 * 16
        assert counts(state["driver"])["drawn"] == state["draws"] >= steps[-1]["data/position"]
        self.assert_unharmed(rig)


def saved_turns(rig):
    """How far each of the two episodes' snapshots go. One that has ended counts as whole."""
    turns = {"group-0": 0, "group-1": 0} | {
        g["group_overrides"]["group_id"]: 30 for g in ended(rig)
    }
    for path in rig.folder.glob("episodes/*@0"):
        with suppress(FileNotFoundError):
            head = json.loads(path.read_bytes().partition(b"\n")[0])
            turns[path.name[:7]] = head["result"]["turns_used"] if "result" in head else 30
    return turns


def ended(rig):
    return rig.lines("groups.jsonl")


def test_long_episodes_resume_after_a_drain_a_dead_node_and_a_dead_driver(split, tmp_path):
    drained, killed, _ = (split.add_node("spare") for _ in range(3))
    model = write_random_model(tmp_path)
    work = ["env.turns=30", "env.tool_seconds=0.5", f"env.command='{COUNTING}'"]
    shape = ["process.groups=2", "rollout.group_size=1", "rollout.snapshot_time_share=1"]
    nodes = ["cluster=split", "cluster.sandbox_resource=spare", "sandbox.pools=2"]
    with rigged(split, "process", f"model={model}", *SCRIPTED, *work, *shape, *nodes) as rig:
        before = []

        def at_turn(turn):
            rig.wait_for(lambda: min(saved_turns(rig).values()) >= turn, f"turn {turn}")
            before.append((saved_turns(rig), time.time()))

        rig.wait_for(lambda: "sandbox pool 0" in rig.output(), "its start")
        drained.drain(600)
        rig.wait_for(lambda: "is draining" in rig.output(), "leaving the node")
        at_turn(15)
        killed.kill()
        at_turn(20)
        rig.kill("driver", random.Random(0))
        rig.finish()

        assert len(ended(rig)) == 2
        for group in ended(rig):
            (messages,), (tokens,) = group["messages"], group["tokens"]
            results = [json.loads(m["content"])["output"] for m in messages if m["role"] == "tool"]
            counts, times = zip(*(result.rsplit(maxsplit=1) for result in results), strict=True)
            assert counts == tuple(f"{n} {n} /workspace" for n in range(1, 31))
            for saved, moment in before:
                assert float(times[saved[group["group_overrides"]["group_id"]] - 1]) < moment
            assert AutoTokenizer.from_pretrained(model).decode(tokens).count("/workspace") == 30
        assert rig.lines()[-1]["episodes/resumed"] > 0
        assert rig.leftovers() == []


@pytest.mark.extended
def test_a_run_starts_though_a_node_that_it_chose_has_died(split, tmp_path):
    killed, spared = (split.add_node("doomed") for _ in range(2))
    work = [f"model={write_random_model(tmp_path)}", *SCRIPTED, "env.turns=1", "process.groups=1"]
    nodes = ["cluster=split", "cluster.sandbox_resource=doomed", "sandbox.pools=2"]
    with rigged(split, "process", *work, *nodes, "rollout.group_size=1") as rig:
        rig.wait_for(lambda: "Starting the actors" in rig.output(), "its start")
        killed.kill()
        rig.finish()

        assert f"Moving the sandbox pools off {killed.address}" in rig.output()
        assert re.search(f"On {spared.address}: .*sandbox pool", rig.output())
        assert len(ended(rig)) == 1
