"""Warns when a run can learn nothing from its rollouts, and names the likely fix."""

import logging
from collections.abc import Mapping

from environments.episode.reward_parts import TURNS
from train.config import AlgorithmConfig

log = logging.getLogger(__name__)

UNIFORM_STEPS = 3
CUT_OFF_SHARE = 0.5


class LearningMonitor:
    """Each warning comes once, and again only after its cause has gone and come back."""

    def __init__(self, success_reward: float, algorithm: AlgorithmConfig | None = None) -> None:
        self._algorithm = algorithm or AlgorithmConfig()
        self._success_reward = success_reward
        self._uniform_steps = 0
        self._was_cut_off = self._lacked_turn_rewards = False

    def observe(self, metrics: Mapping[str, float], groups: int) -> None:
        self._uniform_steps = self._uniform_steps + 1 if metrics["groups/uniform"] == groups else 0
        if self._uniform_steps == UNIFORM_STEPS and self._algorithm.uses_reward:
            learned = "only the teacher" if self._algorithm.distill_coef else "nothing"
            log.warning(
                f"For {UNIFORM_STEPS} steps, the episodes of each group have had equal rewards, so "
                f"{learned} is being learned. {self._uniform_fix(metrics['reward/mean'])}"
            )
        cut, scored = metrics["episodes/cut_off"], metrics["episodes/scored"]
        is_cut_off = cut > CUT_OFF_SHARE * scored
        if is_cut_off and not self._was_cut_off:
            log.warning(
                f"{cut} of {scored} replies were cut off before their end. Raise "
                "env.max_token_length or engine.context_length, or ask for a shorter answer."
            )
        self._was_cut_off = is_cut_off
        lacks = self._algorithm.credit == "turn" and f"reward/{TURNS}" not in metrics
        if lacks and not self._lacked_turn_rewards:
            log.warning(
                "algorithm.credit=turn changes nothing, since no episode has turn rewards. Give "
                "them in between_turns, or set result.turn_rewards in compute_reward."
            )
        self._lacked_turn_rewards = lacks

    def _uniform_fix(self, reward: float) -> str:
        if reward >= self._success_reward:
            return "The model solves every task: stop here, or give it harder ones."
        if reward > 0:
            return "Raise env.agent_temperature or rollout.group_size, or give partial credit."
        return (
            "No episode earns a reward. Read one with `rollout episode`, and check the reward with "
            "its --reply. Then try easier tasks, partial credit such as reward=exact,contains, or "
            "a warm start."
        )
