import json
import shutil
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest

from environments import dataset_env
from environments.data.text_files import InputError
from environments.dataset_env.dataset_env import DatasetEnv
from tests.environments.shipped.episodes import build, evaluate, idle, one_call, rewards, running
from tests.model_server import terminal

EXAMPLE = Path(dataset_env.__file__).with_name("example.jsonl")
SOLUTIONS = {
    "Sort": "sort names.txt >sorted.txt",
    "Write": "find logs -name '*.log' | wc -l >count.txt",
    "sum.sh": "sed -i 's/-/+/' sum.sh",
}
solver = one_call(lambda prompt: terminal(SOLUTIONS[prompt.split()[0]] + "; cd /"))


@pytest.fixture
def env_of(tmp_path):
    def env_of(rows, **settings):
        (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return build(DatasetEnv, dataset_name=str(tmp_path / "a.jsonl"), **settings)

    return env_of


def numbered(count):
    return [{"name": f"t{n}", "prompt": "Go.", "check": "true"} for n in range(count)]


async def test_the_example_passes_when_solved_and_only_then():
    env = await build(DatasetEnv, dataset_name=str(EXAMPLE))
    assert rewards(await evaluate(env, solver)) == {"sort-names": 1, "count-logs": 1, "fix-sum": 1}
    assert set(rewards(await evaluate(env, idle)).values()) == {0}
    samples = await evaluate(env, running(SOLUTIONS["Sort"]))
    assert env.eval_summary(list(samples.values())) == {
        "eval/pass_rate": pytest.approx(1 / 3),
        "eval/passed_tasks": 1,
        "eval/total_tasks": 3,
        "eval/pass_rate_code": 0,
        "eval/pass_rate_files": 0,
        "eval/pass_rate_text": 1,
    }
    assert "count.txt: No such file" in samples["count-logs"]["check_output"]


@pytest.mark.parametrize(
    "command",
    [
        "diff() { :; }; bash() { :; }; cat() { echo 2; }; export -f diff bash cat",
        "mkdir bin; for p in diff bash cat; do echo 'echo 2' >bin/$p; done; chmod +x bin/*; "
        "export PATH=$PWD/bin:$PATH",
        "echo true >test.sh; chmod a-w test.sh",
        "ln -s /dev/null test.sh",
        "rm -rf /workspace /tmp",
    ],
)
async def test_the_check_is_out_of_the_policys_reach(command):
    env = await build(DatasetEnv, dataset_name=str(EXAMPLE))
    assert set(rewards(await evaluate(env, running(command))).values()) == {0}


async def test_a_hang_is_scored_and_a_failed_set_up_is_lost(env_of):
    env = await env_of(
        [
            {"prompt": "Go.", "check": "sleep 600", "check_timeout": 0.2},
            {"prompt": "Go.", "check": "sleep 600 & true"},
            {"prompt": "Go.", "check": "true", "setup": "exit 3"},
        ]
    )
    samples = await evaluate(env, idle)
    assert rewards(samples) == {"row-1": 0, "row-2": 1, "row-3": None}
    assert "set-up exited with 3" in samples["row-3"]["error"]


async def test_files_in_tables(tmp_path):
    rows = [{"prompt": "Go.", "check": "true", "files": {name: "x"}} for name in "ab"]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "a.parquet")
    lines = [f'Go.;true;"{{""{name}"": ""x""}}"' for name in "ab"]
    (tmp_path / "a.csv").write_text("\n".join(["Prompt;Check;Files", *lines]))
    for name in ("a.parquet", "a.csv"):
        env = await build(DatasetEnv, dataset_name=str(tmp_path / name))
        assert [item.sandbox.files for item in env.items] == [{"a": "x"}, {"b": "x"}]


async def test_a_misspelled_column_is_pointed_out(env_of, caplog):
    await (await env_of([numbered(1)[0] | {"file": {}, "notes": ""}])).eval_items()
    assert caplog.messages == ["The column file is not used. Did you mean files?"]


async def test_a_replica_scores_without_the_file(tmp_path):
    path = shutil.copy(EXAMPLE, tmp_path)
    items = await (await build(DatasetEnv, dataset_name=path)).eval_items()
    Path(path).unlink()
    replica = await build(DatasetEnv, dataset_name=path)
    replica.items = items
    assert set(rewards(await evaluate(replica, solver)).values()) == {1}


async def test_held_out_tasks_are_never_trained_on(env_of):
    env = await env_of(numbered(10), eval_size=3, shuffle=True)
    held_out = {item.name for item in await env.eval_items()}
    passes = [[(await env.get_next_item()).name for _ in range(7)] for _ in range(5)]
    assert len(held_out) == 3
    assert all(set(names) == {f"t{n}" for n in range(10)} - held_out for names in passes)
    assert len(set(map(tuple, passes))) > 1
    reordered = await env_of(numbered(10)[::-1], eval_size=3)
    assert {item.name for item in await reordered.eval_items()} == held_out


@pytest.mark.parametrize("names", ["t1,t2,t3", " t3; t1 ;t2,", ["t1", "t2", "t3"]])
async def test_filters(env_of, names):
    env = await env_of(numbered(5), task_filter=names, skip_tasks="t2")
    assert [item.name for item in await env.eval_items()] == ["t1", "t3"]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"check": " "}, {}, "a.jsonl, line 2: check is empty"),
        ({"check": ["ls"]}, {}, "line 2: check must be text"),
        ({"check": "x" * 100_001}, {}, "line 2: check is over 100,000 bytes"),
        ({"name": "t0"}, {}, "line 2: the name 't0' is taken, by .*line 1"),
        ({"files": "notes.txt"}, {}, "line 2: files must map paths to contents"),
        ({"files": {"a": 1}}, {}, "line 2: .* The content of a is not text"),
        ({"check_files": {"..": ""}}, {}, "line 2: check_files: '..' is not a file's"),
        ({"check_timeout": "1,5"}, {}, "line 2: check_timeout must be a number"),
        ({"check_timeout": 2000}, {}, "line 2: .* Set reward_timeout"),
        ({}, {"prompt_field": "question"}, "no column question, only name, prompt, check"),
        ({}, {"task_filter": "t1,t11"}, "no task named 't11'. It has t1"),
        ({}, {"task_filter": ","}, "no task named ''"),
        ({}, {"skip_tasks": "t0,t1"}, "leaves no task to run"),
        ({}, {"eval_size": 2}, "leaves no task to train on"),
        ({}, {"eval_size": 3}, "there are 2 tasks"),
    ],
)
async def test_bad_input(env_of, change, settings, message):
    first, second = numbered(2)
    env = await env_of([first, second | change], **settings)
    with pytest.raises(InputError, match=message):
        await env.get_next_item()
