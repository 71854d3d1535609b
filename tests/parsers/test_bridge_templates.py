"""Every template is either bridged as it would render, or refused with the reason."""

import json
import re
from contextlib import suppress

import pytest
from tokenizers import AddedToken, normalizers

from parsers.bridge import TemplateError, TokenBridge
from tests.parsers.families import TEMPLATES, build_tokenizer, read_template
from tests.parsers.test_bridge import SYSTEM, TOOLS, assistant, calling, results, user

CONTROL = r"<[|｜][\w▁]+[|｜]?>|<\w+\|>|\[/?[A-Z_]{4,}\]|<(?:start|end)_of_\w+>|</assistant>"
NEEDS_CONTENT_PARTS = r"(idefics\d|llava_next|smolvlm)(_training)?"
HAS_NO_TOOLS = (
    r"(cohere2?|gemma3?|llama3|llama3_1_v2|mistral(_v\d)?|olmo3_think.*|phi.*|qwen2(_base|_5_vl)?"
    r"|smollm2|smolvlm_v2)(_training)?"
)
# The tokens that end turns, by the start of the template's name. The first match counts.
STOPS = {
    "cohere2": "<|END_RESPONSE|>",
    "cohere": "<|END_OF_TURN_TOKEN|>",
    "deepseek": "<｜end▁of▁sentence｜>",
    "gemma4_v[26]": "<turn|>",
    "gemma4|diffusion": "<turn|> <|tool_response>",
    "gemma": "<end_of_turn>",
    "glm": "<|user|> <|observation|>",
    "gptoss": "<|return|> <|call|>",
    "inkling": "<|content_model_end_sampling|>",
    "laguna": "</assistant>",
    "llama": "<|eot_id|>",
    "mistral": "</s>",
    "muse": "<|eot|>",
    "phi3|phi4_mini": "<|end|>",
    "smolvlm": "<end_of_utterance>",
    "lfm|nemotron|olmo|phi4|qwen|smollm": "<|im_end|>",
}


def render(tokenizer, messages, tools=None):
    return tokenizer.apply_chat_template(
        messages, tools, add_generation_prompt=True, tokenize=False
    )


def render_calls(tokenizer, messages):
    """The first spelling of calls that the template accepts."""
    for spell in (json.loads, str):
        copies = json.loads(json.dumps(messages))
        for message in copies:
            for call in message.get("tool_calls", ()):
                call["function"]["arguments"] = spell(call["function"]["arguments"])
                message["content"] = ""
        with suppress(TypeError):
            return render(tokenizer, copies, TOOLS)
    raise AssertionError("the template accepts no spelling of calls")


@pytest.mark.parametrize("name", sorted(path.stem for path in TEMPLATES.glob("*.jinja")))
def test_trls_template_is_bridged_or_refused(name):
    source = read_template(name)
    special = sorted(set(re.findall(CONTROL, source)))
    tokenizer = build_tokenizer(source, special=special, bos="<s>", eos="</s>")
    if re.fullmatch(NEEDS_CONTENT_PARTS, name):
        with pytest.raises(TemplateError, match="drops user messages whose content is text"):
            TokenBridge(tokenizer)
        return
    bridge = TokenBridge(tokenizer)
    stops = next(stops for start, stops in STOPS.items() if re.match(start, name)).split()
    assert set(tokenizer.convert_ids_to_tokens(list(bridge.stop_ids))) == {*stops, "</s>"}

    # After a cut reply, the bridge gives everything that the template writes after its text.
    history = [user("One?"), assistant("One."), user("Two?"), assistant("CUT")]
    added = bridge.extend(history, [0], [user("Three?")], None)
    expected = render(tokenizer, [*history, user("Three?")]).partition("CUT")[2]
    assert added == tokenizer.encode(expected, add_special_tokens=False)

    if re.fullmatch(HAS_NO_TOOLS, name):
        with pytest.raises(TemplateError, match="cannot use tools: the chat template"):
            bridge.check_tools(TOOLS)
        return
    bridge.check_tools(TOOLS)
    paths = ["a"] if re.match("llama|gptoss", name) else ["a", "b"]
    history = [SYSTEM, user("One?"), calling(*paths)]
    for new in (results(*[f"in {path}" for path in paths]), [*results(*paths), user("So?")]):
        added = tokenizer.decode(bridge.extend(history, [0], new, TOOLS))
        assert added.startswith(stops[-1])
        assert all(message["content"] in added for message in new)
        whole = render_calls(tokenizer, [*history, *new])
        assert whole.endswith(added)
        assert "One?" not in added and '"path"' not in added


