"""One run whose episodes fork, under a curriculum, through the death of a worker and the driver."""

import itertools
import json
import random

import pytest

from benchmarks.fault_rig import SCRIPTED, rigged
from benchmarks.random_model import write_random_model
from rollout.storage.checkpoints import ENV_STATE

# Each turn adds its own random number to a file, and shows all that the file holds.
NOTING = "echo $1 >> /tmp/picks; echo $(cat /tmp/picks)"


@pytest.fixture(scope="module")
def rig(cluster, tmp_path_factory):
    model = write_random_model(tmp_path_factory.mktemp("model"))
    settings = """env.turns=4 env.tool_seconds=0.4 rollout.fork_turns=[1,2]
        rollout.groups_per_step=1
        rollout.curriculum.enabled=true rollout.snapshot_turns=1 rollout.snapshot_time_share=1
        train.steps=4 train.max_staleness=1 train.checkpoint_every=1 cluster=split"""
    command = [f"model={model}", *SCRIPTED, *settings.split(), f"env.command='{NOTING}'"]
    with rigged(cluster, "train", *command) as rig:
        for victim, group in (("worker", 0), ("driver", 3)):
            # Odd ones begin at the last fork. Resuming from a fork itself is not counted.
            branches = f"episodes/group-{group}-[1357].*@*[0-9]"
            rig.wait_for(lambda found=branches: list(rig.folder.glob(found)), "a branch's snapshot")
            rig.kill(victim, random.Random(0))
        rig.finish()
        yield rig


def test_no_episode_is_lost_or_counted_twice(rig):
    _, *steps = rig.lines()
    assert (steps[-1]["ledger/trained"], steps[-1]["ledger/lost"]) == (32, 0)
    assert sum(step["episodes/resumed"] for step in steps) > 0
    assert {step["episodes/unforked"] for step in steps} == {0}
    assert max(step["staleness/max"] for step in steps) == 1
    assert rig.faults_in_history() == rig.leftovers() == []


def test_branches_share_tokens_and_files_up_to_their_fork_and_no_further(rig):
    for step in rig.lines()[1:]:
        (group,) = rig.lines(f"groups/step-{step['step']}.jsonl")
        picks, trained = [], set()
        for messages, own, ids, masks in zip(
            *map(group.get, ("messages", "overrides", "tokens", "masks")), strict=True
        ):
            shown = [json.loads(m["content"])["output"] for m in messages if m["role"] == "tool"]
            picks.append((own["branch"], numbers := shown[-1].split()))
            assert shown == [" ".join(numbers[:turn]) for turn in range(1, 5)]
            for (start, turn), (end, _) in itertools.pairwise([*own["turns"], [len(ids), 0]]):
                reply = tuple(mask for mask in masks[start:end] if mask != -100)
                trained.add((turn, *own["branch"][:turn], reply))
        for (path, numbers), (other_path, others) in itertools.combinations(picks, 2):
            shared = [path[:turn] == other_path[:turn] for turn in range(1, 5)]
            assert [numbers[:turn] == others[:turn] for turn in range(1, 5)] == shared
        assert len(trained) == 2 + 4 + 8 * 3
        assert step["train/sampled_tokens"] == sum(len(each[-1]) for each in trained)


def test_the_curriculum_outlives_the_driver_and_is_in_the_checkpoint(rig):
    saved = json.loads((rig.folder / "checkpoints" / "step-4" / ENV_STATE).read_text())
    assert [task["first"][0] for task in saved["curriculum"]["tasks"].values()] == [1, 2, 3, 4]
