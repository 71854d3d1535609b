"""Checkpoints in the background, with a real rank in this process and a real run folder."""

import asyncio
import json
import shutil
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM

from actors.config import ClusterConfig
from actors.rpc.handle import ActorDied, ClusterError, NoAnswer
from actors.supervision.activity import Activity
from actors.trainer.actor import Trainer
from actors.trainer.recovery import FaultTolerantTrainer
from actors.trainer.saver import CheckpointSaver
from rollout.errors import RunError
from rollout.jobs.checkpointer import PAUSE, WRITE, Checkpointer
from rollout.jobs.startup import _restore
from rollout.storage.run_folder import RunFolder
from tests.actors.fakes import handle_of, until
from tests.actors.test_weight_proof import plan_of
from tests.models import random_model, reference_logprobs
from tests.rollout.folder_writer import values
from tests.train.groups import sampled_group
from train.config import AlgorithmConfig
from train.snapshot import Snapshot

TEXT = list(range(20))


class Client:
    """Of one rank, which is on a node that shares no disk if `is_far`."""

    def __init__(self, plan, is_far):
        self.rank = Trainer()
        self.rank.start(plan, 0, self.rank.rendezvous_endpoint(one_node=True))
        self.rank.take_marker = lambda marker: False
        self.handle = handle_of("trainer 0", self.rank)
        transit = self.rank._folder.name if is_far else None
        self.saver = CheckpointSaver(plan, [self.handle], [transit and Path(transit, "transit")])
        self.load_checkpoint = self.saver.load
        self.load_model = partial(self.handle.call, Trainer.load_model)
        self.step = partial(self.handle.call, Trainer.step)

    async def start(self): ...

    async def close(self): ...

    async def needs_restart(self, error):
        return isinstance(error, ActorDied)


class Run:
    def __init__(self, folder, source, lora_rank=None, kl_coef=0, is_far=False):
        self.folder, self.plan = folder, plan_of({"lr": 1e-3, "lora_rank": lora_rank})
        self.plan.cluster, self.plan.algorithm = ClusterConfig(), AlgorithmConfig(kl_coef=kl_coef)
        restore = partial(_restore, SimpleNamespace(weights=source), None, folder, 0)
        version = (folder.last_step() or {"step": 0})["step"]
        clients = partial(Client, self.plan, is_far)
        self.trainer = FaultTolerantTrainer(clients, restore, version, Activity())
        keep = SimpleNamespace(keep_checkpoints=1, keep_groups=0)
        config = SimpleNamespace(train=keep, rollout=keep)
        self.checkpoints = Checkpointer(config, folder, self.trainer)

    async def step(self):
        await self.trainer.start()
        step = self.trainer.version + 1
        groups = [sampled_group(self.model, [1, 0], step)]
        async with self.checkpoints.stepping():
            self.folder.add_groups(step, groups)
            await self.trainer.step(groups)
        for line in range(0 if step == 1 else step, step + 1):
            self.folder.add_metrics({"step": line, "data/position": line})

    async def begin(self, is_needed=False):
        await self.checkpoints.begin(self.trainer.version, None, is_needed)

    async def step_and_save(self):
        await self.step()
        await self.begin()
        await self.checkpoints.wait()

    @property
    def model(self):
        return self.trainer.client.rank._learner.model

    def logprobs(self):
        return pytest.approx(reference_logprobs(self.model, TEXT, 1.0), abs=1e-5)

    def saved_logprobs(self):
        saved = AutoModelForCausalLM.from_pretrained(self.folder.checkpoint / "model")
        return reference_logprobs(saved, TEXT, 1.0)

    def kill_rank(self):
        self.trainer.client.handle.ray_actor.killed = True


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    torch.set_num_threads(1)
    random_model(tied=True).save_pretrained(folder := tmp_path_factory.mktemp("source"))
    return folder


@pytest.fixture
async def run(tmp_path, source):
    """It has a checkpoint of step 1, and has taken step 2."""
    run = Run(RunFolder(tmp_path), source)
    with run.folder.writing(values()):
        await run.step_and_save()
        await run.step()
        yield run


@pytest.fixture
def disk(run, monkeypatch):
    """Holds each write back until `go` is set, and then fails it if there is an `error`."""
    disk, write = SimpleNamespace(go=threading.Event(), error=None), Snapshot.write

    def held_write(snapshot, folder):
        rank = run.trainer.client.handle.ray_actor
        assert disk.go.wait(30)
        if not rank.killed:
            write(snapshot, folder)
        if disk.error:
            raise disk.error

    monkeypatch.setattr(Snapshot, "write", held_write)
    yield disk
    disk.go.set()


