"""Both clients against the real run-api."""

import asyncio

import pytest

from environments.atropos import run_api
from environments.atropos.run_api import RunApiBatches, RunApiError, RunApiFeeder
from environments.data.text_files import InputError
from tests.run_api_server import RunApiServer, free_port


@pytest.fixture(scope="module")
def server():
    with RunApiServer() as server:
        yield server


@pytest.fixture
async def sides(server):
    server.reset()
    feeder, trainer = RunApiFeeder(server.url, "env", 4, 100, -1), RunApiBatches(server.url, 4, 9)
    await trainer.register(0, 10)
    await feeder.register()
    return feeder, trainer


def group(name, scores, episodes=None):
    rows = range(len(scores))
    return {
        "tokens": [[7, 8, row] for row in rows],
        "masks": [[-100, 8, row] for row in rows],
        "inference_logprobs": [[1.0, -0.5, -0.5] for _ in rows],
        "scores": scores,
        "messages": [[{"role": "user", "content": "é"}] for _ in rows],
        "overrides": [{"episode": episode} for episode in episodes or rows],
        "group_overrides": {"group_id": name},
    }


async def test_an_environment_waits_for_the_trainer(server):
    server.reset()
    registering = asyncio.create_task(RunApiFeeder(server.url, "env", 2, 100).register())
    await asyncio.sleep(0.3)
    assert not registering.done()
    await RunApiBatches(server.url, 4, 9).register(3, 10)
    run = await registering
    assert (run.name, run.starting_step, run.batch_size, run.max_token_len) == ("env_0", 3, 4, 9)
    with pytest.raises(InputError, match="holds another run"):
        await RunApiBatches(server.url, 8, 9).register(0, 10)


async def test_batches_come_oldest_first_and_make_room(sides):
    feeder, trainer = sides
    groups = [group(name, [0, 1, 0, 1]) for name in "abc"]
    assert [await feeder.send(each) for each in groups] == [None] * 3
    assert feeder.capacity(await feeder.status(), 3) == 0
    waiting = asyncio.create_task(feeder.wait_for_capacity(3))
    assert [await trainer.next_batch() for _ in groups] == [[g | {"env_id": 0}] for g in groups]
    assert (await waiting)["current_step"] == 3


async def test_a_short_group_fills_a_batch_and_keeps_its_mean(sides, server):
    feeder, trainer = sides
    await feeder.send(group("a", [0, 0.5, 1]))
    padded = server.get("/latest_example")
    assert (padded["scores"], padded["masks"][3]) == ([0, 0.5, 1, 0.5], [-100, -100])
    assert padded["inference_logprobs"][3] == [1.0, 1.0]
    assert await trainer.next_batch() == [group("a", [0, 0.5, 1]) | {"env_id": 0}]


async def test_every_sequence_of_a_long_episode_meets_the_same_baseline(sides):
    feeder, trainer = sides
    assert await feeder.send(group("a", [1, 1, 1, 0, 0.5], [0, 0, 0, 1, 2])) is None
    parts = [(await trainer.next_batch())[0] for _ in range(3)]
    assert [part["scores"] for part in parts] == [[1, 0, 0.5]] * 3
    assert [part["group_overrides"]["group_id"] for part in parts] == ["a", "a/2", "a/3"]
    sampled = [masks[-1] for part in parts for masks in part["masks"] if masks[-1] != -100]
    assert sorted(sampled) == [0, 1, 2, 3, 4]


async def test_it_says_why_a_group_was_not_sent(sides, server):
    feeder, _ = sides
    good = group("a", [0, 1])
    long = {"tokens": [[1] * 9] * 2, "masks": [[1] * 9] * 2, "scores": [0, 1]}
    assert await feeder.send(good) is None
    for bad, reason in [
        (good, "posted before"),
        (long, "has 9 tokens"),
        (good | {"masks": [[1], [1]]}, "masks are not as long"),
        (good | {"scores": [1]}, "1 scores for 2 sequences"),
        (group("b", [1]), "one episode is left"),
        (group("c", [0, 1, 0, 1, 0]), "group_size is 4"),
        (group("d", [0, float("nan")]), "not JSON compliant"),
        (group("e", [0, 1]) | {"messages": [[{}], [{}]]}, "answered 422"),
    ]:
        assert reason in await feeder.send(bad)
    assert server.get("/status")["queue_size"] == 1
    assert await feeder.send(good | {"scores": [1, 0]}) is None


async def test_a_post_whose_answer_is_lost_is_not_repeated(sides, server, monkeypatch):
    feeder, _ = sides
    request = run_api._Connection._request

    async def lose_the_answer(self, method, path, data):
        answer = await request(self, method, path, data)
        if path == "/scored_data_list":
            raise TimeoutError
        return answer

    monkeypatch.setattr(run_api._Connection, "_request", lose_the_answer)
    assert "did not confirm" in await feeder.send(group("a", [0, 1]))
    assert server.get("/status")["queue_size"] == 1


async def test_both_sides_outlive_a_restart(sides, server):
    feeder, trainer = sides
    server.stop()
    sending = asyncio.gather(*(feeder.send(group(name, [0, 1])) for name in "ab"))
    await asyncio.to_thread(server.start)
    batches = [await trainer.next_batch() for _ in range(2)]
    assert await sending == [None, None]
    assert sorted(batch[0]["group_overrides"]["group_id"] for batch in batches) == ["a", "b"]
    assert feeder.registration.name == "env_0"


async def test_a_server_that_never_answers_is_named():
    with pytest.raises(RunApiError, match="no run-api answers at"):
        await RunApiFeeder(f"http://127.0.0.1:{free_port()}", "env", 2, 9, patience=0).register()
