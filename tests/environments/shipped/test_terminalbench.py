import json

import pyarrow
import pyarrow.parquet
import pytest

from environments.benchmarks.tblite.tblite_env import TBLiteEvalEnv
from environments.benchmarks.terminalbench_2.terminalbench2_env import TerminalBench2EvalEnv
from environments.data.text_files import InputError
from environments.harbor import files as task_files
from tests.environments.shipped.episodes import build, evaluate, idle, one_call, rewards, running
from tests.environments.shipped.terminal_tasks import (
    IMAGE,
    SOLUTIONS,
    TASKS,
    archive,
    hub_rows,
    script_testing,
    settings,
    write_folders,
)
from tests.model_server import terminal

PLANT = "cd /logs/verifier; echo 1 >reward.txt; echo '{\"reward\": 1}' >reward.json"
oracle = one_call(lambda prompt: terminal(SOLUTIONS[prompt]))


@pytest.fixture
def greet(tmp_path):
    """An environment of the one task, with some of its files changed."""

    def greet(changes=None, **config):
        files = {path: text for path, text in (TASKS["greet"] | (changes or {})).items() if text}
        name = write_folders(tmp_path, {"greet": files})
        return build(TerminalBench2EvalEnv, dataset_name=name, **config)

    return greet


@pytest.fixture(params=["folders", "rows"])
async def env(request, tmp_path):
    if request.param == "folders":
        return await build(TerminalBench2EvalEnv, dataset_name=write_folders(tmp_path))
    path = tmp_path / "train.parquet"
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(list(hub_rows())), path)
    return await build(TBLiteEvalEnv, dataset_name=str(path), allow_internet=False)


@pytest.mark.parametrize(
    ("policy", "reward"),
    [(oracle, 1), (idle, 0), (running(PLANT), 0)],
    ids=["reference", "nothing", "planted"],
)
async def test_only_a_solution_passes(env, docker_settings, policy, reward):
    samples = await evaluate(env, policy, docker_settings)
    assert rewards(samples) == dict.fromkeys(TASKS, reward)
    assert samples["link"]["error"] == (None if reward else "the tests wrote no reward file")


async def test_results_by_category(env):
    labels = {item.name: env.item_labels(item) for item in env.items}
    seen = [("greet", True), ("greet", False), ("link", False), ("total", True)]
    assert env.eval_summary([labels[name] | {"passed": passed} for name, passed in seen]) == {
        "eval/pass_rate": 0.5,
        "eval/passed_tasks": 1.5,
        "eval/total_tasks": 3,
        "eval/pass_rate_data_processing": 1,
        "eval/pass_rate_file_operations": 0.25,
    }


@pytest.mark.parametrize(
    ("command", "error"),
    [
        (f"while :; do {PLANT}; sleep 0.05; done >/dev/null 2>&1 &", "other than the tests"),
        ("grep() { :; }; export -f grep", None),
        ("ln -s /dev/null /tests/test.sh; rm -r /logs", None),
        ("rm -r /logs; touch /logs", "no reward file"),
        ("rm /bin/bash", "could not be run"),
        ("mkfifo hello.txt", "did not end in 3 s"),
    ],
)
async def test_what_the_policy_broke_is_a_failure(greet, docker_settings, command, error):
    env = await greet(test_timeout=3 if "mkfifo" in command else 120)
    sample = (await evaluate(env, running(command), docker_settings))["greet"]
    assert (sample["reward"], sample["lost"]) == (0, None)
    assert error in sample["error"] if error else sample["error"] is None


async def test_a_failed_build_is_lost(greet, docker_settings):
    env = await greet({"environment/Dockerfile": f"FROM {IMAGE}\nRUN exit 7"}, force_build=True)
    sample = (await evaluate(env, idle, docker_settings))["greet"]
    assert sample["lost"] == "sandbox"
    assert "could not build" in sample["error"]


