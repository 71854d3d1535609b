"""No limit of the run undercuts one that a task states."""

import pytest

from environments.benchmarks.tblite.tblite_env import TBLiteEvalEnv
from environments.benchmarks.terminalbench_2.terminalbench2_env import TerminalBench2EvalEnv
from environments.data.text_files import InputError
from environments.episode.policy_time import Deadline, agent_seconds, below, reward_seconds
from environments.harbor.harbor_env import HarborEnv
from environments.scheduling.local import LocalDispatcher
from tests.actors.test_routing import FakeRuntime
from tests.environments.harbor.tasks import PREBUILT, env_of, item_of, task
from tests.environments.shipped.episodes import build, evaluate, idle
from tests.environments.shipped.terminal_tasks import write_folders


def timed(agent, tests, changes=None):
    toml = f"{PREBUILT}build_timeout_sec = 4000\n[verifier]\ntimeout_sec = {tests}\n"
    toml += f"[agent]\ntimeout_sec = {agent}" if agent else ""
    return task({"task.toml": toml} | (changes or {}))


@pytest.mark.parametrize("env_class", [HarborEnv, TerminalBench2EvalEnv, TBLiteEvalEnv])
@pytest.mark.parametrize(("agent", "tests"), [(86_400, 900), (900, 28_800), (None, 28_800)])
async def test_both_dispatchers_leave_room_for_them(tmp_path, env_class, agent, tests):
    folder = write_folders(tmp_path, {"a": timed(agent, tests)})
    env = await build(env_class, dataset_name=folder)
    made = env.make_task(env.items[0])
    assert (made.time_limit, made.item.test_timeout) == (agent or env.default_task_timeout, tests)

    def check():
        allowed = min(agent_seconds(made.time_limit), env.config.terminal_lifetime)
        assert allowed == made.time_limit or not made.time_limit
        assert reward_seconds(env.config.reward_timeout, allowed) > tests

    async with LocalDispatcher(env, None, timeout=60).group(made, "g"):
        check()
    runtime = FakeRuntime()
    runtime.end.set()
    async with runtime.dispatcher.group(made, "g") as run:
        await run(0)
    [(request, _)] = runtime.requests
    assert request.task.sandbox.start_seconds == 4000
    with below(Deadline(request.seconds - 4000)):
        check()


async def test_a_setting_may_lower_them(tmp_path):
    item = await item_of(tmp_path, timed(900, 900), max_agent_seconds=5, test_timeout=6)
    assert (item.agent_timeout, item.test_timeout) == (5, 6)


async def test_a_reward_timeout_that_would_cut_the_tests_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"may take 900 s\. Set reward_timeout to 1200"):
        await item_of(tmp_path, timed(900, 900), reward_timeout=1000)


async def test_tests_that_another_deadline_cuts_short_are_not_scored(
    tmp_path, docker_settings, monkeypatch
):
    monkeypatch.setattr("environments.episode.scoring.reward_seconds", lambda *_: 1)
    env = await env_of(tmp_path, {"a": timed(900, 900, {"tests/test.sh": "sleep 900"})})
    sample = (await evaluate(env, idle, docker_settings))["a"]
    assert sample["lost"] == "reward" and "may take 900 s, and were stopped" in sample["error"]
