"""Samples with transformers: quick to start, slow on long replies, and without a prefix cache."""

import asyncio
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from safetensors.torch import load_file

from actors.config import EngineConfig
from actors.engines.backend import Completion, Inspection, Sampling
from actors.worker_process import cpu_threads
from train.checksums import checksums
from train.models import Model, load_model, new_model


@dataclass
class _Request:
    prompt_ids: list[int]
    sampling: Sampling
    answer: asyncio.Future[Completion]
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)


class TransformersBackend:
    def __init__(
        self, config: EngineConfig, folder: Path, seed: int, model: Model | None = None
    ) -> None:
        """A `model` that is given has its weights already."""
        torch.set_num_threads(cpu_threads(config.threads))
        device = torch.device("cuda" if config.gpus else "cpu")
        dtype = getattr(torch, config.dtype or "float32")
        self._model = (new_model(folder, dtype) if model is None else model).to(device)
        # Newer releases of transformers rename it, and would take the old name for an option.
        renamed = "cache" in inspect.signature(self._model.forward).parameters
        self._cache_name = "cache" if renamed else "past_key_values"
        self._generator = torch.Generator(device).manual_seed(seed)
        self._max_batch = config.max_batch
        self._waiting: asyncio.Queue[_Request] = asyncio.Queue()
        self._interrupted = False
        self._server = asyncio.create_task(self._serve())

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        request = _Request(prompt_ids, sampling, asyncio.get_running_loop().create_future())
        self._waiting.put_nowait(request)
        return await asyncio.shield(request.answer)

    async def interrupt(self) -> None:
        self._interrupted = True

    async def load(self, buckets: Sequence[Path]) -> None:
        missing = set(self._model.state_dict())
        for path in buckets:
            weights = load_file(path)
            self._model.load_state_dict(weights, strict=False)
            missing -= weights.keys()
        if missing:
            raise ValueError(f"the update lacks these weights: {sorted(missing)}")
        self._interrupted = False

    async def inspect(self) -> Inspection:
        return Inspection(checksums(self._model.state_dict().items()))

    def close(self) -> None:
        self._server.cancel()

    async def _serve(self) -> None:
        """Decodes whatever is waiting as one batch. Later requests wait for the next."""
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < self._max_batch and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            steps = self._decode(batch)
            try:
                while (finished := await asyncio.to_thread(next, steps, None)) is not None:
                    for request, piece in finished:
                        request.answer.set_result(piece)
            except Exception as error:
                for request in batch:
                    if not request.answer.done():
                        request.answer.set_exception(error)

    @torch.inference_mode()
    def _decode(self, batch: list[_Request]) -> Iterator[list[tuple[_Request, Completion]]]:
        """Samples one token for each unfinished request, then yields those that it finished."""
        device = self._model.device
        width = max(len(request.prompt_ids) for request in batch)
        padded = [[-1] * (width - len(r.prompt_ids)) + r.prompt_ids for r in batch]
        input_ids = torch.tensor(padded, device=device)
        mask, cache = (input_ids >= 0).long(), None
        while batch:
            output = self._model(
                input_ids=input_ids.clamp(min=0),
                attention_mask=mask,
                position_ids=(mask.cumsum(1) - 1).clamp(min=0)[:, -input_ids.shape[1] :],
                use_cache=True,
                logits_to_keep=1,
                **{self._cache_name: cache},
            )
            tokens, logprobs = self._choose(output.logits[:, -1].float(), batch)
            finished, unfinished = [], []
            for row, (token, logprob) in enumerate(zip(tokens.tolist(), logprobs, strict=True)):
                batch[row].token_ids.append(token)
                batch[row].logprobs.append(logprob)
                if piece := self._ended(batch[row]):
                    finished.append((batch[row], piece))
                else:
                    unfinished.append(row)
            cache = output[self._cache_name]
            if finished:
                rows = torch.tensor(unfinished, dtype=torch.long, device=device)
                cache.batch_select_indices(rows)
                batch, tokens, mask = [batch[row] for row in unfinished], tokens[rows], mask[rows]
            input_ids, mask = tokens.unsqueeze(1), torch.nn.functional.pad(mask, (0, 1), value=1)
            yield finished

    def _choose(
        self, logits: torch.Tensor, batch: list[_Request]
    ) -> tuple[torch.Tensor, list[float]]:
        temperatures = logits.new_tensor([request.sampling.temperature for request in batch])
        greedy = temperatures == 0
        logprobs = (logits / temperatures.masked_fill(greedy, 1).unsqueeze(1)).log_softmax(1)
        for row, request in enumerate(batch):
            if request.sampling.top_p < 1 or request.sampling.top_k > 0:
                logprobs[row] = cut_distribution(logprobs[row], request.sampling)
        drawn = torch.multinomial(logprobs.exp(), 1, generator=self._generator)[:, 0]
        tokens = torch.where(greedy, logits.argmax(1), drawn)
        return tokens, logprobs.gather(1, tokens.unsqueeze(1))[:, 0].tolist()

    def _ended(self, request: _Request) -> Completion | None:
        if request.token_ids[-1] in request.sampling.stop_ids:
            return Completion(request.token_ids, request.logprobs, "stop")
        if len(request.token_ids) >= request.sampling.max_tokens:
            return Completion(request.token_ids, request.logprobs, "length")
        if self._interrupted:
            return Completion(request.token_ids, request.logprobs, "interrupted")
        return None


def cut_distribution(logprobs: torch.Tensor, sampling: Sampling) -> torch.Tensor:
    """Top-k and then top-p, in vLLM's order."""
    ranked, tokens = logprobs.sort(descending=True)
    if sampling.top_k > 0:
        ranked[sampling.top_k :] = -torch.inf
    shares = ranked.softmax(0)
    ranked[shares.cumsum(0) - shares >= sampling.top_p] = -torch.inf
    return logprobs.scatter(0, tokens, ranked.log_softmax(0))


def local_sampler(config: EngineConfig, weights: str | Path, folder: Path, seed: int) -> Any:
    """Returns a sampler in this process, with all its cores. Call it on the loop that samples."""
    config = config.model_copy(update={"threads": cpu_threads(config.threads, alone=True)})
    backend = TransformersBackend(config, folder, seed, load_model(weights))
    return SimpleNamespace(sample=backend.sample, config=SimpleNamespace(model_name=str(weights)))
