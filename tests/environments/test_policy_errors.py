"""An agent that the policy makes raise is scored. One that raises by itself is lost."""

import json
from functools import partial

import openai
import pytest
from pydantic import BaseModel

from environments.endpoint import ChatRequest, PolicyError
from environments.episode import agents
from environments.episode.policy_errors import Exchange, is_policys
from environments.outcome import EpisodeLost
from tests.environments.own_agents import (
    NUMBERS,
    QUESTION,
    SUMS,
    openai_client,
    run_episode,
    run_sdk,
)
from tests.environments.scripted import ScriptedEngine, answer, calling

TOOLS = [{"type": "function", "function": {"name": "add", "parameters": NUMBERS}}]
ADD = calling(("add", {"a": 1, "b": 2}))


class Sum(BaseModel):
    total: int


def by_hand(endpoint, add=lambda a, b: a + b, read=json.loads):
    """A loop that guards against nothing."""
    messages, create = [QUESTION], openai_client(endpoint).chat.completions.create
    for _ in range(2):
        reply = create(model="m", messages=messages, tools=TOOLS).choices[0].message
        if not reply.tool_calls:
            return read(reply.content)
        messages.append(reply)
        for call in reply.tool_calls:
            value = {"add": add}[call.function.name](**json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": str(value)})
    raise RuntimeError("Too many turns")


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize(
    ("agent", "replies", "error"),
    [
        (run_sdk, [calling(("subtract", {}))], "ModelBehaviorError"),
        (partial(run_sdk, stream=True), [answer("x" * 2001)], "ModelBehaviorError"),
        (partial(run_sdk, max_turns=2), SUMS, "MaxTurnsExceeded"),
        (partial(run_sdk, output_type=Sum), [answer('{"total": "x"}')], "ModelBehaviorError"),
        (by_hand, [calling(("subtract", {}))], "KeyError"),
        (by_hand, [calling(("add", {"a": 1}))], "TypeError"),
        (by_hand, [calling(("add", {"a": 1, "b": 2, "c": 3}))], "TypeError"),
        (by_hand, [calling(("add", {"a": 1, "b": [2]}))], "TypeError"),
        (by_hand, [ADD, ADD], "RuntimeError: Too many turns"),
        (by_hand, [answer("Ten.")], "JSONDecodeError"),
        (by_hand, [answer("")], "TypeError"),
        (partial(by_hand, read=Sum.model_validate_json), [answer('{"total": []}')], "Validation"),
        (partial(by_hand, add=raising(PolicyError("No."))), [ADD], "PolicyError: No."),
    ],
)
async def test_the_policys_mistake_is_scored(agent, replies, error, caplog):
    agents._warned.clear()
    engine = ScriptedEngine(replies)
    result = await run_episode(agent, engine.server())
    assert result.agent_error.startswith(error)
    assert (result.finished_naturally, result.agent_output) == (False, None)
    assert f"so it is scored: {error}" in caplog.text
    engine.assert_trained_as_sampled(result.managed_state["nodes"])


def sends_nothing(endpoint):
    try:
        by_hand(endpoint)
    except KeyError:
        openai_client(endpoint).chat.completions.create(model="m", messages=[])


def gives_up(endpoint):
    """It gets past the policy's mistake, and fails for another reason."""
    with pytest.raises(KeyError):
        by_hand(endpoint)
    with pytest.raises(openai.BadRequestError):
        openai_client(endpoint).chat.completions.create(model="m", messages=[QUESTION])
    raise RuntimeError("No way on")


@pytest.mark.parametrize(
    ("agent", "replies", "error"),
    [
        (partial(by_hand, add=raising(KeyError("max_turns"))), [ADD], "KeyError"),
        (partial(by_hand, read=lambda text: json.loads("{")), [answer("Ten.")], "JSONDecodeError"),
        (partial(by_hand, read=lambda text: Sum(total="x")), [answer("Ten.")], "ValidationError"),
        (partial(by_hand, add=raising(OSError("full"))), [calling(("add", {}))], "OSError"),
        (sends_nothing, [calling(("subtract", {}))], openai.BadRequestError.__name__),
        (gives_up, [calling(("subtract", {})), ValueError("bad request")], "RuntimeError"),
        (raising(PolicyError("Before any reply.")), [], "PolicyError"),
    ],
)
async def test_a_bug_or_a_fault_is_lost(agent, replies, error):
    with pytest.raises(EpisodeLost) as raised:
        await run_episode(agent, ScriptedEngine(replies).server())
    assert (raised.value.lost.stage, raised.value.lost.cause.split(":")[0]) == ("agent", error)


def in_format(**schema):
    return {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


def calls_with(arguments):
    return {"tool_calls": [{"function": {"name": "add", "arguments": arguments}}]}


@pytest.mark.parametrize(
    ("asked", "reply", "is_faulty"),
    [
        ({}, {"content": "Ten."}, False),
        ({}, {"malformed_calls": [{}]}, True),
        ({}, calls_with('{"a": '), True),
        ({}, calls_with('{"a": 1, "b": 2}'), False),
        ({"tool_choice": "required"}, {"content": "Ten."}, True),
        ({"response_format": {"type": "json_object"}}, {"content": "[]"}, True),
        ({"response_format": {"type": "text"}}, {"content": "Ten."}, False),
        (in_format(**NUMBERS), {"content": '<think>x</think>{"a": 1, "b": 2, "c": 3}'}, False),
        (in_format(**NUMBERS), {"content": "Ten."}, True),
        (in_format(items={"enum": [1]}), {"content": "[1, 2]"}, True),
        (in_format(type=[], properties={}, required=3), {"content": "{}"}, False),
    ],
)
def test_an_unknown_error_is_the_policys_only_after_a_faulty_reply(asked, reply, is_faulty):
    request = ChatRequest(messages=[QUESTION], tools=TOOLS, **asked)
    assert is_policys(IndexError(), Exchange(request, reply, is_cut=False)) == is_faulty
    assert is_policys(IndexError(), Exchange(request, reply, is_cut=True))


def test_wrapped_errors_are_judged_by_their_causes():
    wrapped = RuntimeError("The run failed")
    wrapped.__cause__ = PolicyError()
    assert is_policys(ExceptionGroup("", [wrapped, PolicyError()]), None)
    assert not is_policys(ExceptionGroup("", [wrapped, KeyError()]), None)
