"""A policy that hangs is scored, and time lost to the infrastructure is not its own."""

import asyncio
import json
import threading
import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest import mock

import openai
import pytest

from environments.agent_loop import AgentResult
from environments.endpoint import EndpointServer
from environments.episode import policy_time, scoring, workspaces
from environments.episode.agents import run_agent, run_own_agent
from environments.episode.policy_time import Deadline, agent_seconds, below, reward_seconds
from environments.episode.snapshot import Snapshot, decode, encode
from environments.hermes_base_env import HermesAgentBaseEnv, HermesAgentEnvConfig
from environments.outcome import Lost, Timing
from environments.scheduling import local
from environments.task import Task
from environments.tools import resolve_tools, sandbox_workspace, time_limit
from sandboxes import wire
from sandboxes.config import SandboxConfig
from sandboxes.interface import SandboxError, SandboxSpec
from tests.environments.scripted import ScriptedEngine, answer, calling

TOOLS, _ = resolve_tools(["terminal"], None, None, None)
QUESTION = [{"role": "user", "content": "Do the work."}]
TASK = Task(None, QUESTION, TOOLS)
HANG = "sleep 9999"
DONE = answer("Done.")


@pytest.fixture(autouse=True)
def local_sandboxes():
    workspaces.configure(SandboxConfig(warm=0), terminal_timeout=600)
    # The client imports this on first use, which would take up an agent's short limit.
    assert openai.OpenAI(api_key="unused").chat.completions
    policy_time._warn_of_lowered_limit.cache_clear()
    scoring._warn_of_cut_commands.cache_clear()
    yield
    workspaces.close_all()


def commands(*texts):
    return calling(*(("terminal", {"command": text}) for text in texts))


def work_is_done(item, result, ctx):
    result.info["seconds"] = result.seconds_used
    return float(ctx.read_text("work") is not None)


def env_with(reward=work_is_done, agent=None, **settings):
    def connected(item, endpoint, ctx):
        kind = openai.AsyncOpenAI if asyncio.iscoroutinefunction(agent) else openai.OpenAI
        client = kind(base_url=endpoint.base_url, api_key=endpoint.api_key)
        return agent(partial(client.chat.completions.create, model="", messages=QUESTION), ctx)

    return SimpleNamespace(
        config=HermesAgentEnvConfig(**{"reward_isolation": "thread"} | settings),
        compute_reward=reward,
        run_agent=connected,
        has_own_agent=lambda: agent is not None,
        has_turn_hook=lambda: False,
        episode_tally=mock.Mock(),
    )


async def play(env, task, replies, engine_seconds=0):
    class Engine(ScriptedEngine):
        async def tokens_and_logprobs_completion(self, **request):
            await asyncio.sleep(engine_seconds)
            return await super().tokens_and_logprobs_completion(**request)

    def agent(env, task, task_id):
        return run_agent(env, task, Engine(replies).server(), task_id)

    async with asyncio.timeout(90):
        return await local.run_episode(env, task, agent=agent)


def results(outcome):
    return [json.loads(m["content"]) for m in outcome.messages if m["role"] == "tool"]


async def test_the_limit_ends_a_turn_of_slow_commands_and_the_work_is_scored():
    turn = commands(f"touch work; echo begun; {HANG}", "rm work", HANG, HANG)
    outcome = await play(env_with(), replace(TASK, time_limit=2), [turn, DONE])
    assert (outcome.reward, outcome.truncated, outcome.turns) == (1, True, 1)
    assert [result["exit_code"] for result in results(outcome)] == [124] * 4
    assert results(outcome)[0]["output"].startswith("begun")
    assert results(outcome)[1]["error"] == "The episode's time is up."
    assert outcome.info["seconds"] >= 2


async def test_arguments_too_deep_to_travel_are_refused():
    nested = json.loads("[" * 100 + "]" * 100)
    turn = calling(*(("terminal", {"command": "true", "x": x}) for x in (nested, nested[0])))
    deep, allowed = results(await play(env_with(), TASK, [turn, DONE]))
    assert "nested more than 100 levels" in deep["error"] and allowed["exit_code"] == 0


async def test_the_limit_is_for_all_turns_together():
    outcome = await play(env_with(), replace(TASK, time_limit=1), [commands("sleep 0.4")] * 30)
    assert outcome.truncated and outcome.turns <= 3


