"""A limit ends an agent at once, whatever its client does about the refusal."""

import asyncio
from contextlib import suppress

import anthropic
import openai
import pytest

from environments.endpoint import ChatRequest, Refused
from environments.episode import metered_model
from environments.episode.policy_time import PolicyClock
from environments.outcome import EpisodeLost
from environments.task import Task
from tests.environments.own_agents import (
    QUESTION,
    SUMS,
    anthropic_client,
    openai_client,
    run_episode,
    run_sdk,
)
from tests.environments.scripted import ScriptedEngine, answer

LITELLM_ABORTS_AT = "this model's maximum context length is"
TOO_LONG = {"role": "user", "content": "x" * 999}


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(metered_model, "GRACE_SECONDS", 0.5)


def ask(client, *messages):
    return client.chat.completions.create(model="m", messages=messages)


def yes(count=1, **options):
    return ScriptedEngine([answer("Yes.")] * count).server(**options)


@pytest.mark.parametrize("limit", ["turns", "window"])
@pytest.mark.parametrize("api", ["chat", "responses", "messages"])
async def test_a_refusal_is_in_words_that_clients_do_not_retry(api, limit, monkeypatch):
    monkeypatch.setattr(metered_model, "GRACE_SECONDS", 60)

    def agent(endpoint):
        ask(client := openai_client(endpoint), QUESTION)
        with pytest.raises((openai.BadRequestError, anthropic.BadRequestError)) as raised:
            if api == "messages":
                anthropic_client(endpoint).messages.create(
                    model="m", max_tokens=9, messages=[TOO_LONG]
                )
            elif api == "responses":
                client.responses.create(model="m", input=[TOO_LONG], stream=True)
            else:
                ask(client, TOO_LONG)
        return str(raised.value).lower(), raised.value.response.headers["x-should-retry"]

    result = await run_episode(agent, yes(context_length=200), 1 if limit == "turns" else 9)
    message, retries = result.agent_output
    assert (LITELLM_ABORTS_AT in message.replace("\\", ""), retries) == (True, "false")
    assert ("turn limit is 1" in message, result.truncated) == (limit == "turns", True)


async def test_the_agents_sdk_ends_at_the_turn_limit(monkeypatch):
    monkeypatch.setattr(metered_model, "GRACE_SECONDS", 60)
    result = await run_episode(run_sdk, ScriptedEngine(SUMS).server(), max_turns=2)
    assert (result.truncated, result.turns_used) == (True, 2)
    assert result.agent_error.startswith("BadRequestError")


def lingering(message, ended, attempts=1):
    async def agent(endpoint):
        client = openai_client(endpoint, openai.AsyncOpenAI)
        await ask(client, QUESTION)
        for _ in range(attempts):
            with suppress(openai.APIStatusError):
                await ask(client, message)
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.1)  # As a harness does, while its process is killed.
            ended.append(True)

    return agent


@pytest.mark.parametrize(("max_turns", "attempts"), [(1, 1), (9, 3)], ids=["turns", "refusals"])
async def test_an_agent_that_lingers_has_been_cancelled_before_its_reward(
    max_turns, attempts, monkeypatch
):
    monkeypatch.setattr(metered_model, "MAX_REFUSALS", 3)
    agent = lingering(TOO_LONG, ended := [], attempts)
    result = await run_episode(agent, yes(context_length=200), max_turns, seconds=30)
    assert (result.truncated, result.agent_error, ended) == (True, None, [True])
    assert result.seconds_used < 30


async def test_an_agent_that_lingers_after_an_engine_fault_is_cancelled():
    server = ScriptedEngine([answer("Yes."), ConnectionError("engine went away")]).server()
    with pytest.raises(EpisodeLost, match="engine went away"):
        async with asyncio.timeout(30):
            await run_episode(lingering(QUESTION, []), server, seconds=999)


def compacting(then):
    def agent(endpoint):
        ask(client := openai_client(endpoint), QUESTION)
        for _ in range(3):
            with pytest.raises(openai.BadRequestError):
                ask(client, TOO_LONG)
        ask(client, QUESTION | {"content": "Summary."})
        return then()

    return agent


async def test_an_agent_may_compact_at_a_full_window_and_go_on():
    result = await run_episode(
        compacting(lambda: asyncio.sleep(1.5)), yes(2, context_length=200), 2
    )
    assert (result.finished_naturally, len(result.conversations)) == (True, 2)


async def test_a_bug_after_a_compaction_is_still_lost():
    with pytest.raises(EpisodeLost, match="ZeroDivisionError"):
        await run_episode(compacting(lambda: 1 / 0), yes(2, context_length=200))


async def test_a_first_prompt_that_is_too_long_is_lost_with_its_reason():
    def agent(endpoint):
        with suppress(openai.BadRequestError):
            ask(openai_client(endpoint), TOO_LONG)

    with pytest.raises(EpisodeLost, match=r"without a reply.*maximum context length is 200"):
        await run_episode(agent, yes(context_length=200))


async def test_a_request_after_the_time_limit_is_refused():
    model = metered_model.MeteredModel(Task(None), yes(), PolicyClock(0))
    with pytest.raises(Refused, match=LITELLM_ABORTS_AT) as raised:
        await model.chat(ChatRequest(messages=[QUESTION]))
    assert (raised.value.status, raised.value.code) == (400, "time_limit_exceeded")


def test_a_history_that_cannot_be_rendered_cannot_be_counted():
    model = metered_model.MeteredModel(Task(None), yes(), PolicyClock(9))
    call = {"id": "1", "function": {"name": "add", "arguments": "{"}}
    with pytest.raises(Refused, match="not JSON"):
        model.count_tokens(ChatRequest(messages=[{"role": "assistant", "tool_calls": [call]}]))
