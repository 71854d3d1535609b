"""What the actors that run an environment's own code have in common."""

from collections import Counter
from pathlib import Path
from typing import Any

from actors.episodes.model_client import Policy
from actors.plan import Plan, set_up_env
from actors.rpc.batching import TakesBatches
from actors.rpc.registry import Directory, Listing
from actors.rpc.status import Meter, Status
from actors.worker_process import scratch_folder
from environments.models.manager import Models

Report = tuple[int, int, dict[str, float]]
"""An environment's index, how much work its replica did since the last report, and its metrics."""


class Replicas(TakesBatches):
    def __init__(self) -> None:
        super().__init__()
        self._folder = scratch_folder("environments")
        self._work: Counter[int] = Counter()
        self._meter = Meter()

    async def start(self, plan: Plan) -> None:
        self._directory = Directory(plan.cluster.start_timeout)
        policy = Policy(plan, Path(self._folder.name), self._directory)
        models = Models(policy.open_episode, on_open=self._opened)
        self._envs = [
            await set_up_env(env.source, policy.model_folder, plan.seed, models)
            for env in plan.envs
        ]

    async def meet(self, listing: Listing) -> None:
        self._directory.update(listing)

    async def status(self) -> Status:
        return self._meter.status()

    async def report(self) -> list[Report]:
        """Idle replicas are not asked, since they would report averages of nothing."""
        from environments.atropos.hosted import take_report

        work, self._work = self._work, Counter()
        return [(env, count, await take_report(self._envs[env])) for env, count in work.items()]

    async def close(self) -> None:
        self._folder.cleanup()

    def _opened(self, server: Any) -> None:
        """Called with the server of each conversation that an environment starts."""
