"""Each of trl's templates runs an episode with the parser that `auto` picks, or is refused."""

import json
import re
from dataclasses import dataclass

import pytest
from transformers.models.llama4.processing_llama4 import chat_template as LLAMA_4

from environments.data.text_files import InputError
from environments.episode.replies import read_reply, reasoning_of
from environments.models.managed_server import AppendOnlyServer, inline_reader
from environments.parser_choice import choose_parser
from environments.thoughts import thought_of
from parsers import get_parser
from parsers.bridge import TemplateError, TokenBridge
from tests.environments.scripted import ScriptedEngine
from tests.parsers.families import TEMPLATES, build_tokenizer, read_template
from tests.parsers.formats import exactly
from tests.parsers.test_bridge_templates import CONTROL, HAS_NO_TOOLS, NEEDS_CONTENT_PARTS

WITH_TOOLS = [
    path.stem
    for path in sorted(TEMPLATES.glob("*.jinja"))
    if not re.fullmatch(f"{HAS_NO_TOOLS}|{NEEDS_CONTENT_PARTS}", path.stem)
]
WRITES_NO_CALLS = ("lfm2", "lfm2_training", "lfm2_v3", "lfm2_v3_training")
ESCAPES_NOTHING = ("lfm2_2_5", "lfm2_2_5_v2", "lfm2_2_5_vl_v2")
ARGUMENTS = {
    "command": 'echo "it\'s" \\\n  > é.txt',
    "limit": -2.5,
    "flags": ["-l", 1, None],
    "options": {"deep": {"on": True}},
    "quiet": False,
}
TYPES = dict(zip(ARGUMENTS, ["string", "number", "array", "object", "boolean"], strict=True))
PROPERTIES = {key: {"type": kind, "description": key} for key, kind in TYPES.items()}
PARAMETERS = {"type": "object", "properties": PROPERTIES}
TOOLS = [
    {
        "type": "function",
        "function": {"name": "run", "description": "Runs it.", "parameters": PARAMETERS},
    }
]
ASKED = {"role": "user", "content": "Run it."}


@dataclass
class Model:
    """A tokenizer with the control tokens that its template names, as ScriptedEngine takes it."""

    source: str
    options: dict | None = None

    def __post_init__(self):
        special = sorted(set(re.findall(rf'{CONTROL}|<\|"\|>', self.source)))
        self._tokenizer = build_tokenizer(self.source, special=special, bos="<s>", eos="</s>")
        self.bridge = TokenBridge(self._tokenizer, template_kwargs=self.options)

    def tokenizer(self):
        return self._tokenizer

    def encode(self, text):
        return self._tokenizer.encode(text, add_special_tokens=False)

    def written(self, message):
        prompt = self.bridge.start([ASKED], TOOLS)
        return self._tokenizer.decode(self.bridge.write_reply(prompt, message, TOOLS))

    async def play(self, *replies):
        """Answers each call with a result, and each answer with a question. Returns the replies."""
        engine, parser = ScriptedEngine(replies, self), choose_parser("auto", self.bridge)
        reader = inline_reader(get_parser(parser))
        server = AppendOnlyServer(engine, self._tokenizer, bridge=self.bridge, read_reply=reader)
        messages, sampled = [ASKED], []
        for _ in replies:
            response = await server.chat_completion(messages=messages, tools=TOOLS)
            sampled.append(response.choices[0].message)
            message, calls = read_reply(sampled[-1], TOOLS)
            results = [{"role": "tool", "tool_call_id": c.id, "content": "OUTCOME"} for c in calls]
            messages += [message, *(results or [{"role": "user", "content": "And?"}])]
        (node,) = server.get_state()["nodes"]
        engine.assert_trained_as_sampled([node])
        self.text = self._tokenizer.decode(node.tokens)
        self.replies = [message for message in messages if message["role"] == "assistant"]
        return sampled


def calling(arguments, **fields):
    call = {"id": "a1b2c3d4e", "function": {"name": "run", "arguments": arguments}}
    return {"role": "assistant", "tool_calls": [call], **fields}


def arguments_of(reply):
    return [json.loads(call.function.arguments) for call in reply.tool_calls]


def test_nearly_all_templates_with_tools_read_back():
    assert len(WITH_TOOLS) == 151
    assert len(set(WITH_TOOLS) - set(WRITES_NO_CALLS)) >= 140


