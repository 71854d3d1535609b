"""Samples with vLLM's AsyncLLM."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from actors.config import EngineConfig
from actors.engines import without_vision
from actors.engines.backend import Checksums, Completion, Inspection, Sampling, joint_checksum
from actors.engines.duties import NO_DUTIES, Duties
from actors.engines.vllm_adapter import adapter_request
from actors.engines.vllm_receiver import VllmReceiver, forget_prefixes
from actors.engines.vllm_settings import (
    engine_arguments,
    engine_variables,
    model_settings,
    with_users_arguments,
)
from rollout_packages import pin_in_spawned_children

RETURNS_ROUTING = "enable_return_routed_experts"
ROUTING_ON_A_CPU = {
    RETURNS_ROUTING: False,  # vLLM's own classes would have to honour it.
    "scheduler_cls": "actors.engines.vllm_cpu_routing.RoutingScheduler",
    "worker_cls": "actors.engines.vllm_cpu_routing.RoutingCpuWorker",
}


class VllmBackend(VllmReceiver):
    def __init__(
        self, config: EngineConfig, folder: Path, seed: int, duties: Duties = NO_DUTIES
    ) -> None:
        pin_in_spawned_children("actors")  # vLLM's workers import our classes by name.
        # vLLM reads these as it is imported.
        for name, value in engine_variables(config).items():
            os.environ.setdefault(name, value)
        routes_on_a_cpu = config.vllm.get(RETURNS_ROUTING) and not config.gpus
        if routes_on_a_cpu:  # vLLM would take its newer runner wherever Triton is installed.
            os.environ["VLLM_USE_V2_MODEL_RUNNER"] = "0"
        from vllm import AsyncEngineArgs
        from vllm.v1.engine.async_llm import AsyncLLM

        arguments = with_users_arguments(engine_arguments(config, folder, seed, duties), config)
        own = duties.own_weights
        served = Path(arguments["model"]) if Path(arguments["model"]).is_dir() else folder
        without_vision.register(
            own.architecture if own else model_settings(served)["architectures"][0]
        )
        arguments |= ROUTING_ON_A_CPU if routes_on_a_cpu else {}
        self._llm = AsyncLLM.from_engine_args(AsyncEngineArgs(**arguments))
        if routes_on_a_cpu and not self._llm.vllm_config.cache_config.enable_prefix_caching:
            self.close()
            raise ValueError(
                "train.replay_routing: vLLM keeps the chosen experts with its prefix cache, which "
                "it turns off for this model on a CPU"
            )
        self._request_ids = map(str, itertools.count())
        self._in_flight: set[str] = set()
        self._adapter: Any = None

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        parameters = sampling_parameters(sampling)
        # From the prompt's end, an engine that returns routing has the least to look up.
        start = len(prompt_ids) if sampling.routing_from is None else sampling.routing_from
        parameters.routed_experts_prompt_start = start
        request_id = next(self._request_ids)
        prompt = {"type": "token", "prompt_token_ids": prompt_ids}
        self._in_flight.add(request_id)
        try:
            async for output in self._llm.generate(
                prompt, parameters, request_id, lora_request=self._adapter
            ):
                (reply,) = output.outputs
        finally:
            self._in_flight.remove(request_id)
        token_ids = list(reply.token_ids)
        choices = zip(token_ids, reply.logprobs or [], strict=True)
        logprobs = [alternatives[token].logprob for token, alternatives in choices]
        if reply.finish_reason not in ("stop", "length", "abort"):
            raise RuntimeError(f"vLLM ended a request with {reply.finish_reason!r}")
        ending: Any = "interrupted" if reply.finish_reason == "abort" else reply.finish_reason
        routing = None
        if token_ids and sampling.routing_from is not None:
            routing = _routing(reply.routed_experts, len(prompt_ids) + len(token_ids) - 1 - start)
        cached = output.num_cached_tokens or 0
        return Completion(token_ids, logprobs, ending, cached, routing=routing)

    async def score(self, ids: list[int]) -> list[float]:
        """It takes one position more than `ids`, since vLLM must also sample a token."""
        if max(ids) >= self._llm.model_config.get_vocab_size():  # It would end vLLM's process.
            raise ValueError(f"token id {max(ids)} is out of vocabulary")
        parameters = sampling_parameters(Sampling(max_tokens=1, temperature=1.0))
        parameters.prompt_logprobs = 0
        parameters.skip_reading_prefix_cache = True  # A cached token would get no logprob.
        prompt = {"type": "token", "prompt_token_ids": ids}
        async for output in self._llm.generate(
            prompt, parameters, next(self._request_ids), lora_request=self._adapter
        ):
            scores = (output.prompt_logprobs or [])[1:]
        return [own[token].logprob for token, own in zip(ids[1:], scores, strict=True)]

    def has_died(self) -> bool:
        return bool(self._llm.errored)

    async def ping(self) -> None:
        await self._llm.is_sleeping()  # Its core answers this between two batches.

    async def interrupt(self) -> None:
        await self._llm.abort(list(self._in_flight))

    async def load(self, buckets: Sequence[Path]) -> None:
        await self._llm.collective_rpc("load_buckets", args=([str(path) for path in buckets],))
        self._adapter = None  # vLLM drops it with the weights.
        await forget_prefixes(self._llm)

    async def load_adapter(self, path: Path) -> Checksums:
        if self._adapter:
            await self._llm.remove_lora(self._adapter.lora_int_id)
        self._adapter = adapter_request(path)
        await self._llm.add_lora(self._adapter)
        await forget_prefixes(self._llm)
        return joined_shards(await self._llm.collective_rpc("inspect_adapter"))

    async def sleep(self, keeps_weights: bool) -> None:
        await self._llm.sleep(level=1 if keeps_weights else 2)

    async def wake_weights(self) -> None:
        await self._llm.wake_up(["weights"])

    async def wake_cache(self) -> None:
        if not await self._llm.wake_up():
            raise RuntimeError("vLLM did not wake up")

    async def inspect(self) -> Inspection:
        shards, warnings = zip(*await self._llm.collective_rpc("inspect_weights"), strict=True)
        return Inspection(joined_shards(shards), [f"vLLM: {w}" for own in warnings for w in own])

    def close(self) -> None:
        self._llm.shutdown()


def _routing(experts: np.ndarray | None, tokens: int) -> np.ndarray:
    """Sorted, since the order of a token's experts means nothing."""
    if experts is None or len(experts) != tokens:
        found = 0 if experts is None else len(experts)
        raise RuntimeError(f"vLLM returned the experts of {found} tokens, and not of {tokens}")
    return np.sort(experts)


def joined_shards(workers: Sequence[Checksums]) -> Checksums:
    """A weight that is equal on all workers is replicated, and counts once."""

    def join(shards: list[int | None]) -> int | None:
        return shards[0] if len(set(shards)) == 1 else joint_checksum(shards)

    return {name: join([worker.get(name) for worker in workers]) for name in workers[0]}


def sampling_parameters(sampling: Sampling) -> Any:
    from vllm.sampling_params import RequestOutputKind, SamplingParams

    return SamplingParams(
        max_tokens=sampling.max_tokens,
        temperature=sampling.temperature,
        top_p=sampling.top_p,
        top_k=max(sampling.top_k, 0),
        stop_token_ids=list(sampling.stop_ids),
        ignore_eos=True,
        logprobs=0,
        detokenize=False,
        output_kind=RequestOutputKind.FINAL_ONLY,
        skip_clone=True,
    )
