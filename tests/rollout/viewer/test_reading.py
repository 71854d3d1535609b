"""What the server reads from run folders, asked for as the page does."""

import fcntl
import io
import json
import sys
import tracemalloc
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import pytest
import yaml
from tokenizers import Tokenizer, decoders, models

from rollout.viewer import lines, records, search
from tests.rollout.viewer import made_up


def ask(url, name, run="first", **query):
    with urlopen(f"{url}api/{name}?{urlencode({'run': run, **query})}") as response:
        return json.load(response, parse_constant=pytest.fail)


def listed(url, **query):
    rows, start = [], {}
    while True:
        part = ask(url, "search", **query, **start)
        rows += part["rows"]
        if not part["next"]:
            return rows
        start = {"from": "{}-{}".format(*part["next"])}


def refusal(request):
    with pytest.raises(HTTPError) as caught:
        urlopen(request)
    with caught.value as response:
        return response.code, response.read().decode()


def only_group(run, group):
    for path in (run / "groups").iterdir():
        path.unlink()
    made_up.write_lines(run / "groups" / "step-1.jsonl", [group])
    return {"group": group["group_overrides"]["group_id"], "at": "1-0"}


@pytest.mark.parametrize("block", [1, 3, 64])
def test_lines_are_read_from_any_offset_in_both_directions(monkeypatch, block):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    data, whole = b"one\n\nthree\r\nunfinis", [(0, b"one\n"), (4, b"\n"), (5, b"three\r\n")]
    for at in range(len(data) + 2):
        assert list(lines.forwards(io.BytesIO(data), at)) == [x for x in whole if x[0] >= at]
        before = [(start, line) for start, line in whole if start + len(line) <= at]
        assert list(lines.backwards(io.BytesIO(data), at)) == before[::-1]


@pytest.mark.parametrize(("limit", "value"), [("PAGE_ROWS", 1), ("SLICE_SECONDS", -1)])
def test_slices_of_a_search_miss_and_repeat_nothing(train, serve, monkeypatch, limit, value):
    monkeypatch.setattr(search, limit, value)
    url, names = serve(train), [f"group-{n}" for n in range(6)]
    first = ask(url, "search", order="oldest", **{"from": "2-0"})
    assert (len(first["rows"]), first["progress"]) == (1, pytest.approx(1 / 3))
    assert [row["id"] for row in listed(url, order="oldest")] == names
    assert [row["id"] for row in listed(url)] == names[::-1]
    assert [row["id"] for row in listed(url, first=2, last=2)] == ["group-3", "group-2"]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"min": 0.5}, {"odd": [1, 2]}),
        ({"min": 0.1, "max": 0.5}, {"odd": [1]}),
        ({"mixed": 1}, {"odd": [0, 1, 2]}),
        ({"task": "PAINT"}, {"odd": [0, 1, 2]}),
        ({"task": "plain"}, {"plain": [0, 1, 2]}),
        ({"text": 'Say "ÉTÉ"'}, {"odd": [0]}),
        ({"text": "été", "min": 0.5}, {}),
        ({"text": "inference_logprobs"}, {}),
        ({"error": "tool error"}, {"odd": [1]}),
        ({"error": "truncated"}, {"odd": [2]}),
        ({"error": "lost"}, {"plain": []}),
        ({"error": "any"}, {"odd": [1, 2], "plain": []}),
        ({"error": "none"}, {"odd": [0], "plain": [0, 1, 2]}),
    ],
)
def test_filters_hold_for_one_and_the_same_episode(tmp_path, rng, serve, query, expected):
    odd, plain = (made_up.group(rng, name, size=3) for name in ("odd", "plain"))
    odd["scores"], plain["scores"] = [0, 0.5, 1], [0, 0, 0]
    odd["group_overrides"]["env"] = "painting"
    odd["messages"][0][3]["content"] = json.dumps({"output": 'say "été"'})
    odd["messages"][1][3]["content"] = json.dumps({"error": "No such file"})
    odd["overrides"][2]["truncated"] = True
    plain["group_overrides"]["lost"] = [{"stage": "engine", "cause": "It died"}]
    run = made_up.start_run(tmp_path / "first", "process", {})
    made_up.write_lines(run / "groups.jsonl", [odd, plain])
    assert {row["id"]: row["matches"] for row in listed(serve(run), **query)} == expected


