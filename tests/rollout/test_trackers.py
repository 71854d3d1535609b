"""TensorBoard and MLflow themselves, read back with their own readers."""

import importlib.util
import math
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

from rollout.config.compose import compose
from rollout.config.schema import TrackingConfig
from rollout.errors import ConfigError, RunError, Terminated
from rollout.reporting.tracking import background, check_tracking, tracker
from rollout.reporting.tracking.to_mlflow import mlflow_name
from rollout.reporting.tracking.to_tensorboard import TensorBoardSink
from rollout.storage.run_folder import RunFolder

KEY = "hunter2-hunter2"


@pytest.fixture(autouse=True)
def own_settings(monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr(background, "CLOSING_SECONDS", 600)


@contextmanager
def running(path, *overrides):
    """Gives a function that commits steps as a job does."""
    config, folder = compose([f"env.judge.api_key={KEY}", *overrides]), RunFolder(path)
    values = config.model_dump(mode="json")
    with folder.writing(values), tracker(config.tracking, folder, values) as track:

        def commit(*steps, reward=0.25):
            for step in steps:
                line = {"step": step, "data/position": step, "train/loss": math.nan}
                line |= {"reward/mean": step + reward, "eval/pass@4": 0.5, "reward/<lambda>": 1}
                folder.add_groups(step, [{"scores": [1]}])
                folder.add_metrics(line)
                track(line)

        yield commit


def holds_key(path):
    return any(KEY.encode() in file.read_bytes() for file in path.rglob("*") if file.is_file())


def board(path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(path / "tensorboard")).Reload()


def rewards(events):
    return [(event.step, event.value) for event in events.Scalars("reward/mean")]


def mlflow_run(uri, experiment="rollout-cluster"):
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name(experiment).experiment_id])
    history = client.get_metric_history(run.info.run_id, "reward/mean")
    return run, sorted((metric.step, metric.value) for metric in history)


def test_tensorboard_holds_the_steps_of_the_run_through_resumes_and_a_rollback(tmp_path):
    with running(tmp_path) as commit:
        commit(0, 1)
    with running(tmp_path, "tracking=tensorboard") as commit:
        commit(2)
    with running(tmp_path, "tracking=tensorboard") as commit:
        commit(3)
    watching = board(tmp_path)
    assert rewards(watching) == [(step, step + 0.25) for step in range(4)]
    scalars = {"reward/mean", "eval/pass@4", "reward/<lambda>", "data/position"}
    assert set(watching.Tags()["scalars"]) == scalars
    (config,) = watching.Tensors("config")
    assert b"api_key: <redacted>" in config.tensor_proto.string_val[0]

    with running(tmp_path, "tracking=tensorboard", "train.lr=0.5") as commit:
        commit(0, 1, reward=0.5)
    assert rewards(board(tmp_path)) == rewards(watching.Reload()) == [(0, 0.5), (1, 1.5)]
    assert sum(file.stat().st_size > 0 for file in (tmp_path / "tensorboard").iterdir()) == 1
    assert not holds_key(tmp_path)


def test_tensorboard_replaces_a_repeated_step_and_half_a_record(tmp_path):
    sink = TensorBoardSink(RunFolder(tmp_path), {})
    sink.load()
    sink.open()
    sink.write(background.Step(0, 1.0, {"reward/mean": 0.25}))
    with next((tmp_path / "tensorboard").iterdir()).open("ab") as file:
        file.write(b"half")
    sink.write(background.Step(0, 2.0, {"reward/mean": 0.5}))
    assert rewards(board(tmp_path)) == [(0, 0.5)]


def test_mlflow_has_one_run_for_a_folder_with_every_step_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "is it 100%25?"
    uri = f"sqlite:///{quote(str(path))}/mlflow/mlflow.db"
    with pytest.raises(Terminated), running(path, "tracking=mlflow") as commit:
        commit(0, 1)
        raise Terminated
    assert mlflow_run(uri)[0].info.status == "KILLED"
    with running(path) as commit:
        commit(2)
    with running(path, "tracking=mlflow", "train.steps=77") as commit:
        commit(3)

    run, history = mlflow_run(uri)
    assert history == [(step, step + 0.25) for step in range(4)]
    assert (run.info.run_name, run.info.status) == (path.name, "FINISHED")
    assert run.data.metrics["eval/pass_at_4"] == 0.5
    assert len(run.data.metrics) == 4
    assert run.data.params["train.steps"] == "50"
    changed = {key: value for key, value in run.data.tags.items() if "changed" in key}
    assert changed == {"rollout.changed.train.steps": "77"}
    assert not holds_key(path)
    assert list(tmp_path.iterdir()) == [path]

    # Other runs share that store, by the config and by MLflow's own variable.
    settings = ["tracking.mlflow_experiment=second", f"tracking.mlflow_uri='{uri}'"]
    with pytest.raises(RunError), running(tmp_path / "second", *settings) as commit:
        commit(0)
        raise RunError
    assert mlflow_run(uri, "second")[0].info.status == "FAILED"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with running(tmp_path / "third", "tracking.mlflow_experiment=third") as commit:
        commit(0)
    assert mlflow_run(uri, "third")[1] == [(0, 0.25)]


