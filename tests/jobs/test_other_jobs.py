"""process, evaluate and serve, and environments from hermes-agent and Atropos."""

import asyncio
import json
import secrets
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from environments.data.jsonl import ResultLog
from environments.file_chores.chores import Chore
from environments.file_chores.teacher import solution
from parsers import get_parser
from rollout.viewer.runs import Run
from tests.cluster import PROJECT, processes_marked, run_command, user_environment, wait_until
from tests.model_server import ModelServer, calls, error, terminal
from tests.run_api_server import RunApiServer, free_port

HERMES, ATROPOS = "tests/jobs/hermes_env.py", "tests/jobs/atropos_env.py"
KEY = "sk-not-to-be-written-anywhere"


def on(server):
    return ["engine=openai", f"engine.base_url={server.url}", "engine.model=scripted"]


def test_a_mix_of_a_hermes_and_a_plain_atropos_environment_trains(cluster, small, tmp_path):
    mix = ["env=mix", f"env.mix.notes.source={HERMES}", "env.mix.notes.weight=3"]
    mix += [f"env.mix.plain.source={ATROPOS}", "train.steps=2", "cluster=split"]
    run = cluster.submit(tmp_path, *small, *mix).succeeded()

    first, *steps = run.metrics()
    assert first["plain/eval/reply_tokens"] == 3
    assert first["notes/eval/note"] in (0, 1)
    for step in steps:
        assert (step["notes/train/notes"], step["plain/train/replies"]) == (12, 4)
        assert (step["plain/reward/mean"], step["episodes/lost"]) == (11.5, 0)
        assert step["logprob/mismatch_max"] < 1e-3
        assert step["staleness/max"] == 0
        assert step["train/grad_norm"] > 0
    (plain,) = [group for group in run.groups(2) if group["group_overrides"]["env"] == "plain"]
    assert plain["generation_params"]["temperature"] == 0.8


def test_a_killed_process_job_resumes_and_exports_for_sft(tmp_path):
    answering, asked = {"word1", "word2"}, Counter()

    async def policy(request):
        word = request.prompt.split()[1]
        while answering and word not in answering:
            await asyncio.sleep(0.1)
        if request.turn:
            return "Done."
        asked[word] += 1
        return calls(terminal(f"echo {word if asked[word] % 2 else 'wrong'} > note"))

    mark, groups = secrets.token_hex(8), ResultLog(tmp_path / "groups.jsonl")
    environment = user_environment(TEST_MARK=mark, OPENAI_API_KEY=KEY)
    with ModelServer(policy) as server:
        command = ["rollout", "process", f"env={HERMES}", *on(server)]
        command += ["process.groups=5", "rollout.group_size=2"]
        first = subprocess.Popen([*command, f"run.dir={tmp_path}"], env=environment, cwd=PROJECT)
        try:
            wait_until(lambda: first.poll() is not None or len(groups.read()) == 2, "two groups")
        finally:
            first.kill()
        assert first.wait() < 0
        wait_until(lambda: not processes_marked(mark), "the killed run's processes to end")
        with groups.path.open("a") as file:
            file.write('{"tokens": [[')
        answering.clear()
        run = run_command(command, tmp_path, environment).succeeded()

    assert asked == {f"word{number}": 2 for number in range(1, 6)}
    assert server.requests[0].headers["Authorization"] == f"Bearer {KEY}"
    marks = [group["group_overrides"] for group in run.lines("groups.jsonl")]
    assert sorted(m["group_id"] for m in marks) == [f"group-{number}" for number in range(5)]
    assert all(m["placeholder_tokens"] for m in marks)
    assert "5 conversations are in sft.jsonl. Left out: 5 with a reward under 1." in run.output
    assert "word5" in (tmp_path / "groups.html").read_text()
    assert run.metrics()[-1]["train/notes"] == 6
    written = [path.read_text() for path in tmp_path.rglob("*") if path.is_file()]
    assert KEY not in "".join([run.output, *written])


