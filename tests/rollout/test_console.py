"""What a run tells its user while it goes."""

import logging

import pytest

from rollout.errors import RunError
from rollout.jobs.best_checkpoint import BestStep
from rollout.reporting import progress
from rollout.reporting.learning_monitor import LearningMonitor
from tests.cluster import wait_until


def step(uniform=0, reward=0.0, cut_off=0):
    counts = {"groups/uniform": uniform, "episodes/cut_off": cut_off, "episodes/scored": 8}
    return counts | {"reward/mean": reward}


@pytest.mark.parametrize(
    ("reward", "fix"), [(0, "rollout episode"), (0.5, "agent_temperature"), (1, "harder ones")]
)
def test_three_steps_without_spread_bring_one_warning_with_a_fix(caplog, reward, fix):
    watch = LearningMonitor(success_reward=1)
    for uniform in (2, 2, 1, 2, 2):
        watch.observe(step(uniform, reward), groups=2)
    assert not caplog.messages
    for _ in range(5):
        watch.observe(step(2, reward), groups=2)
    (warning,) = caplog.messages
    assert "nothing is being learned" in warning
    assert fix in warning


def test_mostly_cut_off_replies_bring_one_warning(caplog):
    watch = LearningMonitor(success_reward=1)
    for cut_off in (4, 5, 8):
        watch.observe(step(cut_off=cut_off), groups=2)
    (warning,) = caplog.messages
    assert warning.startswith("5 of 8 replies were cut off before their end. Raise env.max_token")


def test_only_a_score_of_unseen_tasks_is_called_held_out():
    metrics = {"step": 1, "eval/success": 0.5, "eval/reward_mean": 0.25}
    assert progress.step_line(metrics, 1).endswith("held-out success 0.500, reward 0.250")
    assert "held-out" not in progress.step_line(metrics | {"eval/on_training_tasks": 1}, 1)


def test_a_long_wait_says_what_it_is_for(caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(progress, "FIRST_NOTICE_SECONDS", 0.01)
    with progress.waiting_for(lambda: "the engines"):
        wait_until(lambda: "waiting for the engines." in caplog.text, "the notice", 30)


def test_the_best_step_outlives_a_resume_and_reward_breaks_a_tie():
    history, best = [{"step": 0, "eval/success": 0.9}], BestStep("eval/success", [])
    for number, (success, reward) in enumerate(
        [(0.2, 0), (0.5, 0), (0.5, 1), (0.5, 1), (0.4, 9)], 1
    ):
        metrics = {"step": number, "eval/success": success, "eval/reward_mean": reward}
        history.append(metrics | best.observe(number, metrics))
        best = BestStep("eval/success", history)
    assert [metrics["eval/best_step"] for metrics in history[1:]] == [1, 2, 3, 3, 3]


def test_a_best_metric_that_is_not_measured_stops_the_run():
    with pytest.raises(
        RunError, match="needs the metric eval/f1, and evaluation gave eval/success"
    ):
        BestStep("eval/f1", []).observe(0, {"eval/success": 1})
