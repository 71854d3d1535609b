"""What the viewer says of a run, wherever its folder is and whatever its file times are."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from rollout.errors import RunError, Terminated
from rollout.storage.run_folder import RunFolder
from rollout.viewer.runs import NotFound, Runs
from rollout.viewer.timeline import timeline
from tests.compatibility.release_1 import unpack_runs
from tests.rollout.folder_writer import values, write_steps
from tests.rollout.viewer import made_up

LATER = 4_000_000_000


def only_run(path):
    (run,) = Runs([str(path)]).find().values()
    return run


def copied(path):
    """As `cp -r` may leave it: every file is new, and error.log is the newest."""
    copy = shutil.copytree(path, path.with_name(f"{path.name}-copy"))
    for file in copy.rglob("*"):
        os.utime(file, (LATER, LATER + (file.name == "error.log")))
    return copy


def end(path, error, details=None):
    with pytest.raises(type(error)), RunFolder(path).writing(values()):
        if details:
            (path / "error.log").write_text(details)
        raise error


def told(path):
    """The same of the run and of its copy."""
    run, copy = only_run(path), only_run(copied(path))
    facts = [(r.summary()["state"], r.summary()["reason"], r.error()) for r in (run, copy)]
    assert facts[0] == facts[1]
    shutil.rmtree(copy.path)
    return facts[0]


def test_each_start_of_a_run_replaces_what_the_last_one_said(tmp_path):
    end(run := tmp_path / "run", RunError("an actor died"), "Traceback")
    assert told(run) == ("failed", "an actor died", "Traceback")
    end(run, RunError("the items ran out"))
    assert told(run) == ("failed", "the items ran out", None)
    end(run, Terminated())
    assert told(run) == ("stopped", "SIGTERM stopped it.", None)
    with RunFolder(run).writing(values()):
        assert only_run(run).summary()["state"] == "running"
    assert told(run) == ("finished", None, None)
    original, copy = only_run(run).summary(), only_run(copied(run)).summary()
    assert (copy["started"], copy["updated"]) == (original["started"], original["updated"])


def test_a_killed_driver_is_told_from_one_that_may_run_elsewhere(tmp_path):
    program = (
        "import os, sys; from rollout.storage.run_folder import RunFolder\n"
        "with RunFolder.at(sys.argv[1]).writing({'run': {}, 'train': {'steps': 1}}):\n"
        "    os.kill(os.getpid(), 9)"
    )
    run = tmp_path / "run"
    assert subprocess.run([sys.executable, "-c", program, run]).returncode == -9
    summary = only_run(run).summary()
    assert summary["state"] == "stopped" and "killed" in summary["reason"]
    assert only_run(copied(run)).summary()["state"] == "unfinished"
    identity = json.loads((run / "run.json").read_text())
    identity["status"]["host"] = "head-node"
    (run / "run.json").write_text(json.dumps(identity))
    summary = only_run(run).summary()
    assert summary["state"] == "unfinished" and "still runs on head-node" in summary["reason"]


def test_the_first_releases_runs_are_judged_by_what_they_hold(tmp_path):
    for name in ("runs", "unfinished"):
        unpack_runs(tmp_path, name)
    train, killed = tmp_path / "train", tmp_path / "snapshots"
    lacking = "It took every step, but its last checkpoint is of step 2."
    assert (told(train), told(killed)[0]) == (("unfinished", lacking, None), "unfinished")

    (killed / "error.log").write_text("Traceback")
    assert told(killed) == ("failed", None, "Traceback")
    (train / "error.log").write_text("Of a start before its first step")
    os.utime(train / "error.log", (1e9, 1e9))
    assert only_run(train).summary()["state"] == "unfinished"

    (train / "checkpoints/step-2").rename(train / "checkpoints/step-3")
    for job in ("train", "evaluate", "process"):
        (tmp_path / job / "error.log").write_text("Of an earlier start")
        assert told(tmp_path / job) == ("finished", None, None)
    assert only_run(copied(train)).summary()["updated"] == pytest.approx(1798161796.33, abs=0.01)


def test_no_older_value_stands_in_for_the_newest_steps(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        folder.add_metrics({"step": 1, "eval/success": 0.5, "reward/mean": 0.5, "train/loss": 1})
        folder.add_metrics({"step": 2, "reward/mean": float("nan"), "time/train": float("inf")})
        summary = only_run(tmp_path).summary()
        assert (summary["reward"], summary["success"]) == ("NaN", 0.5)
        assert summary["not_finite"] == ["reward/mean", "time/train"]
        json.dumps(timeline(only_run(tmp_path), 2), allow_nan=False)
        folder.add_metrics({"step": 3})
        assert only_run(tmp_path).summary()["reward"] is None


async def test_trimming_is_known_with_or_without_its_hidden_file(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values("rollout.keep_groups=1")):
        await write_steps(folder, range(2))
        assert only_run(tmp_path).summary()["trimmed"] is None
        await write_steps(folder, [2, 3], checkpoints={2}, keep_groups=1)
    reason = "The groups up to step 2 were trimmed by rollout.keep_groups=1."
    assert only_run(tmp_path).summary()["trimmed"] == {"last": 2, "reason": reason}
    with folder.writing(values()):
        assert "an earlier rollout.keep_groups" in only_run(tmp_path).trimmed()["reason"]
    with folder.writing(values("rollout.keep_groups=1")):
        (tmp_path / "groups/.trimmed").unlink()
        assert only_run(tmp_path).trimmed() == {"last": 2, "reason": reason}


def test_advice_is_for_the_machine_that_the_run_had(train):
    made_up.write_lines(train / "metrics.jsonl", [{"step": 1, "time/train": 9}])
    for gpus, words in {0: "every core is already in use", 8: "`train.ranks=2`"}.items():
        status = {"state": "finished", "machine": {"cores": 4, "gpus": gpus}}
        (train / "run.json").write_text(json.dumps({"format": 1, "status": status}))
        assert words in timeline(only_run(train), 1)["bottleneck"]


def test_a_run_is_found_by_its_key_and_older_names_from_any_folder(tmp_path):
    first = made_up.start_run(tmp_path / "mon" / "run", "train", {})
    key = only_run(first).key
    copy = shutil.copytree(first, tmp_path / "tue" / "run")
    alone, both = Runs([str(first)]), Runs([str(tmp_path)])
    assert [alone[name].path for name in (key, "run", "mon/run")] == [first] * 3
    assert [both[name].path for name in (key, only_run(copy).key)] == [first, copy]
    assert Runs([str(copy)])[key].path == copy
    with pytest.raises(NotFound):
        both["run"]
