"""`engine=openai` against stand-ins that refuse requests in the words of real services."""

import pytest
from atroposlib.envs.server_handling.server_baseline import ReasoningConfig

from environments.agent_loop import HermesAgentLoop
from environments.models.dialect import Dialect
from environments.models.managed_server import ContextFull
from environments.models.openai_chat import OpenAIChat
from environments.outcome import EpisodeLost
from tests.model_server import ModelServer, Response, calls, error

HELLO = [{"role": "user", "content": "Hello"}]
TOOLS = [{"type": "function", "function": {"name": "look"}}]
WINDOW = 40_960


@pytest.fixture(scope="module")
def running():
    with ModelServer(None) as server:
        yield server


@pytest.fixture
def server(running):
    running.requests.clear()
    return running


def client(server, **reasoning):
    return OpenAIChat(server.url, "", "m", retries=0, reasoning=ReasoningConfig(**reasoning))


async def two_turns(server, first, refuse=lambda request: None):
    """The loop knows no tool, so it answers each call with an error and needs no sandbox."""
    server.policy = lambda request: refuse(request) or ("Done." if request.turn else first)
    result = await HermesAgentLoop(client(server), TOOLS, ()).run(list(HELLO))
    assert result.finished_naturally
    return result, server.requests[-1].messages[1]


SIGNATURE = {"google": {"thought_signature": "c2ln"}}


@pytest.mark.parametrize(
    ("in_message", "in_call"),
    [
        ({"reasoning_details": [{"type": "reasoning.encrypted", "data": "c2ln", "id": None}]}, {}),
        ({"extra_content": SIGNATURE}, {"extra_content": SIGNATURE}),
        ({"thinking_blocks": [{"type": "thinking", "thinking": "Hm.", "signature": "c2ln"}]}, {}),
        ({"reasoning_items": [{"id": "rs_1", "encrypted_content": "c2ln"}]}, {}),
        ({}, {"provider_specific_fields": {"thought_signature": "c2ln"}}),
        ({"reasoning_content": "Hm."}, {}),
    ],
)
async def test_signed_reasoning_goes_back_unchanged(server, in_message, in_call):
    first = calls(("look", {}), ("look", {"at": 1}), content="I look.") | in_message
    first["tool_calls"][0] |= in_call
    _, echoed = await two_turns(server, first)
    assert echoed == first


@pytest.mark.parametrize("refused", [["reasoning_content"], ["reasoning_content", "reasoning"]])
async def test_a_thought_goes_back_under_the_name_that_the_server_takes(server, refused, caplog):
    def refuse(request):
        for name in [name for name in refused if name in request.messages[-2:][0]]:
            return error(400, f"property 'messages.1.assistant.{name}' is unsupported")

    result, echoed = await two_turns(server, calls(("look", {})) | {"reasoning": "Hm."}, refuse)
    assert result.messages[1]["reasoning_content"] == "Hm."
    is_dropped = "reasoning" in refused
    assert ("reasoning" not in echoed, "refuses thoughts" in caplog.text) == (is_dropped,) * 2


@pytest.mark.parametrize(
    ("name", "arguments", "sent"),
    [
        ("look", '{"at": ', ("look", "{}")),
        ("look", "[1]", ("look", "{}")),
        ("look", '{"a":' * 2000 + "1" + "}" * 2000, ("look", "{}")),
        ("look", r'{"at": "\ud800"}', ("look", '{"at": "\ufffd"}')),
        ("look here", "{}", ("malformed_tool_call", "{}")),
    ],
    ids=["cut", "list", "deep", "surrogate", "name"],
)
async def test_a_bad_call_is_recorded_but_not_sent_back(server, name, arguments, sent):
    first = calls(("look", {}), content="\ud800")
    first["tool_calls"][0]["function"] = function = {"name": name, "arguments": arguments}
    result, echoed = await two_turns(server, first)
    assert result.messages[1]["tool_calls"][0]["function"] == function
    assert tuple(echoed["tool_calls"][0]["function"].values()) == sent
    assert echoed["content"] == "\ufffd"


SGLANG = (
    "Requested token count exceeds the model's maximum context length of {window} tokens. You "
    "requested a total of {total} tokens: {prompt} tokens from the input messages and {limit} "
    "tokens for the completion."
)
MAXIMUM = "This model's maximum context length is {window} tokens"
TOGETHER = {
    "sglang": SGLANG,
    "openai": MAXIMUM + ". However, you requested {total} tokens ({prompt} in the messages, "
    "{limit} in the completion).",
    "openrouter": "This endpoint's maximum context length is {window} tokens. However, you "
    "requested about {total} tokens (20 of text input, 30 of tool input, {limit} in the output).",
    "vllm": "'max_tokens' is too large: {limit}. " + MAXIMUM + " and your request has {prompt} "
    "input tokens",
    "vllm, with a lower bound": MAXIMUM + ". However, you requested {limit} output tokens and your "
    "prompt contains at least {bound} input tokens, for a total of at least 40961 tokens.",
    "anthropic": "input length and `max_tokens` exceed context limit: "
    "{prompt} + {limit} > {window}",
    "tgi": "`inputs` tokens + `max_new_tokens` must be <= {window}. Given: {prompt} `inputs` "
    "tokens and {limit} `max_new_tokens`",
}


