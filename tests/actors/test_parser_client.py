import asyncio

import pytest

from actors.calls import ClusterError
from actors.parser_worker import ParserClient
from environments.outcome import EpisodeLost
from parsers import get_parser


class Worker:
    def __init__(self):
        self.batches, self.broken = [], False

    async def call(self, method, texts):
        self.batches.append(len(texts))
        await asyncio.sleep(0.01)
        if self.broken:
            raise ClusterError("parser worker 0 died during read")
        return [get_parser("hermes").read(text, tools) for text, tools, _ in texts]


async def test_waiting_replies_share_a_call_and_each_gets_its_own_answer():
    worker = Worker()
    client = ParserClient([worker])
    replies = await asyncio.gather(*(client.read(f"reply {n}", None, False) for n in range(50)))
    assert [reply.content for reply in replies] == [f"reply {n}" for n in range(50)]
    assert worker.batches == [50]


async def test_a_failed_call_loses_its_episodes_and_no_later_ones():
    worker = Worker()
    client = ParserClient([worker])
    worker.broken = True
    with pytest.raises(EpisodeLost) as caught:
        await client.read("first", None, False)
    assert caught.value.lost.stage == "parser"
    worker.broken = False
    assert (await client.read("second", None, False)).content == "second"
