import json
import random
from pathlib import Path

import pytest
from pydantic import ValidationError

from environments.data.text_files import InputError
from environments.dataset_env.dataset_env import DatasetEnv
from environments.evaluation import summarise
from tests.environments.shipped.episodes import build


def rows(numbers):
    return [{"question": f"Say {n}.", "answer": n} for n in numbers]


def write(name, content):
    Path(name).write_text("\n".join(map(json.dumps, content)))
    return name


def answers(items):
    return sorted(int(item.answers[0]) for item in items)


async def test_no_repeat_of_a_held_out_row_is_trained_on_whatever_the_order(env_of):
    splits = []
    for seed in range(3):
        data = rows(list(range(50)) * 3)
        data[7]["question"] = " Say  7.\n"
        random.Random(seed).shuffle(data)
        env = env_of(data)
        held_out = answers(await env.eval_items())
        assert len(held_out) == len(set(held_out)) == 5
        assert answers(env.training_items()) == sorted([*({*range(50)} - {*held_out})] * 3)
        assert not env.evaluates_on_training_tasks
        splits.append(held_out)
    assert splits[0] == splits[1] == splits[2]


@pytest.mark.parametrize(("count", "held_out"), [(2, 1), (30, 3), (3000, 256)])
async def test_a_tenth_is_held_out_within_bounds(env_of, count, held_out):
    assert len(await env_of(rows(range(count))).eval_items()) == held_out


async def test_with_nothing_held_out_the_score_is_of_training_tasks(env_of):
    env = env_of(rows(range(4)), eval_share=0)
    assert len(await env.eval_items()) == 4
    assert env.evaluates_on_training_tasks


async def test_a_split_by_name_is_the_first_releases_and_warns_of_overlap(env_of, caplog):
    data = [{"prompt": f"Say {n % 5}.", "check": "true"} for n in range(20)]
    settings = {"dataset_name": write("a.jsonl", data), "eval_size": 3}
    env = await build(DatasetEnv, held_out_by="name", **settings)
    assert [item.name for item in await env.eval_items()] == ["row-1", "row-4", "row-14"]
    assert env.evaluates_on_training_tasks
    assert "3 of the 3 evaluation tasks are trained on under other names" in caplog.text
    assert not (await build(DatasetEnv, **settings)).evaluates_on_training_tasks


async def test_named_sets_are_evaluated_apart_and_never_trained_on(env_of, caplog):
    sets = {"near": write("b.jsonl", rows([3, 10])), "far": write("c.jsonl", [])}
    write("c.jsonl", [{"problem": "Other.", "target": 20}])
    env = env_of(rows(range(5)), eval_dataset=sets)
    items = await env.eval_items()
    assert (answers(items), answers(env.training_items())) == ([3, 10, 20], [0, 1, 2, 4])
    assert "1 tasks are left out of training" in caplog.text
    samples = [
        env.item_labels(item) | {"task": n, "lost": None, "passed": n == 0, "reward": n}
        for n, item in enumerate(items)
    ]
    metrics = summarise(samples)
    assert (metrics["eval/near/success"], metrics["eval/far/reward_mean"]) == (0.5, 2)
    assert metrics["eval/success"] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"eval_size": 4}, "only 3 tasks differ"),
        ({"eval_size": 3}, "eval_size=3 leaves no task to train on"),
        ({"eval_dataset": "a.jsonl"}, "eval_dataset leaves no task to train on"),
        ({"eval_split": "test"}, "is one file, so it has no eval_split"),
    ],
)
def test_a_split_that_cannot_be_is_refused(env_of, settings, said):
    with pytest.raises(InputError, match=said):
        env_of(rows([1, 2, 3, 3]), **settings).training_items()


def test_a_sets_name_must_not_clash_with_other_metrics(env_of):
    with pytest.raises(ValidationError, match="'reward' cannot be a set's name"):
        env_of(rows([1]), eval_dataset={"reward": "a.jsonl"})
