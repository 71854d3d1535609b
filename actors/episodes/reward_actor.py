"""Scores episodes with a replica of the environment, while their sandboxes are alive."""

from collections.abc import Sequence
from typing import Any

from actors.episodes.parcels import Parcel
from actors.episodes.replicas import Replicas
from actors.episodes.sandbox_host import RemoteWorkspace
from actors.rpc.handle import ClusterError
from environments.agent_loop import AgentResult
from environments.episode.items import PickledItem
from environments.episode.policy_time import Deadline, below
from environments.episode.scoring import GroupRewards, score, score_group
from environments.outcome import Lost, Scored
from environments.token_arrays import as_list


class RewardActor(Replicas):
    async def score(
        self,
        env: int,
        item: Parcel,
        result: AgentResult,
        pool: str,
        task_id: str,
        deadline: Deadline,
    ) -> tuple[float | Lost, dict[str, Any], dict[str, float], list[float]]:
        """Also returns what the reward may have filled: `info`, its parts, and `turn_rewards`."""
        try:
            workspace = RemoteWorkspace(await self._registry.find(pool), task_id)
        except ClusterError as error:
            return error.as_lost("sandbox"), result.info, {}, []
        with self._meter.working(), workspace.attached(), below(deadline):
            reward = await score(self._envs[env], PickledItem(await item.read()), result, task_id)
        self._work[env] += 1
        return reward, result.info, result.reward_parts, result.turn_rewards

    async def score_group(
        self, env: int, item: Parcel, episodes: Sequence[Scored]
    ) -> GroupRewards | Lost:
        with self._meter.working():
            episodes = [episode.converted(as_list) for episode in episodes]
            rewards = await score_group(self._envs[env], PickledItem(await item.read()), episodes)
        self._work[env] += 1  # Or what it noted for `wandb_log` might not be asked for.
        return rewards
