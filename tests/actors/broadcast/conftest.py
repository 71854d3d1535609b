import asyncio
from dataclasses import fields

import pytest

from actors.config import ClusterConfig, EngineConfig
from actors.model_files import ModelFiles
from actors.plan import Plan
from actors.trainer.broadcast import Broadcast
from tests.actors.broadcast.members import Member, Rank, light_engine
from tests.models import random_model
from train.config import AlgorithmConfig, TrainConfig


class Cluster:
    def __init__(self, folder):
        self.folder, self.members = folder, []

    def add(self, member):
        self.members.append(member)
        return member

    def engines(self, count, **options):
        first = len(self.members)
        return [self.add(light_engine(f"engine {first + i}", **options)) for i in range(count)]

    async def ranks(self, count, seed=0, gpu=None, **train):
        """Starts gloo ranks, on a model that depends on the seed."""
        random_model(tied=True, seed=seed).save_pretrained(self.folder)
        ranks = [self.add(Member(f"trainer {i}", Rank, gpu)) for i in range(count)]
        plan = Plan(
            **dict.fromkeys(field.name for field in fields(Plan))
            | {"seed": 0, "model": ModelFiles({}), "trains": True, "cluster": ClusterConfig()}
            | {"engine": EngineConfig(dtype="float32"), "algorithm": AlgorithmConfig()}
            | {"train": TrainConfig(ranks=count, threads=1, gpus=int(gpu is not None), **train)}
        )
        endpoint = await ranks[0].handle.call(Rank.rendezvous_endpoint, True)
        starts = (rank.handle.call(Rank.start, plan, i, endpoint) for i, rank in enumerate(ranks))
        await asyncio.gather(*starts)
        await on_all(ranks, Rank.load_model, self.folder)
        return ranks


async def on_all(members, method, *args):
    return await asyncio.gather(*(member.handle.call(method, *args) for member in members))


def handles(members):
    return [member.handle for member in members]


def broadcast_from(ranks, timeout=600, gpus=1, probes=False):
    engine = EngineConfig(tensor_parallel=gpus)
    return Broadcast(handles(ranks), TrainConfig(transfer_timeout=timeout), engine, probes)


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path / "model")
    yield cluster
    for member in cluster.members:
        member.kill()
