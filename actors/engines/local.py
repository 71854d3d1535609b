"""Runs a model in this process, for a single episode."""

from pathlib import Path

from actors.config import EngineConfig
from actors.engines.backend import Sampling
from actors.engines.client import EngineClient
from actors.engines.engine import Completion
from actors.engines.transformers_backend import TransformersBackend
from actors.worker_process import cpu_threads
from train.models import load_model


class LocalEngine(EngineClient):
    """Create it on the event loop that will call it."""

    def __init__(
        self, config: EngineConfig, weights: str | Path, folder: Path, seed: int, **filters: float
    ) -> None:
        config = config.model_copy(update={"threads": cpu_threads(config.threads, alone=True)})
        self._backend = TransformersBackend(config, folder, seed, load_model(weights))
        self._filters = filters

    async def generate(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        piece = await self._backend.sample(prompt_ids, sampling)
        ending = "stop" if piece.ending == "stop" else "length"
        return Completion(piece.token_ids, piece.logprobs, [0] * len(piece.token_ids), ending)