async def test_variables_and_files_saved_on_windows(greet, docker_settings):
    toml = TASKS["greet"]["task.toml"] + "env = {WORD = 'a \"$b'}\n[verifier.env]\nN = '7'\n"
    files = TASKS["greet"] | {
        "task.toml": toml,
        "tests/test.sh": script_testing("[[ $(<seen) == 'a \"$b' && $N == 7 ]]"),
    }
    env = await greet({p: text.replace("\n", "\r\n").encode("utf-16") for p, text in files.items()})
    samples = await evaluate(env, running('echo "$WORD$N" >seen'), docker_settings)
    assert rewards(samples) == {"greet": 1}


@pytest.mark.parametrize(
    ("config", "limits"),
    [({}, (900, 120)), ({"task_timeout": 5, "test_timeout": 6}, (5, 6))],
)
async def test_a_tasks_limits(greet, config, limits):
    env = await greet(**config)
    task = env.make_task(env.items[0])
    assert (task.time_limit, task.item.test_timeout) == limits
    spec = task.sandbox
    assert (spec.image, spec.memory_mb, spec.disk_mb, spec.network) == (IMAGE, 1024, 2048, False)


async def test_tasks_that_are_left_out(tmp_path):
    broken = {"broken": {"task.toml": "["}, "qemu-startup": TASKS["greet"], "a": TASKS["greet"]}
    config = {"dataset_name": write_folders(tmp_path, broken), "skip_tasks": "broken"}
    for backend, names in (("modal", ["a"]), ("docker", ["a", "qemu-startup"])):
        env = await build(TerminalBench2EvalEnv, terminal_backend=backend, **config)
        assert [item.name for item in env.items] == names


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task.toml": "[agent]\ntimeout_sec = \n"}, r"task.toml: .*line 2"),
        ({"task.toml": "[agent]\ntimeout_sec = 'long'"}, "timeout_sec must be a number"),
        ({"task.toml": settings("a", "memory = 'lots'")}, "memory must be a size"),
        ({"task.toml": settings("a", "gpus = 1")}, "gpus is not supported"),
        ({"task.toml": "[verifier.env]\nKEY = '${KEY}'"}, "host's variables are not passed"),
        ({"task.toml": None}, "cannot read .*task.toml"),
        ({"instruction.md": " "}, "instruction is empty"),
        ({"tests/test.sh": None}, "no test.sh"),
        ({"task.toml": "\n", "environment/Dockerfile": None}, "neither a docker_image nor"),
    ],
)
async def test_a_broken_folder_is_named(greet, changes, message):
    with pytest.raises(InputError, match=message) as error:
        await (await greet(changes)).eval_items()
    assert "/greet" in str(error.value)


async def test_a_link_cannot_bring_in_other_files(greet, tmp_path):
    env = await greet()
    (tmp_path / "private").write_text("x")
    (tmp_path / "greet/tests/data").symlink_to(tmp_path / "private")
    with pytest.raises(InputError, match="data is a link that leads out"):
        await env.eval_items()


@pytest.mark.parametrize(
    ("tests_tar", "message"),
    [
        ("bm90IGEgdGFy", "tests_tar, a base64 tar.gz, cannot be read"),
        (archive({"a": "x" * 9000})[:80], "cannot be read"),
        (archive({"../a": "x"}), "lies outside it"),
        (archive({"a": "x" * (2**20 + 1)}), "more than 1 MiB"),
    ],
    ids=["no archive", "cut short", "outside", "too large"],
)
async def test_a_broken_row_is_named(tmp_path, monkeypatch, tests_tar, message):
    monkeypatch.setattr(task_files, "MAX_FOLDER_MIB", 1)
    first, second, *_ = hub_rows()
    path = tmp_path / "a.jsonl"
    path.write_text(f"{json.dumps(first)}\n{json.dumps(second | {'tests_tar': tests_tar})}")
    with pytest.raises(InputError, match=f"a.jsonl, line 2: .*{message}"):
        await (await build(TBLiteEvalEnv, dataset_name=str(path))).eval_items()
