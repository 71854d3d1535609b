"""A step's routing is stored beside its groups, until a checkpoint covers the step."""

import copy

import pytest

from rollout.config.resume import shaping_changes
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import values, write_steps


def batch(step):
    marks = [{"episode": 0, "routing": [{"data": f"experts of {step}"}]}, {"episode": 1}, None]
    return [{"scores": [0]}, {"scores": [0, 1, 2], "overrides": marks}]


async def write(folder, last):
    with folder.writing(values()):
        await write_steps(folder, [0], checkpoints={0})
        for step in range(1, last + 1):
            folder.add_groups(step, groups := batch(step))
            assert groups == batch(step)
            folder.add_metrics({"step": step, "data/position": step, "routing/replayed_share": 0.5})
            if step == 2:
                async with folder.new_checkpoint(step, step, keep=None):
                    pass


def stored(path):
    return sorted(each.name for each in path.glob("*routing*"))


@pytest.mark.parametrize("scheme", ["", "file://"])
async def test_steps_after_the_checkpoint_come_back_whole(scheme, tmp_path, monkeypatch):
    def on_machine(name):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        return RunFolder.at(f"{scheme}{tmp_path}/run")

    await write(on_machine("first"), 4)
    assert stored(tmp_path / "run") == ["routing-3.ndjson", "routing-4.ndjson"]
    assert "routing" not in (tmp_path / "run/groups/step-4.jsonl").read_text()
    with (second := on_machine("second")).writing(values()):
        assert [second.groups(3), second.groups(4)] == [batch(3), batch(4)]
        async with second.new_checkpoint(4, 4, keep=None):
            pass
    assert stored(tmp_path / "run") == []


async def test_steps_that_are_taken_during_a_checkpoint_keep_theirs(tmp_path):
    await write(folder := RunFolder(tmp_path), 3)
    async with folder.new_checkpoint(3, 3, keep=None):
        folder.add_groups(4, batch(4))
    assert stored(tmp_path) == ["routing-4.ndjson"]


async def test_a_step_that_has_lost_its_routing_ends_the_history(tmp_path):
    await write(RunFolder(tmp_path), 5)
    (tmp_path / "routing-4.ndjson").rename(tmp_path / ".routing-6.ndjson.unfinished")
    with (folder := RunFolder(tmp_path)).writing(values()):
        assert (folder.last_step()["step"], stored(tmp_path)) == (3, ["routing-3.ndjson"])


def test_the_keys_shape_a_run_but_not_one_from_before_them():
    earlier = copy.deepcopy(values())
    del earlier["train"]["replay_routing"], earlier["train"]["load_balancing_coef"]
    assert not shaping_changes(earlier, values())
    now = values("train.replay_routing=true", "train.load_balancing_coef=0.1")
    assert len(shaping_changes(earlier, now)) == 2
