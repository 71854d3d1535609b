"""The same tasks, as different tools and people keep them."""

import json
import logging
from pathlib import Path

import datasets
import pandas
import pytest

from environments.data.text_files import InputError
from environments.loading import names_data

PAIRS = [(f'What is {n} + {n}, "exactly"?\nSay só.', str(2 * n)) for n in range(20)]
HELD_OUT = [("22",), ("24",)]  # Runs resume with their split, so no release may change it.


def user(text):
    return {"role": "user", "content": text}


def assistant(text):
    return {"role": "assistant", "content": text}


SHAPES = {
    "question and answer": lambda q, a: {"question": q, "answer": a},
    "numbers": lambda q, a: {"Question": q, "Answer": int(a)},
    "floats": lambda q, a: {"problem": q, "final_answer": float(a), "solution": "Add them."},
    "GSM8K": lambda q, a: {"question": q, "answer": f"Add: <<1+1=2>>2\n#### {a}"},
    "TRL, text": lambda q, a: {"prompt": q, "solution": a},
    "TRL, messages": lambda q, a: {"prompt": [user(q)], "completion": [assistant(a)]},
    "content in parts": lambda q, a: {"prompt": [user([{"type": "text", "text": q}])], "label": a},
    "a whole conversation": lambda q, a: {"messages": [user(q), assistant(a)]},
    "ShareGPT": lambda q, a: {
        "conversations": [{"from": "human", "value": q}, {"from": "gpt", "value": a}]
    },
    "SQuAD": lambda q, a: {"id": 1, "question": q, "answers": {"text": [a], "answer_start": [0]}},
    "verl": lambda q, a: {
        "data_source": "sums",
        "prompt": [user(q)],
        "ability": "math",
        "reward_model": {"style": "rule", "ground_truth": a},
        "extra_info": {"split": "train", "answer": "Add them."},
    },
}
WRITERS = {
    "a.jsonl": lambda rows, path: datasets.Dataset.from_list(rows).to_json(path),
    "a.json": lambda rows, path: Path(path).write_text(json.dumps(rows, indent=2), "utf-16"),
    "a.parquet": lambda rows, path: datasets.Dataset.from_list(rows).to_parquet(path),
    "a.csv": lambda rows, path: pandas.DataFrame(rows).to_csv(path, encoding="utf-8-sig"),
    "a.tsv": lambda rows, path: pandas.DataFrame(rows).to_csv(path, sep="\t", index=False),
}


def tasks(env, items):
    return [(env.make_task(item).messages, item.answers) for item in items]


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize("shape", SHAPES)
async def test_every_shape_in_every_format_gives_the_same_tasks_and_split(env_of, shape, file):
    WRITERS[file]([SHAPES[shape](*pair) for pair in PAIRS], file)
    env = env_of(file)
    assert tasks(env, env.items) == [([user(q)], (a,)) for q, a in PAIRS]
    assert [item.answers for item in await env.eval_items()] == HELD_OUT
    task = env.make_task(env.items[0])
    assert (task.tools, task.success_part) == ([], "math" if shape == "GSM8K" else "exact")


def test_messages_survive_a_round_trip_through_parquet_and_pandas(env_of):
    prompt = [{"role": "system", "content": "Be brief."}, user("Why?\nWhy not?")]
    datasets.Dataset.from_list([{"prompt": prompt, "answer": "So."}]).to_parquet("a.parquet")
    pandas.read_parquet("a.parquet").to_csv("a.csv")  # numpy prints a list without commas.
    assert env_of("a.csv").items[0].prompt == prompt


def test_a_folder_is_read_as_the_hub_is(env_of):
    Path("data").mkdir()
    for split, pairs in (("train", PAIRS[:5]), ("test", PAIRS[5:7])):
        rows = [{"question": q, "answer": a} for q, a in pairs]
        datasets.Dataset.from_list(rows).to_parquet(f"data/{split}.parquet")
    env = env_of("./data", eval_split="test")
    assert (len(env.training_items()), len(env.eval_set_items)) == (5, 2)