async def test_steps_go_on_during_a_write_which_holds_the_step_that_it_began_at(run, disk):
    expected = run.logprobs()
    run.checkpoints.take_metrics()
    await run.begin()
    await run.step()
    assert list(run.checkpoints.take_metrics()) == [PAUSE]
    assert (run.folder.progress()[0], len(run.folder.groups(2))) == (1, 1)
    disk.go.set()
    await run.checkpoints.wait()
    assert list(run.checkpoints.take_metrics()) == [WRITE]
    assert [len(run.folder.groups(step)) for step in (2, 3)] == [0, 1]
    assert run.saved_logprobs() == expected != reference_logprobs(run.model, TEXT, 1.0)

    expected = run.logprobs()
    run.kill_rank()
    await run.trainer.use("test", lambda client: client.handle.call(Trainer.layout))
    assert (run.trainer.restarts, reference_logprobs(run.model, TEXT, 1.0)) == (1, expected)


async def test_a_rank_that_dies_in_a_write_costs_only_that_write(run, disk, caplog):
    await run.begin()
    run.kill_rank()
    await run.checkpoints.wait()
    assert "trainer 0 died during a checkpoint. The checkpoint is taken again" in caplog.text
    assert (run.checkpoints.is_overdue, run.folder.progress()[0]) == (True, 1)
    assert not any((run.folder.path / ".unfinished").iterdir())
    disk.go.set()
    await run.step_and_save()
    assert (run.checkpoints.is_overdue, run.folder.progress()[0]) == (False, 3)
    assert run.saved_logprobs() == run.logprobs()


async def test_a_needed_checkpoint_outlives_a_death_since_the_next_step_waits(run, disk):
    expected = run.logprobs()
    await run.begin(is_needed=True)
    run.kill_rank()
    stepping = asyncio.create_task(run.step())
    await until(lambda: run.trainer.restarts and run.trainer.is_restored)
    disk.go.set()
    await stepping
    assert (run.folder.progress()[0], run.saved_logprobs()) == (2, expected)


async def test_a_failed_write_stops_the_run_at_its_next_step(run, disk):
    disk.error = OSError(28, "No space left on device")
    disk.go.set()
    await run.begin()
    await until(run.checkpoints._task.done)
    with pytest.raises(RunError, match=r"disk is full.*no checkpoint was written"):
        await run.step()
    assert (run.folder.progress()[0], len(run.folder.groups(2))) == (1, 1)


async def test_a_write_that_hangs_is_given_up(run, disk):
    run.plan.cluster = ClusterConfig(call_timeout=0.1)
    await run.begin()
    with pytest.raises(NoAnswer, match=r"did not grow in cluster\.call_timeout=0\.1 s"):
        await run.checkpoints.wait()
    run.kill_rank()


async def test_a_run_that_fails_for_another_reason_still_ends_its_write(run, disk):
    with pytest.raises(RunError, match="its own"):
        async with run.checkpoints.writing():
            await run.begin()
            disk.go.set()
            raise RunError("its own")
    assert run.folder.progress()[0] == 2


async def test_a_commit_waits_for_ranks_that_restart(run, disk):
    async def replay(client):
        disk.go.set()
        await until(run.checkpoints._in_step.locked)
        await asyncio.sleep(0.1)
        return run.folder.progress()[0], len(run.folder.groups(2))

    await run.begin()
    assert await run.trainer.use("test", replay) == (1, 1)
    await run.checkpoints.wait()
    assert run.folder.progress()[0] == 2


@pytest.mark.parametrize(
    "settings", [{"lora_rank": 4}, {"kl_coef": 0.1}, {"lora_rank": 4, "is_far": True}]
)
async def test_a_base_is_stored_once_and_moves_with_its_run(tmp_path, source, settings):
    run = Run(RunFolder(tmp_path / "old"), source, **settings)
    with run.folder.writing(values()):
        for _ in range(2):
            await run.step_and_save()
        expected = run.logprobs()
    folder = shutil.copytree(tmp_path / "old", tmp_path / "new")
    await run.step()
    shutil.rmtree(tmp_path / "old")

    moved = Run(RunFolder(folder), None, **settings)
    whole = {str(path.parent.relative_to(folder)) for path in folder.rglob("model.safetensors")}
    assert whole == {"bases/step-1", *(["checkpoints/step-2/model"] * ("kl_coef" in settings))}
    assert json.loads((folder / "run.json").read_text())["format"] == 2
    assert moved.saved_logprobs() == expected
    await moved.step()
    torch.testing.assert_close(moved.model.state_dict(), run.model.state_dict())

    shutil.rmtree(folder / "bases")
    with pytest.raises(ClusterError, match="lacks the weights that its run began from"):
        await Run(RunFolder(folder), None, **settings).trainer.start()


async def test_a_run_without_a_base_keeps_the_format_that_older_releases_read(run):
    assert json.loads((run.folder.path / "run.json").read_text())["format"] == 1
