import numpy as np

from environments.atropos.hosted import hosted, overrides, take_report
from tests.jobs.hermes_env import NoteEnv


def build(env_class):
    return hosted(env_class, *env_class.config_init())


async def test_numbers_are_reported_once_and_the_rest_is_left_out():
    env = build(NoteEnv)
    env.reward_buffer = [1, 0]
    await env.evaluate_log({"eval/score": np.float32(0.5), "table": object()}, samples=[{"a": 1}])
    assert await take_report(env) == {"eval/score": 0.5, "train/notes": 2}
    assert env.reported_samples == [{"a": 1}]
    assert await take_report(env) == {}


async def test_a_fault_in_wandb_log_costs_only_its_metrics(caplog):
    env = build(NoteEnv)  # Without setup, it has no reward_buffer.
    assert await take_report(env) == {}
    assert "reward_buffer" in caplog.text


def test_hosting_is_not_mistaken_for_an_override():
    env = build(NoteEnv)
    assert overrides(env, "evaluate")
    assert not overrides(env, "collect_trajectories", "collect_trajectory")
