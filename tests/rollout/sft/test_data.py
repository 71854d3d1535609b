"""Every form of a conversation gives the same tokens, and none is cut or dropped in silence."""

import json
from itertools import groupby

import pyarrow
import pyarrow.parquet
import pytest

from environments.data.conversations import as_conversation, conversation_rows
from environments.data.text_files import InputError
from environments.scheduling.config import ProcessConfig
from environments.sft_export import SftExport
from parsers.bridge import TokenBridge
from parsers.masks import NOT_SAMPLED
from rollout.config.schema import SftConfig
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import ask_teacher, check_teacher, check_teachers_data
from rollout.preflight.sft_data import SftData
from tests.parsers.families import build_tokenizer
from tests.rollout.sft.chats import QWEN, SCHEMA, TOOLS, chat, said, sums, written
from train.config import WarmStartConfig

BRIDGE = TokenBridge(QWEN.tokenizer())
CALL = {"name": "look", "arguments": {"at": "shelf"}}
ASKED, _, RESULT, ANSWER = chat("shelf")["messages"]
HELLO, HI = said("user", "Hello."), said("assistant", "Hi.")
SHAREGPT = [
    {"from": "human", "value": ASKED["content"]},
    {"from": "gpt", "value": "I look."},
    {"from": "function_call", "value": json.dumps(CALL)},
    {"from": "observation", "value": "Dust."},
    {"from": "gpt", "value": ANSWER["content"]},
]
LEGACY = [ASKED, said("assistant", "I look.", function_call=CALL), said("function", "Dust.")]
BARE = [ASKED, said("assistant", "I look.", tool_calls=[CALL]), said("tool", "Dust."), ANSWER]


def data_of(tmp_path, rows, window=2000, seed=0, bridge=BRIDGE, **settings):
    config = SftConfig(data=written(tmp_path / "d.jsonl", rows), **{"eval_share": 0} | settings)
    return SftData(config, bridge, window, seed, tmp_path)


def taught(group):
    runs = groupby(group["masks"][0], lambda mask: mask != NOT_SAMPLED)
    return [QWEN.tokenizer().decode(list(run)) for has_loss, run in runs if has_loss]


def test_the_tokens_are_the_templates_and_the_loss_is_on_the_replies(tmp_path):
    (group,) = data_of(tmp_path, [chat("shelf")]).batch(1)
    tokenizer = QWEN.tokenizer()
    whole = tokenizer.apply_chat_template(chat("shelf")["messages"], tools=TOOLS, tokenize=False)
    assert tokenizer.decode(group["tokens"][0]) + "\n" == whole
    assert taught(group) == [
        f"I look.\n<tool_call>\n{json.dumps(CALL)}\n</tool_call><|im_end|>",
        "Dust is on shelf.<|im_end|>",
    ]


@pytest.mark.parametrize(
    "row",
    [
        chat("shelf", '{"at":"shelf"}') | {"tools": TOOLS},
        {"messages": json.dumps(BARE), "tools": [json.dumps(TOOLS[0])]},
        {"messages": [*LEGACY, ANSWER], "functions": [SCHEMA]},
        {"conversations": SHAREGPT, "tools": json.dumps([SCHEMA])},
        {"prompt": BARE[:1], "completion": BARE[1:], "tools": TOOLS},
    ],
)
def test_every_form_is_the_same_conversation(row, tmp_path):
    rows = conversation_rows(written(tmp_path / "d.jsonl", [row, chat("shelf")]))
    assert as_conversation(rows[0]) == as_conversation(rows[1])


def test_a_table_adds_no_nulls_to_a_call_and_a_line_keeps_its_own(tmp_path):
    def arguments(name):
        replies = (as_conversation(row).messages[1] for row in conversation_rows(str(name)))
        return [reply["tool_calls"][0]["function"]["arguments"] for reply in replies]

    given = [{"at": "a"}, {"depth": 2, "at": None}]
    rows = [chat("a", each) for each in given]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "d.parquet")
    assert arguments(tmp_path / "d.parquet") == [{"at": "a"}, {"depth": 2}]
    assert arguments(written(tmp_path / "d.jsonl", rows)) == given


@pytest.mark.parametrize(
    ("row", "replies"),
    [
        ({"prompt": "Hello.", "completion": "42"}, ["42"]),
        ({"prompt": [HELLO, HI, ASKED], "completion": [ANSWER]}, [ANSWER["content"]]),
        ({"messages": [HELLO, HI, ASKED, ANSWER | {"weight": 0}, HELLO, HI]}, ["Hi.", "Hi."]),
        ({"messages": [HELLO, HI, ASKED]}, ["Hi."]),
        (
            {"messages": [HELLO, HI | {"thinking": "Hm."}]},
            ["<think>\nHm.\n</think>\n\nHi."],
        ),
    ],
)
def test_only_the_replies_to_learn_carry_loss(row, replies, tmp_path):
    (group,) = data_of(tmp_path, [row]).batch(1)
    assert taught(group) == [f"{reply}<|im_end|>" for reply in replies]


def test_an_export_teaches_no_reply_that_came_with_the_prompt(tmp_path):
    masks = [NOT_SAMPLED, 1, 1, NOT_SAMPLED, 1]
    group = {"tokens": [[1] * 5], "masks": [masks], "scores": [1.0], "group_overrides": {}}
    group["messages"] = [[HELLO, HI, ASKED, ANSWER, ASKED, ANSWER]]
    group["overrides"] = [{"policy_versions": [[1, 0]]}]
    rows = SftExport(ProcessConfig(min_reward=0), {}).rows([group])
    (encoded,) = data_of(tmp_path, rows).batch(1)
    assert taught(encoded) == ["Dust is on shelf.<|im_end|>"] * 2


