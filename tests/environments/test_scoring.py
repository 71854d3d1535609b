import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from environments.agent_loop import AgentResult
from environments.episode.scoring import score, score_here


async def scored_by(function, timeout=30, isolation="process"):
    async def compute_reward(item, result, ctx):
        return function()

    config = SimpleNamespace(reward_timeout=timeout, reward_isolation=isolation)
    env = SimpleNamespace(compute_reward=compute_reward, config=config)
    return await score(env, None, AgentResult([]), "unused")


@pytest.mark.parametrize(("value", "reward"), [(True, 1.0), (np.float32(0.5), 0.5), (-2, -2.0)])
async def test_any_finite_number_is_a_reward(value, reward):
    assert await scored_by(lambda: value) == reward


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: float("nan"), "returned nan"),
        (lambda: None, "returned None"),
        (lambda: "1", "returned '1'"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: next(iter([])), "StopIteration"),
        (sys.exit, "SystemExit"),
    ],
)
async def test_anything_else_loses_the_episode(function, cause):
    lost = await scored_by(function)
    assert lost.stage == "reward"
    assert cause in lost.cause


@pytest.mark.parametrize("isolation", ["process", "thread"])
async def test_a_reward_that_blocks_is_given_up_on(isolation):
    release = threading.Event()
    lost = await scored_by(release.wait, timeout=0.05, isolation=isolation)
    release.set()
    assert lost.cause == "TimeoutError: compute_reward did not end within 0.05 s"


class Thinking:
    def __init__(self, isolation):
        self.config = SimpleNamespace(reward_isolation=isolation)

    async def compute_reward(self, item, result, ctx):
        return result.messages[0]["reasoning_content"] == "Two and two."


@pytest.mark.parametrize(
    ("scorer", "isolation"), [(score, "process"), (score, "thread"), (score_here, None)]
)
async def test_a_reward_finds_a_thought_in_either_field_and_it_is_stored_once(scorer, isolation):
    reply = {"role": "assistant", "content": "<think>Two and two.</think>4"}
    result = AgentResult([dict(reply)])
    assert await scorer(Thinking(isolation), None, result, "unused") == 1
    assert result.messages == [reply]
