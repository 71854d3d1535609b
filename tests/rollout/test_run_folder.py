import json
import math
import os
import shutil
import subprocess
import sys
import threading
from contextlib import suppress

import fsspec
import pytest

from environments.data.jsonl import ResultLog
from rollout.config.resume import refused_changes, shaping_changes
from rollout.errors import ConfigError, RunError, Terminated
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import batch, shard, values, write_base, write_steps


def names(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


def steps_after_resuming(path, *overrides):
    folder = RunFolder(path)
    with folder.writing(values(*overrides)):
        steps = [metrics["step"] for metrics in folder.metrics()]
        assert folder.last_step() == (folder.metrics() or [None])[-1]
        assert {*names(path / "groups")} == {f"step-{step}.jsonl" for step in steps if step}
        return steps


@pytest.fixture
async def killed(tmp_path):
    """At step 6, with a checkpoint at step 2."""
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, range(6), checkpoints={2})
        folder.add_groups(6, batch(6))
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 6')
    return folder


def test_reopening_keeps_the_steps_that_can_be_taken_again(killed):
    assert steps_after_resuming(killed.path) == [0, 1, 2, 3, 4, 5]
    again = RunFolder(killed.path)
    assert (again.id, again.progress(), again.groups(5)) == (killed.id, (2, 20), batch(5))
    harmless = ["train.ranks=2", "train.steps=99", "engine.replicas=3", "cluster=split"]
    assert steps_after_resuming(killed.path, *harmless, "tracking=wandb")[-1] == 5
    assert steps_after_resuming(killed.path, "train.steps=4")[-1] == 4
    assert steps_after_resuming(killed.path, "train.steps=1")[-1] == 2


def test_the_environments_state_is_kept_for_each_step_that_a_run_can_resume_from(killed):
    assert names(killed.path / "state") == ["step-3.json", "step-4.json", "step-5.json"]
    assert steps_after_resuming(killed.path, "train.lr=2") == [0, 1, 2]
    assert (names(killed.path / "state"), killed.env_state(2)) == ([], {"level": 2})


@pytest.mark.parametrize("damage", ["no groups", "torn groups", "no position"])
def test_a_step_that_cannot_be_taken_again_ends_the_history(killed, damage):
    groups, metrics = killed.path / "groups/step-4.jsonl", killed.path / "metrics.jsonl"
    if damage == "no groups":
        groups.unlink()
    elif damage == "torn groups":
        groups.write_text(groups.read_text()[:-3])
    else:
        metrics.write_text(metrics.read_text().replace(',"data/position":40', ""))
    assert steps_after_resuming(killed.path) == [0, 1, 2, 3]


@pytest.mark.parametrize("key", ["train.lr", "env.max_agent_turns", "rollout.group_size"])
def test_a_shaping_change_goes_back_to_the_checkpoint(killed, key, caplog):
    assert steps_after_resuming(killed.path, f"{key}=2") == [0, 1, 2]
    assert f"{key} was " in caplog.text


def test_a_schedule_makes_steps_shaping_and_unknown_keys_always_are():
    def keys(before, now):
        return [change.key for change in shaping_changes(before, now)]

    cosine = "train.schedule=cosine"
    assert keys(values(cosine), values(cosine, "train.steps=9")) == ["train.steps"]
    assert keys(values(), values() | {"future": {"knob": 1}}) == ["future.knob"]


def test_a_kill_during_the_rollback_does_not_hide_the_change(killed, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ResultLog, "replace", lambda *_: 1 / 0)
        steps_after_resuming(killed.path, "train.lr=0")
    assert steps_after_resuming(killed.path, "train.lr=0") == [0, 1, 2]


async def test_steps_count_before_the_first_checkpoint(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, [0])
        folder.check_resumable(values("run.seed=1"))
        await write_steps(folder, [1, 2])
    with pytest.raises(ConfigError, match=r"run\.seed was 0 and is now 1"):
        folder.check_resumable(values("run.seed=1"))
    assert steps_after_resuming(tmp_path) == [0, 1, 2]
    assert steps_after_resuming(tmp_path, "train.lr=0") == []


async def test_groups_are_trimmed_once_a_checkpoint_covers_them(tmp_path, monkeypatch):
    def sizes():
        return [len(folder.groups(step)) for step in (1, 2, 3, 4)]

    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, range(4), checkpoints={2}, keep_groups=1)
        assert sizes() == [1, 1, 3, 0]
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(os, "truncate", lambda *_: 1 / 0)
            await write_steps(folder, [4], checkpoints={4}, keep_groups=1)
    assert sizes() == [1, 1, 3, 3]
    with folder.opened():
        assert sizes() == [1, 1, 1, 1]
    shutil.rmtree(folder.checkpoint)
    assert steps_after_resuming(tmp_path) == [0, 1, 2]


