import asyncio
import dataclasses
import itertools
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from environments.atropos.script.process import fingerprint
from environments.data.jsonl import ResultLog
from environments.outcome import PLACEHOLDER
from tests.compatibility.release_1 import unpack_runs
from tests.environments.script import notes_env
from tests.environments.script.conftest import KEY, lines_of, scribe, word_of
from tests.environments.script.notes_env import NotesBenchmark, NotesEnv
from tests.model_server import error

OUTPUT = Path("data/notes.jsonl")


def words_in(path):
    return sorted(group["messages"][0][1]["content"].split()[-1] for group in lines_of(path))


class Once(NotesEnv):
    async def get_next_item(self):
        return self.notes.pop() if self.notes else None


class OwnHook(NotesEnv):
    async def collect_trajectory(self, item):
        return await super().collect_trajectory(item)


def test_it_writes_groups_and_a_page_and_keeps_a_finished_file(run, model):
    ended = run(NotesEnv, "process")
    assert ended.status == 0, ended.err
    assert words_in(OUTPUT) == ["ash", "birch", "cedar"]
    for group in lines_of(OUTPUT):
        assert group["scores"] == [1, 1]
        assert group["group_overrides"][PLACEHOLDER] is True
        assert group["masks"] == [[-100], [-100]]
        roles = [message["role"] for message in group["messages"][0]]
        assert roles == ["system", "user", "assistant", "tool", "assistant"]
    assert "echo birch &gt;&gt; note.txt" in OUTPUT.with_suffix(".html").read_text()
    asked = model.requests[0].body
    assert (asked["model"], asked["max_tokens"], asked["provider"]["sort"]) == (
        "scribe",
        2048,
        "price",
    )

    first = OUTPUT.read_text()
    assert run(NotesEnv, "process", "--env.total_steps", 1).status == 0
    assert OUTPUT.read_text() == first
    assert len(lines_of("data/notes_1.jsonl")) == 1
    assert len(os.listdir("data")) == 4


def test_a_killed_script_resumes_without_repeating_a_group(run, model):
    words = [f"w{number}" for number in range(9)]
    flags = ["--env.words", str(words).replace("'", '"'), "--env.total_steps=7"]
    served = []

    async def stall_some(request):
        if word_of(request) not in served:
            served.append(word_of(request))
        # The first item never ends, so that the file is not simply the first few draws.
        if served.index(word_of(request)) not in (1, 2, 4):
            await asyncio.sleep(600)
        return scribe(request)

    model.policy = stall_some
    command = [sys.executable, notes_env.__file__, "process", "--openai.base_url", model.url]
    with subprocess.Popen([*command, *flags], env=os.environ | {"NOTES_KEY": KEY}) as script:
        try:
            while not (OUTPUT.exists() and OUTPUT.read_text().count("\n") == 3):
                assert script.poll() is None
                time.sleep(0.1)
            second = run(NotesEnv, "process", *flags)
        finally:
            script.send_signal(signal.SIGKILL)
    assert (second.status, "another run is writing" in second.err) == (2, True)
    done = words_in(OUTPUT)
    with OUTPUT.open("a") as file:
        file.write('{"tokens": [[0], [')

    model.policy, model.requests = scribe, []
    assert run(NotesEnv, "process", *flags).status == 0
    assert words_in(OUTPUT) == sorted(served)
    assert len(served) == 7
    assert not set(done) & set(map(word_of, model.requests))
    assert sorted(os.listdir("data")) == ["notes.html", "notes.jsonl"]


def test_sigterm_ends_a_run_cleanly_and_leaves_it_unfinished(run, model):
    class Stopped(NotesEnv):
        async def get_next_item(self):
            if self.curr_step == 1:
                signal.raise_signal(signal.SIGTERM)
            return await super().get_next_item()

    assert run(Stopped, "process", "--env.max_num_workers", 1).status == 130
    assert len(lines_of(OUTPUT)) == 1
    assert run(NotesEnv, "process").status == 0
    assert words_in(OUTPUT) == ["ash", "birch", "cedar"]


@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize(("failures", "scores"), [(1, [[1]]), (2, [])])
def test_an_episode_that_the_server_failed_is_retried_once(run, model, turn, failures, scores):
    tries = itertools.count()
    model.policy = lambda r: error(400) if r.turn == turn and next(tries) < failures else scribe(r)
    ended = run(Once, "process", "--env.words", '["elm"]', "--env.group_size", 1)
    assert ended.err.count("Lost an episode (engine)") == (not scores)
    assert [group["scores"] for group in ResultLog(OUTPUT)] == scores


