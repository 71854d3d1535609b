"""The part of a training algorithm that runs in the scheduler. The rest is in train/loss.py."""

import logging

from environments.atropos.group_shapes import Group

log = logging.getLogger(__name__)

TEACHER_FIELDS = ("ref_logprobs", "distill_token_ids", "distill_logprobs")


class Algorithm:
    """Learns from rewards alone, as GRPO does. A subclass may add to each group."""

    least_episodes = 2
    """A group with fewer scored episodes is dropped, since it has no baseline."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    async def prepare(self, group: Group) -> Group:
        """Returns a finished group as it is to be stored and trained on, or raises EpisodeLost."""
        self._warn_of_unread(group, "algorithm=distill algorithm.teacher.from_groups=true")
        return group

    def _warn_of_unread(self, group: Group, fix: str) -> None:
        for name in filter(group.get, TEACHER_FIELDS):
            self._warn_once(f"A group has `{name}`, which this run does not read. {fix} does.")

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning(warning)