@pytest.mark.parametrize("scheme", ["", "file://"])
async def test_snapshots_go_with_the_weights_that_sampled_them(tmp_path, monkeypatch, scheme):
    def left_by(*overrides):
        with folder.writing(values(*overrides)):
            pass
        return names(tmp_path / "run/episodes")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    folder = RunFolder.at(f"{scheme}{tmp_path}/run")
    store, episodes = fsspec.url_to_fs(folder.episodes_url, auto_mkdir=True)
    with folder.writing(values()):
        await write_steps(folder, range(3))
        store.pipe({f"{episodes}/{name}": b"state" for name in ("a@0", "b@2", "c@3", "d@10")})
    assert left_by("train.ranks=2") == ["a@0", "b@2"]
    assert left_by("env.max_agent_turns=9") == []


async def test_only_the_newest_checkpoints_are_kept_and_a_failed_one_costs_none(tmp_path):
    folder = RunFolder(tmp_path)
    with folder.writing(values()):
        await write_steps(folder, [8, 9, 10], checkpoints={8, 9, 10}, keep=2)
        with pytest.raises(OSError, match="disk full"):
            async with folder.new_checkpoint(11, 0, keep=1):
                raise OSError("disk full")
    assert names(tmp_path / "checkpoints") == ["step-10", "step-9"]
    assert (folder.checkpoint / "model/weights").read_text() == shard(10)


def status_in(path):
    return json.loads((path / "run.json").read_text())["status"]


@pytest.mark.parametrize("scheme", ["", "file://"])
@pytest.mark.parametrize(
    ("error", "state", "reason"),
    [
        (Terminated("after step 1"), "stopped", "SIGTERM stopped it."),
        (KeyboardInterrupt(), "stopped", "Ctrl-C or SIGTERM stopped it."),
        (RunError("hunter2-hunter2 was refused"), "failed", "<redacted> was refused"),
        (KeyError("scores"), "failed", "KeyError: 'scores'"),
    ],
)
def test_how_a_job_ends_is_recorded(tmp_path, monkeypatch, scheme, error, state, reason):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    run, config = tmp_path / "run", values("env.judge.api_key=hunter2-hunter2")
    folder = RunFolder.at(f"{scheme}{run}")
    with pytest.raises(type(error)), folder.opened():
        with folder.writing(config):
            assert status_in(run)["state"] == "running"
        raise error  # While the job writes its last files.
    assert (status_in(run)["state"], status_in(run)["reason"]) == (state, reason)
    with pytest.raises(ConfigError), folder.opened():
        raise ConfigError("A refused start changes nothing")
    assert status_in(run)["state"] == state
    with folder.writing(config):
        pass
    assert (status_in(run)["state"], status_in(run)["reason"]) == ("finished", None)


def test_an_error_log_belongs_only_to_the_start_that_wrote_it(tmp_path):
    for writes in (True, False):
        with pytest.raises(RunError), RunFolder(tmp_path).writing(values()):
            if writes:
                (tmp_path / "error.log").write_text("Traceback")
            raise RunError("an actor died")
        assert status_in(tmp_path)["has_error_log"] is writes


def test_a_start_that_finds_no_work_left_finishes_the_run_unless_it_is_in_use(tmp_path):
    with pytest.raises(KeyboardInterrupt), (first := RunFolder(tmp_path)).opened():
        with first.writing(values()):
            pass
        with RunFolder(tmp_path).opened():
            pass
        assert status_in(tmp_path)["state"] == "running"
        raise KeyboardInterrupt
    with RunFolder(tmp_path).opened():
        pass
    assert status_in(tmp_path)["state"] == "finished"


def test_an_end_that_cannot_be_recorded_hides_no_error(tmp_path, caplog):
    with pytest.raises(RunError, match="the cause"), RunFolder(tmp_path).writing(values()):
        (tmp_path / ".run.json.unfinished").mkdir()
        raise RunError("the cause")
    assert "does not record that the run has failed" in caplog.text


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


MIX = ("env=mix", "env.mix.a.source=a.py", "env.mix.b.source=b.py")


