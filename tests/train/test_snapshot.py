"""Snapshots of two real ranks over gloo, written while the ranks step."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from tests.train.groups import branching_groups
from tests.train.test_ranks import WITH_KL, new_learner, on_two_ranks, resume  # noqa: F401
from train.ranks import ALONE
from train.snapshot import Snapshot
from train.weights import plain_model


def write_while_stepping(ranks, folder, settings):
    learner = new_learner(ranks, settings, WITH_KL)
    learner.step(branching_groups(4))
    learner.to_host()
    Snapshot(learner)  # The first one makes the group.
    before = dist.group.WORLD._get_sequence_number_for_group()
    snapshot = Snapshot(learner)
    assert dist.group.WORLD._get_sequence_number_for_group() == before
    learner.to_device()
    learner.step(branching_groups(5))
    weights = plain_model(learner.model, ranks).state_dict()
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(snapshot.write, folder)
        learner.step(branching_groups(6))
        writing.result()
    return weights


# With a rank of 1, the second rank's shard of the adapter has no rows.
@pytest.mark.parametrize("own", [{"offload_optimizer": True}, {"lora_rank": 1}])
def test_a_snapshot_is_not_changed_or_hindered_by_later_steps(on_two_ranks, tmp_path, own):  # noqa: F811
    settings = {"lr": 1e-3, "lora_lr_factor": 1} | own
    expected = on_two_ranks(write_while_stepping, tmp_path, settings)
    torch.testing.assert_close(resume(ALONE, tmp_path, settings)[1], expected, atol=1e-5, rtol=0)


def fail_to_write(ranks, folder):
    learner = new_learner(ranks, {})
    learner.step(branching_groups(4))

    def outcome(place):
        try:
            return Snapshot(learner).write(place)
        except OSError as error:
            return str(error)

    (folder / "file").touch()
    outcomes = [outcome(folder / ("first" if ranks.first else "file"))]
    with mock.patch("train.pretrained.weight_files.save_file", side_effect=OSError("it is full")):
        outcomes.append(outcome(folder / "second"))
    return ranks.gather([*outcomes, outcome(folder / "third")])


def test_a_rank_that_cannot_write_leaves_no_other_waiting(on_two_ranks, tmp_path):  # noqa: F811
    first, second = on_two_ranks(fail_to_write, tmp_path)
    assert first[0].startswith("rank 1 could not write")
    assert (first[1:], second[1:]) == (["it is full", None], [None, None])
