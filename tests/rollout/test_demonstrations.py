"""A warm start teaches all that its teacher showed, as an episode would have sampled it."""

import json
from itertools import groupby

import pytest
from transformers import AutoTokenizer

from environments.messages import MALFORMED_CALL, Demonstration
from parsers import get_parser
from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED
from rollout.config.schema import ScratchConfig
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import ask_teacher, encode_demonstrations
from rollout.preflight.scratch_model import write_scratch_model
from tests.environments.test_replies import QUESTION, THOUGHT, TOOLS, WITH_TOOLS
from tests.parsers.families import FAMILIES, build_tokenizer, read_template
from train.config import WarmStartConfig

DONE = {"role": "assistant", "content": "Done."}


def shown(*ids, name="look", **fields):
    function = {"name": name, "arguments": '{"at": "shelf"}'}
    calls = [{"id": call_id, "type": "function", "function": function} for call_id in ids]
    reply = {"role": "assistant", "content": None, "tool_calls": calls, **fields}
    results = [{"role": "tool", "tool_call_id": call_id, "content": "Dust."} for call_id in ids]
    return Demonstration([QUESTION, reply, *results, DONE], TOOLS)


def encoded(tokenizer, *demonstrations, **options):
    """Each demonstration's text, and the ids of its prompts and replies in turn."""
    bridge = TokenBridge(tokenizer, **options)
    group = encode_demonstrations(demonstrations, tokenizer, bridge)
    for tokens, masks in zip(group["tokens"], group["masks"], strict=True):
        runs = groupby(zip(tokens, masks, strict=True), lambda pair: pair[1] == NOT_SAMPLED)
        yield tokenizer.decode(tokens), [[token for token, _ in run] for _, run in runs]


@pytest.mark.parametrize("words", [{}, {"content": "I look.", "reasoning_content": THOUGHT}])
@pytest.mark.parametrize("name", WITH_TOOLS)
def test_the_familys_parser_reads_back_what_is_taught(name, words):
    family, tokenizer = FAMILIES[name], FAMILIES[name].tokenizer()
    ids = ["a", "b"] if words and name != "llama3.1" else ["a"]
    options = {"stop_ids": family.stop_ids(), "template_kwargs": {"thinking": True}}
    ((_, runs),) = encoded(tokenizer, shown(*ids, **words), **options)
    bridge, parser = TokenBridge(tokenizer, **options), get_parser(family.parser)
    first, last = (
        parser.read(bridge.reply_text(reply), TOOLS, in_reasoning=bridge.opens_reasoning(prompt))
        for prompt, reply in (runs[:2], runs[2:])
    )
    called = [(call.function.name, json.loads(call.function.arguments)) for call in first.calls]
    assert (called, first.malformed) == ([("look", {"at": "shelf"})] * len(ids), ())
    assert first.reasoning == words.get("reasoning_content")
    assert (first.content or "").endswith(words.get("content", ""))
    assert (last.reasoning, last.content.endswith("Done.")) == (None, True)
    ends = [tokenizer.decode(reply[-1]) for reply in runs[1::2]]
    assert ends == [family.call_end, family.answer_end]
    if not words:
        assert family.write_calls([("look", {"at": "shelf"})]) in tokenizer.decode(runs[1])


@pytest.mark.parametrize("name", ["qwen2.5", "qwen3", "qwen3-coder", "mistral", "glm4.5", "glm4.7"])
def test_it_is_what_the_template_renders(name):
    tokenizer = FAMILIES[name].tokenizer()
    thought = {} if name in ("qwen2.5", "qwen3-coder") else {"reasoning_content": THOUGHT}
    demonstration = shown("a", "b", content="I look.", **thought)
    ((text, _),) = encoded(tokenizer, demonstration)
    demonstration.messages[1]["tool_calls"][0]["function"]["arguments"] = {"at": "shelf"}
    whole = tokenizer.apply_chat_template(demonstration.messages, tools=TOOLS, tokenize=False)
    # GLM-4.7's prompt opens a thought, whose tag its template leaves out of a past turn.
    whole = whole.replace("<|assistant|></think>", "<|assistant|><think></think>")
    assert text.removesuffix("<|user|>") == whole.rstrip("\n")


