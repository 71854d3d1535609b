"""Replaces TrainerClient when Tinker trains. It needs no actor, since Tinker does the work."""

import asyncio
from collections.abc import Awaitable, Sequence
from pathlib import Path

import tinker

from actors.engines.client import EngineFanout, Failures
from actors.engines.engine import Engine
from actors.plan import Plan
from actors.rpc.handle import ClusterError, Handle, T
from environments.loading import load_function
from train.loss import Objective
from train.samples import Group
from train.tinker_learner import TinkerLearner


class TinkerTrainer:
    _learner: TinkerLearner | None = None

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.ranks: list[Handle] = []

    async def gpus_taken(self) -> dict[str, float]:
        return {}

    async def start(self) -> None:
        plan = self._plan
        assert plan.engine.api_key and plan.engine.model
        self._model = plan.engine.model
        self._service = tinker.ServiceClient(api_key=plan.engine.api_key.get_secret_value())
        self._objective = Objective(plan.algorithm, load_function)

    async def load_model(self, source: object) -> None:
        """Tinker has its own copy of the weights."""
        if self._plan.trains:
            settings = self._plan.train, self._objective, self._plan.seed
            learner = TinkerLearner.new(self._service, self._model, *settings)
            self._learner = await self._wait(learner)

    async def load_checkpoint(self, folder: Path) -> None:
        resumed = TinkerLearner.resumed(self._service, folder, self._plan.train, self._objective)
        self._learner = await self._wait(resumed)

    async def step(self, groups: Sequence[Group]) -> dict[str, float]:
        assert self._learner
        return await self._wait(self._learner.step(groups))

    async def publish_weights(self, engines: Sequence[Handle], to_all: bool = True) -> Failures:
        """The engines get the name of the weights, in place of the weights."""
        name, version = self._model, 0
        if self._learner:
            name, version = await self._wait(self._learner.sampler_path()), self._learner.version
        fanout = EngineFanout(engines, self._plan.cluster.call_timeout)
        await fanout.call(Engine.stage_weights, 0, name.encode())
        await fanout.call(Engine.load_weights, version)
        return fanout.failures

    async def needs_restart(self, error: ClusterError) -> bool:
        return False

    async def close(self) -> None:
        pass

    async def save_checkpoint(self, folder: Path) -> None:
        assert self._learner
        await self._wait(self._learner.save(folder))

    async def _wait(self, work: Awaitable[T]) -> T:
        seconds = self._plan.cluster.call_timeout
        try:
            return await asyncio.wait_for(work, seconds)
        except TimeoutError:
            raise ClusterError(f"Tinker did not answer in {seconds:g} s") from None
        except (tinker.TinkerError, ValueError) as error:
            raise ClusterError(f"Tinker: {error}") from error
