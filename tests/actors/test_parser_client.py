import asyncio
from types import SimpleNamespace

import pytest

from actors.episodes.parser_worker import MAX_DEATHS, ParserClient, ParserWorker
from actors.rpc.registry import Registry
from environments.outcome import EpisodeLost
from parsers import Reply
from tests.actors.fakes import handle_of


class Worker(ParserWorker):
    def __init__(self):
        self._parser, self.texts = SimpleNamespace(read=self._read), []

    async def read(self, *text):
        await asyncio.sleep(0)
        return await super().read(*text)

    def _read(self, text, tools, in_reasoning):
        self.texts.append(text)
        return Reply({"good": text}[text.split()[0]])


def client_of(count):
    workers, registry = [handle_of(f"parser {n}", Worker()) for n in range(count)], Registry(1)
    registry.update({"parser worker": workers})
    return ParserClient(lambda: registry.wait_for("parser worker")), [w.ray_actor for w in workers]


async def test_texts_are_shared_out_and_each_gets_its_own_answer():
    client, workers = client_of(2)
    replies = await asyncio.gather(*(client.read(f"good {n}", None, False) for n in range(50)))
    assert [reply.content for reply in replies] == [f"good {n}" for n in range(50)]
    assert [len(worker.actor.texts) for worker in workers] == [25, 25]


async def test_a_text_whose_worker_died_goes_to_another_but_not_to_all():
    client, workers = client_of(2)
    workers[0].killed = True
    assert (await client.read("good", None, False)).content == "good"

    client, workers = client_of(MAX_DEATHS + 1)
    for worker in workers[:-1]:
        worker.killed = True
    with pytest.raises(EpisodeLost, match="died during read"):
        await client.read("good", None, False)
    assert workers[-1].actor.texts == []


async def test_a_parser_that_raises_loses_only_that_episode():
    client, _ = client_of(1)
    reading = (client.read(text, None, False) for text in ("bad", "good"))
    failure, reply = await asyncio.gather(*reading, return_exceptions=True)
    assert (failure.lost.stage, reply.content) == ("parser", "good")
    assert "KeyError: 'bad'" in failure.lost.cause
