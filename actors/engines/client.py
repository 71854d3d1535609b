"""An engine actor, behind the interface that Atropos's ManagedServer expects of a server."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from actors.calls import Peer, loses_episode
from actors.engines.backend import Sampling
from environments.endpoint import MODEL_NAME


class EngineClient:
    config = SimpleNamespace(model_name=MODEL_NAME)

    def __init__(self, engine: Peer) -> None:
        self._engine = engine

    async def tokens_and_logprobs_completion(
        self,
        *,
        input_ids: list[int],
        max_tokens: int,
        temperature: float = 1.0,
        stop_token_ids: Sequence[int] = (),
        n: int = 1,
        prompt: str = "",
        model: str = "",
    ) -> tuple[list[int], list[list[int]], list[list[float]], list[dict[str, Any]]]:
        """Takes no top_p or the like: they would sample from a policy that is not being trained."""
        sampling = Sampling(max_tokens, temperature, tuple(stop_token_ids))
        with loses_episode("engine"):
            spans = [await self._engine.call("generate", input_ids, sampling) for _ in range(n)]
        endings = [{"type": s.finish_reason, "policy_versions": s.versions} for s in spans]
        return input_ids, [s.token_ids for s in spans], [s.logprobs for s in spans], endings
