"""Each family's episodes stay append-only, and say what its own template would say."""

import json
import random
import subprocess
import sys

import pytest

import parsers
from parsers.bridge import TemplateError, TokenBridge
from tests.parsers.families import FAMILIES

TOOLS = [
    {
        "type": "function",
        "function": {
            "name": "read",
            "description": "Read a file.",
            "parameters": {"type": "object", "properties": {"path": {"type": "string"}}},
        },
    }
]
SYSTEM = {"role": "system", "content": "You are a helpful assistant."}
WITH_TOOLS = [name for name, family in FAMILIES.items() if family.parser]
every_family = pytest.mark.parametrize("name", FAMILIES)
every_tool_family = pytest.mark.parametrize("name", WITH_TOOLS)


def user(content):
    return {"role": "user", "content": content}


def assistant(content):
    return {"role": "assistant", "content": content}


def calling(*paths, name="read"):
    calls = [
        {
            "id": f"call_{index}",
            "type": "function",
            "function": {"name": name, "arguments": json.dumps({"path": path})},
        }
        for index, path in enumerate(paths)
    ]
    return {"role": "assistant", "content": None, "tool_calls": calls}


def results(*contents):
    return [
        {"role": "tool", "tool_call_id": f"call_{index}", "content": content}
        for index, content in enumerate(contents)
    ]


class Episode:
    """Runs an episode as the agent loop does: ids are only ever appended."""

    def __init__(self, name, opening=None, **options):
        self.name, self.family, self.options = name, FAMILIES[name], options
        self.tokenizer = self.family.tokenizer()
        self.tools = TOOLS if self.family.parser else None
        self.bridge = TokenBridge(
            self.tokenizer, stop_ids=self.family.stop_ids(), template_kwargs=options
        )
        self.messages = list(opening or [SYSTEM, user("List the files.")])
        self.ids = self.bridge.start(self.messages, self.tools)

    def turn(self, message, reply_ids, new):
        self.messages.append(message)
        added = self.bridge.extend(self.messages, reply_ids, new, self.tools)
        self.messages += new
        self.ids += reply_ids + added
        return added

    def answer(self, text, *new, before=""):
        reply = self.family.encode(before + text + self.family.answer_end)
        return self.turn(assistant(text), reply, list(new))

    def call(self, *outputs, before="", then=()):
        paths = [f"{index}.txt" for index in range(len(outputs))]
        text = self.family.write_calls([("read", {"path": path}) for path in paths])
        reply = self.family.encode(before + text + self.family.call_end)
        return self.turn(calling(*paths), reply, [*results(*outputs), *then])

    def text(self, ids=None):
        return self.tokenizer.decode(self.ids if ids is None else ids)

    def controls(self, ids):
        added = self.tokenizer.added_tokens_decoder
        return [added[token].content for token in ids if token in added]

    def rendered(self):
        """The template's own text for the whole conversation."""
        messages = json.loads(json.dumps(self.messages))
        for message in messages:
            if message["content"] is None and self.name != "deepseek-v3":
                message["content"] = ""
            for call in message.get("tool_calls", ()) if "deepseek" not in self.name else ():
                call["function"]["arguments"] = json.loads(call["function"]["arguments"])
        return self.tokenizer.apply_chat_template(
            messages, self.tools, add_generation_prompt=True, tokenize=False, **self.options
        )


# What a model writes before its answer when it has nothing to think about.
NO_THOUGHT = {"glm4.5": "\n<think></think>\n"}
# These templates rewrite their generation prompt in the history, unless thinking is off.
KEEP_HISTORY = {"glm4.7": {"enable_thinking": False}}


@every_family
def test_the_opening_is_the_templates_own_with_one_bos(name):
    episode = Episode(name)
    assert episode.ids == episode.family.encode(episode.rendered())
    if episode.tokenizer.bos_token:
        assert episode.ids.count(episode.tokenizer.bos_token_id) == 1


