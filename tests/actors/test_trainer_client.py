"""The trainer's client, with a real rank in this process that claims to be on another node."""

from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.config import ClusterConfig
from actors.rpc.handle import ClusterError, NoAnswer
from actors.trainer import client as client_module
from actors.trainer.actor import Trainer
from actors.trainer.client import TrainerClient
from tests.actors.fakes import handle_of
from tests.actors.test_weight_proof import plan_of
from tests.models import random_model


@pytest.fixture
async def client(monkeypatch):
    trainer, plan = Trainer(), plan_of()
    plan.cluster = ClusterConfig()
    # It records each call, so that the paths that the rank is given can be seen.
    rank = handle_of("trainer 0", mock.Mock(wraps=trainer))
    group = mock.AsyncMock(ranks=[rank])
    monkeypatch.setattr(client_module, "RankGroup", lambda plan: group)
    nodes = SimpleNamespace(get_node_id=mock.Mock(side_effect=["far", "the driver's"]))
    monkeypatch.setattr("ray.get_runtime_context", lambda: nodes)
    await (client := TrainerClient(plan)).start()
    yield client
    trainer.close()


async def test_a_rank_on_another_node_is_never_given_a_path_of_the_driver(client, tmp_path):
    random_model().save_pretrained(tmp_path / "model")
    await client.load_model(tmp_path / "model")
    await client.save_checkpoint(tmp_path / "checkpoint")
    await client.load_checkpoint(tmp_path / "checkpoint")
    assert (tmp_path / "checkpoint/model/model.safetensors").exists()
    calls = client.ranks[0].ray_actor.actor.mock_calls
    paths = [arg for call in calls for arg in call.args if isinstance(arg, Path)]
    assert paths and not any(path.is_relative_to(tmp_path) for path in paths)


async def test_ranks_restart_after_a_missed_deadline_or_a_death_but_not_after_an_error(client):
    assert await client.needs_restart(NoAnswer("still in the broadcast"))
    assert not await client.needs_restart(ClusterError("a bad batch"))
    client.ranks[0].ray_actor.killed = True
    assert await client.needs_restart(ClusterError("a peer closed the connection"))