@pytest.mark.parametrize(
    ("base", "change", "message"),
    [
        ((), "train.lora_rank=8", "train.lora_rank was unset and is now 8"),
        ((), "train.lora_alpha=8", None),
        (("train.lora_rank=8",), "train.lora_alpha=8", "train.lora_alpha was 32 and is now 8"),
        ((), "model.template_kwargs.think=1", "model.template_kwargs.think was unset and is now 1"),
        ((), "env.dataset_split=test", 'env.dataset_split was unset and is now "test"'),
        ((), "engine=tinker", 'engine.backend was "vllm" and is now "tinker"'),
        ((), "engine=transformers", None),
        ((), "env.eval_size=2", None),
        (("env=dataset",), "env.eval_size=2", "env.eval_size was unset and is now 2"),
        (MIX, "env.mix.b.weight=3", "env.mix.b.weight was 1.0 and is now 3.0"),
        (MIX, "env.mix.b.shuffle=true", "env.mix.b.shuffle was unset and is now true"),
        (MIX, "env.mix.b.max_agent_turns=3", None),
    ],
)
def test_which_changes_are_refused(base, change, message):
    refused = refused_changes(values(*base), values(*base, change), "train")
    assert list(map(str, refused)) == ([message] if message else [])


def test_a_full_disk_costs_nothing_and_the_run_resumes_with_room(tmp_path):
    namespace = ["unshare", "--mount", *(["--map-root-user"] if os.getuid() else [])]
    mount = f"mount -t tmpfs -o size=1m tmpfs {tmp_path}"
    if subprocess.run([*namespace, "sh", "-c", mount], capture_output=True).returncode:
        pytest.skip("this user cannot mount a tmpfs in a namespace")
    program = f"{sys.executable} -m tests.rollout.full_disk {tmp_path}"
    subprocess.run([*namespace, "sh", "-c", f"{mount} && {program}"], check=True)


async def test_a_base_is_never_left_without_a_checkpoint_nor_the_reverse(tmp_path):
    with (folder := RunFolder(tmp_path)).writing(values()):
        await write_steps(folder, [0, 1], {1}, keep=1, with_base=True)
        with pytest.raises(RunError, match="refers to a base that was deleted"):
            async with folder.new_checkpoint(2, 0, keep=1) as draft:
                write_base(folder, draft)
                (tmp_path / "bases/step-1").rename(tmp_path / "bases/step-2")
    with folder.writing(values()):  # As after a kill between a base and its checkpoint.
        assert (folder.progress()[0], list((tmp_path / "bases").iterdir())) == (1, [])


def test_secrets_stay_out_and_metrics_stay_json(tmp_path):
    folder = RunFolder(tmp_path)
    secrets = ["env.judge.api_key=hunter2", "env.hf_token=hunter2", "env.max_token_length=77"]
    with folder.writing(values(*secrets)):
        folder.add_metrics({"step": 0, "train/loss": math.nan})
    config = (tmp_path / "config.yaml").read_text()
    assert "hunter2" not in config
    assert "max_token_length: 77" in config
    assert (tmp_path / "metrics.jsonl").read_text() == '{"step":0,"train/loss":null}\n'


def test_places_that_would_lose_data_are_refused(tmp_path):
    (tmp_path / "metrics.jsonl").write_text("somebody's own")
    with pytest.raises(ConfigError, match="not from a run"):
        RunFolder.at(str(tmp_path))
    with pytest.raises(ConfigError, match="is a file"):
        RunFolder.at(str(tmp_path / "metrics.jsonl"))
    with pytest.raises(ConfigError, match="which Ray deletes"):
        RunFolder.at(str(tmp_path / "runtime_resources/working_dir_files/pkg/runs"))
    (tmp_path / "run.json").write_text(json.dumps({"format": 3, "id": "x"}))
    with pytest.raises(ConfigError, match="newer release"):
        RunFolder.at(str(tmp_path))


@pytest.mark.parametrize("step_fails", [False, True])
async def test_a_step_ends_only_once_its_batch_is_stored(tmp_path, step_fails):
    folder, began = RunFolder(tmp_path), threading.Event()

    def groups():
        assert began.wait(60)
        yield {"scores": [1]}

    with suppress(KeyError):
        async with folder.storing_groups(1, groups()):
            began.set()
            if step_fails:
                raise KeyError
    assert folder.groups(1) == [{"scores": [1]}]


async def test_a_batch_that_cannot_be_stored_fails_its_step_and_hides_no_other_error(tmp_path):
    folder = RunFolder(tmp_path)
    (tmp_path / "groups").touch()
    with pytest.raises(FileExistsError):
        async with folder.storing_groups(1, []):
            pass
    with pytest.raises(KeyError):
        async with folder.storing_groups(1, []):
            raise KeyError
