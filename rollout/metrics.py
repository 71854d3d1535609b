"""Sums up a step's episodes as flat metrics."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean

from rollout.scheduler import Batch, PlayedGroup

Metrics = dict[str, float]


def batch_metrics(batch: Batch, version: int) -> Metrics:
    """`version` is that of the weights that train on the batch."""
    episodes = [episode for group in batch.groups for episode in group.scored]
    played = batch.groups + batch.dropped
    stages = Counter(lost.stage for group in played for lost in group.lost)
    oldest = (episode.oldest_version for episode in episodes)
    return {
        "reward/mean": fmean(episode.reward for episode in episodes),
        "episodes/scored": len(episodes),
        "episodes/lost": stages.total(),
        **{f"episodes/lost_{stage}": count for stage, count in stages.items()},
        "episodes/retried": sum(group.retries for group in played),
        "episodes/truncated": sum(episode.truncated for episode in episodes),
        "episodes/turns_mean": fmean(episode.turns for episode in episodes),
        "episodes/tokens_mean": fmean(sum(len(s.tokens) for s in e.sequences) for e in episodes),
        "groups/dropped": len(batch.dropped),
        "groups/uniform": sum(len({e.reward for e in g.scored}) == 1 for g in batch.groups),
        "tools/errors": sum(episode.tool_errors for episode in episodes),
        "tools/malformed_calls": sum(episode.malformed_calls for episode in episodes),
        "staleness/max": version - min((v for v in oldest if v is not None), default=version),
    }


def eval_metrics(groups: Sequence[PlayedGroup], success_reward: float) -> Metrics:
    rewards = [episode.reward for group in groups for episode in group.scored]
    if not rewards:
        return {}
    return {
        "eval/success": fmean(reward >= success_reward for reward in rewards),
        "eval/reward_mean": fmean(rewards),
        "eval/episodes": len(rewards),
        "eval/lost": sum(len(group.lost) for group in groups),
    }
