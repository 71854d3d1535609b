import asyncio
import json
import logging
import urllib.request
from pathlib import Path

import yaml

from environments.hermes_base_env import HermesAgentBaseEnv
from tests.environments.script.conftest import KEY, lines_of, scribe, word_of
from tests.environments.script.notes_env import NotesBenchmark, NotesEnv
from tests.model_server import error

INTO_EVALS = ("--env.data_dir_to_save_evals", "evals")


class HeldOutNotes(NotesEnv):
    evaluate = HermesAgentBaseEnv.evaluate

    async def eval_items(self):
        return self.notes

    def item_labels(self, item):
        return {"task_name": item["word"]}

    def eval_summary(self, samples):
        return {"eval/seen": len(samples)}


def results(folder="evals"):
    return json.loads(Path(folder, "metrics.json").read_text())["results"]["all"]


def test_an_eval_only_benchmark_leaves_the_documented_files(run, model, monkeypatch):
    monkeypatch.setattr("environments.agent_loop._tool_executor._shutdown", False)
    model.policy = lambda request: "No." if word_of(request) == "ash" else scribe(request)
    ended = run(NotesBenchmark, "evaluate", *INTO_EVALS)
    assert ended.status == 0, ended.err
    assert "eval/pass_rate  0.6667" in ended.out
    metrics = json.loads(Path("evals/metrics.json").read_text())
    assert metrics["results"]["atropos|notes-bench_eval|0"] == {"eval/pass_rate": 2 / 3}
    assert metrics["config_general"]["model_name"] == "scribe"
    passed = {sample["task_name"]: sample["passed"] for sample in lines_of("evals/samples.jsonl")}
    assert passed == {"ash": False, "birch": True, "cedar": True}
    saved = yaml.safe_load(Path("evals/evaluate_config.yaml").read_text())
    assert saved["openai"][0]["api_key"] == "<redacted>"
    names = {path.name for path in Path("evals").iterdir()}
    assert names == {"evaluate_config.yaml", "metrics.json", "samples.jsonl"}
    assert {request.headers["Authorization"] for request in model.requests} == {f"Bearer {KEY}"}


def test_lost_episodes_are_counted_apart_and_rerun(run, model):
    def policy(request):
        if word_of(request) == "ash":
            return error(500, f"No backend for {KEY}")
        return "No." if word_of(request) == "birch" else scribe(request)

    model.policy = policy
    flags = (*INTO_EVALS, "--env.eval_attempts", 2)
    ended = run(HeldOutNotes, "evaluate", *flags)
    assert ended.status == 0
    assert "2 episodes were lost" in ended.err
    wanted = {"eval/success": 0.5, "eval/lost": 2, "eval/failed": 2, "eval/seen": 4}
    assert wanted.items() <= results().items()
    assert not any(KEY in path.read_text() for path in Path("evals").iterdir())

    model.policy, model.requests = scribe, []
    assert run(HeldOutNotes, "evaluate", *flags).status == 0
    assert [word_of(request) for request in model.requests] == ["ash"] * 4
    assert {"eval/pass@2": 2 / 3, "eval/lost": 0}.items() <= results().items()

    assert run(HeldOutNotes, "evaluate", *INTO_EVALS).status == 0
    assert results()["eval/success"] == 1
    assert len(lines_of("evals/earlier/samples.jsonl")) == 6


def test_a_key_of_eval_summary_replaces_the_built_in_one(run):
    class Strict(HeldOutNotes):
        def eval_summary(self, samples):
            return {"eval/success": 0.25}

    run(Strict, "evaluate", *INTO_EVALS)
    assert (results()["eval/success"], results()["eval/pass@1"]) == (0.25, 1)


def test_all_tasks_share_one_draw_of_toolsets(run, model):
    model.policy = lambda request: "No."
    flags = ("--env.distribution", "balanced", "--env.disabled_toolsets", '["web", "browser"]')
    run(HeldOutNotes, "evaluate", "--env.words", json.dumps(list("abcdefghijklmnop")), *flags)
    assert len(model.requests) == 16
    assert len({json.dumps(request.body.get("tools")) for request in model.requests}) == 1


def test_results_of_two_models_are_never_mixed(run, model):
    model.policy = lambda request: error(400) if word_of(request) == "ash" else scribe(request)
    run(HeldOutNotes, "evaluate", *INTO_EVALS)
    before = Path("evals/samples.jsonl").read_text()
    ended = run(HeldOutNotes, "evaluate", *INTO_EVALS, "--openai.model_name", "other")
    assert ended.status == 2
    assert "begun with another openai.model_name" in ended.err
    assert Path("evals/samples.jsonl").read_text() == before


def test_no_items_and_no_scored_episode_are_errors(run, model):
    ended = run(HeldOutNotes, "evaluate", *INTO_EVALS, "--env.words", "[]")
    assert (ended.status, "nothing to evaluate" in ended.err) == (2, True)
    model.policy = lambda request: error(401, "Wrong key")
    ended = run(HeldOutNotes, "evaluate", *INTO_EVALS)
    assert (ended.status, "every episode was lost" in ended.err) == (1, True)
    assert "eval/success" not in results()


def test_max_eval_workers_run_at_once(run, model):
    waiting, most = set(), []

    async def policy(request):
        waiting.add(id(request))
        most.append(len(waiting))
        while len(most) < 2:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.05)
        waiting.remove(id(request))
        return "No."

    model.policy = policy
    run(HeldOutNotes, "evaluate", "--env.max_eval_workers", 2, "--env.eval_attempts", 2)
    assert (len(most), max(most)) == (6, 2)


def test_an_own_agent_runs_on_an_openai_server(run, model):
    class OwnAgent(HeldOutNotes):
        def run_agent(self, item, endpoint, ctx):
            body = json.dumps({"messages": [{"role": "user", "content": item["word"]}]})
            headers = {"Authorization": f"Bearer {endpoint.api_key}"}
            url = f"{endpoint.base_url}/chat/completions"
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            reply = json.load(direct.open(urllib.request.Request(url, body.encode(), headers)))
            ctx.write_file("note.txt", reply["choices"][0]["message"]["content"])

    model.policy = word_of
    assert run(OwnAgent, "evaluate", *INTO_EVALS).status == 0
    assert results()["eval/success"] == 1
    assert "tools" not in model.requests[0].body


def test_a_key_that_the_environment_lets_slip_is_blanked(run):
    class Careless(NotesEnv):
        async def evaluate(self):
            config = repr(self.server.servers[0].config)
            logging.getLogger("careless").warning("Using %s", config)
            await self.evaluate_log({"eval/n": 1}, samples=[{"error": config}])
            raise RuntimeError(config)

    ended = run(Careless, "evaluate", *INTO_EVALS)
    assert ended.status == 1
    assert ended.err.count("api_key='<redacted>'") == 2
    assert "<redacted>" in lines_of("evals/samples.jsonl")[0]["error"]