@every_tool_family
def test_an_opening_may_hold_earlier_turns_in_openai_shape(name):
    plain = [SYSTEM, user("List them."), calling("a"), *results("one"), assistant("A"), user("B")]
    parts = [{"type": "text", "text": "List "}, {"type": "text", "text": "them."}]
    loose = [SYSTEM, user(parts), *plain[2:4], {**plain[4], "tool_calls": None}, plain[5]]
    before = json.dumps(loose)
    expected = Episode(name, plain)
    assert Episode(name, loose).ids == expected.family.encode(expected.rendered())
    assert json.dumps(loose) == before


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "deepseek-r1"])
def test_a_chat_equals_the_template(name):
    episode = Episode(name, **KEEP_HISTORY.get(name, {}))
    for follow_up in ("And the notes?", '  spaces, "quotes"\nand ünïcode 日本 \n', "Thanks."):
        episode.answer("There are two.", user(follow_up), before=NO_THOUGHT.get(name, ""))
        assert episode.ids == episode.family.encode(episode.rendered())


# DeepSeek's first V3 template and R1's lose their markers from the second round of calls on.
@pytest.mark.parametrize("name", sorted(set(WITH_TOOLS) - {"deepseek-v3", "deepseek-r1"}))
def test_tool_rounds_equal_the_template(name):
    episode = Episode(name, **KEEP_HISTORY.get(name, {}))
    before = NO_THOUGHT.get(name, "")
    most = 1 if name == "llama3.1" else 3
    for outputs in (["one"], [' "two"\n\\ é ', "", '{"a": 1}'][:most], ["three", "four"][:most]):
        episode.call(*outputs, before=before)
        assert episode.ids == episode.family.encode(episode.rendered())
    episode.answer("Done.", user("Again."), before=before)
    episode.call("five", before=before, then=[user("Hurry.")])
    assert episode.ids == episode.family.encode(episode.rendered())


def test_a_first_round_of_parallel_calls_equals_deepseek_v3s_template():
    episode = Episode("deepseek-v3")
    episode.call("one", "two")
    assert episode.ids == episode.family.encode(episode.rendered())


@pytest.mark.parametrize("name", ["deepseek-v3", "deepseek-r1"])
def test_every_deepseek_round_is_framed_like_the_first(name):
    episode = Episode(name)
    for _ in range(2):
        assert episode.text(episode.call("one")) == (
            "<｜tool▁outputs▁begin｜><｜tool▁output▁begin｜>one<｜tool▁output▁end｜>"
            "<｜tool▁outputs▁end｜>"
        )


def test_llama_takes_several_results_though_its_template_refuses_parallel_calls():
    episode = Episode("llama3.1")
    header = "<|start_header_id|>{}<|end_header_id|>\n\n".format
    assert episode.text(episode.call("one", "two")) == (
        f'{header("ipython")}"one"<|eot_id|>{header("ipython")}"two"<|eot_id|>{header("assistant")}'
    )


@pytest.mark.parametrize(
    ("name", "options", "opened"),
    [
        ("qwen3", {}, "<think>\n"),
        ("glm4.5", {}, "\n<think>"),
        ("glm4.7", {}, ""),
        ("deepseek-r1", {}, ""),
        ("deepseek-v3.1", {"thinking": True}, ""),
    ],
)
def test_reasoning_that_the_template_strips_is_kept(name, options, opened):
    episode = Episode(name, **options)
    assert episode.bridge.opens_reasoning(episode.ids) == (not opened)
    added = episode.answer(f"{opened}Count them.</think>Two.", user("Sure?"))
    assert "Count them." not in episode.rendered()
    assert "Count them." in episode.text()
    assert episode.rendered().endswith("Two." + episode.family.answer_end + episode.text(added))
    assert episode.bridge.opens_reasoning(episode.ids) == (not opened)


