"""Samples exact tokens from an external server: token ids in, ids and their logprobs out."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from environments.data.text_files import InputError
from environments.models.managed_server import ContextFull
from environments.models.overflow import longest_reply_in, window_in
from environments.models.sampling import Completion, Sampler, Sampling
from environments.models.transport import ServerInfo, Transport

logger = logging.getLogger(__name__)

APIS = ("vllm", "sglang")
_IMPOSSIBLE = -9999  # How vLLM writes a logprob of minus infinity.
# Both servers fill whatever is left out from the model's generation config.
_NO_PENALTIES = {
    "min_p": 0.0,
    "repetition_penalty": 1.0,
    "presence_penalty": 0.0,
    "frequency_penalty": 0.0,
}


class RemoteTokens(Sampler):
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
        self._check_logprobs = api == "vllm"
        self._window = 0
        """The longest sequence that the server takes, once a refusal has named it."""

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        if 0 < (remaining := self._window - len(prompt_ids)) < sampling.max_tokens:
            sampling = replace(sampling, max_tokens=remaining)
        ask = self._ask_vllm if self.config.server_type == "vllm" else self._ask_sglang
        try:
            reply = await ask(prompt_ids, sampling)
        except ContextFull as error:
            # The prompt may fit, and only the longest reply not. SGLang keeps one place free.
            if named := window_in(str(error)) or longest_reply_in(str(error)):
                self._window = named - (self.config.server_type == "sglang")
            if not 0 < self._window - len(prompt_ids) < sampling.max_tokens:
                raise
            return await self.sample(prompt_ids, sampling)
        await self._check_temperature(sampling)
        # Tinker's server samples past stop ids, and calls every ending a stop.
        for count, token in enumerate(reply.token_ids, 1):
            if token in sampling.stop_ids:
                return reply.stopped_after(count)
        is_full = len(reply.token_ids) >= sampling.max_tokens
        return replace(reply, ending="length") if is_full else reply

    async def logprobs_follow_temperature(self) -> bool:
        """Asks vLLM for the likeliest token alone. Only processed logprobs rule out the others."""
        if self.config.server_type != "vllm":
            return True
        body = self._vllm_body([0], Sampling(1, 1.0, top_k=1)) | {"logprobs": 5}

        def read(answer: Any) -> bool:
            return min(answer["choices"][0]["logprobs"]["top_logprobs"][0].values()) <= _IMPOSSIBLE

        return await self._transport.post("/v1/completions", body, read)

    async def _check_temperature(self, sampling: Sampling) -> None:
        is_evaluation = (sampling.top_p, sampling.top_k) != (1, -1)
        if self._check_logprobs and sampling.temperature not in (0, 1) and not is_evaluation:
            self._check_logprobs = False
            if not await self.logprobs_follow_temperature():
                logger.warning(
                    "%s reports logprobs at temperature 1, but samples at %g. To train on them, "
                    "start vLLM with --logprobs-mode processed_logprobs.",
                    self._transport.address,
                    sampling.temperature,
                )

    async def _ask_vllm(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        body = self._vllm_body(prompt_ids, sampling)
        return await self._transport.post("/v1/completions", body, _read_vllm)

    def _vllm_body(self, prompt_ids: list[int], sampling: Sampling) -> dict[str, Any]:
        return {
            "model": self.config.model_name,
            "prompt": prompt_ids,
            "max_tokens": sampling.max_tokens,
            "logprobs": 0,
            "return_token_ids": True,
            "return_tokens_as_token_ids": True,
            **_distribution(sampling),
        }

    async def _ask_sglang(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        parameters = {"max_new_tokens": sampling.max_tokens, **_distribution(sampling)}
        body = {"input_ids": prompt_ids, "sampling_params": parameters, "return_logprob": True}
        return await self._transport.post("/generate", body, _read_sglang)


def _distribution(sampling: Sampling) -> dict[str, Any]:
    fields = {name: getattr(sampling, name) for name in ("temperature", "top_p", "top_k")}
    return fields | {"stop_token_ids": sampling.stop_ids} | _NO_PENALTIES


def _read_vllm(answer: Any) -> Completion:
    (choice,) = answer["choices"]
    logprobs = choice["logprobs"]["token_logprobs"]
    return _checked(choice["token_ids"], logprobs, choice["finish_reason"])


def _read_sglang(answer: Any) -> Completion:
    """Only a training run's own /generate gives `policy_versions`."""
    details = (answer[0] if isinstance(answer, list) else answer)["meta_info"]
    triples, ending = details["output_token_logprobs"], details.get("finish_reason")
    return _checked(
        [triple[1] for triple in triples],
        [triple[0] for triple in triples],
        ending["type"] if isinstance(ending, dict) else ending,
        details.get("policy_versions", ()),
    )


def _checked(
    ids: list[int], logprobs: list[float], ending: Any, versions: Sequence[int] = ()
) -> Completion:
    if ending not in ("stop", "length", None):
        raise ValueError(f"the reply ended with {ending!r}")
    if not ids or len(ids) != len(logprobs):
        raise ValueError("it lacks token ids or their logprobs")
    if not all(map(math.isfinite, logprobs)):
        raise ValueError("a logprob is not finite")
    return Completion(ids, logprobs, ending or "stop", versions=list(versions))
