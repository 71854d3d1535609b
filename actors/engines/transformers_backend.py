"""Samples with transformers: quick to start, slow on long replies, and without a prefix cache."""

import asyncio
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from safetensors.torch import load_file
from torch.nn.functional import cross_entropy

from actors.config import EngineConfig
from actors.engines.backend import Checksums, Completion, Inspection, Sampling
from actors.engines.decoding import Decoder, Request
from actors.engines.duties import NO_DUTIES, Duties
from actors.worker_process import cpu_threads
from train.adapted_product import adapted_product
from train.checksums import checksums
from train.models import Model, load_model, new_model

SCORED_AT_ONCE = 1024
"""Tokens whose logits are held in float32."""


class TransformersBackend:
    def __init__(
        self,
        config: EngineConfig,
        folder: Path,
        seed: int,
        model: Model | None = None,
        duties: Duties = NO_DUTIES,
    ) -> None:
        """A `model` that is given has its weights already."""
        torch.set_num_threads(cpu_threads(config.threads))
        device = torch.device("cuda" if config.gpus else "cpu")
        dtype = getattr(torch, config.dtype or "float32")
        self._model = (new_model(folder, dtype) if model is None else model).to(device)
        if own := duties.own_weights:
            self._model.load_state_dict(load_model(own.source).state_dict())
        self._device = device
        self._adapted: list[torch.nn.Module] = []
        self._decoder = Decoder(self._model, seed, lambda: self._interrupted)
        self._max_batch = config.max_batch
        self._waiting: asyncio.Queue[Request] = asyncio.Queue()
        self._interrupted = False
        self._running = asyncio.Lock()  # Decoding puts hooks on the model.
        self._server = asyncio.create_task(self._serve())

    async def sample(self, prompt_ids: list[int], sampling: Sampling) -> Completion:
        request = Request(prompt_ids, sampling, asyncio.get_running_loop().create_future())
        self._waiting.put_nowait(request)
        return await asyncio.shield(request.answer)

    async def score(self, ids: list[int]) -> list[float]:
        async with self._running:
            return await asyncio.to_thread(_score, self._model, ids)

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
        self._drop_adapter()
        self._interrupted = False

    async def load_adapter(self, path: Path) -> Checksums:
        self._drop_adapter()
        weights = {
            name: w.to(self._device, self._model.dtype) for name, w in load_file(path).items()
        }
        for name in {name.rsplit(".", 2)[0] for name in weights}:
            down, up = (weights[f"{name}.{part}.weight"] for part in ("lora_A", "lora_B"))
            self._adapted.append(layer := self._model.get_submodule(name))
            layer.forward = partial(_adapted_forward, layer, down, up)
        self._interrupted = False
        return checksums(weights.items())

    async def sleep(self, keeps_weights: bool) -> None:
        self._drop_adapter()
        self._model.to("cpu")
        torch.cuda.empty_cache()

    async def wake_weights(self) -> None:
        self._model.to(self._device)

    async def wake_cache(self) -> None:
        """Its cache lasts for one batch."""

    async def inspect(self) -> Inspection:
        return Inspection(checksums(self._model.state_dict().items()))

    def close(self) -> None:
        self._server.cancel()

    def _drop_adapter(self) -> None:
        while self._adapted:
            del self._adapted.pop().forward

    async def _serve(self) -> None:
        """Decodes whatever is waiting as one batch. Later requests wait for the next."""
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < self._max_batch and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            steps = self._decoder.decode(batch)
            try:
                async with self._running:
                    while (finished := await asyncio.to_thread(next, steps, None)) is not None:
                        for request, piece in finished:
                            request.answer.set_result(piece)
            except Exception as error:
                for request in batch:
                    if not request.answer.done():
                        request.answer.set_exception(error)


@torch.inference_mode()
def _score(model: Model, ids: list[int]) -> list[float]:
    if max(ids) >= model.get_input_embeddings().num_embeddings:  # On a GPU it would be fatal.
        raise ValueError(f"token id {max(ids)} is out of vocabulary")
    tokens = torch.tensor(ids, device=model.device)
    logits = model(input_ids=tokens[None, :-1], use_cache=False).logits[0]
    chunks = zip(logits.split(SCORED_AT_ONCE), tokens[1:].split(SCORED_AT_ONCE), strict=True)
    losses = [cross_entropy(own.float(), targets, reduction="none") for own, targets in chunks]
    return (-torch.cat(losses)).tolist()


def _adapted_forward(
    layer: Any, down: torch.Tensor, up: torch.Tensor, inputs: torch.Tensor
) -> torch.Tensor:
    weight = layer.weight if isinstance(layer, torch.nn.Linear) else layer.weight.T
    return adapted_product(inputs, weight, layer.bias, inputs @ down.T @ up.T)


def local_sampler(config: EngineConfig, weights: str | Path, folder: Path, seed: int) -> Any:
    """Returns a sampler in this process, with all its cores. Call it on the loop that samples."""
    config = config.model_copy(update={"threads": cpu_threads(config.threads, alone=True)})
    backend = TransformersBackend(config, folder, seed, load_model(weights))
    return SimpleNamespace(sample=backend.sample, config=SimpleNamespace(model_name=str(weights)))