def test_evaluate_counts_lost_episodes_apart_and_reruns_only_those(cluster, tmp_path):
    broken, asked = {"Append"}, Counter()

    def policy(request):
        verb, source, _, target = request.prompt.split()
        if verb in broken:
            return error(400)
        if request.turn:
            return "Done."
        asked[verb] += 1
        if verb == "Copy" or (verb == "Rename" and asked[verb] == 1):
            return "No."
        text = solution(Chore(verb.lower(), source, target))[0]["content"]
        (call,) = get_parser("hermes").parse(text)[1]
        return calls((call.function.name, json.loads(call.function.arguments)))

    with ModelServer(policy) as server:
        overrides = [*on(server), "env.eval_size=4", "env.eval_attempts=2"]
        first = cluster.submit(tmp_path, *overrides, job="evaluate").succeeded()
        (metrics,) = first.metrics()
        broken.clear()
        second = cluster.submit(tmp_path, *overrides, job="evaluate").succeeded()

    assert "Episodes: 3 passed, 3 failed, 2 lost." in first.output
    assert (metrics["eval/success"], metrics["eval/pass@2"]) == pytest.approx((1 / 2, 2 / 3))
    assert asked == {"Write": 2, "Copy": 2, "Rename": 2, "Append": 2}
    assert "Episodes: 5 passed, 3 failed, 0 lost." in second.output
    assert len(second.lines("samples.jsonl")) == 8
    results = json.loads((tmp_path / "metrics.json").read_text())["results"]["all"]
    assert results["eval/success_low"] < results["eval/success"] == 0.625
    assert results["eval/pass@2"] == 0.75


@pytest.mark.extended
def test_an_evaluation_starts_no_trainer_and_samples_from_the_checkpoint(
    cluster, quickstart, tmp_path
):
    settings = [f"model={quickstart.model(0)}", "cluster=split", "env.eval_size=16"]
    run = cluster.submit(tmp_path, *settings, job="evaluate").succeeded()
    assert "engine 0" in run.output and "trainer 0" not in run.output
    # Random weights would make no call at all.
    replies = [sample["messages"][1] for sample in run.lines("samples.jsonl")]
    assert sum(bool(reply.get("tool_calls")) for reply in replies) > 8


@pytest.mark.slow
@pytest.mark.extended
def test_one_run_serves_a_run_api_that_another_trains_from(cluster, quickstart, small, tmp_path):
    port = free_port()
    with RunApiServer() as api, ThreadPoolExecutor() as threads:
        taking = [f"run_api.url={api.url}", f"run_api.port={port}", "env.eval_size=0"]
        training = threads.submit(
            cluster.submit, tmp_path / "train", *small, *taking, "train.steps=3"
        )
        sending = ["engine=remote", "engine.api=sglang", f"engine.base_url=http://127.0.0.1:{port}"]
        sending += [f"env.rollout_server_url={api.url}", "env.total_steps=3", "env.eval_size=0"]
        sending += ["env.max_batches_offpolicy=1", "rollout.group_size=4"]
        model = f"model={quickstart.model(0)}"
        served = cluster.submit(tmp_path / "serve", model, *sending, job="serve").succeeded()
        trained = training.result().succeeded()

    steps = trained.metrics()[1:]
    assert [step["episodes/scored"] for step in steps] == [16, 16, 16]
    assert steps[0]["logprob/mismatch_max"] < 1e-3
    assert all(step["groups/uniform"] == 0 and step["train/grad_norm"] > 0 for step in steps)
    assert all(0 <= step["staleness/max"] <= 2 for step in steps)
    taken = [g["group_overrides"]["sent_as"] for step in (1, 2, 3) for g in trained.groups(step)]
    assert len(set(taken)) == 12
    assert set(taken) <= {entry["group_id"] for entry in served.lines("sent.jsonl")}
    assert Run.at(served.folder, "serve").summary()["state"] == "finished"
