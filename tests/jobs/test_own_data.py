"""Jobs on a user's rows and rewards, from the command and from Python."""

import asyncio
import json
import secrets
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cluster import PROJECT, processes_marked, run_command, user_environment, wait_until
from tests.model_server import ModelServer, calls

REWARDS = """
import ctypes

def length(completions, question, log_metric, **columns):
    if question == ["Say 5."]:
        ctypes.string_at(0)
    log_metric("letters", len(completions[0]))
    return [len(completions[0]) % 3]
"""


def write_rows(name, numbers):
    Path(name).write_text("question,answer\n" + "".join(f"Say {n}.,{n}\n" for n in numbers))


def test_training_on_a_file_with_named_rewards_and_evaluation_sets(cluster, small, tmp_path):
    (tmp_path / "mine.py").write_text(REWARDS)
    for name, numbers in {"a": range(8), "near": [7, 8], "far": [20, 21, 22]}.items():
        write_rows(tmp_path / f"{name}.csv", numbers)
    command = ["rollout", "train", *small, "env=a.csv", "reward={math:1,mine.py:length:0.5}"]
    command += ["env.eval_dataset={near:near.csv,far:far.csv}", "env.max_token_length=3"]
    command += ["sandbox=none", "eval.top_k=1", "env.eval_attempts=2", "eval.keep_best=true"]
    command += ["train.steps=2", "train.keep_checkpoints=1", "train.lr=0", "tracking=tensorboard"]
    run = run_command(command, tmp_path / "run", cluster.environment, tmp_path).succeeded()

    first, *steps = run.metrics()
    assert (first["eval/near/tasks"], first["eval/far/tasks"]) == (2, 3)
    assert first["eval/on_training_tasks"] == 0
    assert "reward/length" not in first
    for step in steps:
        assert step["reward/mean"] == pytest.approx(step["reward/math"] + step["reward/length"] / 2)
        assert step["info/letters"] > 0
    assert sum(step["episodes/lost"] for step in steps) in (4, 8)
    assert "SIGSEGV" in run.output
    assert "(task row-6, 'Say 5.')" in run.output
    assert "replies were cut off" in run.output

    before, after = (run.lines(f"evals/step-{step}.jsonl") for step in (0, 2))
    replies = [sample["messages"][-1]["content"] for sample in before + after]
    assert replies[0::2] == replies[1::2]  # With top_k=1, both attempts are alike.
    lengths = [sample["reward_parts"]["length"] for sample in after]
    assert steps[-1]["eval/reward/length"] == pytest.approx(sum(lengths) / 10)
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("reward/length")] == [1, 2]
    assert run.model(0).exists()
    assert "The best is checkpoints/step-0." in run.output


def test_the_python_api_from_a_notebook(cluster, tmp_path):
    def policy(request):
        verb, number = request.prompt.split()
        if verb == "Say":
            return number
        return "Done." if request.turn else calls(("double", {"number": int(number)}))

    with ModelServer(policy) as server:
        source = (PROJECT / "tests/jobs/notebook.py").read_text()
        command = [sys.executable, "-c", source, server.url, tmp_path]
        done = subprocess.run(
            command, env=cluster.environment, cwd=tmp_path, capture_output=True, text=True
        )
    assert done.returncode == 0, done.stdout + done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["untouched"]
    assert found["scores"] == [[1.5, 1.375]] * 3
    assert (found["metrics"]["eval/reward/used"], found["metrics"]["eval/reward_mean"]) == (1, 1.25)
    assert "3 conversations are in sft.jsonl" in done.stdout


def test_a_call_embeds_a_private_cluster_that_ends_with_its_caller(tmp_path):
    async def never(request):
        await asyncio.Event().wait()

    mark = secrets.token_hex(8)
    with ModelServer(never) as server:
        engine = ["engine=openai", f"engine.base_url={server.url}", "engine.model=m"]
        rows = [{"question": "Why?", "answer": "So."}]
        program = f"import rollout; rollout.evaluate(env={rows}, overrides={engine}, run_dir='run')"
        environment = user_environment(TEST_MARK=mark)
        with subprocess.Popen(
            [sys.executable, "-c", program], env=environment, cwd=tmp_path
        ) as caller:
            try:
                wait_until(lambda: server.requests or caller.poll() is not None, "a request")
                processes = processes_marked(mark)
                (raylet,) = [process for process in processes if process.name() == "raylet"]
                assert raylet.environ()["RAY_AUTH_MODE"] == "token"
                sockets = [each for process in processes for each in process.net_connections()]
                listening = {each.laddr.ip for each in sockets if each.status == "LISTEN"}
                assert listening <= {"127.0.0.1", "::ffff:127.0.0.1"}
                assert "bwrap" not in [process.name() for process in processes]
            finally:
                caller.kill()
        wait_until(lambda: not processes_marked(mark), "the job to end")
