"""Samples exact tokens from an external server: token ids in, ids and their logprobs out."""

import asyncio
import copy
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from environments.data.text_files import InputError
from environments.models.managed_server import ContextFull
from environments.models.transport import ServerInfo, Transport

logger = logging.getLogger(__name__)

APIS = ("vllm", "sglang")
_WINDOW = re.compile(r"(?:maximum context length (?:is|of) |max_model_len=)(\d+)")
_IMPOSSIBLE = -9999  # How vLLM writes a logprob of minus infinity.
# Both servers fill whatever is left out from the model's generation config.
_FULL_DISTRIBUTION = {
    "top_p": 1.0,
    "top_k": -1,
    "min_p": 0.0,
    "repetition_penalty": 1.0,
    "presence_penalty": 0.0,
    "frequency_penalty": 0.0,
}


@dataclass(frozen=True)
class _Span:
    ids: list[int]
    logprobs: list[float]
    ending: str | None
    versions: Sequence[int] = ()

    def __post_init__(self) -> None:
        if self.ending not in ("stop", "length", None):
            raise ValueError(f"the reply ended with {self.ending!r}")
        if not self.ids or len(self.ids) != len(self.logprobs):
            raise ValueError("it lacks token ids or their logprobs")
        if not all(map(math.isfinite, self.logprobs)):
            raise ValueError("a logprob is not finite")


class RemoteTokens:
    def __init__(
        self,
        api: str,
        base_url: str,
        api_key: str | None,
        model: str,
        *,
        timeout: float = 1200,
        max_requests: int = 512,
        retries: int = 6,
    ) -> None:
        if api not in APIS:
            raise InputError(f"exact tokens come from {' or '.join(APIS)} servers, not {api!r}")
        root = base_url.rstrip("/").removesuffix("/v1")
        self._transport = Transport(root, api_key, timeout, max_requests, retries)
        self.config = ServerInfo(model, f"{self._transport.address}/v1", api, api_key or "")
        self._distribution: dict[str, Any] = _FULL_DISTRIBUTION
        self._check_logprobs = api == "vllm"
        self._window = 0
        """The longest sequence that the server takes, once a refusal has named it."""

    def sampling_with(self, cut: dict[str, Any]) -> "RemoteTokens":
        """Returns a copy that samples with an evaluation's `top_p` and `top_k`."""
        other = copy.copy(self)
        other._distribution, other._check_logprobs = _FULL_DISTRIBUTION | cut, False
        return other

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
        """Takes no top_p or the like: they would sample from a policy that is not being trained.

        Only a training run's own /generate says which weights sampled, in `policy_versions`.
        """
        stops = list(stop_token_ids)
        spans = await asyncio.gather(
            *(self._sample(input_ids, max_tokens, temperature, stops) for _ in range(n))
        )
        if self._check_logprobs and temperature not in (0, 1):
            self._check_logprobs = False
            if not await self.logprobs_follow_temperature():
                logger.warning(
                    "%s reports logprobs at temperature 1, but samples at %g. To train on them, "
                    "start vLLM with --logprobs-mode processed_logprobs.",
                    self._transport.address,
                    temperature,
                )
        endings = [{"type": span.ending, "policy_versions": list(span.versions)} for span in spans]
        return input_ids, [s.ids for s in spans], [s.logprobs for s in spans], endings

    async def logprobs_follow_temperature(self) -> bool:
        """Asks vLLM for the likeliest token alone. Only processed logprobs rule out the others."""
        if self.config.server_type != "vllm":
            return True
        body = self._vllm_body([0], 1, 1.0, []) | {"top_k": 1, "logprobs": 5}

        def read(answer: Any) -> bool:
            return min(answer["choices"][0]["logprobs"]["top_logprobs"][0].values()) <= _IMPOSSIBLE

        return await self._transport.post("/v1/completions", body, read)

    async def _sample(
        self, prompt: list[int], max_tokens: int, temperature: float, stops: list[int]
    ) -> _Span:
        if 0 < (remaining := self._window - len(prompt)) < max_tokens:
            max_tokens = remaining
        generate = self._ask_vllm if self.config.server_type == "vllm" else self._ask_sglang
        try:
            span = await generate(prompt, max_tokens, temperature, stops)
        except ContextFull as error:
            # The prompt may fit, and only the longest reply not. SGLang keeps one place free.
            if named := _WINDOW.search(str(error)):
                self._window = int(named[1]) - (self.config.server_type == "sglang")
            if not 0 < self._window - len(prompt) < max_tokens:
                raise
            return await self._sample(prompt, max_tokens, temperature, stops)
        # Tinker's server samples past stop ids, and calls every ending a stop.
        end = next((i for i, token in enumerate(span.ids, 1) if token in stops), None)
        cut_short = end is None and (span.ending == "length" or len(span.ids) >= max_tokens)
        ending = "length" if cut_short else "stop"
        return _Span(span.ids[:end], span.logprobs[:end], ending, span.versions[:end])

    async def _ask_vllm(
        self, prompt: list[int], max_tokens: int, temperature: float, stops: list[int]
    ) -> _Span:
        body = self._vllm_body(prompt, max_tokens, temperature, stops)
        return await self._transport.post("/v1/completions", body, _read_vllm)

    def _vllm_body(
        self, prompt: list[int], max_tokens: int, temperature: float, stops: list[int]
    ) -> dict[str, Any]:
        return {
            "model": self.config.model_name,
            "prompt": prompt,
            "max_tokens": max_tokens,
            "temperature": temperature,
            "stop_token_ids": stops,
            "logprobs": 0,
            "return_token_ids": True,
            "return_tokens_as_token_ids": True,
            **self._distribution,
        }

    async def _ask_sglang(
        self, prompt: list[int], max_tokens: int, temperature: float, stops: list[int]
    ) -> _Span:
        sampling = {
            "max_new_tokens": max_tokens,
            "temperature": temperature,
            "stop_token_ids": stops,
            **self._distribution,
        }
        body = {"input_ids": prompt, "sampling_params": sampling, "return_logprob": True}
        return await self._transport.post("/generate", body, _read_sglang)


def _read_vllm(answer: Any) -> _Span:
    (choice,) = answer["choices"]
    return _Span(choice["token_ids"], choice["logprobs"]["token_logprobs"], choice["finish_reason"])


def _read_sglang(answer: Any) -> _Span:
    details = (answer[0] if isinstance(answer, list) else answer)["meta_info"]
    triples, ending = details["output_token_logprobs"], details.get("finish_reason")
    return _Span(
        [triple[1] for triple in triples],
        [triple[0] for triple in triples],
        ending["type"] if isinstance(ending, dict) else ending,
        details.get("policy_versions", ()),
    )