@pytest.mark.parametrize("name", [*WITH_TOOLS, "llama4"])
async def test_a_template_runs_two_rounds_of_calls_in_one_sequence_or_is_refused(name):
    model = Model(LLAMA_4 if name == "llama4" else read_template(name))
    if name in WRITES_NO_CALLS:
        with pytest.raises(InputError, match=r"writes no tool calls.*env.tool_call_parser=lfm2"):
            choose_parser("auto", model.bridge)
        return
    arguments = ARGUMENTS | ({"command": "ls\n-l"} if name in ESCAPES_NOTHING else {})
    call = model.written(calling(arguments))
    for reply in await model.play(call, call):
        assert exactly(arguments_of(reply)) == exactly([arguments])
    assert model.text.count("OUTCOME") == 1


async def test_a_gpt_oss_episode_keeps_its_analysis_and_its_own_turn_ends():
    think = "<|channel|>analysis<|message|>{}<|end|><|start|>assistant".format
    call = '<|channel|>commentary to=functions.run <|constrain|>json<|message|>{"limit":1}<|call|>'
    final = "<|channel|>final<|message|>Done.<|return|>"
    model = Model(read_template("gptoss"))
    sampled = await model.play(think("Run.") + call, think("It ran.") + final, final)
    assert arguments_of(sampled[0]) == [{"limit": 1}]
    assert [reply["content"] for reply in model.replies] == ["", "Done.", "Done."]
    thoughts = ["Run.", "It ran.", None]
    assert list(map(thought_of, model.replies)) == list(map(reasoning_of, sampled)) == thoughts
    assert model.text.partition("Run it.")[2] == (
        f"<|end|><|start|>assistant{think('Run.')}{call}"
        '<|start|>functions.run to=assistant<|channel|>commentary<|message|>"OUTCOME"<|end|>'
        f"<|start|>assistant{think('It ran.')}{final}"
        f"<|start|>user<|message|>And?<|end|><|start|>assistant{final}"
    )


@pytest.mark.parametrize(("content", "kept"), [("", "Run."), ("One moment.", "One moment.")])
def test_gpt_oss_keeps_its_analysis_in_a_history_that_is_rendered_afresh(content, kept):
    model = Model(read_template("gptoss"))
    reply = calling({"limit": 1}, reasoning_content="Run.", content=content)
    result = {"role": "tool", "tool_call_id": "a1b2c3d4e", "content": "OUTCOME"}
    text = model.tokenizer().decode(model.bridge.start([ASKED, reply, result], TOOLS))
    assert f"<|channel|>analysis<|message|>{kept}<|end|>" in text


async def test_without_tools_gpt_oss_answers_with_its_final_channel_alone():
    model = Model(read_template("gptoss"))
    text = model.written({"role": "assistant", "content": "4", "reasoning_content": "Not 5."})
    reader, engine = inline_reader(get_parser("harmony")), ScriptedEngine([text], model)
    server = AppendOnlyServer(engine, model.tokenizer(), bridge=model.bridge, read_reply=reader)
    reply = (await server.chat_completion(messages=[ASKED])).choices[0].message
    assert (reply.content, reply.reasoning_content) == ("4", "Not 5.")


async def test_gemma_4_goes_on_in_its_turn_and_in_the_thought_that_a_result_opens():
    call = "<|tool_call>call:run{limit:1}<tool_call|>"
    first = f"<|channel>thought\nRun.\n<channel|>{call}<|tool_response>"
    second = f"Not {call} again.\n<channel|>Done.<turn|>"
    model = Model(read_template("gemma4_v10"), {"enable_thinking": True})
    sampled = await model.play(first, second)
    assert (arguments_of(sampled[0]), sampled[1].tool_calls) == ([{"limit": 1}], None)
    assert list(map(thought_of, model.replies)) == ["Run.", f"Not {call} again."]
    result = 'response:run{value:<|"|>OUTCOME<|"|>}<tool_response|><|channel>thought\n'
    assert model.text.endswith(first + result + second)


@pytest.mark.parametrize("name", ["gptoss", "gemma4", "gemma4_v10", "muse_spark", "inkling"])
async def test_a_warm_start_teaches_a_thought_and_a_call_as_they_are_read(name):
    model = Model(read_template(name), {"enable_thinking": True})
    (reply,) = await model.play(model.written(calling({"limit": 1}, reasoning_content="Run.")))
    assert (reasoning_of(reply), arguments_of(reply)) == ("Run.", [{"limit": 1}])
    assert "<think>" not in model.text


def test_a_warm_start_cannot_lose_the_calls_that_a_template_drops():
    message = calling({"limit": 1})
    with pytest.raises(TemplateError, match="only the first call"):
        Model(read_template("gptoss")).written(message | {"tool_calls": message["tool_calls"] * 2})