@pytest.mark.parametrize("own", [False, True])
async def test_waiting_for_an_engine_or_a_sandbox_is_not_the_policys_time(own):
    def agent(ask, ctx):
        ctx.terminal("touch work")
        ask()
        ask()

    task = replace(TASK, time_limit=1.5, sandbox=SandboxSpec(setup="sleep 1.6"))
    env = env_with(agent=agent if own else None)
    outcome = await play(env, task, [commands("touch work"), DONE], engine_seconds=0.8)
    assert (outcome.reward, outcome.truncated, outcome.turns) == (1, False, 2)


@pytest.mark.parametrize("hook", ["group", "collect"])
async def test_a_scripts_group_deadline_sets_a_limit_below_itself(hook, monkeypatch):
    monkeypatch.setattr(policy_time, "AGENT_SHARE", 0.01)
    env, outcomes = env_with(), []

    async def run(*_):
        outcomes.append(await play(env, TASK, [commands(HANG), DONE]))
        return None, []

    env.collect_trajectories, env.backlog = run, []
    dispatcher = local.LocalDispatcher(env, run, timeout=60)
    if hook == "collect":
        await dispatcher.collect(TASK, 1)
    else:
        async with dispatcher.group(TASK, "group") as run_episode:
            await run_episode(0)
    assert [(outcome.reward, outcome.truncated) for outcome in outcomes] == [(0, True)]


def test_limits_leave_the_infrastructure_a_quarter_of_the_earliest_deadline(caplog):
    assert (agent_seconds(None), agent_seconds(9), reward_seconds(100, 9)) == (float("inf"), 9, 80)
    with below(Deadline(7200, "far")), below(Deadline(400, "near")), below(Deadline(900, "far")):
        assert (agent_seconds(None), agent_seconds(50)) == (200, 50)
        assert not caplog.text
        assert agent_seconds(300) == 200
        assert "lowered to 200 s" in caplog.text and "near=400" in caplog.text
        assert [reward_seconds(1800, spent) for spent in (0, 150, 205)] == [300, 150, 100]


async def test_a_cloud_sandboxs_lifetime_is_a_deadline():
    limits = []

    async def note(*_):
        limits.append(agent_seconds(None))
        raise SandboxError("no sandbox is needed")

    for backend in ("modal", "local"):
        workspaces.configure(SandboxConfig(backend=backend, cloud={"lifetime_seconds": 500}))
        await local.run_episode(env_with(), TASK, agent=note)
        with pytest.raises(SandboxError):
            await local.collect(SimpleNamespace(collect_trajectories=note), None)
    assert limits == [250, 250, float("inf"), float("inf")]


def test_the_setting_reaches_the_task():
    class Env(HermesAgentBaseEnv):
        get_next_item = compute_reward = None
        format_prompt = str

    env = Env(HermesAgentEnvConfig(max_agent_seconds=7), [])
    assert env.make_task("item", []).time_limit == 7


def test_a_snapshot_keeps_the_time_used_and_an_old_one_has_it_in_its_spans():
    timing = Timing(0, [("tools", 0, 3), ("engine", 3, 50), ("tools", 53, 4)])
    saved = encode(Snapshot(AgentResult([], seconds_used=6.5), [], timing, b""), TASK)
    assert decode(saved, TASK).result.seconds_used == 6.5
    assert decode(saved.replace(b', "seconds_used": 6.5', b""), TASK).result.seconds_used == 7


@pytest.mark.parametrize("isolation", ["process", "thread"])
async def test_a_policy_that_hangs_the_rewards_tests_is_scored(isolation, monkeypatch, caplog):
    monkeypatch.setattr(policy_time, "REWARD_SHARE", 0.02)

    def reward(item, result, ctx):
        runs = [run("bash solution.sh", timeout=3600) for run in (ctx.check, ctx.terminal) * 5]
        result.info["codes"] = [run["exit_code"] for run in runs]
        return -float(ctx.read_text("solution.sh") is not None)

    env = env_with(reward, reward_timeout=50, reward_isolation=isolation)
    outcome = await play(env, TASK, [commands(f"echo {HANG} > solution.sh"), DONE])
    assert (outcome.reward, outcome.info["codes"]) == (-1, [124] * 10)
    assert "raise env.reward_timeout" in caplog.text


