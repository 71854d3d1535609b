"""Sums up episodes as flat metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

import numpy as np

from environments.episode.reward_parts import mean_numbers, plain_info
from environments.models.managed_server import NO_LOGPROB
from environments.outcome import Scored
from environments.scheduling.config import RolloutConfig
from environments.scheduling.rollout_group import RolloutGroup
from environments.scheduling.scheduler import Batch
from environments.token_arrays import count_sampled
from rollout.reporting.bottleneck import mean_waits

Metrics = dict[str, float]


def batch_metrics(batch: Batch, env_names: Sequence[str] = ()) -> Metrics:
    groups = batch.all_groups
    stages = Counter(lost.stage for group in groups for lost in group.lost)
    episodes = [episode for group in batch.groups for episode in group.scored]
    metrics: Metrics = {
        "episodes/scored": len(episodes),
        "episodes/lost": stages.total(),
        **{f"episodes/lost_{stage}": count for stage, count in stages.items()},
        "episodes/retried": sum(group.retries for group in groups),
        "episodes/resumed": sum(episode.resumed for episode in episodes),
        "episodes/truncated": sum(episode.truncated for episode in episodes),
        "episodes/cut_off": sum(episode.cut_off for episode in episodes),
        "groups/dropped": len(batch.dropped),
        "groups/resampled": len(batch.resampled),
        "groups/uniform": sum(group.is_uniform for group in batch.groups),
        "tools/errors": sum(episode.tool_errors for episode in episodes),
        "tools/malformed_calls": sum(episode.malformed_calls for episode in episodes),
    }
    if not episodes:
        return metrics
    # Resampling picks groups by their rewards, so leaving those out would hide all progress.
    rewards: dict[int, list[float]] = defaultdict(list)
    judged: dict[int, list[Scored]] = defaultdict(list)
    for group in batch.groups + batch.resampled:
        rewards[group.task.env] += group.rewards
        judged[group.task.env] += group.scored
    for env, own in rewards.items() if len(env_names) > 1 else ():
        metrics |= named_for(env, env_names, _parts(judged[env]) | {"reward/mean": fmean(own)})
    metrics |= _parts([episode for own in judged.values() for episode in own])
    metrics |= mean_waits(e.timing.spans for e in episodes if e.timing) | _entropy(episodes)
    return metrics | {
        "reward/mean": fmean(reward for own in rewards.values() for reward in own),
        "episodes/turns_mean": fmean(episode.turns for episode in episodes),
        "episodes/tokens_mean": fmean(sum(len(s.tokens) for s in e.sequences) for e in episodes),
    }


def plan_metrics(batch: Batch, config: RolloutConfig) -> Metrics:
    """Describes how groups stopped early or forked, in a run where they may."""
    if config.first_episodes:
        sizes = (len(group.scored + group.lost) for group in batch.all_groups)
        return {"groups/stopped_early": sum(size < config.group_size for size in sizes)}
    if not config.fork_turns:
        return {}
    paths = ({tuple(e.branch.path) for e in group.scored if e.branch} for group in batch.groups)
    episodes = sum(len(group.scored) for group in batch.groups)
    return {"episodes/unforked": episodes - sum(map(len, paths))}


def _parts(episodes: Sequence[Scored]) -> Metrics:
    parts = mean_numbers("reward/", (episode.reward_parts for episode in episodes))
    return parts | mean_numbers("info/", (plain_info(episode.info) for episode in episodes))


def _entropy(episodes: Sequence[Scored]) -> Metrics:
    """Estimates entropy as the mean negative logprob, since sampling is from all tokens."""
    sampled, total = 0, 0.0
    for row in (np.asarray(each.logprobs) for episode in episodes for each in episode.sequences):
        unsampled = int(np.count_nonzero(row == NO_LOGPROB))
        sampled += len(row) - unsampled
        total += float(row.sum(dtype=float)) - unsampled * NO_LOGPROB
    return {"policy/entropy": -total / sampled} if sampled else {}


def staleness_metrics(batch: Batch, version: int) -> Metrics:
    """Measures staleness against the trainer's `version`. External groups may have no versions."""
    trained = (
        sampled_by
        for group in batch.groups
        for episode in group.scored
        for sequence in episode.sequences
        for _, sampled_by in sequence.policy_versions
        if sampled_by >= _oldest_allowed(group)
    )
    oldest = min(trained, default=None)
    return {} if oldest is None else {"staleness/max": version - oldest}


def late_metrics(batch: Batch) -> Metrics:
    """Counts the episodes that were carried, and their tokens that are too stale to train."""
    sampled = stale = 0
    for group in batch.groups:
        for each in (sequence for episode in group.scored for sequence in episode.sequences):
            allowed = (at for at, by in each.policy_versions if by >= _oldest_allowed(group))
            stale += count_sampled(each.masks[: next(allowed, None)]) if group.is_late else 0
            sampled += count_sampled(each.masks)
    late = sum(len(group.scored) for group in batch.groups if group.is_late)
    return {"episodes/late": late, "staleness/left_out_share": stale / max(1, sampled)}


def _oldest_allowed(group: RolloutGroup) -> int:
    return int(group.data[0]["group_overrides"]["oldest_version"]) if group.is_late else -1


def named_for(env: int, env_names: Sequence[str], metrics: Mapping[str, float]) -> Metrics:
    """In a mix, an environment's own metrics go under its name."""
    prefix = f"{env_names[env]}/" if len(env_names) > 1 else ""
    return {prefix + key: value for key, value in metrics.items()}


def merge_reports(
    reports: Iterable[tuple[int, int, Metrics]], env_names: Sequence[str], prefix: str = ""
) -> Metrics:
    """Averages what the replicas of each environment report, weighted by their work."""
    values, weights = defaultdict(list), defaultdict(list)
    for env, work, report in reports:
        metrics = {prefix + key.removeprefix(prefix): value for key, value in report.items()}
        for key, value in named_for(env, env_names, metrics).items():
            values[key].append(value)
            weights[key].append(work)
    return {key: fmean(values[key], weights[key]) for key in values}
