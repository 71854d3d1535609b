"""Stored runs: read from Python, and resumed from the first release's files."""

import json

import pytest
import yaml

import rollout
from rollout.errors import ConfigError
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import batch, values, write_steps


@pytest.fixture
async def folder(tmp_path):
    with (folder := RunFolder(tmp_path)).writing(values()):
        await write_steps(folder, range(5), checkpoints={1, 2, 3}, keep=1, best=1)
    return folder


def test_load_run_reads_steps_and_checkpoints(folder):
    folder.add_metrics({"step": 5, "eval/best_step": 1})
    run = rollout.load_run(folder.path)
    assert (run.groups(step=2), run.groups()) == (batch(2), batch(4))
    assert (run.evaluation(0), run.evaluation()) == ([{"task": 0}], [{"task": 4}])
    assert (run.checkpoint.name, run.best_checkpoint.name) == ("step-3", "step-1")
    assert (len(run.metrics), run.config["train"]["steps"]) == (6, 50)
    with pytest.raises(LookupError, match=r"no evaluation of step 1. It has steps \[0, 2, 4\]"):
        run.evaluation(1)


def test_load_run_refuses_what_it_cannot_read(tmp_path):
    with pytest.raises(ConfigError, match="is not a run folder"):
        rollout.load_run(tmp_path)
    with pytest.raises(ConfigError, match="is a URL"):
        rollout.load_run("s3://bucket/run")
    (tmp_path / "run.json").write_text('{"format": 99}')
    with pytest.raises(ConfigError, match="newer release"):
        rollout.load_run(tmp_path)


def test_going_back_to_a_checkpoint_forgets_later_evaluations(folder):
    with (again := RunFolder(folder.path)).writing(values("train.lr=0.5")):
        assert sorted(path.name for path in again.path.glob("evals/*"))[-1] == "step-2.jsonl"


def test_a_run_of_the_first_release_keeps_its_steps_and_its_split(folder):
    identity, config = folder.path / "run.json", folder.path / "config.yaml"
    assert RunFolder(folder.path).held_out_by == "content"
    identity.write_text(json.dumps({"format": 1, "id": folder.id, "job": "train"}))
    sections = yaml.safe_load(config.read_text())
    config.write_text(
        yaml.safe_dump({k: v for k, v in sections.items() if k not in ("eval", "reward")})
    )
    for _ in range(2):
        with (again := RunFolder(folder.path)).writing(values()):
            assert (again.held_out_by, again.last_step()["step"]) == ("name", 4)


@pytest.mark.parametrize(
    ("job", "change"),
    [
        ("train", "env.eval_dataset.other=b.csv"),
        ("train", "env.eval_share=0.5"),
        ("evaluate", "eval.temperature=0"),
        ("evaluate", "reward=math"),
    ],
)
async def test_another_split_or_another_measure_cannot_resume(tmp_path, job, change):
    with (folder := RunFolder(tmp_path, job)).writing(values("env=a.csv")):
        await write_steps(folder, range(2), checkpoints={1})
    with pytest.raises(ConfigError, match="differs from the run"):
        folder.check_resumable(values("env=a.csv", change))