QUOTED = 'Say "été" in C:\\temp'


@pytest.mark.parametrize(
    "message",
    [
        {"role": "tool", "content": json.dumps({"hits": [{"title": QUOTED}]})},
        {"role": "tool", "content": json.dumps([QUOTED])},
        {"role": "tool", "content": json.dumps({"output": json.dumps({"body": QUOTED})})},
        {"role": "tool", "content": [{"type": "text", "text": json.dumps({"output": QUOTED})}]},
        {"role": "user", "content": [{"type": "text", "text": QUOTED}]},
        {"role": "assistant", "tool_calls": [{"name": "edit", "arguments": {"edits": [QUOTED]}}]},
    ],
)
def test_quoted_text_is_found_however_it_is_nested(train, rng, serve, message):
    group = made_up.group(rng, "g")
    group["messages"][2][1] = message
    only_group(train, group)
    url = serve(train)
    assert [row["matches"] for row in listed(url, text=QUOTED.upper())] == [[2]]
    assert listed(url, text=QUOTED.replace("été", "ete")) == []


def test_quoted_text_is_found_in_a_task_in_info_and_in_a_lost_episode(train, rng, serve):
    group = made_up.group(rng, "g", size=2)
    group["messages"][0][1]["content"] = [{"type": "text", "text": 'a "task"'}]
    group["overrides"][1]["info"] = {"tests": ['an "info"']}
    group["group_overrides"]["lost"] = [{"cause": 'a "cause"'}]
    only_group(train, group)
    url = serve(train)
    queries = {"task": 'a "task"'}, {"text": 'an "info"'}, {"text": 'a "cause"', "error": "lost"}
    assert [listed(url, **query)[0]["matches"] for query in queries] == [[0, 1], [1], []]


def test_a_large_file_is_searched_in_little_memory(tmp_path, rng, serve):
    run = made_up.start_run(tmp_path / "first", "process", {})
    line = json.dumps(made_up.group(rng, "common", tokens=500)) + "\n"
    (run / "groups.jsonl").write_text(line.replace("common", "rare") + line * 500)
    url = serve(run)
    tracemalloc.start()
    try:
        found = listed(url, task="rare")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [row["id"] for row in found] == ["rare"]
    assert peak < (run / "groups.jsonl").stat().st_size / 5


def test_damaged_and_unfinished_lines_spoil_nothing_else(train, serve):
    with (train / "groups" / "step-3.jsonl").open("ab") as file:
        file.write(b'\xff{\n[1]\n{"scores": 3}\n\n{"scores": [NaN]}\n{"scores": [1')
    with (train / "metrics.jsonl").open("a") as file:
        file.write('oops\n{"step": 4, "reward/mean": NaN, "x": "y"}\n{"step": 5, "reward/mean": 1')
    url = serve(train)
    found = ask(url, "search")
    assert (len(found["rows"]), found["damaged"]) == (7, 3)
    assert [value is None for _, value in ask(url, "curves")["reward/mean"]] == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ({"advantage": "standardised"}, [1, 0, -1]),
        ({"advantage": "leave_one_out", "a_newer_key": 1}, [0.75, 0, -0.75]),
        # The first episode sampled 12 tokens in its two sequences, and so loses 1.
        (
            {"advantage": "centred", "overlong_limit": 12, "overlong_buffer": 6},
            [-1 / 6, 1 / 3, -1 / 6],
        ),
    ],
)
def test_advantages_follow_the_runs_algorithm(train, rng, serve, algorithm, expected):
    group = made_up.group(rng, "g") | {"scores": [1, 1, 0.5, 0]}
    group["overrides"] = [{"episode": n} for n in (0, 0, 1, 2)]
    (train / "config.yaml").write_text(yaml.safe_dump({"algorithm": algorithm}))
    episodes = ask(serve(train), "group", **only_group(train, group))["episodes"]
    assert [episode["advantage"] for episode in episodes] == pytest.approx(expected, abs=1e-5)
    assert episodes[0]["tokens"] == {"total": 24, "sampled": 12}