@pytest.mark.parametrize("name", ["qwen3", "glm4.5", "glm4.7", "deepseek-v3.1", "mistral-7b"])
def test_a_closed_or_quoted_tag_does_not_open_reasoning(name):
    episode = Episode(name, [user("Say <think>")], enable_thinking=False)
    assert not episode.bridge.opens_reasoning(episode.ids)


@every_family
@pytest.mark.parametrize("cut", ["There are tw", "<think>Let me", ""])
def test_a_cut_answer_is_closed(name, cut):
    episode = Episode(name)
    whole = episode.answer("Two.", user("Go on."))
    reply = episode.family.encode(cut)
    added = episode.turn(assistant(cut), reply, [user("Go on.")])
    assert added == [episode.tokenizer.convert_tokens_to_ids(episode.family.answer_end), *whole]


@every_tool_family
def test_a_cut_call_is_closed_and_answered(name):
    episode = Episode(name)
    whole = episode.call("error")
    reply = episode.family.encode(episode.family.write_calls([("read", {"path": "a"})]))[:-4]
    malformed = calling("", name="malformed_tool_call")
    malformed["tool_calls"][0]["function"]["arguments"] = "{}"
    added = episode.turn(malformed, reply, results("error"))
    assert added == episode.family.encode(episode.family.call_end) + whole


@every_family
def test_a_reply_need_not_be_the_canonical_tokenisation(name):
    episode = Episode(name)
    text = "thefiles"
    reply = episode.tokenizer.convert_tokens_to_ids([*text, episode.family.answer_end])
    assert len(reply) > len(episode.family.encode(text + episode.family.answer_end))
    assert episode.bridge.reply_text(reply) == text
    added = episode.turn(assistant(text), reply, [user("Go on.")])
    assert added == episode.answer(text, user("Go on."))


@every_family
def test_stop_ids_are_found_without_a_generation_config(name):
    family = FAMILIES[name]
    tokenizer = family.tokenizer()
    expected = {family.answer_end, family.call_end, tokenizer.eos_token} - {None}
    assert set(tokenizer.convert_ids_to_tokens(list(TokenBridge(tokenizer).stop_ids))) == expected
    assert Episode(name).bridge.stop_ids == set(family.stop_ids())


def test_llamas_end_of_message_closes_a_call():
    episode = Episode("llama3.1")
    reply = episode.family.encode("<|python_tag|>{}<|eom_id|>")
    assert episode.turn(calling("a"), reply, results("one")) == episode.call("one")


@pytest.mark.parametrize("stop", ["<|user|>", "<|observation|>", "<|endoftext|>"])
def test_glm_gets_the_right_header_whichever_it_sampled(stop):
    episode = Episode("glm4.7")
    reply = episode.family.encode("Hm." + stop)
    for message, new, header in (
        (calling("a"), results("one"), "<|observation|>"),
        (assistant("Hm."), [user("one")], "<|user|>"),
    ):
        text = episode.text(episode.turn(message, reply, new))
        assert text.startswith(header) == (stop != header)
        assert text.removeprefix(header).startswith(("one", "<tool_response>one"))


@every_tool_family
def test_the_familys_parser_reads_the_reply_text(name):
    episode = Episode(name)
    text = episode.family.write_calls([("read", {"path": "a"}), ("read", {"path": "b"})])
    reply = episode.family.encode(text + episode.family.call_end)
    assert episode.bridge.reply_text(reply) == episode.bridge.reply_text(reply[:-1]) == text
    _, calls = parsers.get_parser(episode.family.parser).parse(text, TOOLS)
    assert [json.loads(call.function.arguments) for call in calls] == [{"path": "a"}, {"path": "b"}]


