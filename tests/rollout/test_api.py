"""What the Python API makes of its arguments. tests/jobs runs it."""

import functools
import pickle
import threading
from pathlib import Path

import datasets
import pandas
import pytest

import rollout
from environments.data import python_objects
from environments.data.rows import read_rows
from environments.data.text_files import InputError
from rollout.api import request as requests
from rollout.config.compose import compose

ROWS = [{"question": "Why?", "answer": 1}, {"question": "How?", "answer": 2}]


def brief(completions, scale=1):
    return [scale]


def config_of(model=None, env=ROWS, reward=None, overrides=(), eval_data=None, run_dir=None):
    request = requests.build_request("train", model, env, reward, overrides, eval_data, run_dir)
    python_objects.install(request.objects)
    return compose(request.overrides, request.reward)


@pytest.mark.parametrize(
    "make",
    [
        tuple,
        iter,
        pandas.DataFrame,
        datasets.Dataset.from_list,
        lambda rows: datasets.Dataset.from_list(rows).with_format("numpy"),
        lambda rows: datasets.Dataset.from_list(rows).to_iterable_dataset(),
        lambda rows: datasets.DatasetDict(train=datasets.Dataset.from_list(rows)),
    ],
)
def test_any_holder_of_rows_gives_the_same_rows(make):
    assert [row.values for row in read_rows(config_of(env=make(ROWS)).env.source)] == ROWS


def test_rows_are_named_by_content_so_that_only_the_same_ones_resume():
    names = [config_of(env=rows).env.source for rows in (ROWS, [*map(dict, ROWS)], ROWS[:1])]
    assert names[0] == names[1] != names[2]


@pytest.mark.parametrize(
    ("rows", "said"), [(["Why?"], "row 1: a row must be a dict"), ({"test": ROWS}, "no split")]
)
def test_bad_rows_are_named(rows, said):
    with pytest.raises(InputError, match=said):
        read_rows(config_of(env=rows).env.source)


def test_the_command_cannot_reach_a_programs_objects():
    with pytest.raises(InputError, match="Start the run from that program"):
        read_rows("python:rows-0")


def test_rewards_are_named_after_their_functions_and_overrides_win():
    reward = {
        "exact": 1.0,
        brief: 0.1,
        functools.partial(brief, scale=2): {"per_group": True},
        "mine": lambda completions: [3],
    }
    rewards = config_of(reward=reward, overrides=["reward.brief.weight=0.2"]).reward
    assert {name: r.weight for name, r in rewards.items()} == {
        "exact": 1,
        "brief": 0.2,
        "brief_2": 1,
        "mine": 1,
    }
    assert python_objects.find(rewards["brief_2"].source)([]) == [2]


def test_a_function_of_the_callers_module_is_sent_whole():
    request = requests.build_request("train", None, None, brief, (), None, None)
    assert pickle.loads(request.objects["python:brief"]) is not brief


def test_paths_need_no_quoting(tmp_path):
    odd = tmp_path / "Bob's runs, v2"
    config = config_of(Path("model"), odd / "a.csv", eval_data={"b": odd / "b.csv"}, run_dir=odd)
    assert (config.model.name, config.run.dir) == (str(Path.cwd() / "model"), str(odd))
    assert config.env.eval_dataset == {"b": f"{odd}/b.csv"}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"overrides": "train.steps=1"}, "overrides is a list of strings"),
        ({"model": object()}, "model is a hub name or a folder"),
        ({"env": 3}, "env is a file, a hub name, a list of rows"),
        ({"env": iter(int, 1)}, "env has more than 5 rows"),
        ({"reward": [3]}, "a reward is a name or a function, not 3"),
        ({"reward": ["exact", "exact"]}, "two rewards are named exact"),
        ({"reward": functools.partial(brief, scale=threading.Lock())}, "brief cannot be sent"),
        ({"reward": functools.partial(brief, scale=bytes(2**21))}, "brief holds over 1 MiB"),
    ],
)
def test_bad_arguments_are_refused_in_the_caller(arguments, said, monkeypatch):
    monkeypatch.setattr(requests, "MAX_ROWS", 5)
    monkeypatch.setattr(requests, "MAX_CODE_MIB", 1)
    with pytest.raises(rollout.ConfigError, match=said):
        rollout.train(**arguments)


def test_a_refusal_in_the_job_is_raised_in_the_caller():
    with pytest.raises(rollout.ConfigError, match="python:dict is not an environment"):
        rollout.evaluate(env=dict)


def test_a_job_that_dies_raises_a_run_error(tmp_path):
    (tmp_path / "dies.py").write_text("import os\nos.abort()")
    with pytest.raises(rollout.RunError, match="ended with signal SIGABRT"):
        rollout.train(env=tmp_path / "dies.py")
