"""Runs that the first release wrote resume."""

import json

from tests.cluster import Run, run_command
from tests.compatibility.release_1 import unpack_runs


def test_a_killed_training_run_resumes_with_its_steps_its_split_and_its_metrics(cluster, tmp_path):
    command = ["rollout", "train", *unpack_runs(tmp_path), "train.steps=4"]
    before = Run(0, "", tmp_path / "train").metrics()
    run = run_command(command, tmp_path / "train", cluster.environment, tmp_path).succeeded()

    *kept, last = run.metrics()
    assert kept == before
    assert "Taking steps 3 to 3 again" in run.output
    assert before[-1].keys() <= last.keys()
    evaluated = Run(0, "", tmp_path / "evaluate").lines("samples.jsonl")
    assert {sample["fingerprint"] for sample in run.lines("evals/step-4.jsonl")} == {
        sample["fingerprint"] for sample in evaluated
    }
    assert "evaluation tasks are trained on under other names" in run.output
    assert "held-out success" not in run.output
    assert "Success on training tasks: " in run.output


def test_an_episode_resumes_from_its_snapshot_with_its_tokens_files_and_shell(cluster, tmp_path):
    command = ["rollout", "process", *unpack_runs(tmp_path, "unfinished")]
    (snapshot,) = (tmp_path / "snapshots" / "episodes").iterdir()
    saved = json.loads(snapshot.read_bytes().partition(b"\n")[0])
    run = run_command(command, tmp_path / "snapshots", cluster.environment, tmp_path).succeeded()

    (group,) = run.lines("groups.jsonl")
    (messages,), (tokens,) = group["messages"], group["tokens"]
    known, (thread,) = saved["result"]["messages"], saved["threads"]
    assert messages[: len(known)] == known
    assert tokens[: len(thread["node"]["tokens"])] == thread["node"]["tokens"]
    outputs = [json.loads(m["content"])["output"] for m in messages if m["role"] == "tool"]
    assert [output.split()[:2] for output in outputs] == [[str(n)] * 2 for n in range(1, 13)]


def test_finished_jobs_have_no_work_left(cluster, tmp_path):
    overrides = unpack_runs(tmp_path)
    for job in ("evaluate", "process"):
        run = run_command(
            ["rollout", job, *overrides], tmp_path / job, cluster.environment, tmp_path
        )
        assert "This run has no work left." in run.succeeded().output
