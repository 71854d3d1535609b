"""Scores episodes with a replica of the environment, while their sandboxes are alive."""

import pickle
from pathlib import Path

from actors.node import scratch_folder
from actors.plan import Plan, set_up_env
from actors.sandbox_host import RemoteWorkspace
from environments.agent_loop import AgentResult
from environments.outcome import Lost
from environments.scoring import score


class RewardActor:
    def __init__(self) -> None:
        self._folder = scratch_folder("reward")

    async def start(self, plan: Plan) -> None:
        model_folder = plan.model.unpack(Path(self._folder.name))
        self._env = await set_up_env(plan.env, model_folder, plan.seed)

    async def score(
        self, pickled_item: bytes, result: AgentResult, workspace: RemoteWorkspace
    ) -> float | Lost:
        with workspace.attached():
            return await score(self._env, pickle.loads(pickled_item), result, workspace.task_id)

    async def close(self) -> None:
        self._folder.cleanup()
