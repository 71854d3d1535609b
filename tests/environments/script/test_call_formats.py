"""A script that samples exact tokens picks its parser as a job does."""

import pytest

from tests.environments.script.conftest import lines_of
from tests.environments.script.notes_env import NotesEnv
from tests.parsers.families import read_template
from tests.parsers.test_bridge_templates import chatml_tokenizer
from tests.parsers.test_round_trip import Model
from tests.rollout.test_parser_choice import UNKNOWN

FLAGS = """--openai.server_type sglang --env.tokenizer_name tokenizer --env.words ["elm"]
    --env.total_steps 1 --env.group_size 1 --env.data_path_to_save_groups groups.jsonl"""


def test_a_gpt_oss_call_runs_with_the_default_parser(run, model):
    gpt_oss = Model(read_template("gptoss"))
    gpt_oss.tokenizer().save_pretrained("tokenizer")
    call = ' to=functions.terminal<|message|>{"command": "echo elm >> note.txt"}<|call|>'
    replies = iter([call, "<|channel|>final<|message|>Done.<|return|>"])
    model.policy = lambda request: gpt_oss.encode(next(replies))
    assert run(NotesEnv, "process", *FLAGS.split()).status == 0
    assert lines_of("groups.jsonl")[0]["scores"] == [1]


@pytest.mark.parametrize(
    ("flags", "status"),
    [("", 2), ("--env.tool_call_parser hermes", 0), ("--env.enabled_toolsets []", 0)],
)
def test_an_unknown_format_is_refused_only_where_auto_must_read_calls(run, model, flags, status):
    tokenizer = chatml_tokenizer(UNKNOWN)
    tokenizer.save_pretrained("tokenizer")
    model.policy = lambda request: tokenizer.encode("Done.<|im_end|>")
    ended = run(NotesEnv, "process", *FLAGS.split(), *flags.split())
    assert (ended.status, bool(model.requests)) == (status, status == 0)
    assert ("no parser reads back" in ended.err) == (status == 2)