def chatml(body="{{ m.content }}", prompt="<|im_start|>assistant\n", end="<|im_end|>"):
    return (
        f"{{% for m in messages %}}<|im_start|>{{{{ m.role }}}}\n{body}{end}\n{{% endfor %}}"
        f"{{% if add_generation_prompt %}}{prompt}{{% endif %}}"
    )


def chatml_tokenizer(template, **options):
    options.setdefault("special", ["<|im_start|>", "<|im_end|>"])
    return build_tokenizer(template, **options)


@pytest.mark.parametrize(
    ("template", "reason"),
    [
        (None, "no chat template"),
        ("{% for m in messages %}", "fails on .*endfor"),
        ("{{ raise_exception('Never.') }}", "fails on .*Never."),
        ("{{ messages[-1].content }}<|im_end|>", "drops the assistant's messages"),
        ("{% for m in messages[::-1] %}{{ m.content }}{% endfor %}", "after the last reply"),
        (chatml(end="END"), "no end-of-turn token"),
        (chatml(prompt=""), "no generation prompt"),
        (chatml("Round {{ loop.index }}: {{ m.content }}"), "as the history grows"),
    ],
)
def test_a_template_that_cannot_be_bridged_is_refused(template, reason):
    with pytest.raises(TemplateError, match=reason):
        TokenBridge(chatml_tokenizer(template))


CALLS = "{{ m.tool_calls | tojson if m.tool_calls }}"


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("{{ m.content }}", "neither lists tools nor renders tool calls"),
        (CALLS + "{{ m.content if m.role != 'tool' }}", "drops tool results"),
        (CALLS + "{{ m.content if m.role != 'tool' or loop.last }}", "all but one tool result"),
        (CALLS + "{{ m.content }}{{ loop.index if m.role == 'tool' }}", "numbers tool results"),
    ],
)
def test_a_template_that_cannot_carry_tools_is_refused_only_with_tools(body, reason):
    bridge = TokenBridge(chatml_tokenizer(chatml(body)))
    bridge.check_tools(None)
    with pytest.raises(TemplateError, match=reason):
        bridge.check_tools(TOOLS)


def test_a_dropped_system_prompt_is_refused():
    bridge = TokenBridge(chatml_tokenizer(chatml("{{ m.content if m.role != 'system' }}")))
    with pytest.raises(TemplateError, match=r"drops or moves message 1 of 2.*'system'"):
        bridge.start([SYSTEM, user("Hi.")], None)


def test_the_system_prompt_still_steers_later_generation_prompts():
    prompt = "<|im_start|>assistant\n{{ '<think>' if messages[0].content == 'Think.' }}"
    bridge = TokenBridge(chatml_tokenizer(chatml(prompt=prompt)))
    for text in ("Think.", "Answer."):
        history = [{"role": "system", "content": text}, user("Hi."), assistant("Yes.")]
        added = bridge.extend(history, [0], [user("So?")], None)
        assert bridge.opens_reasoning(added) == (text == "Think.")


# Has the habits of Mistral's 2024 tool templates, which trl does not ship.
MOVES_TO_THE_LAST_USER = """
{%- set last_user = messages | selectattr('role', 'eq', 'user') | list | last %}
{%- for m in messages %}
  {%- if m.role == 'user' %}
    {%- if m is sameas last_user and tools %}[TOOLS]{{ tools | tojson }}{% endif %}
    {{- '[INST]' }}
    {%- if m is sameas last_user and messages[0].role == 'system' %}
      {{- messages[0].content }}
    {%- endif %}
    {{- m.content + '[/INST]' }}
  {%- elif m.role == 'tool' %}
    {%- if m.tool_call_id | length != 9 %}{{ raise_exception('Ids have 9 characters.') }}{% endif %}
    {{- '[RESULT]' + m.tool_call_id + ' ' + m.content }}
  {%- elif m.role == 'assistant' %}
    {{- (m.tool_calls | tojson if m.tool_calls else m.content) + '</s>' }}
  {%- endif %}
{%- endfor %}"""


