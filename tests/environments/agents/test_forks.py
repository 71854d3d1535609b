"""Groups that branch, and turns with their own rewards, in real sandboxes and with exact tokens."""

import json
from functools import partial

import numpy as np
import pytest

from environments.episode import forks, workspaces
from environments.outcome import scored_data_group
from environments.scheduling import local
from environments.scheduling.config import RolloutConfig
from environments.scheduling.scheduler import Scheduler
from environments.scheduling.tasks import Source, TaskFeed
from environments.turns import NextTurn
from rollout.reporting.metrics import plan_metrics
from sandboxes.config import SandboxConfig
from tests.environments.agents.conftest import Env
from tests.environments.scripted import ScriptedEngine, answer, calling
from train.config import AlgorithmConfig
from train.samples import read_samples

# One at a time and breadth first, so that the script's order is known.
FORKED = RolloutConfig(group_size=4, groups_per_step=1, fork_turns=[1], max_episodes=1)


class Notes(Env):
    async def compute_reward(self, item, result, ctx):
        result.info["notes"] = ctx.terminal("echo $(cat notes) $KEPT")["output"].strip()
        return len(result.info["notes"])


def running(command):
    return calling(("terminal", {"command": command}))


async def batch_of(env, **sandbox):
    workspaces.configure(SandboxConfig(**{"backend": "local", "warm": 0} | sandbox))
    dispatcher = local.LocalDispatcher(env, partial(local.run_leg, env))
    scheduler = Scheduler(dispatcher, TaskFeed([Source("toy", env)]), FORKED)
    batch = await scheduler.next_batch(0)
    assert (scheduler.ledger.admitted, scheduler.ledger.trained) == (4, 4)
    return batch


def assert_each_token_is_trained_once(engine, batch):
    trained = [
        (sample.tokens[: at + 1].tolist(), round(float(logprob), 3))
        for sample in read_samples(batch.data[0], AlgorithmConfig())
        for at, logprob in zip(np.flatnonzero(sample.sampled), sample.sampler_logprobs, strict=True)
    ]
    sampled = [
        (call.prompt + call.ids[: n + 1], round(logprob, 3))
        for call in engine.calls
        for n, logprob in enumerate(call.logprobs)
    ]
    assert sorted(trained) == sorted(sampled)


@pytest.mark.parametrize("backend", ["local", pytest.param("docker", marks=pytest.mark.slow)])
async def test_branches_inherit_files_and_shell_and_then_go_on_apart(backend, request):
    sandbox = request.getfixturevalue("docker_settings") if backend == "docker" else {}
    shared = [running(f"echo {n} >> notes; KEPT=kept{n}") for n in "AB"]
    engine = ScriptedEngine(shared + [running(f"echo {n} >> notes") for n in "wxyz"])
    env = Notes.make(engine, enabled_toolsets=["terminal"], max_agent_turns=2)
    batch = await batch_of(env, **sandbox)
    notes = [episode.info["notes"] for episode in batch.groups[0].scored]
    assert notes == ["A w keptA", "A x keptA", "B y keptB", "B z keptB"]
    marks = [(own["branch"], own["forked_after"]) for own in batch.data[0]["overrides"]]
    assert marks == [([root, child], [1]) for root in (0, 1) for child in (0, 1)]
    assert_each_token_is_trained_once(engine, batch)
    assert [episode.oldest_version for episode in batch.groups[0].scored] == [0, 0, 1, 1]
    assert plan_metrics(batch, FORKED) == {"episodes/unforked": 0}
    assert not workspaces.standalone().states


async def test_a_fork_waits_for_a_process_to_end_and_an_early_end_is_shared(caplog):
    forks._warn.cache_clear()
    first = [running("sleep 60 &"), running("kill %1; wait; echo A > notes")]
    engine = ScriptedEngine([*first, answer("No."), answer("w"), answer("x")])
    batch = await batch_of(Notes.make(engine, enabled_toolsets=["terminal"]))
    marks = [(own["branch"], own["forked_after"]) for own in batch.data[0]["overrides"]]
    assert marks == [([0, 0], [2]), ([0, 1], [2]), ([1], []), ([1], [])]
    assert_each_token_is_trained_once(engine, batch)
    assert plan_metrics(batch, FORKED) == {"episodes/unforked": 1}
    assert "cannot fork yet, since its sandbox has a process" in caplog.text


class Talk(Env):
    def between_turns(self, item, result, ctx):
        result.state["said"] = result.state.get("said", "") + result.messages[-1]["content"]
        return NextTurn("More.", reward=result.turns_used)

    async def compute_reward(self, item, result, ctx):
        result.info |= result.state
        return 0


async def test_a_game_forks_without_a_sandbox_and_across_compaction():
    replies = ["A", "notes", "B", "notes", *"wxyz"]
    engine = ScriptedEngine(list(map(answer, replies)))
    env = Talk.make(engine, sandbox={"backend": "none"}, max_agent_turns=2, compact_at_tokens=1)
    batch = await batch_of(env, backend="none")
    assert [each.info["said"] for each in batch.groups[0].scored] == ["Aw", "Ax", "By", "Bz"]
    assert_each_token_is_trained_once(engine, batch)
    turns = [[turn for _, turn in own["turns"]] for own in batch.data[0]["overrides"]]
    assert turns == [[1, 1], [2]] * 4


async def test_state_that_cannot_be_saved_is_named(caplog):
    class Unsavable(Env):
        def between_turns(self, item, result, ctx):
            result.state["seen"] = {1}
            return NextTurn("More.")

    env = Unsavable.make(ScriptedEngine([answer("a")] * 4), max_agent_turns=2)
    assert plan_metrics(await batch_of(env), FORKED) == {"episodes/unforked": 2}
    assert "its `info` or `state` is not JSON" in caplog.text


def judged_with(turn_rewards, isolation):
    class Judged(Env):
        async def compute_reward(self, item, result, ctx):
            result.turn_rewards = turn_rewards
            return 1.0

    engine = ScriptedEngine([calling(("absent", {})), answer("Done.")])
    return Judged.make(engine, enabled_toolsets=["terminal"], reward_isolation=isolation), engine


@pytest.mark.parametrize("isolation", ["thread", "process"])
async def test_a_reward_may_judge_each_turn_afterwards(isolation):
    env, engine = judged_with(np.array([-1, 3]), isolation)
    episodes = [await env.scored(), await judged_with([0, 0], "thread")[0].scored()]
    assert episodes[0].reward == 3
    group = json.loads(json.dumps(scored_data_group(episodes, "g", 1.0)))
    sample, _ = read_samples(group, AlgorithmConfig(credit="turn", advantage="leave_one_out"))
    first, second = (len(call.ids) for call in engine.calls)
    assert sample.advantages.tolist() == [2] * first + [3] * second


@pytest.mark.parametrize(
    ("values", "complaint"), [([1], "1 rewards for 2 turns"), ([1, None], "None, not a finite")]
)
async def test_turn_rewards_that_do_not_fit_lose_the_episode(values, complaint):
    lost = await judged_with(values, "thread")[0].outcome()
    assert lost.stage == "reward" and f"result.turn_rewards has {complaint}" in lost.cause
