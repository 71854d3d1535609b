import re

import pytest
from omegaconf import OmegaConf

from rollout.config.schema import default_values, parse_config
from rollout.reporting.bottleneck import bottleneck
from rollout.storage import status
from rollout.storage.status import Machine

ROLLOUTS = {"time/rollout": 9, "time/train": 1}
TRAINING = {"time/rollout": 1, "time/train": 9}
SAMPLING = ROLLOUTS | {"wait/engine": 8}
DOCKER = "sandbox.backend=docker"
CPUS, GPUS = Machine(cores=8, gpus=0), Machine(cores=8, gpus=4)


def config_with(*overrides):
    needed = {"model": {"name": "any"}, "env": {"source": "any.py"}}
    values = OmegaConf.merge(default_values(), needed, OmegaConf.from_dotlist(list(overrides)))
    return parse_config(OmegaConf.to_container(values)).model_dump(mode="json")


@pytest.mark.parametrize(
    ("line", "overrides", "words", "remedy"),
    [
        ({"time/rollout": 6, "time/train": 4}, [], "wait for each other", "train.max_staleness=1"),
        (
            {"time/rollout": 4, "time/train": 6},
            ["train.max_staleness=1"],
            "rollouts 40%",
            "engine.replicas=2",
        ),
        (
            ROLLOUTS | {"wait/engine": 8},
            ["engine.max_replicas=1"],
            "engines",
            "engine.max_replicas=2",
        ),
        (
            ROLLOUTS | {"step": 20, "time/eval": 30},
            [],
            "Evaluation takes 75%",
            "rollout.eval_every=40",
        ),
        (ROLLOUTS | {"time/weights": 10}, [], "weights takes 50%", "rollout.groups_per_step=32"),
        (ROLLOUTS, [], "If the engines", "engine.replicas=2"),
        (ROLLOUTS, ["run_api.url=http://localhost"], "more senders", "engine.replicas=2"),
        (
            ROLLOUTS | {"wait/engine": 2, "busy/engines": 0.3},
            [],
            "slowest",
            "train.max_staleness=1",
        ),
        (
            ROLLOUTS | {"wait/engine": 6, "wait/tools": 2, "cluster/engines": 3},
            [],
            "75% of their time waiting for the engines",
            "engine.replicas=6",
        ),
        (
            ROLLOUTS | {"wait/queue": 8, "wait/engine": 1},
            [],
            "a free sandbox",
            "sandbox.max_per_node=512",
        ),
        (ROLLOUTS | {"wait/sandbox": 8}, [DOCKER], "to start", "sandbox.warm=128"),
        (
            ROLLOUTS | {"wait/sandbox": 8, "load/sandboxes": 1},
            [DOCKER],
            "a free sandbox",
            "sandbox.max_per_node=512",
        ),
        # The few episodes that are slow, or time out, are not in the means.
        (ROLLOUTS | {"wait/sandbox": 0.2}, [DOCKER], "slowest", "train.max_staleness=1"),
        (
            ROLLOUTS | {"wait/sandbox": 0.2},
            [DOCKER, "train.max_staleness=1"],
            "slowest",
            "rollout.stragglers=carry",
        ),
        (ROLLOUTS | {"wait/reward": 8}, [], "their reward", "cluster.reward_actors=2"),
        (
            ROLLOUTS | {"wait/parser": 8},
            ["cluster.parser_workers=0"],
            "parser",
            "cluster.parser_workers=1",
        ),
        (ROLLOUTS | {"wait/tools": 8, "load/sandboxes": 0.9}, [], "tool calls", "sandbox.pools=2"),
        (ROLLOUTS | {"wait/tools": 8}, [], "tool calls", "train.max_staleness=1"),
        (
            ROLLOUTS | {"wait/tools": 8},
            ["rollout.max_episodes=16"],
            "tool calls",
            "rollout.max_episodes=32",
        ),
        ({"wait/engine": 8}, ["engine.backend=openai"], "the server", "rollout.max_episodes=512"),
        (
            {"wait/engine": 8, "load/engines": 2},
            ["engine.backend=openai"],
            "the server",
            "engine.max_batch=512",
        ),
        (
            {"wait/tools": 8, "eval/episodes": 5},
            ["env.max_eval_workers=4"],
            "Episodes spend 100%",
            "env.max_eval_workers=8",
        ),
    ],
)
def test_it_names_the_bottleneck_and_an_override_that_exists(line, overrides, words, remedy):
    sentence = bottleneck([{"step": 1, **line}], config_with(*overrides))
    assert words in sentence
    assert re.findall("`(.*?)`", sentence) == [remedy]
    assert config_with(*overrides, remedy) != config_with(*overrides)


