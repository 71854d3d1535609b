import asyncio

import pytest

from actors.episodes.parser_worker import ParserClient
from actors.rpc.handle import ActorDied, ClusterError
from environments.outcome import EpisodeLost
from parsers import get_parser


class Worker:
    def __init__(self):
        self.batches, self.broken, self.dead = [], None, False

    async def call(self, method, texts):
        self.batches.append(len(texts))
        await asyncio.sleep(0.01)
        if self.broken:
            self.dead = isinstance(self.broken, ActorDied)
            raise self.broken
        return [get_parser("hermes").read(text, tools) for text, tools, _ in texts]


def client_of(*workers):
    async def find_workers():
        return [worker for worker in workers if not worker.dead]

    return ParserClient(find_workers)


async def test_texts_whose_worker_died_go_to_another():
    doomed, sound = Worker(), Worker()
    doomed.broken = ActorDied("parser worker 0 died during read")
    client = client_of(doomed, sound)
    replies = await asyncio.gather(*(client.read(f"reply {n}", None, False) for n in range(3)))
    assert [reply.content for reply in replies] == ["reply 0", "reply 1", "reply 2"]
    assert doomed.batches == sound.batches == [3]


async def test_waiting_replies_share_a_call_and_each_gets_its_own_answer():
    worker = Worker()
    client = client_of(worker)
    replies = await asyncio.gather(*(client.read(f"reply {n}", None, False) for n in range(50)))
    assert [reply.content for reply in replies] == [f"reply {n}" for n in range(50)]
    assert worker.batches == [50]


async def test_a_failed_call_loses_its_episodes_and_no_later_ones():
    worker = Worker()
    client = client_of(worker)
    worker.broken = ClusterError("parser worker 0 failed in read")
    with pytest.raises(EpisodeLost) as caught:
        await client.read("first", None, False)
    assert caught.value.lost.stage == "parser"
    worker.broken = False
    assert (await client.read("second", None, False)).content == "second"