@pytest.mark.parametrize("hooks", [NotesEnv, OwnHook])
def test_an_episode_whose_reward_failed_is_left_out_and_never_scored(run, hooks):
    class Shaky(hooks):
        async def compute_reward(self, item, result, ctx):
            with suppress(FileExistsError):  # Only the first, in whichever process it runs.
                os.mkdir("failed")
                raise KeyError("word")
            return await super().compute_reward(item, result, ctx)

    ended = run(Shaky, "process", "--env.total_steps", 1, "--env.group_size", 3)
    assert ended.err.count("Lost an episode (reward)") == 1
    assert [group["scores"] for group in lines_of(OUTPUT)] == [[1, 1]]


def test_an_item_without_a_prompt_costs_only_its_group(run):
    class Gappy(Once):
        def format_prompt(self, item):
            return super().format_prompt({} if item["word"] == "ash" else item)

    assert "KeyError: 'word'" in run(Gappy, "process").err
    assert words_in(OUTPUT) == ["birch", "cedar"]


def test_the_first_none_ends_the_items(run):
    class Epochs(NotesEnv):
        async def get_next_item(self):
            item = await super().get_next_item()
            return None if self.iter == 2 else item

    assert run(Epochs, "process").status == 0
    assert len(lines_of(OUTPUT)) == 1


def test_a_malformed_group_is_dropped_with_its_fault(run):
    class Ragged(Once):
        async def collect_trajectories(self, item):
            scores = [0] if item["word"] == "ash" else [0, 1]
            return {"tokens": [[1, 2]] * 2, "masks": [[-100, 2]] * 2, "scores": scores}, []

    ended = run(Ragged, "process", "--env.include_messages", "false")
    assert "it has 1 scores for 2 sequences" in ended.err
    assert len(lines_of(OUTPUT)) == 2


def test_the_marks_that_a_hook_gives_its_group_stay(run):
    marks = {"group_id": "mine", "env": "prod", "tools": ["own"]}

    class Marked(NotesEnv):
        async def collect_trajectories(self, item):
            group, backlog = await super().collect_trajectories(item)
            return group | {"group_overrides": dict(marks)}, backlog

    run(Marked, "process", "--env.total_steps", 1)
    assert marks.items() <= lines_of(OUTPUT)[0]["group_overrides"].items()


def test_hooks_that_it_will_not_call_are_named(run):
    class Managed(NotesEnv):
        async def process_manager(self): ...
        def save_checkpoint(self, step, data=None): ...

    ended = run(Managed, "process", "--env.total_steps", 1)
    assert "`process` never calls Managed's process_manager, save_checkpoint." in ended.err


def test_an_own_play_episode_runs_every_episode(run):
    class Doubled(NotesEnv):
        async def play_episode(self, task):
            return dataclasses.replace(await super().play_episode(task), reward=2)

    run(Doubled, "process", "--env.total_steps", 1)
    assert lines_of(OUTPUT)[0]["scores"] == [2, 2]


@pytest.mark.parametrize("hooks", [NotesEnv, OwnHook])
def test_successful_conversations_are_exported_with_their_tools(run, model, hooks):
    model.policy = lambda request: "No." if word_of(request) == "ash" else scribe(request)
    ended = run(hooks, "process", "--env.data_path_to_save_sft", "sft/notes.jsonl")
    assert "2 conversations are in sft/notes.jsonl" in ended.err
    rows = lines_of("sft/notes.jsonl")
    assert sorted(row["messages"][1]["content"].split()[-1] for row in rows) == ["birch", "cedar"]
    assert all('"terminal"' in row["tools"] for row in rows)


def test_an_output_that_the_first_release_left_unfinished_resumes(run, model):
    unpack_runs(Path(), "unfinished")
    before = OUTPUT.read_text()
    assert run(Once, "process", "--env.data_path_to_save_sft", "sft.jsonl").status == 0
    assert OUTPUT.read_text().startswith(before)
    assert set(map(word_of, model.requests)) == {"ash"}
    assert len(lines_of(OUTPUT)) == len(lines_of("sft.jsonl")) == 3


def test_an_item_that_was_lost_whole_is_run_by_the_next_run(run, model):
    model.policy = lambda request: error(400) if word_of(request) == "ash" else scribe(request)
    assert "1 items were lost" in run(Once, "process").err
    model.policy, model.requests = scribe, []
    run(Once, "process")
    assert words_in(OUTPUT) == ["ash", "birch", "cedar"]
    assert set(map(word_of, model.requests)) == {"ash"}


def test_it_gives_up_on_an_environment_that_yields_nothing(run, model):
    model.policy = lambda request: error(404, "No such model")
    for env, flags, status, message in [
        (NotesEnv, (), 1, "answered 404: No such model"),
        (NotesBenchmark, (), 1, "dropped them all"),
        (Once, ("--env.words", "[]"), 2, "nothing to process"),
    ]:
        ended = run(env, "process", *flags)
        assert ended.status == status
        assert message in ended.err.splitlines()[-1]
        assert os.listdir("data") == []