@pytest.mark.parametrize(
    ("name", "is_data"),
    [
        *[(name, True) for name in ("a.JSONL", "x/a.parquet", "openai/gsm8k", "./folder")],
        *[(name, False) for name in ("a.py", "x/a.py:Env", "pkg.module", "pkg.module:Env")],
    ],
)
def test_data_is_told_from_code(name, is_data):
    assert names_data(name) == is_data


def test_it_says_which_columns_it_took(env_of, caplog):
    caplog.set_level(logging.INFO)
    assert env_of([SHAPES["verl"]("Why?", "1")] * 3).items
    taken = "prompt from prompt, answer from reward_model.ground_truth. Reward: exact."
    assert f"a.jsonl: 3 rows (2 repeat another), {taken}" in caplog.text


def test_a_template_joins_columns_and_leaves_other_braces(env_of):
    rows = [{"instruction": "Pick.", "choices": ["a", "b"], "input": "", "output": "a"}]
    env = env_of(rows, prompt_template=r"{instruction}{input} {choices} \boxed{x}")
    assert env.items[0].prompt == "Pick. a\nb \\boxed{x}"


def test_system_prompts_of_the_environment_and_the_row_make_one_message(env_of):
    env = env_of([{"system": "Row.", "question": "Why?", "answer": 1}], system_prompt="Env.")
    system = {"role": "system", "content": "Env.\n\nRow."}
    assert env.make_task(env.items[0]).messages == [system, user("Why?")]


def test_a_spreadsheets_grouping_is_no_part_of_a_number(env_of):
    rows = [{"question": "Why?", "answer": answer} for answer in ("70\xa0000", "12 345")]
    assert [item.answers for item in env_of(rows).items] == [("70000",), ("12 345",)]


def test_the_keys_settle_a_doubt(env_of):
    rows = [{"question": "A?", "problem": "B?", "meta": {"gold": [1, 2]}}]
    (item,) = env_of(rows, prompt_field="problem", answer_field="meta.gold").items
    assert (item.prompt, item.answers) == ("B?", ("1", "2"))


def test_a_check_brings_tools_and_a_sandbox(env_of):
    env = env_of([{"prompt": "Go.", "check": "true", "files": {"a": "b"}}])
    task = env.make_task(env.items[0])
    assert "terminal" in [tool["function"]["name"] for tool in task.tools]
    assert (task.sandbox.files, task.success_part) == ({"a": "b"}, "check")


GOOD = {"question": "Why?", "answer": "So."}


@pytest.mark.parametrize(
    ("rows", "settings", "said"),
    [
        ([GOOD | {"input": "x"}], {}, "could be question or input. Set env.prompt_field="),
        ([{"text": "x"}], {}, "no usual name. Set env.prompt_field=.* The columns are text"),
        ([GOOD | {"ground_truth": 1}], {}, "could be answer or ground_truth. Set env.answer_field"),
        ([{"prompt": "x"}], {}, "give a reward=FILE.py:FUNCTION, or answers"),
        ([{"prompt": "x"}], {"reward": "math"}, "reward=math needs answers"),
        ([GOOD], {"reward": "check"}, "line 1: reward=check needs a command"),
        ([GOOD], {"answer_field": "gold"}, "env.answer_field: no row has a gold"),
        ([GOOD], {"prompt_template": "{nothing}"}, "names no column"),
        ([GOOD], {"prompt_template": "{question}", "prompt_field": "answer"}, "give either"),
        ([GOOD, {"question": "Why?"}], {}, "line 2: reward=exact needs an answer"),
        ([GOOD, {"question": " ", "answer": 1}], {}, "line 2: question is empty"),
        ([GOOD | {"images": [{"bytes": ""}]}], {}, "Only text is supported"),
        ([{"prompt": [user([{"type": "image"}])], "answer": 1}], {}, "message 1, holds more than"),
        ([{"prompt": [user(" ")], "answer": 1}], {}, "prompt is empty"),
        ([{"prompt": [user(3)], "answer": 1}], {}, "needs text as its content"),
        ([{"prompt": [{"role": "bot", "content": "x"}], "answer": 1}], {}, "has the role 'bot'"),
        ([{"prompt": [user("a"), assistant("b")], "answer": 1}], {}, "must end with a message of"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(env_of, rows, settings, said):
    with pytest.raises(InputError, match=rf"^a\.jsonl.*{said}"):
        _ = env_of(rows, **settings).items