def test_a_system_column_opens_the_conversation(tmp_path):
    (row,) = conversation_rows(written(tmp_path / "d.jsonl", [sums(1)[0] | {"system": "Add."}]))
    assert as_conversation(row).messages[0] == said("system", "Add.")


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"messages": [HELLO, said("assistant", "Hi. " * 300)]}, "and the context holds 400"),
        ({"messages": [HELLO]}, "no reply"),
        ({"messages": [HELLO, said("assistant", " ")]}, "no reply"),
        ({"messages": [HELLO, HI | {"weight": 0}]}, "no reply"),
        ({"messages": [HELLO, HI | {"weight": 0.5}]}, "must be 0 or 1"),
        ({"messages": [HI]}, "must open with"),
        ({"messages": [HELLO, HI, HI]}, "between two replies"),
        ({"messages": [said("narrator", "So."), HI]}, "the role 'narrator'"),
        ({"messages": [HELLO, HI | {"thinking": ["Hm."]}]}, "must be text"),
        ({"messages": "Hello."}, "must be a list of messages"),
        ({"text": "Hello."}, "prompt and completion, not text"),
        ({"messages": [HELLO, HI], "images": ["cat.png"]}, "Only text"),
        ({"messages": [HELLO, HI], "tools": "look"}, "tools must be a list"),
        ({"messages": [HELLO, HI], "tools": [{}]}, "a tool must be"),
        ({"messages": [HELLO, HI | {"tool_calls": [{"name": ""}]}]}, "object with a name"),
        ({"messages": [HELLO, HI], "chat_template_kwargs": {"a": 1}}, "model.template_kwargs"),
        ({"messages": [said("system", "A."), HELLO, HI], "system": "B."}, "another among"),
        ({"prompt": "Hello.", "completion": "No.", "label": False}, "label is false"),
        ({"conversations": [SHAREGPT[0], {"from": "function_call", "value": "{"}]}, "a tool call"),
        (chat("a", '{"at": '), "arguments of look must be a JSON object"),
        (chat("a", {"at": "\ud800"}), "surrogate"),
    ],
)
def test_what_cannot_be_trained_on_is_named_by_its_line(row, reason, tmp_path):
    with pytest.raises(ConfigError, match=rf"1 of 2 conv.*\n.*d.jsonl, line 2: .*{reason}"):
        data_of(tmp_path, [*sums(1), row], window=400)


def test_a_template_without_tools_does_not_lose_them(tmp_path):
    template = "{% for m in messages %}<s>{{ m.role }} {{ m.content }}</s>{% endfor %}"
    template += "{% if add_generation_prompt %}<s>assistant {% endif %}"
    bridge = TokenBridge(build_tokenizer(template, special=["<s>"], eos="</s>"))
    with pytest.raises(ConfigError, match=r"line 1: .*cannot use tools.*chatml-tools"):
        data_of(tmp_path, [sums(1)[0] | {"tools": TOOLS}], bridge=bridge)


def test_skipping_lists_every_fault_and_needs_something_to_be_left(tmp_path):
    bad = [{"messages": [HELLO]}] * 12
    data = data_of(tmp_path, [*sums(2), *bad], skip_unusable=True)
    assert (len(data.training), len(data.skipped)) == (2, 12)
    with pytest.raises(ConfigError, match=r"line 10: .*\n  and 2 more$"):
        data_of(tmp_path, bad, skip_unusable=True)


def test_an_epoch_takes_each_conversation_once_in_an_order_of_its_own(tmp_path):
    def replies(steps, seed=0):
        data = data_of(tmp_path, sums(10), seed=seed, batch_size=4)
        return [taught(group)[0] for step in steps for group in data.batch(step)]

    first, second = replies([1, 2, 3]), replies([4, 5, 6])
    assert len(set(first)) == len(first) == 10
    assert sorted(first) == sorted(second)
    assert second != first == replies([1, 2, 3]) != replies([1, 2, 3], seed=1)


def test_no_answer_to_a_held_out_prompt_is_trained_on(tmp_path, caplog):
    rows = [{"prompt": f"{n}?", "completion": f"{n} {way}"} for n in range(8) for way in "abc"]
    data = data_of(tmp_path, rows, eval_share=0.25)
    (held_out,), trained = data.held_out_batches(), data.batch(1)
    prompts = [{taught(group)[0][0] for group in groups} for groups in (held_out, trained)]
    assert (len(held_out), len(trained), list(map(len, prompts))) == (6, 18, [2, 6])
    data_of(tmp_path, rows, eval_data=written(tmp_path / "e.jsonl", [rows[0], *sums(2)]))
    assert "1 held-out conversations have a prompt that is trained on" in caplog.text


def test_a_process_run_stands_for_its_export(tmp_path):
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(InputError, match=r"has no sft\.jsonl"):
        conversation_rows(str(tmp_path))
    written(tmp_path / "sft.jsonl", [])
    with pytest.raises(InputError, match=r"lower process\.min_reward"):
        conversation_rows(str(tmp_path))
    written(tmp_path / "sft.jsonl", sums(3))
    assert len(conversation_rows(str(tmp_path))) == 3


def test_a_warm_start_takes_a_file_in_whole_epochs(tmp_path):
    config = WarmStartConfig(teacher=written(tmp_path / "d.jsonl", sums(3)))
    check_teacher(config)
    asked = [shown.messages[0]["content"] for shown in ask_teacher(config, 7, seed=0)]
    assert (len(asked), len(set(asked[:3])), len(set(asked[3:6]))) == (7, 3, 3)
    with pytest.raises(ConfigError, match=r"teacher: 3 of 3 .*\n.*line 1: it has \d+ tokens"):
        check_teachers_data(config, BRIDGE, 10)
