"""A format that an agent asks for reaches the prompt, and changes no earlier token."""

from functools import partial

import pytest
from pydantic import BaseModel

from tests.environments.own_agents import (
    QUESTION,
    SUMS,
    anthropic_client,
    last_prompt,
    openai_client,
    run_exactly,
    run_sdk,
)
from tests.environments.scripted import answer


class Sum(BaseModel):
    grand_total: int


TOTAL = '{"grand_total": 10}'


def by_chat(endpoint, messages, kind):
    options = {"response_format": kind} if kind else {}
    completion = openai_client(endpoint).chat.completions.parse(
        model="m", messages=messages, **options
    )
    return completion.choices[0].message.content


def by_responses(endpoint, messages, kind):
    options = {"text_format": kind} if kind else {}
    return openai_client(endpoint).responses.parse(model="m", input=messages, **options).output_text


def by_messages(endpoint, messages, kind):
    options = {"output_format": kind} if kind else {}
    parse = anthropic_client(endpoint).messages.parse
    return parse(model="m", max_tokens=99, messages=messages, **options).content[0].text


@pytest.mark.parametrize("ask", [by_chat, by_responses, by_messages])
async def test_a_format_is_asked_for_wherever_it_begins_to_apply(ask):
    def agent(endpoint):
        messages = [QUESTION]
        for kind in (None, Sum, Sum, None, Sum):
            messages += [{"role": "assistant", "content": ask(endpoint, messages, kind)}, QUESTION]

    result, engine = await run_exactly(agent, [answer(TOTAL)] * 5)
    asks = ["grand_total" in message["content"] for message in result.messages[::2]]
    assert asks == [False, True, False, False, True]
    assert last_prompt(engine).count("It must match this schema") == 2


async def test_a_rewritten_history_is_asked_again():
    def agent(endpoint):
        reply = {"role": "assistant", "content": by_chat(endpoint, [QUESTION], Sum)}
        create = openai_client(endpoint).chat.completions.create
        by_chat(endpoint, [QUESTION | {"content": "Else."}, reply, QUESTION], Sum)
        create(model="m", messages=[QUESTION, reply], response_format={"type": "json_object"})

    result, _ = await run_exactly(agent, [answer(TOTAL)] * 3, sequences=2)
    assert ["JSON" in m["content"] for m in result.conversations[1]] == [False, False, True, False]
    assert result.messages[-2]["role"] == "user"


async def test_the_agents_sdk_gets_its_output_type():
    replies = [*SUMS[:2], answer(f"<think>So.</think>{TOTAL}")]
    result, engine = await run_exactly(partial(run_sdk, output_type=Sum), replies)
    assert result.agent_output == Sum(grand_total=10)
    assert last_prompt(engine).count('grand_total": {') == 1
