"""The HTTP clients against a scripted server."""

import asyncio
import subprocess
import sys
import time
from email.utils import formatdate

import pytest

from environments.models import transport
from environments.models.managed_server import ContextFull
from environments.models.openai_chat import OpenAIChat
from environments.models.remote_tokens import RemoteTokens
from environments.outcome import EpisodeLost
from tests.model_server import ModelServer, Response, error, logprob_of

KEY = "sk-test-77d1/e0c2a9b3"
HELLO = [{"role": "user", "content": "Hello"}]


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(transport, "FIRST_BACKOFF", 0.001)
    with ModelServer(lambda request: "Hi") as server:
        yield server


def answering(server, *replies):
    queue = list(replies)
    server.policy = lambda request: queue.pop(0)


async def ask(server, **options):
    reply = await OpenAIChat(server.url, KEY, "m", **options).chat_completion(messages=HELLO)
    return reply.choices[0].message


async def generate(server, **request):
    client = RemoteTokens("sglang", server.url, KEY, "m", retries=1)
    return await client.tokens_and_logprobs_completion(input_ids=[1, 2], **request)


async def test_a_request_holds_what_the_server_should_see(server):
    client = OpenAIChat(server.url + "/", KEY + "\n", "m")
    reply = await client.chat_completion(
        messages=HELLO, n=3, split="eval", stop=None, tools=[], extra_body={"top_k": 2}
    )
    assert [(c.index, c.message.content) for c in reply.choices] == [(i, "Hi") for i in range(3)]
    assert server.requests[0].body == {"model": "m", "messages": HELLO, "n": 3, "top_k": 2}
    assert server.requests[0].headers["Authorization"] == f"Bearer {KEY}"
    assert (await client.completion(prompt="Hello", model="judge")).choices[0].text == "Hi"
    assert server.requests[-1].body == {"model": "judge", "prompt": "Hello"}


@pytest.mark.parametrize(("stop", "sent"), [([2, "end"], ["end"]), ([2], None)])
async def test_token_ids_among_the_stops_are_left_out_aloud(server, caplog, stop, sent):
    await OpenAIChat(server.url, KEY, "m").chat_completion(messages=HELLO, stop=stop)
    assert server.requests[0].body.get("stop") == sent
    assert "token ids there are left out" in caplog.text


async def test_passing_faults_are_retried(server):
    answering(
        server,
        error(503),
        Response(None),
        Response(200, "<html>"),
        Response(200, {"error": {"message": "The provider failed", "code": 502}}),
        Response(200, {"choices": []}),
        Response(200, {"choices": [{"message": {"content": "H"}, "finish_reason": "error"}]}),
        "Hi",
    )
    assert (await ask(server)).content == "Hi"


@pytest.mark.parametrize("form", ["seconds", "date"])
async def test_retry_after_is_honoured(server, form):
    earliest = int(time.time()) + 2 if form == "date" else time.time() + 1
    header = formatdate(earliest, usegmt=True) if form == "date" else "1"
    answering(server, error(429, Retry_After=header), "Hi")
    await ask(server)
    assert server.requests[1].time >= earliest - 0.05


@pytest.mark.parametrize(
    ("reply", "tries", "cause"),
    [
        (error(401, f"Incorrect key {KEY}"), 1, "answered 401: Incorrect key [key]"),
        (Response(502, "x" * 480 + KEY), 3, "(after 3 tries)"),
        (Response(400, '{"detail": "' + KEY.replace("/", r"\/") + '"}'), 1, "[key]"),
        (error(429, Retry_After="86400"), 1, "longer than the timeout"),
        (error(429, "Too many tokens for this context window"), 3, "answered 429"),
    ],
)
async def test_a_final_failure_loses_the_episode_and_hides_the_key(
    server, caplog, reply, tries, cause
):
    server.policy = lambda request: reply
    with pytest.raises(EpisodeLost) as raised:
        await ask(server, retries=2)
    assert (raised.value.lost.stage, len(server.requests)) == ("engine", tries)
    assert cause in raised.value.lost.cause
    client = OpenAIChat(server.url, KEY, "m")
    assert (
        KEY[:6] not in f"{raised.value!r} {raised.value.__context__} {caplog.text} {vars(client)}"
    )


