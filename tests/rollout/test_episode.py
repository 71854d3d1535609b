"""`rollout episode`, through the command's own entry point."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from rollout.cli import main
from tests.cluster import PROJECT, user_environment
from tests.model_server import ModelServer
from tests.models import SMOL_LM

ROWS = [{"question": f"What is {n} + 1?", "answer": f"Add.\n#### {n + 1}"} for n in range(3)]
CHECKED = f"env={PROJECT}/environments/dataset_env/example.jsonl"


@pytest.fixture
def episode(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("Ray was started"))
    monkeypatch.setattr("actors.cluster.connect.prepare_process", lambda _: None)
    monkeypatch.setattr("rollout.cli._stop_on_signals", lambda: None)
    monkeypatch.setattr("rollout.reporting.progress.log_to_console", lambda _: None)
    Path("a.jsonl").write_text("\n".join(map(json.dumps, ROWS)))

    def episode(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["rollout", "episode", *arguments])
        if status:
            with pytest.raises(SystemExit, match=str(status)):
                main()
        else:
            main()
        return "".join(capsys.readouterr())

    return episode


def test_a_reference_reply_is_scored_with_no_model(episode):
    shown = episode("--reply", "So x=3.", "env=a.jsonl", "reward=math,exact", "--task", "row-3")
    assert "[user]\nWhat is 2 + 1?\n\n[assistant]\nSo x=3.\n" in shown
    assert "Reward 1 (a success)\n  math: 1\n  exact: 0\nanswer: '3'" in shown


def test_reference_commands_run_in_the_tasks_sandbox(episode):
    assert "Reward 0 (not a success)" in episode(CHECKED, "--run", "true")
    shown = episode(CHECKED, "--run", "sort names.txt > x", "--run", "mv x sorted.txt")
    assert "Reward 1 (a success)" in shown


def test_a_pretrained_model_replies_in_this_process(episode):
    Path("a.csv").write_text("question,answer\nWhat is the capital of France?,Paris\n")
    settings = ["reward=contains", "env.max_token_length=12", "eval.top_k=1", "eval.temperature=5"]
    assert "Reward 1 (a success)" in episode("env=a.csv", f"model={SMOL_LM}", *settings)


def test_an_external_server_replies_with_the_evaluations_sampling(episode):
    with ModelServer(lambda request: "1") as server:
        engine = ["engine=openai", f"engine.base_url={server.url}", "engine.model=m"]
        shown = episode("env=a.jsonl", *engine, "eval.top_p=0.5", "eval.temperature=0.2")
    assert "Reward 1" in shown
    assert (server.requests[0].body["top_p"], server.requests[0].body["temperature"]) == (0.5, 0.2)


def test_a_reward_that_raises_shows_the_transcript_and_its_traceback(episode):
    Path("raising.py").write_text("def f(completions):\n    return 1 / 0")
    shown = episode("env=a.jsonl", "reward=raising.py:f", "--reply", "1", status=1)
    assert all(text in shown for text in ("[assistant]", "line 2, in f", "ZeroDivisionError"))


def test_sandbox_none_forbids_a_reward_its_sandbox(episode):
    Path("boxed.py").write_text(
        "def f(completions, ctx):\n    return [ctx.check('true')['exit_code']]"
    )
    arguments = ["env=a.jsonl", "reward=boxed.py:f", "--reply", "1"]
    assert "Reward 0" in episode(*arguments)
    assert "sandbox=none forbids one" in episode(*arguments, "sandbox=none", status=1)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["env=a.jsonl"], "an episode needs something to reply"),
        (["env=a.jsonl", "--reply=1", "--task=row-30"], "no task named 'row-30'. It has row-3"),
        ([f"env={PROJECT}/tests/jobs/atropos_env.py", f"model={SMOL_LM}"], "builds whole groups"),
    ],
)
def test_what_cannot_be_run_is_refused(episode, arguments, said):
    assert said in episode(*arguments, status=2)


def test_a_debugger_stops_in_the_reward(episode):
    Path("stops.py").write_text("def f(completions):\n    breakpoint()\n    return [1]")
    done = subprocess.run(
        ["rollout", "episode", "env=a.jsonl", "reward=stops.py:f", "--reply", "Miné"],
        input="p completions\nc\n",
        env=user_environment(PYTHONIOENCODING="ascii"),
        capture_output=True,
        text=True,
    )
    assert r"(Pdb) ['Min\xe9']" in done.stdout, done.stderr
    assert "Reward 1" in done.stdout