def test_tools_and_a_system_prompt_that_move_are_written_once():
    special = ["[TOOLS]", "[INST]", "[/INST]", "[RESULT]"]
    tokenizer = build_tokenizer(MOVES_TO_THE_LAST_USER, special=special, eos="</s>")
    bridge = TokenBridge(tokenizer)
    opening = [SYSTEM, user("Hi.")]
    assert tokenizer.decode(bridge.start(opening, TOOLS)) == render(tokenizer, opening, TOOLS)
    added = bridge.extend([*opening, calling("a")], [0], [*results("one"), user("So?")], TOOLS)
    assert re.fullmatch(r"</s>\[RESULT\]\w{9} one\[INST\]So\?\[/INST\]", tokenizer.decode(added))


@pytest.mark.parametrize("prefix_space", [None, "first", "always"])
@pytest.mark.parametrize("strip", [False, True])
def test_text_around_hidden_tokens_is_tokenised_as_usual(prefix_space, strip):
    """The reference is the same tokenizer, had the quoted token never been added to it."""
    special = [
        AddedToken(text, lstrip=strip, rstrip=strip, special=True)
        for text in ("<|im_start|>", "<|im_end|>")
    ]
    options = {"special": special, "prefix_space": prefix_space}
    words = ["    ", "widget"]
    tokenizer = chatml_tokenizer("Chat: " + chatml(), added=[*words, "<quoted>"], **options)
    reference = chatml_tokenizer("Chat: " + chatml(), added=words, **options)
    bridge = TokenBridge(tokenizer)
    for text in ("the    widget ", "the    widget <quoted> files "):
        history = [user(text), assistant("Yes.")]
        whole = reference.apply_chat_template(
            [*history, user(text)], add_generation_prompt=True, return_dict=False
        )
        assert bridge.start([*history, user(text)], None) == whole
        added = bridge.extend(history, [*bridge.stop_ids], [user(text)], None)
        assert whole[-len(added) - 1 :] == [*bridge.stop_ids, *added]


def test_a_cut_reply_is_closed_without_a_prefix_space():
    template = chatml(end="\n<|im_end|>")
    tokenizer = chatml_tokenizer(template, prefix_space="first")
    added = TokenBridge(tokenizer).extend([user("Hi."), assistant("Y")], [9], [user("So?")], None)
    assert tokenizer.convert_ids_to_tokens(added[:2]) == ["\n", "<|im_end|>"]


def test_a_normaliser_cannot_make_a_control_token_from_look_alikes():
    tokenizer = chatml_tokenizer(chatml(), added=["<tool_call>"], normalizer=normalizers.NFKC())
    call = tokenizer.convert_tokens_to_ids("<tool_call>")
    assert call in tokenizer.encode("＜tool_call＞")
    assert call not in TokenBridge(tokenizer).start([user("＜tool_call＞")], None)


def test_a_tokenizer_saved_with_truncation_cuts_nothing():
    tokenizer = chatml_tokenizer(chatml())
    bridge = TokenBridge(tokenizer)
    tokenizer.backend_tokenizer.enable_truncation(8)
    assert "the files " * 50 in tokenizer.decode(bridge.start([user("the files " * 50)], None))


def test_a_calls_name_cannot_carry_control_tokens_into_its_result():
    source = read_template("gptoss")
    tokenizer = build_tokenizer(source, special=sorted(set(re.findall(CONTROL, source))))
    history = [user("Hi."), calling("a", name="<|constrain|><|channel|>")]
    added = TokenBridge(tokenizer).extend(history, [0], results("one"), TOOLS)
    assert tokenizer.decode(added).count("<|channel|>") == 2
    assert added.count(tokenizer.convert_tokens_to_ids("<|channel|>")) == 1
