"""The run's server for external environments, asked by atroposlib's own clients."""

import asyncio
from contextlib import asynccontextmanager
from unittest import mock

import aiohttp
import pytest
from aiohttp.test_utils import TestServer
from atroposlib.envs.server_handling.server_manager import APIServerConfig, ServerManager

from actors.engines.generate_routes import generate_app
from environments.models.managed_server import ContextFull
from environments.models.remote_tokens import RemoteTokens
from environments.models.sampling import Sampling
from environments.outcome import EpisodeLost, Lost
from tests.environments.scripted import QWEN, ScriptedEngine, answer

ASK = [{"role": "user", "content": "Count."}]
KEY = {"Authorization": "Bearer key"}


class Counting(ScriptedEngine):
    """Gives every prompt the same reply, since a client's health check asks at any time."""

    def __init__(self, reply=None):
        super().__init__([reply or answer("one two three")] * 100)


@asynccontextmanager
async def served(engine):
    async with TestServer(generate_app(lambda: engine.server(context_length=200), "key")) as server:
        yield str(server.make_url(""))


@asynccontextmanager
async def atropos_client(engine, server_type, path="/v1"):
    async with served(engine) as url, asyncio.timeout(60):
        config = APIServerConfig(
            model_name="any", base_url=url + path, api_key="key", server_type=server_type
        )
        with mock.patch("transformers.AutoTokenizer.from_pretrained", lambda _: QWEN.tokenizer()):
            manager = ServerManager([config], slurm=False)
        try:
            yield manager
        finally:
            manager.servers[0].check_task.cancel()
            await manager.servers[0].openai.close()


@pytest.mark.parametrize(("server_type", "path"), [("sglang", "/v1"), ("sglang", ""), ("vllm", "")])
async def test_its_managed_server_gets_the_sampled_ids_up_to_a_stop_string(server_type, path):
    engine = Counting()
    async with (
        atropos_client(engine, server_type, path) as client,
        client.managed_server(tokenizer=QWEN.tokenizer()) as managed,
    ):
        await managed.chat_completion(messages=ASK, n=2, max_tokens=50, stop=["two"])
        nodes = managed.get_state()["nodes"]
    spelled = engine.replies[0][: len("one two")]
    calls = [call for call in engine.calls if len(call.ids) > 1]
    assert [node.tokens for node in nodes] == [call.prompt + spelled for call in calls]
    logprobs = sorted(node.logprobs[-len(spelled) :] for node in nodes)
    assert logprobs == [call.logprobs[: len(spelled)] for call in reversed(calls)]


@pytest.mark.parametrize("server_type", ["sglang", "openai"])
async def test_its_chat_and_its_completion_get_text(server_type):
    async with atropos_client(Counting(), server_type) as client:
        chat = await client.chat_completion(messages=ASK, n=2, stop=" three")
        text = await client.completion(prompt="Count:", max_tokens=3)
    assert [choice.message.content for choice in chat.choices] == ["one two"] * 2
    assert (text.choices[0].text, text.choices[0].finish_reason) == ("one", "length")


async def test_our_own_client_gets_versions_and_knows_a_full_context(caplog):
    async with served(Counting()) as url:
        client = RemoteTokens("sglang", url, "key", "any")
        assert (await client.sample([5, 6], Sampling(3, 1.0))).versions == [0, 0, 0]
        with pytest.raises(ContextFull):
            await client.sample([5] * 200, Sampling(3, 1.0))
    assert "ignored" not in caplog.text


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/generate", "{", 400, "Expecting"),
        ("/generate", "[]", 400, "JSON object"),
        ("/generate", '{"input_ids": []}', 400, "input_ids"),
        ("/generate", '{"input_ids": [99999999]}', 400, "not a token"),
        ("/generate", '{"prompt": {"prompt_token_ids": [5]}, "logprobs": 5}', 400, "logprobs"),
        ("/v1/completions", '{"prompt": [99999999]}', 400, "not a token"),
        ("/v1/completions", '{"prompt": "a", "stream": true}', 400, "does not stream"),
        ("/v1/chat/completions", '{"messages": []}', 400, "messages"),
        ("/v1/chat/completions", '{"messages": [{"content": "a"}]}', 400, "role"),
        ("/v1/completions", '{"prompt": "a"}', 503, "no engine"),
    ],
)
async def test_a_request_that_cannot_be_served_is_told_why(path, body, status, words):
    async with (
        served(Counting(EpisodeLost(Lost("engine", "no engine")))) as url,
        aiohttp.request("POST", url + path, data=body, headers=KEY) as response,
    ):
        assert response.status == status
        assert words in (await response.json())["error"]["message"]


@pytest.mark.parametrize("path", ["/generate", "/completions", "/v1/chat/completions"])
async def test_every_route_that_samples_asks_for_the_key(path):
    async with served(Counting()) as url, aiohttp.request("POST", url + path, json={}) as response:
        assert response.status == 401
