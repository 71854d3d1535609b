"""Each file runs as a script with its default.yaml, and the cluster's name for it finds it."""

import json
import runpy
import sys
from pathlib import Path

import pytest

from environments.benchmarks.terminalbench_2.terminalbench2_env import TerminalBench2EvalEnv
from environments.loading import EnvSource
from rollout.config.compose import compose
from tests.environments.shipped import terminal_tasks, test_dataset_env, test_hermes_swe_env
from tests.environments.shipped.episodes import build, running
from tests.environments.shipped.manager import manager
from tests.model_server import ModelServer

ROOT = Path(__file__).parents[3]
SCRIPTS = {
    "terminal_test": "terminal_test_env/terminal_test_env.py",
    "hermes_swe": "hermes_swe_env/hermes_swe_env.py",
    "dataset": "dataset_env/dataset_env.py",
    "terminalbench2": "benchmarks/terminalbench_2/terminalbench2_env.py",
    "tblite": "benchmarks/tblite/tblite_env.py",
    "yc_bench": "benchmarks/yc_bench/yc_bench_env.py",
}


@pytest.fixture
def run(monkeypatch):
    def run(name, command, policy, **settings):
        script = ROOT / "environments" / SCRIPTS[name]
        flags = [f"--env.{key}={value}" for key, value in settings.items()]
        flags += ["--config", str(script.with_name("default.yaml"))]
        with ModelServer(policy) as server:
            monkeypatch.setattr(sys, "argv", ["", command, *flags, "--openai.base_url", server.url])
            runpy.run_path(str(script), run_name="__main__")

    return run


def metrics():
    (path,) = Path().glob("evals/*/metrics.json")
    return json.loads(path.read_text())["results"]["all"]


def test_terminal_test(run):
    policy = running("echo Hello from Hermes Agent >~/greeting.txt; seq 6 >~/count.txt")
    run("terminal_test", "process", policy)
    groups = map(json.loads, Path("data/terminal-test.jsonl").read_text().splitlines())
    assert sorted(group["scores"] for group in groups) == [[0] * 3, [0.5] * 3, [1] * 3]


def test_hermes_swe(run):
    swe = test_hermes_swe_env
    Path("a.jsonl").write_text(json.dumps({"prompt": swe.PROMPT, **swe.TEST_FORMS["called"]}))
    policy = swe.writing(lambda _: swe.RIGHT)
    run("hermes_swe", "evaluate", policy, dataset_name="a.jsonl", terminal_backend="local")
    assert metrics()["eval/pass_rate"] == 1


def test_an_output_that_was_begun_with_a_split_by_name_keeps_it(run):
    rows = [{"prompt": f"Say {n % 5}.", "check": "true"} for n in range(20)]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    settings = {"dataset_name": "a.jsonl", "eval_size": 3, "data_dir_to_save_evals": "out"}
    run("dataset", "evaluate", lambda _: "Done.", held_out_by="name", **settings)
    samples = Path("out/samples.jsonl")
    samples.write_text(samples.read_text().splitlines(keepends=True)[0])
    Path("out/samples.jsonl.resume").write_text('{"seed": 1, "settings": {}}')
    run("dataset", "evaluate", lambda _: "Done.", **settings)
    names = {json.loads(line)["task_name"] for line in samples.read_text().splitlines()}
    assert names == {"row-1", "row-4", "row-14"}


def test_dataset(run, capsys):
    example = test_dataset_env.EXAMPLE
    run("dataset", "evaluate", test_dataset_env.solver, dataset_name=example)
    assert metrics()["eval/passed_tasks"] == 3
    with pytest.raises(SystemExit, match="2"):
        run("dataset", "evaluate", test_dataset_env.solver, dataset_name=example, task_filter="x")
    assert "no task named 'x'" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["terminalbench2", "tblite"])
def test_terminal_bench(run, name, tmp_path, docker_settings):
    run(
        name,
        "evaluate",
        running("echo hello >hello.txt"),
        dataset_name=terminal_tasks.write_folders(tmp_path / "tasks"),
        task_filter="greet,link",
        terminal_backend="docker",
        sandbox_settings=json.dumps({"docker": docker_settings["docker"], "warm": 0}),
    )
    assert metrics()["eval/pass_rate_file_operations"] == 0.5


def test_yc_bench(run):
    run("yc_bench", "evaluate", manager, presets='["fast_test"]', seeds="[1]", db_dir="dbs")
    assert (metrics()["eval/survival_rate_fast_test"], metrics()["eval/success"]) == (1, 1)


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_clusters_name(name):
    config = compose([f"env={name}"])
    module = sys.modules[EnvSource(config.env.source).env_class().__module__]
    assert module.__file__.endswith(SCRIPTS[name])
    needs_images = name in ("terminalbench2", "tblite")
    assert config.sandbox.backend == ("docker" if needs_images else "local")


@pytest.mark.parametrize(("sandbox", "skipped"), [("docker", False), ("modal", True)])
async def test_the_clusters_sandbox_decides_what_is_skipped(tmp_path, sandbox, skipped):
    tasks = dict.fromkeys(("a", "qemu-startup"), terminal_tasks.TASKS["greet"])
    settings = compose(["env=terminalbench2", f"sandbox={sandbox}"]).env.model_extra
    name = terminal_tasks.write_folders(tmp_path, tasks)
    env = await build(TerminalBench2EvalEnv, dataset_name=name, **settings)
    assert len(env.items) == 2 - skipped