def test_overridden_hooks_shape_what_is_written(run):
    class Hooked(NotesEnv):
        async def collect_trajectory(self, item):
            episode, backlog = await super().collect_trajectory(item)
            episode["scores"] += len(item["word"])
            return episode, backlog

        async def postprocess_histories(self, group):
            return [group, group | {"scores": [0, 0]}, None]

    run(Hooked, "process", "--env.words", '["elm"]', "--env.total_steps", 1)
    assert [group["scores"] for group in lines_of(OUTPUT)] == [[4, 4], [0, 0]]


def test_code_that_expects_nodes_gets_marked_placeholders(run):
    class Plain(NotesEnv):
        async def collect_trajectories(self, item):
            async with self.server.managed_server() as managed:
                await managed.chat_completion(messages=[{"role": "user", "content": "Hi"}], n=2)
                nodes = managed.get_state()["nodes"]
            tokens, masks = [n.tokens for n in nodes], [n.masked_tokens for n in nodes]
            return {"tokens": tokens, "masks": masks, "scores": [0, 1]}, []

    assert run(Plain, "process", "--env.total_steps", 1).status == 0
    assert lines_of(OUTPUT)[0]["group_overrides"][PLACEHOLDER] is True


def test_each_group_keeps_its_own_draw_of_tools(run, model):
    words = str([f"w{number}" for number in range(16)]).replace("'", '"')
    model.policy = lambda request: "No."
    flags = ("--env.distribution", "balanced", "--env.disabled_toolsets", '["web", "browser"]')
    run(NotesEnv, "process", "--env.words", words, "--env.total_steps", 16, *flags)
    draws = Counter(
        (word_of(request), *(tool["function"]["name"] for tool in request.body.get("tools", ())))
        for request in model.requests
    )
    assert list(draws.values()) == [2] * 16
    assert len({draw[1:] for draw in draws}) > 1
    assert not any("web_extract" in draw for draw in draws)


def test_config_fields_reach_the_request_and_the_sandbox(run, model):
    class Slow(NotesEnv):
        async def compute_reward(self, item, result, ctx):
            assert ctx.terminal("pwd")["output"].strip() == "/notes"
            return result.turns_used

    model.policy = lambda request: scribe(request) | {"tool_calls": [SLEEP]}
    flags = """--env.total_steps 1 --env.group_size 1 --env.max_agent_turns 1
        --env.terminal_timeout 1 --env.agent_temperature 0.3 --env.sandbox_settings.workdir /notes
        --env.thinking_mode --env.reasoning_effort low --env.custom_thinking_prompt Think."""
    run(Slow, "process", *flags.split())
    (request,), (group,) = model.requests, lines_of(OUTPUT)
    assert request.body["temperature"] == 0.3
    assert request.body["reasoning"] == {"enabled": True, "effort": "low"}
    assert request.messages[0]["content"] == "Think.\n\nYou keep notes."
    assert '"exit_code": 124' in group["messages"][0][-1]["content"]
    assert group["scores"] == [1]


SLEEP = {"id": "a", "function": {"name": "terminal", "arguments": '{"command": "sleep 100"}'}}


def test_wandb_gets_the_environments_metrics_and_no_key(run, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, os.path.abspath("wandb-home"))
    monkeypatch.setattr(sys, "argv", ["notes_env.py", "process", "--openai.api_key", KEY])
    try:
        assert run(NotesEnv, "process", "--env.extra_body.api_key", KEY).status == 0
    finally:
        sys.modules["wandb"].teardown()
    written = b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert b"train/notes_right" in written
    assert b"train/episodes_lost" in written
    assert KEY.encode() not in written


def test_equal_items_have_one_fingerprint():
    class Item:
        def __init__(self, tags):
            self.tags, self.handle = tags, object()

    assert fingerprint(Item({"a", "b"})) == fingerprint(Item({"b", "a"}))
    assert fingerprint(Item({"a"})) != fingerprint(Item({"b"}))
    assert fingerprint({(1, 2): object()}) == fingerprint({(1, 2): object()})


def test_the_configured_parser_reads_calls_that_the_server_leaves_in_the_text(run, model):
    model.policy = lambda request: '[TOOL_CALLS]terminal[ARGS]{"command": "echo $((6 * 7))"}'
    flags = "--env.total_steps 1 --env.group_size 1 --env.max_agent_turns 1 --env.tool_call_parser"
    assert (
        "Unknown tool-call parser 'mistal'"
        in run(NotesEnv, "process", *flags.split(), "mistal").err
    )
    run(NotesEnv, "process", *flags.split(), "mistral")
    assert "42" in lines_of(OUTPUT)[0]["messages"][0][-1]["content"]
