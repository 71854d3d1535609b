import json
import math

import pytest

from rollout.compose import compose
from rollout.errors import ConfigError
from rollout.run_folder import RunFolder


def values(*overrides):
    return compose(overrides).model_dump(mode="json")


async def write_steps(folder, steps, checkpoints, keep=None):
    for step in steps:
        folder.add_groups(step, [{"scores": [step]}])
        folder.add_metrics({"step": step})
        if step in checkpoints:
            async with folder.new_checkpoint(step, 10 * step, keep) as path:
                (path / "weights").write_text(str(step))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


async def test_reopening_goes_back_to_the_newest_checkpoint(tmp_path):
    first = RunFolder(tmp_path)
    with first.writing(values()):
        await write_steps(first, range(1, 12), checkpoints={2, 10})
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 1')  # The process died while it wrote this line.

    again = RunFolder(tmp_path)
    with again.writing(values()):
        assert (again.id, again.progress()) == (first.id, (10, 100))
        assert [metrics["step"] for metrics in again.metrics()] == list(range(1, 11))
        assert len(names(tmp_path / "groups")) == 10


async def test_only_the_newest_checkpoints_are_kept_and_a_failed_one_costs_none(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, [8, 9, 10], checkpoints={8, 9, 10}, keep=2)
        with pytest.raises(OSError, match="disk full"):
            async with folder.new_checkpoint(11, 0, keep=1):
                raise OSError("disk full")
    assert names(tmp_path / "checkpoints") == ["step-10", "step-9"]
    assert (folder.checkpoint / "weights").read_text() == "10"


def test_two_runs_cannot_share_a_folder(tmp_path):
    second = RunFolder(tmp_path).writing(values())
    with RunFolder(tmp_path).writing(values()), pytest.raises(ConfigError, match="another run"):
        second.__enter__()


async def test_a_change_that_breaks_resuming_is_refused_by_key(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, [1], checkpoints={1})
    folder.check_resumable(values("train.steps=99", "train.lr=0"))
    with pytest.raises(ConfigError, match=r"run\.seed differs"):
        folder.check_resumable(values("run.seed=1"))
    with pytest.raises(ConfigError, match=r"model\.name differs"):
        folder.check_resumable(values("model=distilgpt2"))


def test_secrets_stay_out_and_metrics_stay_json(tmp_path):
    folder = RunFolder(tmp_path)
    secrets = ["env.judge.api_key=hunter2", "env.hf_token=hunter2", "env.max_token_length=77"]
    with folder.writing(values(*secrets)):
        folder.add_metrics({"step": 0, "train/loss": math.nan})
    config = (tmp_path / "config.yaml").read_text()
    assert "hunter2" not in config
    assert "max_token_length: 77" in config
    assert (tmp_path / "metrics.jsonl").read_text() == '{"step": 0, "train/loss": null}\n'


def test_places_that_would_lose_data_are_refused(tmp_path):
    (tmp_path / "metrics.jsonl").write_text("somebody's own")
    with pytest.raises(ConfigError, match="not from a run"):
        RunFolder.at(str(tmp_path))
    with pytest.raises(ConfigError, match="is a file"):
        RunFolder.at(str(tmp_path / "metrics.jsonl"))
    with pytest.raises(ConfigError, match="which Ray deletes"):
        RunFolder.at(str(tmp_path / "runtime_resources/working_dir_files/pkg/runs"))
    (tmp_path / "run.json").write_text(json.dumps({"format": 2, "id": "x"}))
    with pytest.raises(ConfigError, match="newer release"):
        RunFolder.at(str(tmp_path))
