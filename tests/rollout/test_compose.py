"""Hydra's flags, and the engine that a run takes when none is named."""

import sys

import pytest
import yaml

from rollout.config.compose import compose, for_each_config
from rollout.errors import ConfigError


@pytest.fixture
def configs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))

    def configs(command_line):
        found = []
        for_each_config(command_line.split(), found.append)
        return found

    return configs


def test_each_run_of_a_sweep_has_a_folder_named_by_its_values(configs, tmp_path):
    runs = configs("run.dir=s3://b/sweep/ --multirun run.seed=0,1 train.steps=3 env=a.py,x/b.py")
    assert [(run.run.dir, run.run.seed, run.env.source) for run in runs] == [
        ("s3://b/sweep/run.seed-0_env.source-a.py", 0, "a.py"),
        ("s3://b/sweep/run.seed-0_env.source-x-b.py", 0, "x/b.py"),
        ("s3://b/sweep/run.seed-1_env.source-a.py", 1, "a.py"),
        ("s3://b/sweep/run.seed-1_env.source-x-b.py", 1, "x/b.py"),
    ]
    assert list(tmp_path.iterdir()) == []


def test_a_sweep_keeps_folders_that_already_differ(configs):
    assert [run.run.dir for run in configs("-m run.dir=a,b")] == ["a", "b"]
    assert [run.run.dir for run in configs("-m run.seed=0,1")] == [None, None]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [("train.lr=1e-4,-1", "train.lr=-1"), ("run.dir=a run.seed=1,1", "would share a/")],
)
def test_a_sweep_with_a_mistake_starts_no_run(sweep, message):
    with pytest.raises(ConfigError, match=message):
        for_each_config(["--multirun", *sweep.split()], lambda _: pytest.fail("a run started"))


def test_flags_go_anywhere_among_overrides(configs, tmp_path, capsys):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "short.yaml").write_text("train: {steps: 7}")
    assert configs("experiment=short --config-dir mine run.seed=4 --cfg job train.lr=0.5") == []
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["train"]["steps"], shown["run"]["seed"], shown["train"]["lr"]) == (7, 4, 0.5)
    with pytest.raises(ConfigError, match="theirs"):
        configs("--config-dir theirs")


def test_without_vllm_only_an_unnamed_engine_becomes_transformers(configs, monkeypatch):
    warnings = []
    monkeypatch.setattr("rollout.config.compose.log.warning", warnings.append)
    assert configs("")[0].engine.backend == "vllm"
    monkeypatch.setitem(sys.modules, "vllm", None)
    for named in ("engine=vllm", "engine.backend=vllm", "experiment=qwen3_4b_lora"):
        assert configs(named)[0].engine.backend == "vllm"
    assert configs("engine=transformers")[0].engine.backend == "transformers"
    assert warnings == []
    assert configs("")[0].engine.backend == "transformers"
    (warning,) = warnings
    assert "engine=transformers" in warning
    assert "pip install" in warning


def weights(*overrides):
    return [(name, r.source, r.weight) for name, r in compose(overrides).reward.items()]


def test_rewards_combine_by_name_and_weight_in_the_order_given():
    assert weights("reward.f.weight=0.1", "reward=math,a/b.py:f") == [
        ("math", "math", 1),
        ("f", "a/b.py:f", 0.1),
    ]
    assert weights("reward={a.py:f: 2, exact:-1e-2}") == [
        ("f", "a.py:f", 2),
        ("exact", "exact", -0.01),
    ]
    assert weights("reward=math", "reward=[exact]") == [("exact", "exact", 1)]
    assert weights("reward.strict.source=exact") == [("strict", "exact", 1)]


def test_a_sweep_takes_one_reward_for_each_run():
    configs = []
    for_each_config(["-m", "reward=exact,a.py:f"], configs.append)
    assert [list(config.reward) for config in configs] == [["exact"], ["f"]]


def test_a_data_file_may_have_any_name():
    assert compose(["env=Bob's data, v2 (final).csv"]).env.source == "Bob's data, v2 (final).csv"
