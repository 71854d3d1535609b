import re

import pytest
from omegaconf import OmegaConf

from rollout.config.schema import default_values, parse_config
from rollout.reporting.bottleneck import bottleneck

ROLLOUTS = {"time/rollout": 9, "time/train": 1}


def config_with(*overrides):
    needed = {"model": {"name": "any"}, "env": {"source": "any.py"}}
    values = OmegaConf.merge(default_values(), needed, OmegaConf.from_dotlist(list(overrides)))
    return parse_config(OmegaConf.to_container(values)).model_dump(mode="json")


@pytest.mark.parametrize(
    ("line", "overrides", "words", "remedy"),
    [
        ({"time/rollout": 1, "time/train": 9}, [], "trainer takes 90%", "train.ranks=2"),
        ({"time/rollout": 6, "time/train": 4}, [], "wait for each other", "train.max_staleness=1"),
        ({"time/rollout": 1, "time/train": 9}, ["train.max_staleness=1"], "90%", "train.ranks=2"),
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
        (ROLLOUTS | {"time/eval": 30}, [], "Evaluation takes 75%", "rollout.eval_every=40"),
        (ROLLOUTS | {"time/weights": 10}, [], "weights takes 50%", "rollout.groups_per_step=32"),
        (ROLLOUTS, [], "if the engines", "engine.replicas=2"),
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
        (ROLLOUTS | {"wait/sandbox": 8}, ["sandbox.warm=0"], "to start", "sandbox.warm=8"),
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


def test_the_first_steps_warm_up_is_not_judged():
    lines = [{"time/eval": 900}, {"time/rollout": 900, "time/train": 1}]
    assert "trainer takes 90%" in bottleneck([*lines, {"time/rollout": 1, "time/train": 9}], {})


@pytest.mark.parametrize(
    "lines", [[], [{"step": 0, "wait/engine": None}], [{"wait/queue": 0.1}], [{"time/train": 0}]]
)
def test_without_times_there_is_no_verdict(lines):
    assert bottleneck(lines, {}) is None