async def test_an_echoed_key_does_not_reach_the_conversation(server):
    server.policy = lambda request: request.headers["Authorization"]
    assert (await ask(server)).content == "Bearer [key]"


async def test_a_silent_server_times_out(server):
    server.policy = lambda request: asyncio.sleep(600)
    with pytest.raises(EpisodeLost, match=r"did not answer in 0\.1 s"):
        await ask(server, timeout=0.1, retries=0)


@pytest.mark.parametrize(
    "fault",
    [
        {"message": "Too long.", "code": "context_length_exceeded"},
        {"message": "This model's maximum context length is 8192 tokens."},
        {"message": "prompt is too long: 210000 tokens > 200000 maximum"},
    ],
)
async def test_a_full_context_is_no_loss(server, fault):
    answering(server, Response(400, {"error": fault}))
    with pytest.raises(ContextFull):
        await ask(server)


async def test_loosely_written_calls_are_put_in_shape(server):
    call = {"function": {"name": "terminal", "arguments": {"command": "ls"}}}
    answering(server, {"role": "assistant", "tool_calls": [call], "reasoning": "Look."})
    message = await ask(server)
    assert (message.content, message.reasoning) == (None, "Look.")
    assert message.tool_calls[0].id
    assert message.tool_calls[0].function.arguments == '{"command": "ls"}'


async def test_one_limit_holds_across_threads_and_loops(server):
    inside, seen = [], []

    async def policy(request):
        inside.append(request)
        seen.append(len(inside))
        while len(seen) < 2:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.05)
        inside.pop()
        return "Hi"

    server.policy, client = policy, OpenAIChat(server.url, "", "m", max_requests=2)
    await asyncio.gather(
        *(asyncio.to_thread(asyncio.run, client.chat_completion(messages=HELLO)) for _ in range(6))
    )
    assert (len(seen), max(seen)) == (6, 2)


@pytest.mark.parametrize(
    ("sampled", "kept", "ending"),
    [
        ([5, 6, 7, 8], [5, 6, 7], "length"),
        ([5, 6, 9], [5, 6, 9], "stop"),
        ([5, 9, 7], [5, 9], "stop"),
        ([5], [5], "stop"),
    ],
)
async def test_endings_are_worked_out_when_the_server_always_says_stop(
    server, sampled, kept, ending
):
    answering(server, sampled)
    _, (ids,), (logprobs,), (finish,) = await generate(server, max_tokens=3, stop_token_ids=[9])
    assert (ids, logprobs, finish["type"]) == (kept, list(map(logprob_of, kept)), ending)


async def test_a_reply_is_shortened_to_the_room_that_is_left(server):
    too_many = error(400, "Requested token count exceeds the maximum context length of 6 tokens")
    answering(server, too_many, [5] * 9)
    _, (ids,), _, (finish,) = await generate(server, max_tokens=9)
    assert (ids, finish["type"]) == ([5] * 3, "length")


@pytest.mark.parametrize(
    "details",
    [
        {"finish_reason": {"type": "abort"}, "output_token_logprobs": [[-1.0, 5, None]]},
        {"finish_reason": {"type": "stop"}, "output_token_logprobs": [[None, 5, None]]},
        {"finish_reason": {"type": "stop"}},
    ],
)
async def test_an_aborted_or_inexact_reply_is_never_used(server, details):
    server.policy = lambda request: Response(200, {"meta_info": details})
    with pytest.raises(EpisodeLost, match="cannot be used"):
        await generate(server, max_tokens=3)


def test_the_clients_do_not_import_atroposs_base():
    modules = "environments.models.manager, environments.models.remote_tokens"
    modules += ", environments.atropos.run_api"
    check = f"import sys, {modules}; sys.exit('atroposlib.envs.base' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