def test_code_that_a_run_names_is_imported_only_when_asked(train, rng, serve, monkeypatch):
    (train / "own_ranks.py").write_text("def ranks(rewards): return range(len(rewards))")
    (train / "config.yaml").write_text("algorithm: {advantage: 'own_ranks:ranks'}")
    monkeypatch.syspath_prepend(train)
    where = only_group(train, made_up.group(rng, "g"))
    shown = ask(serve(train), "group", **where)
    assert "--import-advantage" in shown["note"]
    assert "own_ranks" not in sys.modules
    shown = ask(serve(train, import_advantage=True), "group", **where)
    assert [episode["advantage"] for episode in shown["episodes"]] == [0, 1, 2, 3]


@pytest.mark.parametrize("folder", ["", "checkpoints/step-2/model"])
def test_tokens_add_up_to_their_text(train, rng, serve, tokenizer, folder):
    ids = [*tokenizer.encode("né 🙂<|end|>").ids, 9999]
    group = made_up.group(rng, "g", size=1, tokens=len(ids))
    group["tokens"], group["masks"] = [ids], [[-100] * 5 + ids[5:]]
    url, where = serve(train), only_group(train, group)
    assert ask(url, "tokens", **where)[0]["texts"] is None
    (train / folder).mkdir(parents=True, exist_ok=True)
    tokenizer.save(str(train / folder / "tokenizer.json"))
    [shown] = ask(url, "tokens", **where)
    assert shown["texts"] == ["n", "", "é", " ", "", "", "", "🙂", "<|end|>", "⟨9999⟩"]
    assert shown["sampled"] == [False] * 5 + [True] * 5
    assert shown["logprobs"] == group["inference_logprobs"][0]


def test_tokens_keep_the_spaces_that_a_decoder_strips_at_the_start(train, rng, serve):
    tokenizer = Tokenizer(models.WordLevel({"▁a": 0, "▁b": 1}, "▁a"))
    tokenizer.decoder = decoders.Metaspace()
    tokenizer.save(str(train / "tokenizer.json"))
    group = made_up.group(rng, "g", size=1, tokens=3) | {"tokens": [[0, 1, 0]]}
    assert ask(serve(train), "tokens", **only_group(train, group))[0]["texts"] == ["a", " b", " a"]


def test_a_link_follows_its_group_or_says_that_it_is_gone(train, serve):
    url, path = serve(train), train / "groups" / "step-3.jsonl"
    where = {"group": "group-5", "at": "{}-{}".format(*listed(url)[0]["place"])}
    before = ask(url, "group", **where)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[::-1]))
    assert ask(url, "group", **where) == before
    path.unlink()
    code, text = refusal(f"{url}api/group?run=first&{urlencode(where)}")
    assert (code, "took its step back" in text) == (404, True)


def test_an_evaluations_attempts_are_gathered_by_task(tmp_path, rng, serve, monkeypatch):
    monkeypatch.setattr(records, "NEARBY_BYTES", 10)
    run = made_up.start_run(tmp_path / "first", "evaluate", {})
    samples = [made_up.sample(rng, task, attempt) for attempt in (1, 0) for task in (1, 10)]
    lost = {"task": 1, "attempt": 2, "lost": "engine", "error": "It died", "reward": None}
    made_up.write_lines(run / "samples.jsonl", [*samples, lost])
    made_up.write_lines(run / "own_samples.jsonl", [{"question": "Why?", "score": True}])
    url, where = serve(run), {"group": "task-1", "at": "0-0"}
    episodes = ask(url, "group", **where)["episodes"]
    assert [(e["number"], e["faults"]) for e in episodes] == [(0, []), (1, []), (2, ["lost"])]
    assert episodes[2]["details"]["error"] == "It died"
    assert len(ask(url, "group", **where, nearby=1)["episodes"]) == 1
    assert len(listed(url, task="task-10")) == 2
    assert [row["rewards"] for row in listed(url, text="why?")] == [[[0, 1]]]


