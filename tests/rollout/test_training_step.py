"""The driver's side of a training job, with the cluster left out."""

import asyncio
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.rpc.handle import ClusterError
from environments.scheduling.scheduler import Batch
from rollout.config.compose import compose
from rollout.errors import RunError
from rollout.jobs import base
from rollout.jobs.startup import _restore
from rollout.jobs.train import Training
from rollout.storage.run_folder import RunFolder
from tests.actors.test_weight_proof import plan_of
from tests.rollout.folder_writer import batch, values, write_steps


def training_in(path):
    source = SimpleNamespace(env=SimpleNamespace(config=None))
    prepared = SimpleNamespace(feed=SimpleNamespace(sources=[source]), model=None, plan=None)
    with mock.patch("rollout.jobs.env_states.overrides", return_value=False):
        return Training(compose([]), RunFolder(path), prepared), prepared


async def test_a_step_whose_fresh_tokens_disagree_is_neither_published_nor_committed(tmp_path):
    job, _ = training_in(tmp_path)
    metrics = {"logprob/fresh_tokens": 100, "logprob/fresh_mismatch_mean": 0.5}
    trainer = mock.AsyncMock(version=0, **{"step.return_value": metrics})
    scheduler = mock.AsyncMock(**{"next_batch.return_value": Batch()})
    runtime = SimpleNamespace(plan=plan_of(), trainer=trainer)
    job._position = 0
    with job.folder.writing(values()):
        job.folder.add_metrics({"step": 0})
        with pytest.raises(RunError, match=r"differ by 0\.5"):
            await job.work(SimpleNamespace(runtime=runtime, scheduler=scheduler, env_names=[]))
    assert (trainer.publish_weights.call_count, job.folder.last_step()) == (0, {"step": 0})


async def test_restarted_ranks_load_the_checkpoint_and_repeat_the_later_steps(tmp_path):
    folder, trainer = RunFolder(tmp_path), mock.AsyncMock()
    with folder.writing(values()):
        await write_steps(folder, range(6), checkpoints={2})
    await _restore(object(), None, folder, 0, trainer, 4)
    steps = [mock.call.step(batch(3)), mock.call.step(batch(4))]
    assert trainer.mock_calls == [mock.call.load_checkpoint(folder.checkpoint), *steps]


def test_the_traceback_of_an_actor_that_ends_the_run_is_in_the_error_log(tmp_path, monkeypatch):
    job, prepared = training_in(tmp_path)
    job.restore = mock.AsyncMock(side_effect=ClusterError("engine 0 failed", "its traceback"))
    monkeypatch.setattr(base, "connect", lambda config: nullcontext())
    with asyncio.Runner() as io, pytest.raises(RunError, match="engine 0 failed\nThe details"):
        job._work_on_cluster(prepared, values(), io)
    assert (tmp_path / "error.log").read_text() == "its traceback"