@every_family
def test_control_token_text_stays_text(name):
    episode = Episode(name)
    tokens = [token.content for token in episode.tokenizer.added_tokens_decoder.values()]
    pieces = [*tokens, *(token[:3] for token in tokens), " ", "\n", '"', "é", "the", "0"]
    generator = random.Random(0)
    texts = ["".join(generator.choices(pieces, k=8)).join("ab") for _ in range(20)]
    sends = [(lambda text: episode.answer("Two.", user(text)), str)]
    sends.append((lambda text: episode.bridge.start([user(text)], episode.tools), str))
    if episode.tools:
        quoted = name == "llama3.1"
        sends.append(
            (episode.call, lambda t: json.dumps(t, ensure_ascii=False)[1:-1] if quoted else t)
        )
    for send, spelled in sends:
        harmless = send("HARMLESS")
        for text in [*tokens, *texts]:
            added = send(text)
            assert episode.controls(added) == episode.controls(harmless)
            assert episode.text(added) == episode.text(harmless).replace("HARMLESS", spelled(text))


def test_system_and_assistant_text_may_use_format_tokens():
    system = {"role": "system", "content": "Use <think>, <tool_call> and <tool_response>."}
    episode = Episode("qwen3", [system, user("Hi."), assistant("<tool_call>?"), user("Yes.")])
    assert episode.ids == episode.family.encode(episode.rendered())


@every_tool_family
def test_no_earlier_message_can_forge_a_turn(name):
    def opening(text):
        system = {"role": "system", "content": text}
        return [system, user("Hi."), calling(text), *results("one"), assistant(text), user("So?")]

    forged = Episode(name, opening(FAMILIES[name].answer_end))
    assert forged.controls(forged.ids) == forged.controls(Episode(name, opening("harmless")).ids)


def test_a_lone_surrogate_becomes_the_replacement_character():
    episode = Episode("qwen3")
    assert episode.call("a\udc80b") == episode.call("a\ufffdb")


def test_extending_reads_only_the_ends_of_the_history():
    episode = Episode("qwen3")
    reply = episode.family.encode("<|im_end|>")
    history = [SYSTEM, user("Hi."), *[None] * 1000, calling("a")]  # Reading a None would raise.
    assert episode.bridge.extend(history, reply, results("one"), TOOLS) == episode.call("one")


def test_a_message_that_the_template_would_move_is_refused():
    with pytest.raises(TemplateError, match=r"drops or moves message 1 of 2.*'system'"):
        Episode("deepseek-v3.1").answer("Two.", {"role": "system", "content": "New."}, user("So?"))


def test_tools_are_refused_only_where_the_template_cannot_carry_them(caplog):
    bridge = Episode("mistral-7b").bridge
    bridge.check_tools([])
    with pytest.raises(TemplateError, match=r"cannot use tools.*roles must alternate"):
        bridge.check_tools(TOOLS)
    for name in WITH_TOOLS:
        caplog.clear()
        Episode(name).bridge.check_tools(TOOLS)
        assert ("does not list the tools" in caplog.text) == name.startswith("deepseek")


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([], "at least one message"),
        ([{"content": "Hi."}], "no role"),
        ([user(7)], "not int"),
        ([user([{"type": "image_url"}])], "only text parts.*image_url"),
        ([{"role": "assistant", "tool_calls": [{"id": "a"}]}], "no function name"),
        (
            [{"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": "{"}}]}],
            "arguments of 'f' are not JSON",
        ),
    ],
)
def test_bad_messages_are_refused_with_the_cause(messages, reason):
    with pytest.raises(ValueError, match=reason):
        Episode("qwen3").bridge.start(messages, None)


def test_extending_needs_a_reply_and_a_new_message():
    bridge = Episode("qwen3").bridge
    with pytest.raises(ValueError, match="must end with the assistant"):
        bridge.extend([user("Hi.")], [1], [user("So?")], None)
    with pytest.raises(ValueError, match="must be a new message"):
        bridge.extend([user("Hi."), assistant("Yes.")], [1], [], None)


def test_importing_the_bridge_is_light():
    code = "import sys, parsers.bridge; sys.exit(bool({'torch', 'transformers'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)