@pytest.mark.parametrize(
    ("line", "overrides", "machine", "expected"),
    [
        (TRAINING, [], CPUS, "every core is already in use"),
        (TRAINING, ["train.ranks=2", "train.threads=4"], CPUS, "every core is already in use"),
        (TRAINING, ["train.gpus=0"], GPUS, "every core is already in use"),
        (TRAINING, ["train.threads=1"], CPUS, "`train.threads=8`"),
        (TRAINING, ["train.max_staleness=1"], CPUS, "`train.threads=8`"),
        (TRAINING, [], GPUS, "`train.ranks=2`"),
        (TRAINING, ["train.ranks=2"], GPUS, "`train.ranks=3`"),
        (TRAINING, ["engine.replicas=3"], GPUS, "no further GPU is free"),
        (TRAINING, [], None, "only more GPUs or cores"),
        (TRAINING, ["cluster.address=auto"], GPUS, "only more GPUs or cores"),
        (TRAINING, ["train.gpus=0"], None, "only more cores"),
        (SAMPLING, [], CPUS, "every core is already in use"),
        (SAMPLING, ["train.max_staleness=1"], CPUS, "`engine.threads=8`"),
        (SAMPLING, [], GPUS, "`engine.replicas=2`"),
        (SAMPLING, ["engine.tensor_parallel=2"], GPUS, "no further GPU is free"),
        (SAMPLING, ["rollout.groups_per_step=1"], GPUS, "an engine to itself"),
        (SAMPLING, ["engine.max_replicas=4"], None, "has 1 of the 4"),
        (SAMPLING | {"time/train": 10}, [], CPUS, "every core is already in use"),
        (SAMPLING | {"time/train": 10}, [], GPUS, "`train.max_staleness=1`"),
        (ROLLOUTS | {"wait/tools": 8, "time/train": 10}, [], CPUS, "`train.max_staleness=1`"),
        (ROLLOUTS | {"wait/sandbox": 8}, [], None, "a local one starts in milliseconds"),
        (ROLLOUTS | {"wait/sandbox": 8}, [DOCKER, "sandbox.warm=128"], None, "enough of them"),
        (ROLLOUTS | {"wait/reward": 8}, ["cluster.reward_actors=8"], CPUS, "for each core"),
        (ROLLOUTS | {"wait/reward": 8}, ["cluster.reward_actors=6"], CPUS, "actors=8`"),
        (
            ROLLOUTS | {"wait/tools": 8, "load/sandboxes": 0.9},
            ["sandbox.max_pools=1"],
            CPUS,
            "as many actors as it may have",
        ),
        ({"wait/tools": 8}, ["process.groups=4"], None, "already run at once"),
        ({"wait/tools": 8, "eval/episodes": 4}, ["env.max_eval_workers=4"], None, "already run"),
    ],
)
def test_an_override_is_named_only_where_it_can_help(line, overrides, machine, expected):
    sentence = bottleneck([{"step": 1, **line}], config_with(*overrides), machine)
    assert expected in sentence
    named = re.findall("`([^`]*=[^`]*)`", sentence)
    assert bool(named) == expected.endswith("`")
    assert not named or config_with(*overrides, *named) != config_with(*overrides)


@pytest.mark.parametrize(("steps", "every"), [(3, 20), (3, 3), (9, 20)])
def test_evaluations_that_no_setting_spares_are_not_blamed(steps, every):
    """With 9 steps, the run was resumed after the evaluation that had ended it."""
    lines = [{"step": 0, "time/eval": 900}, *({"step": n, **TRAINING} for n in (1, 2, 3))]
    lines[-1]["time/eval"] = 900
    config = config_with(f"train.steps={steps}", f"rollout.eval_every={every}")
    assert "The trainer takes 90%" in bottleneck(lines, config)


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [({}, 2), ({"CUDA_VISIBLE_DEVICES": "1"}, 1), ({"CUDA_VISIBLE_DEVICES": ""}, 0)],
)
def test_the_machine_counts_the_gpus_that_a_run_can_see(tmp_path, monkeypatch, variables, gpus):
    for name in ("nvidia0", "nvidia1", "nvidiactl"):
        (tmp_path / name).touch()
    monkeypatch.setattr(status, "DEVICES", tmp_path)
    monkeypatch.setattr(status.os, "environ", variables)
    assert Machine.here().gpus == gpus
    monkeypatch.setitem(variables, "RAY_ADDRESS", "auto")
    assert Machine.here() is None


def test_the_first_steps_warm_up_is_not_judged():
    lines = [{"time/eval": 900}, {"time/rollout": 900, "time/train": 1}]
    assert "trainer takes 90%" in bottleneck([*lines, {"time/rollout": 1, "time/train": 9}], {})


@pytest.mark.parametrize(
    "lines", [[], [{"step": 0, "wait/engine": None}], [{"wait/queue": 0.1}], [{"time/train": 0}]]
)
def test_without_times_there_is_no_verdict(lines):
    assert bottleneck(lines, {}) is None
