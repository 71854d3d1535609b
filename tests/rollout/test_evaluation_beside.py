"""The training loop with a real scheduler and run folder, while an evaluation takes its time."""

import asyncio
from contextlib import aclosing
from types import SimpleNamespace
from unittest import mock

import pytest

from rollout.config.compose import compose
from rollout.errors import Terminated
from rollout.jobs import env_states, train
from rollout.jobs.base import Running
from rollout.storage.disk_forecast import DiskForecast
from rollout.storage.run_folder import RunFolder
from tests.rollout.folder_writer import values
from tests.rollout.test_env_states import Counting, Driver
from tests.rollout.test_stragglers import Run, simulated

CONFIG = compose(["train.steps=12", "train.max_staleness=2", "rollout.eval_every=6"])


class Training(train.Training):
    """It is its own trainer, whose step takes a second."""

    def __init__(self, folder, seconds, config=CONFIG, meanwhile=lambda job: None, env=Counting):
        self.engines, self.tracked = Run(lambda *_: False, stragglers="wait"), []
        self.engines.feed.eval_tasks, self.engines.feed.sources[0].env = [1], Driver(env).env
        config = config.model_copy(update={"model": SimpleNamespace(warm_start=None)})
        super().__init__(config, RunFolder(folder), SimpleNamespace(feed=self.engines.feed))
        self.version = self.served_version = self._position = 0
        self.seconds, self.meanwhile = seconds, meanwhile
        self._checkpoint = self._last_checkpoint = mock.AsyncMock()

    async def step(self, groups, storing):
        await asyncio.sleep(1)
        self.version += 1
        return {"logprob/mismatch_mean": 0}

    async def publish_weights(self):
        self.engines.version = self.served_version = self.version
        return {}

    async def evaluate(self, running, feed, at_once, step):
        began = self.engines.version
        await asyncio.sleep(self.seconds * (step == 6))
        if step == 6:
            self.meanwhile(self)
            await asyncio.sleep(0.01)
        return {"eval/began": began, "eval/ended": self.engines.version}

    async def lines(self):
        runtime = mock.Mock(trainer=self, **{"trainer_is_draining.return_value": False})
        runtime.plan = SimpleNamespace(algorithm=CONFIG.algorithm, train=CONFIG.train, envs=[])
        runtime.metrics, runtime.reports = (mock.AsyncMock(return_value=v) for v in ({}, []))
        scheduler = self.engines.scheduler
        running = Running(runtime, scheduler, lambda m, _: self.tracked.append(m), self.folder)
        with self.folder.writing(values()), mock.patch.object(train, "evaluate", self.evaluate):
            async with aclosing(scheduler):
                await self.work(running)
        return self.folder.metrics()


@pytest.fixture(autouse=True)
def _plain_environments(monkeypatch):
    monkeypatch.setattr(env_states, "overrides", lambda *_: False)


def steps_with(key, lines):
    return [line["step"] for line in lines if key in line]


@pytest.mark.parametrize(("seconds", "unsent", "ended"), [(1.5, [7], 8), (100, [7, 8], 9)])
def test_steps_go_on_as_far_as_staleness_allows_and_the_result_is_of_one_version(
    tmp_path, seconds, unsent, ended
):
    lines = simulated((job := Training(tmp_path, seconds)).lines())
    assert [line["step"] for line in lines[1:] if not line["time/weights"]] == unsent
    assert max(line["staleness/max"] for line in lines[1:]) == 2
    assert steps_with("eval/began", lines) == [0, 6, 12]
    assert [lines[6][f"eval/{key}"] for key in ("began", "ended", "policy_version")] == [6] * 3
    assert steps_with("eval/began", job.tracked) == [0, ended, 12]


@pytest.mark.parametrize(
    "section", [{"train": {"max_staleness": 0}}, {"eval": {"keep_best": True}}]
)
def test_training_waits_where_it_must(tmp_path, section):
    ((name, change),) = section.items()
    config = CONFIG.model_copy(update={name: getattr(CONFIG, name).model_copy(update=change)})
    config.eval = config.eval.model_copy(update={"best_metric": "eval/began"})
    simulated((job := Training(tmp_path, 100, config)).lines())
    assert steps_with("eval/began", job.tracked) == [0, 6, 12]


def test_training_waits_for_an_environment_that_reports_its_own_metrics(tmp_path):
    class Reporting(Counting):
        async def wandb_log(self, wandb_metrics=None):
            await super().wandb_log({"accuracy": 1})

    simulated((job := Training(tmp_path, 100, env=Reporting)).lines())
    assert steps_with("eval/began", job.tracked) == [0, 6, 12]


def test_an_evaluation_during_which_an_engine_joined_is_left_out(tmp_path, caplog):
    job = Training(tmp_path, 100, meanwhile=lambda job: setattr(job, "served_version", job.version))
    assert steps_with("eval/began", simulated(job.lines())) == [0, 12]
    assert "evaluation of step 6 is left out, since an engine joined" in caplog.text


def test_sigterm_ends_the_wait_and_keeps_the_step(tmp_path):
    job = Training(tmp_path, 100, meanwhile=lambda job: job._termination._ask())
    with pytest.raises(Terminated, match="after step 9"):
        simulated(job.lines())
    assert steps_with("eval/began", job.folder.metrics()) == [0]
    assert job.folder.last_step()["step"] == 9


@pytest.mark.parametrize(
    ("free_mb", "keep_groups", "advice"),
    [
        (2000, None, None),
        (900, None, "keep_groups=3,"),
        (900, 3, None),
        (10, 0, "keep_groups=0 and a lower train.checkpoint_every"),
    ],
)
def test_a_run_that_will_outgrow_its_disk_is_told_once(
    tmp_path, caplog, free_mb, keep_groups, advice
):
    config = CONFIG.model_copy(deep=True)
    config.train.steps, config.rollout.keep_groups = 1001, keep_groups
    RunFolder(tmp_path).add_groups(1, [{"messages": "x" * 10**6}])
    forecast = DiskForecast(tmp_path, config)
    with mock.patch("shutil.disk_usage", return_value=SimpleNamespace(free=free_mb * 10**6)):
        forecast.observe(1)
        forecast.observe(1)
    assert [advice in record.message for record in caplog.records] == [True] * bool(advice)