def windowed(wording, prompt):
    def policy(request):
        limit = request.body.get("max_tokens") or request.body["max_completion_tokens"]
        if limit > WINDOW:
            most = f"This model supports at most {WINDOW} completion tokens."
            return error(400, f"max_completion_tokens is too large: {limit}.{most}")
        if prompt + limit >= WINDOW:
            sizes = {"prompt": prompt, "limit": limit, "bound": WINDOW - limit + 1}
            return error(400, wording.format(window=WINDOW, total=prompt + limit, **sizes))
        choice = {"message": {"role": "assistant", "content": str(limit)}, "finish_reason": "stop"}
        return Response(200, {"choices": [choice], "usage": {"prompt_tokens": prompt}})

    return policy


@pytest.mark.parametrize("limit", [{"max_tokens": 32_768}, {"max_completion_tokens": 99_000}])
@pytest.mark.parametrize("service", TOGETHER)
async def test_the_reply_limit_is_fitted_to_the_window(server, service, limit):
    server.policy = windowed(TOGETHER[service], 9000)
    reply = await client(server).chat_completion(messages=HELLO, n=2, **limit)
    assert [choice.message.content for choice in reply.choices] == [str(WINDOW - 9001)] * 2

    server.policy = windowed(TOGETHER[service], WINDOW)
    with pytest.raises(ContextFull):
        await client(server).chat_completion(messages=HELLO, **limit)


async def test_a_refusal_without_numbers_halves_the_limit(server):
    server.policy = windowed("Please reduce the length of the messages or completion.", 30_000)
    reply = await client(server).completion(prompt="Hello", max_tokens=32_768)
    assert reply.choices[0].message["content"] == "8192"


@pytest.mark.parametrize(
    "wording",
    [
        "max_tokens is too large: 9000. This model supports at most 4096 completion tokens",
        "max_tokens: 9000 > 4096, which is the maximum allowed number of output tokens",
        "`max_tokens` must be less than or equal to `4096`",
        "Invalid max_tokens value, the valid range of max_tokens is [1, 4096]",
    ],
)
async def test_a_limit_above_the_models_longest_reply_is_lowered(server, wording, caplog):
    server.policy = lambda r: error(400, wording) if r.body["max_tokens"] > 4096 else "Hi"
    await client(server).chat_completion(messages=HELLO, max_tokens=9000)
    assert [request.body["max_tokens"] for request in server.requests] == [9000, 4096]
    assert "at most 4096 tokens" in caplog.text


GEMINI = "The input token count (1200000) exceeds the maximum number of tokens allowed (1048576)."


@pytest.mark.parametrize(
    "refusal",
    [
        Response(400, [{"error": {"code": 400, "message": GEMINI}}]),
        Response(200, {"error": {"message": "prompt is too long: 9 tokens > 8 maximum"}}),
        Response(400, {"error": {"message": "Provider error", "metadata": {"raw": GEMINI}}}),
        error(413, "Request Entity Too Large"),
        error(500, "the request exceeds the available context size"),
        error(400, "The input (9 tokens) is longer than the model's context length (8 tokens)."),
        error(400, "Input tokens exceed the configured limit of 272000 tokens."),
        error(400, "Your prompt is over the model's maximum context limit"),
        error(400, "Current length is 9000 while limit is 8192"),
        error(400, "The maximum input length is 8192 tokens"),
        error(400, "Input too long: 9000 input tokens, limit is 8192"),
        error(400, "This model's maximum prompt length is 8 but the request contains 9 tokens."),
        error(400, "Invalid 'messages[3].content': string too long. Expected a string with max"),
        error(400, "Too many input tokens. Max input tokens: 8192"),
        error(400, "Prompt has too many tokens"),
        error(400, "Malformed input request: expected maxLength: 50000, actual: 60000"),
        error(400, "Request payload size exceeds the limit"),
    ],
)
async def test_each_wording_of_a_long_prompt_is_a_full_context(server, refusal):
    server.policy = lambda request: refusal
    with pytest.raises(ContextFull):
        await client(server).chat_completion(messages=HELLO, max_tokens=100)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    "refusal",
    [
        error(413, "Request too large: too many tokens per minute (TPM)"),
        error(400, "Invalid 'user': string too long. Expected a string with maximum length 64"),
        error(500, "AttributeError: no attribute 'context_length'"),
        error(400, "Unsupported value: 'reasoning_effort' does not support 'low' with this model"),
    ],
)
async def test_other_refusals_lose_the_episode(server, refusal):
    server.policy = lambda request: refusal
    with pytest.raises(EpisodeLost, match="answered"):
        await client(server, effort="low").chat_completion(messages=HELLO, max_tokens=100)
    assert len(server.requests) == 1


