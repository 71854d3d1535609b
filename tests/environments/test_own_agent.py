"""Agents that know only the official OpenAI client, against the real endpoint."""

import asyncio
import json
from types import SimpleNamespace

import httpx
import openai
import pytest

from environments.endpoint import MAX_REQUEST_BYTES, EndpointServer
from environments.episode.agents import run_own_agent
from environments.episode.workspace import ResultBudget
from environments.outcome import EpisodeLost, Scored, scored_data_group
from environments.task import Task
from sandboxes.interface import SandboxSpec
from tests.environments.scripted import QWEN, ScriptedEngine, answer, calling
from train.config import AlgorithmConfig
from train.samples import read_samples

TOOLS = [{"type": "function", "function": {"name": "add", "parameters": {"type": "object"}}}]
ADD = calling(("add", {"a": 1, "b": 2}), ("add", {"a": 3, "b": 4}))
QUESTION = {"role": "user", "content": "What is the sum?"}


@pytest.fixture
async def run_episode():
    endpoints = EndpointServer()
    await endpoints.start()

    async def run_episode(agent, engine, max_turns=9, timeout=60, **server_options):
        def run_agent(item, endpoint, ctx):
            asynchronous = asyncio.iscoroutinefunction(agent)
            client = openai.AsyncOpenAI if asynchronous else openai.OpenAI
            return agent(client(base_url=endpoint.base_url, api_key=endpoint.api_key))

        env = SimpleNamespace(
            run_agent=run_agent, config=SimpleNamespace(terminal_lifetime=timeout)
        )
        task = Task(None, [], [], SandboxSpec(), max_turns, 500, 0.7, None, ResultBudget())
        return await run_own_agent(env, task, engine.server(**server_options), "own", endpoints)

    yield run_episode
    await endpoints.close()


def ask(client, messages, **options):
    return client.chat.completions.create(model="any", messages=messages, **options)


def sums(message):
    return [
        {
            "role": "tool",
            "tool_call_id": call.id,
            "content": str(sum(json.loads(call.function.arguments).values())),
        }
        for call in message.tool_calls
    ]


def nodes(result):
    return result.managed_state["nodes"]


@pytest.mark.parametrize("stream", [False, True])
async def test_a_tool_conversation_is_one_exact_sequence(run_episode, stream):
    engine = ScriptedEngine([f"<think>hm</think>\n{ADD}", answer("3 and 7")])
    seen = []

    def complete(client, messages):
        options = {"tools": TOOLS, "temperature": 0, "top_p": 0.5}
        if not stream:
            return ask(client, messages, **options)
        options["stream_options"] = {"include_usage": True}
        with client.chat.completions.stream(model="any", messages=messages, **options) as events:
            return events.get_final_completion()

    def agent(client):
        seen.append(complete(client, [QUESTION]))
        message = seen[0].choices[0].message
        seen.append(complete(client, [QUESTION, message, *sums(message)]))

    result = await run_episode(agent, engine)
    assert [reply.choices[0].finish_reason for reply in seen] == ["tool_calls", "stop"]
    assert seen[1].choices[0].message.content == "3 and 7"
    for reply, call in zip(seen, engine.calls, strict=True):
        assert reply.usage.prompt_tokens == len(call.prompt)
        assert reply.usage.completion_tokens == len(call.ids)
        assert (call.temperature, hasattr(call, "top_p")) == (0.7, False)
    assert len(nodes(result)) == 1
    engine.assert_trained_as_sampled(nodes(result))
    assert [m["content"] for m in result.messages[2:]] == ["3", "7", "3 and 7"]
    assert (result.turns_used, result.finished_naturally) == (2, True)
    assert result.reasoning_per_turn == ["hm", None]


async def test_echoing_a_reply_in_another_spelling_is_no_rewrite(run_episode):
    engine = ScriptedEngine([ADD, answer("ok")])

    def agent(client):
        message = ask(client, [QUESTION], tools=TOOLS).choices[0].message
        calls = [call.model_dump() for call in message.tool_calls]
        for call in calls:
            arguments = json.loads(call["function"]["arguments"])
            call["function"]["arguments"] = json.dumps(arguments, indent=2)
        question = {"role": "user", "content": [{"type": "text", "text": QUESTION["content"]}]}
        echoed = {"role": "assistant", "content": "", "tool_calls": calls}
        ask(client, [question, echoed, *sums(message)], tools=TOOLS)

    assert len(nodes(await run_episode(agent, engine))) == 1


async def test_a_rewritten_history_is_several_sequences_that_count_once(run_episode):
    engine = ScriptedEngine([answer(text) for text in ("one", "two", "three", "four", "five")])
    more = {"role": "user", "content": "Go on."}

    def agent(client):
        one = ask(client, [QUESTION]).choices[0].message
        ask(client, [QUESTION, one, more])
        ask(client, [QUESTION, one, more])  # A retry.
        summary = [{"role": "user", "content": "So far: one, two."}]
        four = ask(client, summary).choices[0].message
        ask(client, [*summary, four, more])

    result = await run_episode(agent, engine)
    engine.assert_trained_as_sampled(nodes(result))
    assert [len(node.metadata["policy_versions"]) for node in nodes(result)] == [2, 1, 2]

    plain = await run_episode(
        lambda client: ask(client, [QUESTION]), ScriptedEngine([answer("no")])
    )
    episodes = [Scored.of(result, 1.0, 0.7), *[Scored.of(plain, 0.0, 0.7)] * 3]
    group = scored_data_group(episodes, "group-0", 0.7)
    assert group["scores"] == [1, 1, 1, 0, 0, 0]
    assert [messages[-1]["content"] for messages in group["messages"][:3]] == [
        "two",
        "three",
        "five",
    ]
    advantages = [sample.advantages[0] for sample in read_samples(group, AlgorithmConfig())]
    assert advantages == pytest.approx([1.5] * 3 + [-0.5] * 3, abs=1e-5)


