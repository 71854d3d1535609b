"""A model's logprobs for sampled tokens. Logits exist only there, and only a chunk at a time."""

from typing import Any

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from train.models import Model
from train.packing import MicroBatch
from train.token_tree import TokenTree


def sampled_logprobs(model: Model, batch: MicroBatch, chunk_tokens: int | None) -> torch.Tensor:
    """At the temperature that each was sampled at. With no chunk size, all in one go."""
    head, device = model.get_output_embeddings(), model.device

    def tensor(array: Any) -> torch.Tensor:
        return torch.from_numpy(array).to(device)

    samples = batch.samples
    targets = tensor(np.concatenate([sample.tokens[sample.sampled] for sample in samples]))
    counts = [len(sample.advantages) for sample in samples]
    temperatures = tensor(np.array([s.temperature for s in samples], np.float32).repeat(counts))
    inputs: dict[str, Any] = {"input_ids": tensor(batch.input_ids), "use_cache": False}
    if batch.subtree_ends is not None:
        inputs["position_ids"] = tensor(batch.positions)
        inputs["token_tree"] = TokenTree(batch.subtree_ends, device)
        # Without one, transformers would take each jump in the positions for a new sequence.
        inputs["attention_mask"] = torch.ones_like(inputs["input_ids"])

    states = []

    def keep_predictors(_: torch.nn.Module, arguments: tuple[torch.Tensor]) -> torch.Tensor:
        states.append(arguments[0].flatten(0, 1)[tensor(batch.predictors)])
        return states[0][None, : 0 if chunk_tokens else None]

    with head.register_forward_pre_hook(keep_predictors):
        logits = model(**inputs).logits[0]
    if chunk_tokens is None:
        return _pick(logits, targets, temperatures)

    def chunk_logprobs(hidden: torch.Tensor, *rest: torch.Tensor) -> torch.Tensor:
        return _pick(_rescaled(head(hidden), model.config.get_text_config()), *rest)

    *chunks, last = zip(
        *(x.split(chunk_tokens) for x in (states[0], targets, temperatures)), strict=True
    )
    # The backward pass starts at the last chunk, so that one need not be computed twice.
    recomputed = [checkpoint(chunk_logprobs, *chunk, use_reentrant=False) for chunk in chunks]
    return torch.cat([*recomputed, chunk_logprobs(*last)])


def _pick(logits: torch.Tensor, targets: torch.Tensor, temperatures: torch.Tensor) -> torch.Tensor:
    logits = logits.float() / temperatures.unsqueeze(1)
    return -torch.nn.functional.cross_entropy(logits, targets, reduction="none")


def _rescaled(logits: torch.Tensor, config: Any) -> torch.Tensor:
    """What Cohere, Granite and Gemma do after their output heads."""
    if factor := getattr(config, "logit_scale", None):
        logits = logits * factor
    if divisor := getattr(config, "logits_scaling", None):
        logits = logits / divisor
    if cap := getattr(config, "final_logit_softcapping", None):
        logits = (logits / cap).tanh() * cap
    return logits