async def test_a_gateway_to_openai_is_learnt_from_its_refusals(server, caplog):
    refusals = {
        "reasoning": "Unknown parameter: 'reasoning'.",
        "max_tokens": "Unsupported parameter: 'max_tokens' is not supported with this model. Use "
        "'max_completion_tokens' instead.",
        "temperature": "Unsupported value: 'temperature' does not support 0.7 with this model.",
    }
    server.policy = lambda r: next((error(400, refusals[n]) for n in r.body if n in refusals), "Hi")
    chat = client(server, effort="low")
    for _ in range(2):
        await chat.chat_completion(messages=HELLO, max_tokens=9, temperature=0.7)
    taken = {"model": "m", "messages": HELLO, "reasoning_effort": "low", "max_completion_tokens": 9}
    assert [request.body for request in server.requests[3:]] == [taken] * 2
    assert caplog.text.count("gets no temperature") == caplog.text.count("refuses `reasoning`") == 1


@pytest.mark.parametrize(
    "wording",
    [
        "litellm.UnsupportedParamsError: O-series models don't support temperature=0.7.",
        "`temperature` may only be set to 1 when thinking is enabled.",
    ],
)
async def test_a_model_with_a_fixed_temperature_gets_none(server, wording):
    server.policy = lambda request: error(400, wording) if "temperature" in request.body else "Hi"
    await client(server).chat_completion(messages=HELLO, temperature=0.7)
    assert len(server.requests) == 2


async def test_a_server_that_takes_no_reasoning_field_is_an_error(server):
    def policy(request):
        unknown = ", ".join(name for name in request.body if name.startswith("reasoning"))
        return unknown and error(400, f"Unrecognized request arguments supplied: {unknown}")

    server.policy = policy
    with pytest.raises(EpisodeLost, match="supplied: reasoning_effort"):
        await client(server, effort="low").chat_completion(messages=HELLO)


OPENAI, AZURE = "https://api.openai.com/v1", "https://mine.openai.azure.com/openai/v1"
GOOGLE, ROUTER = "https://generativelanguage.googleapis.com/v1beta", "https://openrouter.ai/api/v1"
ASKED = {"max_tokens": 9, "temperature": 0.7}
LOW, BUDGET = {"effort": "low"}, {"max_tokens": 64}
THINKING = {"google": {"thinking_config": {"thinking_budget": 64}}}


@pytest.mark.parametrize(
    ("address", "reasoning", "sent"),
    [
        (OPENAI, {}, {"max_completion_tokens": 9, "temperature": 0.7}),
        (AZURE, LOW, {"max_completion_tokens": 9, "reasoning_effort": "low"}),
        (OPENAI, BUDGET, {"max_completion_tokens": 9, "reasoning_effort": "medium"}),
        (GOOGLE, LOW, ASKED | {"reasoning_effort": "low"}),
        (GOOGLE, BUDGET, ASKED | {"extra_body": THINKING}),
        (ROUTER, LOW, ASKED | {"reasoning": {"enabled": True, **LOW}}),
        (ROUTER, BUDGET, ASKED | {"reasoning": {"enabled": True, **BUDGET}}),
        (
            "http://gpu/v1",
            LOW,
            ASKED | {"reasoning": {"enabled": True, **LOW}, "reasoning_effort": "low"},
        ),
        ("http://gpu/v1", {}, ASKED),
    ],
)
def test_a_known_server_is_asked_in_its_own_fields(address, reasoning, sent):
    assert Dialect(address, ReasoningConfig(**reasoning)).worded(ASKED, True) == sent


def test_a_requests_own_reasoning_field_replaces_the_configs():
    dialect, own = Dialect("http://gpu/v1", ReasoningConfig(**LOW)), {"reasoning_effort": "high"}
    assert (dialect.worded(own, True), dialect.worded(ASKED, False)) == (own, ASKED)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ([{"error": {"message": "No signature."}}], "400: No signature."),
        ({"error": {"message": "Failed", "metadata": {"raw": "Why."}}}, "400: Failed: Why."),
    ],
)
async def test_a_wrapped_error_is_given_in_the_providers_words(server, body, cause):
    server.policy = lambda request: Response(400, body)
    with pytest.raises(EpisodeLost, match=cause):
        await client(server).chat_completion(messages=HELLO)