async def test_a_policy_that_makes_its_sandbox_stop_answering_is_scored(monkeypatch):
    monkeypatch.setattr(wire, "PATIENCE", 1)
    monkeypatch.setattr(time_limit, "GRACE_SECONDS", 0.1)
    monkeypatch.setattr(sandbox_workspace, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(sandbox_workspace, "STALL_LEAST_SECONDS", 0.5)
    monkeypatch.setattr(policy_time, "REWARD_SHARE", 0.02)

    def reward(item, result, ctx):
        return -sum(ctx.check("true")["exit_code"] and not ctx.read_text("work") for _ in range(99))

    # With its root closed, the sandbox can start no new helper in place of those that are killed.
    turn = commands("[[ $HOSTNAME == sandbox ]] && chmod 0 / && kill -9 -1")
    assert (await play(env_with(reward, reward_timeout=50), TASK, [turn, DONE])).reward == -99


async def test_an_episode_keeps_its_lease_while_nothing_uses_its_sandbox():
    workspaces.configure(SandboxConfig(warm=0, lease_seconds=1.5))

    def agent(ask, ctx):
        ask()
        ctx.terminal("touch work")
        time.sleep(2)

    assert (await play(env_with(agent=agent), TASK, [DONE])).reward == 1


async def test_an_own_agent_whose_commands_hang_is_refused_its_next_reply_and_scored():
    seen = []

    def agent(ask, ctx):
        ask()
        seen.append(ctx.terminal(f"touch work; {HANG}", timeout=9999)["exit_code"])
        ask()

    outcome = await play(env_with(agent=agent), replace(TASK, time_limit=3), [DONE, DONE])
    assert (outcome.reward, outcome.truncated, outcome.turns, seen) == (1, True, 1, [124])


async def test_an_own_agent_that_hangs_by_itself_is_scored_and_loses_its_sandbox():
    scoring_began, tried, errors = threading.Event(), threading.Event(), []

    def agent(ask, ctx):
        ask()
        scoring_began.wait(90)
        try:
            ctx.write_file("work", "too late")
        except SandboxError as error:
            errors.append(str(error))
        tried.set()

    def reward(*args):
        scoring_began.set()
        tried.wait(90)
        return work_is_done(*args)

    outcome = await play(env_with(reward, agent, terminal_lifetime=2), TASK, [DONE])
    assert (outcome.reward, outcome.truncated) == (0, True)
    assert errors == ["The agent's time is up, and its episode has ended."]


async def test_a_reply_that_arrives_after_the_agents_end_changes_nothing():
    asked, answer_now = threading.Event(), asyncio.Event()

    class Engine(ScriptedEngine):
        async def tokens_and_logprobs_completion(self, **request):
            if self.calls:
                asked.set()
                await answer_now.wait()
            return await super().tokens_and_logprobs_completion(**request)

    def agent(ask, ctx):
        ask()
        left_behind.append(threading.Thread(target=ask))
        left_behind[0].start()
        asked.wait(90)

    left_behind, server = [], Engine([DONE, DONE]).server()
    await (endpoints := EndpointServer()).start()
    result = await run_own_agent(env_with(agent=agent), TASK, server, "own", endpoints)
    answer_now.set()
    await asyncio.to_thread(left_behind[0].join)
    await endpoints.close()
    assert (result.turns_used, len(result.reasoning_per_turn)) == (1, 1)


async def test_an_async_agent_is_cancelled_at_its_limit():
    cancelled = threading.Event()

    async def agent(ask, ctx):
        await ask()
        try:
            await asyncio.sleep(9999)
        finally:
            cancelled.set()

    assert (await play(env_with(agent=agent), replace(TASK, time_limit=2), [DONE])).truncated
    assert await asyncio.to_thread(cancelled.wait, 30)


async def test_an_own_agent_that_hangs_before_any_reply_is_lost():
    async def agent(ask, ctx):
        await asyncio.sleep(9999)

    outcome = await play(env_with(agent=agent), replace(TASK, time_limit=0.1), [])
    assert outcome == Lost("agent", "run_agent did not end within 0.1 s, and got no reply")