async def test_parallel_requests_and_several_choices_lose_no_token(run_episode):
    engine = ScriptedEngine([answer(f"reply {index}") for index in range(6)])

    async def agent(client):
        first = await ask(client, [QUESTION], n=3)
        assert [choice.message.content for choice in first.choices] == [
            f"reply {index}" for index in range(3)
        ]
        history = [QUESTION, first.choices[1].message]
        await asyncio.gather(
            *(ask(client, [*history, {"role": "user", "content": text}]) for text in "abc")
        )

    result = await run_episode(agent, engine)
    assert len(nodes(result)) == 5
    engine.assert_trained_as_sampled(nodes(result))


@pytest.mark.parametrize("lead", [3, 28, 70])
async def test_a_stop_string_ends_the_text_before_it_and_the_ids_after_it(run_episode, lead):
    engine = ScriptedEngine([answer("x" * lead + "Observation: " + "y" * 200), answer("end")])

    def agent(client):
        choice = ask(client, [QUESTION], stop=["never", "Observation:"]).choices[0]
        assert (choice.message.content, choice.finish_reason) == ("x" * lead, "stop")
        ask(client, [QUESTION, choice.message, {"role": "user", "content": "42"}])

    (node,) = nodes(await run_episode(agent, engine))
    trained = QWEN.tokenizer().decode([token for token in node.masked_tokens if token != -100])
    assert trained == "x" * lead + "Observation:end<|im_end|>"
    assert "Observation:<|im_end|>\n<|im_start|>user\n42" in node.full_text
    assert sum(len(call.ids) for call in engine.calls) < lead + 60


async def test_a_wrong_or_expired_key_is_refused(run_episode):
    clients = []

    def agent(client):
        clients.append(client)
        with pytest.raises(openai.AuthenticationError):
            ask(client.with_options(api_key="episode-guess"), [QUESTION])
        assert [model.id for model in client.models.list()] == ["policy"]
        ask(client, [QUESTION])

    engine = ScriptedEngine([answer("once"), answer("twice")])
    await run_episode(agent, engine)
    with pytest.raises(openai.AuthenticationError, match="episode has ended"):
        await asyncio.to_thread(ask, clients[0], [QUESTION])
    assert len(engine.calls) == 1


async def test_a_bad_request_is_explained_and_costs_nothing(run_episode):
    def agent(client):
        image = {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x"}}]}
        for messages in ([], [{"role": "king", "content": "hi"}], [image]):
            with pytest.raises(openai.BadRequestError, match="messages"):
                ask(client, messages)
        with pytest.raises(openai.BadRequestError, match="tools"):
            ask(client, [QUESTION], tools=[{"type": "function"}])
        url = f"{client.base_url}chat/completions"
        headers = {"Authorization": f"Bearer {client.api_key}"}
        assert httpx.post(url, content=b"{", headers=headers).status_code == 400
        huge = b" " * (MAX_REQUEST_BYTES + 1)
        assert httpx.post(url, content=huge, headers=headers).status_code == 413
        ask(client, [QUESTION])

    result = await run_episode(agent, ScriptedEngine([answer("fine")]), max_turns=1)
    assert result.finished_naturally


@pytest.mark.parametrize("limit", [{"max_turns": 2}, {"context_length": 90}])
async def test_an_agent_that_dies_of_a_limit_is_scored_as_truncated(run_episode, limit):
    engine = ScriptedEngine([answer("and so on")] * 9)

    def agent(client):
        messages = [QUESTION]
        while True:
            messages += [ask(client, messages).choices[0].message, QUESTION]

    result = await run_episode(agent, engine, **limit)
    assert (result.truncated, result.finished_naturally) == (True, False)
    engine.assert_trained_as_sampled(nodes(result))


async def test_a_swallowed_engine_fault_still_loses_the_episode(run_episode):
    def agent(client):
        ask(client, [QUESTION])
        with pytest.raises(openai.InternalServerError):
            ask(client, [QUESTION])

    with pytest.raises(EpisodeLost, match="engine went away"):
        await run_episode(agent, ScriptedEngine([answer("a"), ConnectionError("engine went away")]))


async def test_an_agent_that_raises_hangs_or_never_asks_loses_the_episode(run_episode):
    async def hangs(client):
        await asyncio.sleep(60)

    for agent, cause in [
        (lambda client: 1 / 0, "ZeroDivisionError"),
        (hangs, "did not end within 2 s"),
        (lambda client: None, "without a reply"),
    ]:
        with pytest.raises(EpisodeLost, match=cause) as raised:
            await run_episode(agent, ScriptedEngine([]), timeout=2)
        assert raised.value.lost.stage == "agent"
