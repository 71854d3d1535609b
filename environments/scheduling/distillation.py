"""Gives each group its teacher's logprobs, as `ref_logprobs`, before the group is stored.

So a step that is taken again needs no teacher. A token without a score loses its whole group.
"""

import math
from collections.abc import Awaitable, Callable

from environments.atropos.group_shapes import Group
from environments.atropos.teacher_scores import given_scores, sampled_positions
from environments.models.managed_server import NO_LOGPROB
from environments.outcome import EpisodeLost, Lost
from environments.scheduling.algorithm import Algorithm
from environments.scheduling.errors import RunError
from environments.token_arrays import as_array, as_list, converted, has_arrays

Teacher = Callable[[list[list[int]]], Awaitable[list[list[float]]]]
"""For each sequence, the logprob at temperature 1 of every token but the first."""

ROUNDING = 1e-3
"""How far above 0 a logprob may be."""


class Distillation(Algorithm):
    def __init__(self, teacher: Teacher | None, uses_reward: bool) -> None:
        """Without a teacher, each group must bring its own scores."""
        super().__init__()
        self._teacher = teacher
        self.least_episodes = 2 if uses_reward else 1

    async def prepare(self, group: Group) -> Group:
        try:
            scores = await self._ask(self._teacher, group) if self._teacher else self._read(group)
            rows = zip(group["masks"], scores, strict=True)
            checked = (_checked(masks, own) for masks, own in rows)
            convert = as_array if has_arrays(group) else as_list
            return group | {"ref_logprobs": list(map(convert, checked))}
        except (LookupError, TypeError, ValueError) as error:
            raise EpisodeLost(Lost.to(error, "teacher")) from None

    async def _ask(self, teacher: Teacher, group: Group) -> list[list[float]]:
        self._warn_of_unread(group, "algorithm.teacher.from_groups=true")
        if (temperature := (group.get("generation_params") or {}).get("temperature", 1)) != 1:
            self._warn_once(
                f"The teacher scores at temperature 1, so the student learns to match it when "
                f"sampled at {temperature}. To match it at 1, set env.agent_temperature=1."
            )
        # What follows the last sampled token is not trained, and may not fit the context.
        ends = [max(sampled_positions(masks), default=0) + 1 for masks in group["masks"]]
        asked = [tuple(as_list(t[:end])) for t, end in zip(group["tokens"], ends, strict=True)]
        distinct = [ids for ids in dict.fromkeys(asked) if len(ids) > 1]
        scores = dict(zip(distinct, await teacher(list(map(list, distinct))), strict=True))
        if any(len(own) != len(ids) - 1 for ids, own in scores.items()):
            raise ValueError("the teacher did not give one logprob for each token")
        return [[NO_LOGPROB, *scores.get(ids, ())] for ids in asked]

    def _read(self, group: Group) -> list[list[float]]:
        if group.get("ref_logprobs") and group.get("distill_logprobs"):
            self._warn_once("A group's distillation arrays are read in place of its ref_logprobs.")
        if (scores := given_scores(converted(group, as_list))) is None:
            raise RunError(
                "a group has neither `ref_logprobs` nor `distill_logprobs`, which "
                "algorithm.teacher.from_groups needs. Add them, or set algorithm.teacher.model"
            )
        return scores


def _checked(masks: list[int], scores: list[float]) -> list[float]:
    """Laid out as `inference_logprobs` are."""
    row = [NO_LOGPROB] * len(masks)
    for position in sampled_positions(masks):
        row[position] = score = float(scores[position])
        if not -math.inf < score <= ROUNDING:
            raise ValueError(f"the teacher gave a sampled token {score}, which is no logprob")
    return row
