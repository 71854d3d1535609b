"""Runs where verifiers is installed. It pins other versions than the dev extra has."""

import os

import pytest

from environments.data.text_files import InputError
from environments.outcome import Lost
from tests.environments.adapters.playing import adapted, play, saying
from tests.model_server import calls, error

pytest.importorskip("verifiers")

QUIZ = "verifiers:tests/environments/adapters/tasksets.py"


async def quiz(args=None, **settings):
    return await adapted(QUIZ, args=args or {}, **{"task_count": 8} | settings)


def scoring(how):
    return {"taskset": {"task": {"scoring": how}}}


async def test_weighted_rewards_become_parts_and_metrics_become_info():
    env = await quiz({"insists": 1}, system_prompt="Ours.")
    (scored,), requests = await play(env, saying("no", "yes"))
    assert (scored.reward, scored.reward_parts, scored.info["turns"]) == (2, {"reward_part": 2}, 2)
    said = [message["content"] for message in requests[-1].messages]
    assert said == ["Ours.\n\nOwn.", "0?", "no", "Sure?"]
    assert not requests[-1].body.get("tools")


async def test_episodes_at_once_each_use_their_own_key_and_leave_no_client_behind():
    env = await quiz()
    await play(env, saying("yes"), count=4)
    outcomes, _ = await play(env, lambda r: "yes" if r.prompt == "2?" else "no", count=4)
    assert [each.reward for each in outcomes] == [0, 0, 2, 0]
    assert sum(name.startswith("ROLLOUT_API_KEY_") for name in os.environ) <= 4


@pytest.mark.parametrize(
    "reply", ["yes", calls(("unknown", {}), content="yes")], ids=["user turns", "tool calls"]
)
async def test_an_episode_at_the_turn_limit_is_scored(reply):
    (scored,), requests = await play(await quiz({"insists": 9}, max_agent_turns=2), saying(reply))
    assert (scored.reward, scored.info["stop"], len(requests)) == (2, "max_turns", 2)


async def test_an_episode_that_fills_the_window_is_scored():
    full = error(400, "This model's maximum context length is 64 tokens.")
    (scored,), _ = await play(await quiz({"insists": 2}), saying("yes", full))
    assert scored.reward == 2


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (scoring("raises"), "the judge is down"),
        (scoring("hangs") | {"agent": {"timeout": {"scoring": 0.1}}}, "scoring_timeout"),
        (scoring("silent"), "gave no reward"),
        ({"attempts": 2}, "2 times in one episode"),
        ({"trains": False}, "untrainable"),
    ],
)
async def test_what_verifiers_did_not_score_is_lost(args, cause):
    (outcome,), _ = await play(await quiz(args), saying("yes"))
    assert isinstance(outcome, Lost)
    assert cause in outcome.cause


async def test_a_model_that_fails_loses_the_episode():
    (outcome,), _ = await play(await quiz({"insists": 1}), saying("yes", error(401)))
    assert isinstance(outcome, Lost)


async def test_an_endless_taskset_is_cut():
    assert len((await quiz(task_count=None)).items) == 1000


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ({"insist": 1}, "(?s)env.args does not fit.*insist"),
        ({"taskset": {"id": "other"}}, "no other id"),
        ({"retries": {"max_retries": 1}}, "env.args.retries has no effect"),
        ({"agent": {"retries": {"max_retries": 1}}}, "would train failed attempts"),
        ({"id": "user-sim"}, "exactly one agent.*assistant and user"),
        ({"agent": {"harness": {"id": "bash"}}}, "env.args.agent.runtime.type=docker"),
        ({"taskset": {"image": "debian"}}, "requires image.*env.args.agent.runtime.type"),
    ],
)
async def test_what_cannot_run_is_refused_before_any_episode(args, message):
    with pytest.raises(InputError, match=message):
        _ = (await quiz(args)).items


async def test_a_runtime_that_the_user_names_is_kept_with_its_shell():
    config = (await quiz({"agent": {"runtime": {"type": "docker"}}}))._player.env.config
    assert (config.agent.runtime.type, config.agent_harnesses()["agent"].id) == ("docker", "bash")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import verifiers as vf\ndef load_environment(): return vf.SingleTurnEnv()", "older API"),
        ("import verifiers as vf\nclass Env(vf.MultiTurnEnv): ...", "older API"),
        ("from verifiers.types import State", "older API"),
        ("import absent_package", "absent_package.*run.requirements"),
        ("", "__all__"),
    ],
)
@pytest.mark.parametrize("as_file", [False, True])
async def test_a_module_without_a_taskset_is_refused(code, message, as_file, tmp_path, monkeypatch):
    (path := tmp_path / f"{tmp_path.name}.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=message):
        await adapted(f"verifiers:{path if as_file else path.stem}")


@pytest.mark.parametrize("name", ["absent-package", "absent.py"])
async def test_an_absent_environment_is_refused(name):
    with pytest.raises(InputError, match="absent"):
        await adapted(f"verifiers:{name}")


async def test_another_version_of_verifiers_is_refused(monkeypatch):
    monkeypatch.setattr("verifiers.__version__", "0.1.10")
    with pytest.raises(InputError, match=r"verifiers is 0\.1\.10"):
        await quiz()