def test_long_curves_are_thinned_but_keep_their_spikes(train, serve):
    metrics = [
        {"step": n, "loss": 99 if n == 1234 else n % 7, "episodes/lost": 0} for n in range(5000)
    ]
    metrics[3] |= {"episodes/lost_engine": 2}
    metrics[2345]["loss"] = None
    made_up.write_lines(train / "metrics.jsonl", metrics)
    url = serve(train)
    loss = ask(url, "curves")["loss"]
    assert len(loss) <= 1000
    assert [1234, 99] in loss and [2345, None] in loss
    assert ask(url, "curves", first=2, last=4)["episodes/lost_engine"] == [[2, 0], [3, 2], [4, 0]]


def test_the_timeline_lays_phases_end_to_end_beside_their_episodes(train, serve):
    time = ask(serve(train), "time", step=2)
    phases = [(p["phase"], p["start"] - made_up.EPOCH) for p in time["phases"][3:]]
    assert phases == [("rollout", 20), ("train", 27.5), ("weights", 29.5)]
    assert {episode["id"] for episode in time["episodes"]} == {f"group-{n}" for n in range(4)}


def test_the_timeline_has_the_stale_episodes_that_a_later_step_trains_on(train, rng, serve):
    (train / "config.yaml").write_text("train: {max_staleness: 1}")
    groups = [made_up.group(rng, "early", step=2), made_up.group(rng, "late", step=3)]
    made_up.write_lines(train / "groups" / "step-3.jsonl", groups)
    shown = {episode["id"] for episode in ask(serve(train), "time", step=2)["episodes"]}
    assert shown & {"early", "late"} == {"early"}


def test_an_evaluation_under_way_is_judged_by_its_episodes(tmp_path, rng, serve):
    run = made_up.start_run(tmp_path / "first", "evaluate", {})
    spans = [["engine", 0, 1], ["reward", 1, 3]]
    made_up.write_lines(run / "samples.jsonl", [made_up.sample(rng, 0, 0) | {"spans": spans}])
    assert "75% of their time waiting for their reward" in ask(serve(run), "time")["bottleneck"]


def test_a_runs_state_is_told_without_touching_its_folder(train, serve):
    def state():
        return ask(url, "runs")["runs"][0]["state"]

    url = serve(train)
    with (train / ".lock").open("w") as lock:
        before = {path: path.stat().st_mtime_ns for path in (train, *train.rglob("*"))}
        assert state() == "unfinished"
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert state() == "running"
        for name in ("run", "curves", "search", "group", "tokens", "raw", "time"):
            ask(url, name, group="group-0", at="1-0")
    assert before == {path: path.stat().st_mtime_ns for path in (train, *train.rglob("*"))}
    (train / "error.log").write_text("ValueError: bad")
    assert (state(), ask(url, "run")["error"]) == ("failed", "ValueError: bad")
    (train / "error.log").unlink()
    (train / "config.yaml").write_text("train: {steps: 3}")
    assert state() == "finished"


@pytest.mark.parametrize(("step", "state"), [(2, "unfinished"), (3, "finished")])
def test_a_serve_run_is_finished_at_the_trainers_last_step(tmp_path, serve, step, state):
    made_up.start_run(run := tmp_path / "run", "serve", {"train": {"steps": 1}})
    made_up.write_lines(run / "metrics.jsonl", [{"step": step, "serve/last_step": 3}])
    (summary,) = ask(serve(run), "runs")["runs"]
    assert (summary["steps"], summary["state"]) == (3, state)


def test_only_loopback_names_are_answered(train, serve):
    url = serve(train)
    for host in ("rebound.test", "localhost.rebound.test:80", "127.0.0.1@rebound.test"):
        for path in ("", "api/runs"):
            assert refusal(Request(url + path, headers={"Host": host}))[0] == 403
    with urlopen(Request(url, headers={"Host": "localhost:1234"})) as response:
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("path", "code", "words"),
    [
        ("api/run?run=../first", 404, "no run named"),
        ("api/search?run=first&min=high", 400, "min=high is not a number"),
        ("api/group?run=first&group=group-0&at=../x", 400, "incomplete"),
        ("api/tokens?run=first&group=group-0&at=1-0&episode=9", 404, "no such episode"),
        ("server.py", 404, "Not Found"),
    ],
)
def test_bad_requests_are_told_why(train, serve, path, code, words):
    status, text = refusal(serve(train) + path)
    assert (status, words in text) == (code, True)