def test_mlflow_takes_every_mapped_name_and_they_stay_apart():
    from mlflow.utils.validation import _validate_metric

    keys = ["a+b", "a*b", "a_b", "/a", "a/", "a//b", "../a", "..a", "a/./b", "", "a\n", "\ud83d"]
    keys += ["x" * 300, "x" * 301, "eval/pass@4", "größe: a.b-c"]
    names = list(map(mlflow_name, keys))
    for name in names:
        _validate_metric(name, 1.0, 1, 1)
    assert len(set(names)) == len(keys)
    assert names[-2:] == ["eval/pass_at_4", "größe: a.b-c"]


def test_trackers_that_cannot_write_end_no_run(tmp_path, caplog):
    for name in ("tensorboard", "mlflow"):
        (tmp_path / name).write_text("A file is in the folder's way.")
    with running(tmp_path, "tracking=mlflow", "tracking.tensorboard=true") as commit:
        commit(0, 1, 2)
    for name in ("TensorBoard", "MLflow"):
        assert caplog.text.count(f"{name} failed, and the run continues: FileExistsError") == 1
        assert f"{name} is not up to date" in caplog.text


def test_a_tracker_that_does_not_import_ends_no_run(tmp_path, caplog, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard.summary.writer.record_writer", None)
    with running(tmp_path, "tracking=tensorboard") as commit:
        commit(0)
    assert "TensorBoard is off" in caplog.text


class Server:
    """A sink that answers when it is told to, and fails the first time."""

    name = "The server"

    def __init__(self):
        self.steps, self.answers, self.has_failed = [], threading.Event(), threading.Event()

    def load(self):
        pass

    def open(self):
        return 0

    def write(self, step):
        self.answers.wait()
        if not self.has_failed.is_set():
            self.has_failed.set()
            raise ConnectionError(f"http://me:{KEY}@server/api is down")
        self.steps.append(step)

    def close(self, ending):
        pass


def test_steps_that_an_outage_held_back_follow_in_order(caplog):
    server = Server()
    earlier = [{"step": 0}, {"step": 1}, {"step": 2, "time/started": 10, "time/step": 5}]
    with background.in_background(server, earlier) as track:
        track({"step": 3})
        server.answers.set()
        server.has_failed.wait()
        track({"step": 4})
    assert [step.number for step in server.steps] == [1, 2, 3, 4]
    assert [step.time for step in server.steps[:2]] == [10, 15]
    assert "http://server/api is down" in caplog.text
    assert "not up to date" not in caplog.text


def test_a_tracker_that_hangs_holds_up_neither_steps_nor_the_end(caplog, monkeypatch):
    monkeypatch.setattr(background, "CLOSING_SECONDS", 0)
    with background.in_background(server := Server(), []) as track:
        track({"step": 1})
    assert "The server is not up to date" in caplog.text
    server.has_failed.set()
    server.answers.set()


@pytest.mark.parametrize(
    ("settings", "missing", "words"),
    [
        ({"tensorboard": True}, "tensorboard", r"the tensorboard extra: .*\[tensorboard\]"),
        ({"mlflow_experiment": "e"}, "mlflow", r"the mlflow extra: .*\[mlflow\]"),
        ({"mlflow_experiment": "e"}, "alembic", "alembic is not installed.*the mlflow extra"),
        ({"mlflow_experiment": " "}, None, "mlflow_experiment is empty"),
        ({"mlflow_uri": f"https://me:{KEY}@server"}, None, "holds a password"),
    ],
)
def test_a_tracker_that_cannot_work_is_refused(monkeypatch, settings, missing, words):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != missing)
    with pytest.raises(ConfigError, match=words):
        check_tracking(TrackingConfig(**settings))


def test_a_server_needs_no_database_packages(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == "mlflow")
    check_tracking(TrackingConfig(mlflow_experiment="e", mlflow_uri="http://server:5000"))


PROGRAM = """
import sys
from pathlib import Path
from rollout.storage.run_folder import RunFolder
from rollout.reporting.tracking import TrackingConfig, check_tracking, tracker

check_tracking(config := TrackingConfig(tensorboard=True, mlflow_experiment="e"))
assert not {"mlflow", "sqlalchemy", "tensorboard", "torch", "wandb"} & set(sys.modules)
with tracker(config, RunFolder(Path(sys.argv[1])), {}) as track:
    track({"step": 1, "reward/mean": 0.5})
assert "torch" not in sys.modules
from mlflow.environment_variables import MLFLOW_DISABLE_TELEMETRY
from mlflow.telemetry import get_telemetry_client
assert MLFLOW_DISABLE_TELEMETRY.get() and get_telemetry_client() is None
"""


def test_the_check_imports_no_tracker_and_a_run_has_no_torch_or_telemetry(tmp_path):
    # DO_NOT_TRACK keeps MLflow quiet even if this test is to fail.
    env = {key: value for key, value in os.environ.items() if not key.startswith("MLFLOW_")}
    command, project = [sys.executable, "-c", PROGRAM, tmp_path], Path(__file__).parents[2]
    subprocess.run(command, check=True, cwd=project, env=env | {"DO_NOT_TRACK": "true"})
    assert rewards(board(tmp_path)) == [(1, 0.5)]
