"""Samples the replies to a batch of requests from a transformers model."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch

from actors.engines.backend import Completion, Sampling
from actors.engines.cached_batch import CachedBatch, cache_name
from train.models import Model


@dataclass
class Request:
    prompt_ids: list[int]
    sampling: Sampling
    answer: asyncio.Future[Completion]
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)


class Decoder:
    def __init__(self, model: Model, seed: int, interrupted: Callable[[], bool]) -> None:
        cache_name(model)  # Refuses at the start a model that could not answer.
        if getattr(model.config, "attn_logit_softcapping", None):
            model.config._attn_implementation = "eager"  # SDPA leaves the cap out.
        self._model, self._interrupted = model, interrupted
        self._generator = torch.Generator(model.device).manual_seed(seed)

    @torch.inference_mode()
    def decode(self, batch: list[Request]) -> Iterator[list[tuple[Request, Completion]]]:
        """Samples one token for each unfinished request, then yields those that it finished."""
        sequences = CachedBatch(self._model, [request.prompt_ids for request in batch])
        while batch:
            tokens, logprobs = self._choose(sequences.next_logits(), batch)
            finished, unfinished = [], []
            for row, (token, logprob) in enumerate(zip(tokens.tolist(), logprobs, strict=True)):
                batch[row].token_ids.append(token)
                batch[row].logprobs.append(logprob)
                if piece := self._ended(batch[row]):
                    finished.append((batch[row], piece))
                else:
                    unfinished.append(row)
            if batch := [batch[row] for row in unfinished]:
                sequences.extend(tokens, unfinished)
            yield finished

    def _choose(
        self, logits: torch.Tensor, batch: list[Request]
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

    def _ended(self, request: Request) -> Completion | None:
        if request.token_ids[-1] in request.sampling.stop_ids:
            return Completion(request.token_ids, request.logprobs, "stop")
        if len(request.token_ids) >= request.sampling.max_tokens:
            return Completion(request.token_ids, request.logprobs, "length")
        if self._interrupted():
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
