"""Samples on Tinker."""

from collections.abc import Sequence
from pathlib import Path

import tinker
from tinker import types

from actors.config import EngineConfig
from actors.engines.backend import Completion, Sampling


class TinkerBackend:
    def __init__(self, config: EngineConfig, folder: Path | None = None, seed: int = 0) -> None:
        assert config.api_key
        self._service = tinker.ServiceClient(api_key=config.api_key.get_secret_value())

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        parameters = types.SamplingParams(
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            top_k=sampling.top_k,
            stop=list(sampling.stop_ids),
        )
        response = await self._client.sample(types.ModelInput.from_ints(prompt_ids), 1, parameters)
        (reply,) = response.sequences
        if reply.logprobs is None:
            raise RuntimeError("Tinker gave no logprobs")
        return Completion(reply.tokens, reply.logprobs, reply.stop_reason)

    async def interrupt(self) -> None:
        """Tinker cannot interrupt a request, so an update waits for the replies in flight."""

    async def load(self, buckets: Sequence[Path]) -> None:
        """The one bucket holds a path on Tinker, or the name of a base model."""
        name = buckets[0].read_text()
        if name.startswith("tinker://"):
            self._client = await self._service.create_sampling_client(model_path=name)
        else:
            self._client = await self._service.create_sampling_client(base_model=name)

    def close(self) -> None:
        pass
