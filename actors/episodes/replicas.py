"""This is the base of the actors that hold a replica of each environment and run its code."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from actors.episodes.model_client import ModelClient
from actors.plan import Plan, set_up_env
from actors.rpc.batching import TakesBatches
from actors.rpc.registry import Registry, Subscriber
from actors.rpc.status import Meter, Status
from actors.worker_process import scratch_folder
from environments.atropos.env_state import Files, load_state, save_state
from environments.models.manager import Episode, Models

Report = tuple[int, int, dict[str, float]]
"""A report is an environment's index, its replica's work since the last one, and its metrics."""


class States(TypedDict):
    """What one actor's replicas saved after a step, by the index of their environment."""

    step: int
    envs: dict[str, Files]


class Replicas(TakesBatches, Subscriber):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("environments")
        self._work: Counter[int] = Counter()
        self._meter = Meter()

    async def start(self, plan: Plan) -> None:
        self._registry = Registry(plan.cluster.start_timeout)
        model = ModelClient(plan, Path(self._folder.name), self._registry)
        models = Models(model.open_episode, on_open=self._opened)
        self._envs = [
            await set_up_env(env.source, model.model_folder, plan.seed, models) for env in plan.envs
        ]

    async def status(self) -> Status:
        return self._meter.status()

    async def report(self) -> list[Report]:
        """Idle replicas are not asked, since they would report averages of nothing."""
        from environments.atropos.hosted import take_report

        work, self._work = self._work, Counter()
        return [(env, count, await take_report(self._envs[env])) for env, count in work.items()]

    async def save_states(self, envs: Sequence[int], step: int) -> States:
        saved = {str(env): await save_state(self._envs[env], step) for env in envs}
        return {"step": step, "envs": saved}

    async def load_states(self, states: States) -> None:
        for env, files in states["envs"].items():
            await load_state(self._envs[int(env)], states["step"], files)

    async def close(self) -> None:
        self._folder.cleanup()

    def _opened(self, server: Episode) -> None:
        """This hook receives the server of each conversation that an environment starts."""
