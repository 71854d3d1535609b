"""What a reward learns of an environment's own agent."""

import threading

import pytest

from environments.episode import agent_output
from environments.models.openai_chat import OpenAIChat
from tests.environments.own_agents import QUESTION, openai_client, run_episode
from tests.environments.scripted import ScriptedEngine, answer, calling
from tests.model_server import ModelServer


def ask(endpoint, *messages, **options):
    create = openai_client(endpoint).chat.completions.create
    return create(model="any", messages=messages, **options).choices[0].message


def returning(value):
    def agent(endpoint):
        ask(endpoint, QUESTION)
        return value

    return run_episode(agent, ScriptedEngine([answer("Yes.")]).server())


class NeedsTwo(Exception):
    def __init__(self, first, second):
        super().__init__(first)


async def test_what_the_agent_returns_is_its_output():
    assert (await returning({"answer": [1, 2]})).agent_output == {"answer": [1, 2]}


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"lock": threading.Lock()}, "does not pickle, at output['lock']"),
        (NeedsTwo(1, 2), "cannot be unpickled: TypeError"),
        (bytes(agent_output.MAX_OUTPUT_BYTES), "is over 16 MiB"),
    ],
    ids=["lock", "unloadable", "huge"],
)
async def test_an_output_that_cannot_travel_is_dropped_with_one_warning(value, cause, caplog):
    agent_output._warned.clear()
    assert [(await returning(value)).agent_output for _ in range(2)] == [None, None]
    assert caplog.text.count(cause) == 1


@pytest.mark.parametrize("has_tokens", [True, False])
async def test_every_conversation_is_kept_oldest_first(has_tokens):
    words = ["one", "two", "three", "four", "five"]
    more, summary = ({"role": "user", "content": text} for text in ("More.", "Summary."))

    def agent(endpoint):
        one = ask(endpoint, QUESTION)
        two = ask(endpoint, summary)
        ask(endpoint, summary, two, more, n=2)
        ask(endpoint, QUESTION, one, more)

    if has_tokens:
        result = await run_episode(agent, ScriptedEngine(list(map(answer, words))).server())
    else:
        with ModelServer(lambda request: {"role": "assistant", "content": words.pop(0)}) as server:
            result = await run_episode(agent, OpenAIChat(server.url, "", "m", n_is_ignored=True))
    assert [[m["content"] for m in messages] for messages in result.conversations] == [
        [QUESTION["content"], "one", "More.", "five"],
        ["Summary.", "two", "More.", "three"],
        ["Summary.", "two", "More.", "four"],
    ]
    assert result.messages is result.conversations[0]


async def test_a_reply_without_words_still_has_content_for_a_reward_to_read():
    def agent(endpoint):
        ask(endpoint, QUESTION, tools=[{"type": "function", "function": {"name": "add"}}])

    result = await run_episode(agent, ScriptedEngine([calling(("add", {}))]).server())
    assert result.messages[-1]["content"] == ""
