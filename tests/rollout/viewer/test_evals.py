"""The evaluations of a training run, asked for as the page does."""

import pytest

from rollout.viewer import eval_index, search
from tests.rollout.viewer import made_up
from tests.rollout.viewer.test_reading import ask, listed, refusal

ALL = ["task-0", "task-1", "task-2", "task-0:hard"]


def tasks(url, **query):
    rows, start = [], {}
    while True:
        part = ask(url, "tasks", **query, **start)
        rows += part["rows"]
        if not part["next"]:
            return [row["id"] for row in rows]
        start = {"from": part["next"][0]}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"step": 3}, ALL),
        ({"step": 3, "versus": 0, "change": "better"}, ["task-0"]),
        ({"step": 0, "versus": 3, "change": "better"}, ["task-0"]),
        ({"step": 3, "versus": 0, "change": "worse"}, ["task-1"]),
        ({"step": 3, "versus": 0, "change": "same"}, ["task-2", "task-0:hard"]),
        ({"step": 3, "set": "hard"}, ["task-0:hard"]),
        ({"step": 3, "set": "no such set", "env": "nor env"}, ALL),
        ({"step": 3, "task": "task-0:hard"}, ["task-0:hard"]),
        ({"step": 3, "text": "1 FAILED"}, ["task-1", "task-0:hard"]),
        ({"step": 0, "min": 1}, ["task-1", "task-2"]),
    ],
)
def test_tasks_are_listed_in_order_over_slices(evaluated, serve, monkeypatch, query, expected):
    monkeypatch.setattr(search, "SLICE_SECONDS", -1)
    assert tasks(serve(evaluated), **query) == expected


def test_a_task_is_its_env_set_and_number_in_training_and_in_evaluate(train, serve):
    names = [{}, {"env": "a"}, {"eval_set": "a"}, {"env": "a:b"}, {"env": "a", "eval_set": "b"}]
    samples = [made_up.eval_sample(0, 0, True, reward=n, **own) for n, own in enumerate(names)]
    made_up.write_lines(train / "evals" / "step-0.jsonl", samples)
    evaluation = made_up.start_run(train.parent / "evaluation", "evaluate", {})
    made_up.write_lines(evaluation / "samples.jsonl", samples[1:])
    url = serve(train.parent)
    found = [ask(url, "samples", step=0, group=name)["0"] for name in tasks(url, step=0)]
    assert sorted(sample["reward"] for (sample,) in found) == [0, 1, 2, 3, 4]
    assert tasks(url, step=0, env="a") == ["task-0@a", "task-0@a:b"]

    rows = listed(url, run="evaluation", order="oldest")
    found = [ask(url, "raw", run="evaluation", group=row["id"], at="0-0") for row in rows]
    assert [sample["reward"] for (sample,) in found] == [1, 2, 3, 4]
    assert ask(url, "group", run="evaluation", group="task-0", at="0-0")["id"] == "task-0@a"


def test_a_task_that_was_lost_changed_or_left_out_at_one_step(evaluated, serve):
    url, path = serve(evaluated), evaluated / "evals" / "step-3.jsonl"
    assert not ask(url, "task", step=3, versus=0, group="task-1")["differs"]
    lost = {"task": 0, "attempt": 0, "fingerprint": "print-0", "lost": "reward", "error": "It died"}
    other = made_up.eval_sample(1, 0, True, fingerprint="other", answer="another")
    made_up.write_lines(path, [lost, other])
    with path.open("a") as file:
        file.write('not JSON\n\n{"task": 2, "attempt": 0')

    listing = ask(url, "tasks", step=3, versus=0)
    assert (listing["damaged"], listing["rows"][0]["faults"]) == (1, ["lost"])
    assert tasks(url, step=3, versus=0, change="same") == ["task-1"]
    lost, changed, left_out = (ask(url, "task", step=3, versus=0, group=n) for n in ALL[:3])
    assert lost["steps"][1]["episodes"][0]["details"] == {"lost": "reward", "error": "It died"}
    assert lost["answer"] == "return n / 2"
    assert (changed["differs"], changed["answer"]) == (True, "")
    assert changed["steps"][1]["episodes"][0]["details"]["answer"] == "another"
    assert [[e["number"] for e in own["episodes"]] for own in left_out["steps"]] == [[0, 1], []]


def test_samples_of_an_environments_own_evaluate_are_matched_by_position(train, serve):
    for step, question in enumerate(["one", "another"]):
        own = {"messages": [{"role": "user", "content": question}], "score": step, "task": "sums"}
        samples = [made_up.eval_sample(0, 0, True), {"any": "shape"}, own]
        made_up.write_lines(train / "evals" / f"step-{step}.jsonl", samples)
    url = serve(train)
    assert tasks(url, step=1) == ["sample-0", "sample-1", "task-0"]
    assert tasks(url, step=1, versus=0, change="better") == ["sample-1"]
    shown = ask(url, "task", step=1, versus=0, group="sample-1")
    (episode,) = shown["steps"][1]["episodes"]
    assert shown["differs"] and episode["passed"] is None
    assert episode["details"]["task"] == "sums"


def test_an_index_of_a_replaced_file_shows_no_other_task(evaluated, serve, monkeypatch):
    monkeypatch.setattr(eval_index, "stamp", lambda path: 0)
    url = serve(evaluated)
    assert tasks(url, step=3) == ALL
    made_up.write_lines(evaluated / "evals" / "step-3.jsonl", [made_up.eval_sample(9, 0, True)])
    assert tasks(url, step=3) == []


def test_only_the_steps_that_are_read_are_indexed_and_only_once(evaluated, serve):
    url = serve(evaluated)
    eval_index._index.cache_clear()
    assert [(one["step"], one["success"]) for one in ask(url, "evals")] == [(0, 0.5), (3, 0.75)]
    ask(url, "tasks", step=3), ask(url, "task", step=3, group="task-0")
    assert eval_index._index.cache_info().misses == 1


def test_info_is_searched_and_shown_once_whatever_its_shape(train, serve, rng):
    group = made_up.group(rng, "g", size=2)
    group["overrides"][0] |= {"info": ["odd"], "reward_parts": 3}
    group["overrides"][1] |= {"info": {"why": "A rare word"}, "reward_parts": {"odd": "text"}}
    made_up.write_lines(train / "groups" / "step-1.jsonl", [group])
    sample = made_up.eval_sample(0, 0, True, failures=0, level="easy")
    made_up.write_lines(train / "evals" / "step-0.jsonl", [sample])
    url = serve(train)
    assert [row["matches"] for row in listed(url, text="rare word")] == [[1]]
    first, second = ask(url, "group", group="g", at="1-0")["episodes"]
    assert first["parts"] == "" and "odd <b>–</b>" in second["parts"]
    (episode,) = ask(url, "task", step=0, group="task-0")["steps"][0]["episodes"]
    assert episode["details"] == {"level": "easy"}


@pytest.mark.parametrize(
    ("path", "code", "words"),
    [
        ("tasks?step=1", 404, "Step 1 has no stored evaluation episodes"),
        ("tasks?step=3&versus=2", 404, "Step 2 has no stored"),
        ("tasks?step=last", 400, "step=last is not a whole number"),
        ("tasks?step=3&from=-1", 400, "not a whole number"),
        ("task?step=3&versus=0&group=task-9", 404, "task-9 was not evaluated at step 0 or 3"),
        ("task?step=3&group=other", 404, "other was not evaluated at step 3"),
    ],
)
def test_bad_requests_are_told_why(evaluated, serve, path, code, words):
    status, text = refusal(f"{serve(evaluated)}api/{path}&run=first")
    assert status == code and words in text