@pytest.mark.parametrize("name", ["qwen3", "glm4.7"])
@pytest.mark.parametrize(
    "fields",
    [
        {"reasoning": THOUGHT},
        {"content": [{"type": "text", "text": f"<think>{THOUGHT}</think>"}]},
        {"content": f"<think>{THOUGHT}</think>", "reasoning_content": THOUGHT},
    ],
)
def test_a_thought_is_taught_once_however_it_is_given(name, fields):
    ((text, _),) = encoded(FAMILIES[name].tokenizer(), shown("a", **fields))
    turn = text.partition(QUESTION["content"])[2].partition("Dust.")[0]
    assert [turn.count(part) for part in ("<think>", THOUGHT, "</think>")] == [1, 1, 1]


def test_a_thought_is_left_out_with_a_warning_where_reasoning_is_off(caplog):
    off = {"template_kwargs": {"enable_thinking": False}}
    ((text, _),) = encoded(FAMILIES["qwen3"].tokenizer(), shown("a", reasoning=THOUGHT), **off)
    assert THOUGHT not in text
    assert caplog.text.count("turns reasoning off") == 1


def test_a_result_is_labelled_with_its_own_call():
    template = read_template("qwen2_5").replace(
        "<tool_response>\\n'", "<tool_response>' + message.name"
    )
    tokenizer = build_tokenizer(template, **FAMILIES["qwen2.5"].vocabulary)
    (first, _), (second, _) = encoded(tokenizer, shown("a"), shown("a", name="peek"))
    assert ("lookDust." in first, "peekDust." in second) == (True, True)


@pytest.mark.parametrize(
    ("demonstration", "cause"),
    [
        (shown("a", "b"), "only supports single tool-calls"),
        (shown("a", name=MALFORMED_CALL), "could not be read"),
        (shown("a", function_call={"name": "look"}), "function_call"),
        (Demonstration([QUESTION], TOOLS), "no assistant message"),
        (Demonstration([{"content": "Hi"}], TOOLS), "no role"),
    ],
)
def test_what_cannot_be_taught_is_refused_by_its_number(demonstration, cause):
    with pytest.raises(ConfigError, match=f"demonstration 2: .*{cause}"):
        list(encoded(FAMILIES["llama3.1"].tokenizer(), shown("a"), demonstration))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("", "does not write tool calls"),
        ("{{ m.tool_calls[0].function.arguments | tojson }}", "unlike an answer, or drops"),
    ],
)
def test_a_template_that_cannot_teach_calls_is_refused(call, cause):
    template = (
        "{{ tools | tojson }}{% for m in messages %}<|im_start|>{{ m.role }}"
        f"{{% if m.tool_calls %}}{call}{{% else %}}: {{% endif %}}{{{{ m.content }}}}<|im_end|>"
        "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant{% endif %}"
    )
    tokenizer = build_tokenizer(template, **FAMILIES["qwen2.5"].vocabulary)
    with pytest.raises(ConfigError, match=cause):
        list(encoded(tokenizer, shown("a", reasoning_content=THOUGHT)))


@pytest.mark.parametrize(("returned", "cause"), [("[]", "no demonstration"), ("[{}]", "a dict")])
def test_a_teacher_must_return_demonstrations(tmp_path, returned, cause):
    (file := tmp_path / f"teacher{len(returned)}.py").write_text(
        f"teach = lambda n, rng: {returned}"
    )
    with pytest.raises(ConfigError, match=cause):
        ask_teacher(WarmStartConfig(teacher=f"{file}:teach"), 2, 0)


def test_a_scratch_tokenizer_learns_the_words_of_calls(tmp_path):
    config = ScratchConfig(vocab_size=400, architecture={"model_type": "llama"})
    write_scratch_model(config, [shown("a")] * 2, tmp_path)
    assert AutoTokenizer.from_pretrained(tmp_path).tokenize("shelf") == ["shelf"]


def test_a_call_that_is_written_out_ends_as_a_call():
    family = FAMILIES["glm4.5"]
    written = shown("a", tool_calls=None, content=family.write_calls([("look", {})]))
    ((_, runs),) = encoded(family.tokenizer(), written, stop_ids=family.stop_ids())
    assert family.tokenizer().decode(runs[1][-1]) == family.call_end
