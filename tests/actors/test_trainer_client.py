"""The trainer's client, with a real rank in this process that claims to be on another node."""

from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from actors.config import ClusterConfig
from actors.rpc.file_transfer import FileEndpoint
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
    plan.cluster, plan.own_weights = ClusterConfig(), None
    # It records each call, so that the paths that the rank is given can be seen.
    rank = handle_of("trainer 0", mock.Mock(wraps=trainer))
    group = mock.AsyncMock(ranks=[rank])
    monkeypatch.setattr(client_module, "RankGroup", lambda plan: group)
    nodes = SimpleNamespace(get_node_id=mock.Mock(side_effect=["far", "the driver's"]))
    monkeypatch.setattr("ray.get_runtime_context", lambda: nodes)
    await (client := TrainerClient(plan)).start()
    yield client
    trainer.close()


@pytest.mark.parametrize("shares_disk", [False, True])
async def test_a_rank_on_another_node_uses_the_folder_only_if_it_reaches_it(
    client, tmp_path, shares_disk
):
    rank = client.ranks[0].ray_actor.actor
    if not shares_disk:
        rank.take_marker = lambda marker: FileEndpoint().take_marker(Path(f"/elsewhere{marker}"))
    random_model().save_pretrained(tmp_path / "model")
    await client.load_model(tmp_path / "model")
    await client.save_checkpoint(tmp_path / "checkpoint")
    await client.load_checkpoint(tmp_path / "checkpoint")
    assert (tmp_path / "checkpoint/model/model.safetensors").exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint", "model"]
    for method in (rank.save_checkpoint, rank.load_checkpoint):
        assert method.call_args.args[0].is_relative_to(tmp_path) == shares_disk
    assert rank.read_chunk.called != shares_disk


async def test_ranks_restart_after_a_missed_deadline_or_a_death_but_not_after_an_error(client):
    assert await client.needs_restart(NoAnswer("still in the broadcast"))
    assert not await client.needs_restart(ClusterError("a bad batch"))
    client.ranks[0].ray_actor.killed = True
    assert await client.needs_restart(ClusterError("a peer closed the connection"))


@pytest.mark.parametrize(
    ("team_size", "given"), [(1, ["a", "b", "c", "d"]), (2, ["a", "a", "b", "b"]), (4, ["all"] * 4)]
)
async def test_each_rank_is_given_only_its_teams_share(monkeypatch, team_size, given):
    seen, plan = [], plan_of({"ranks": 4, "sequence_parallel": team_size})
    plan.own_weights, asked = None, []

    def deal(batch):
        asked.append(batch)
        return list("abcd")[: 4 // team_size] if batch else []

    rank = SimpleNamespace(deal=deal, step=seen.append, step_on=seen.append)
    ranks = [handle_of(f"trainer {index}", rank) for index in range(4)]
    group = SimpleNamespace(ranks=ranks, gpus_taken=None, while_progressing=lambda step: step)
    monkeypatch.setattr(client_module, "share", mock.AsyncMock(return_value="all"))
    await TrainerClient(plan, group).step([])
    assert seen == given
    assert asked == ([] if team_size == 4 else ["all", None, None, None])
