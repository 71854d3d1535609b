"""A model's logprobs for sampled tokens. Logits exist only there, and only a chunk at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from train.models import Model
from train.packing import MicroBatch
from train.sequence_parallel import Part
from train.token_tree import TokenTree
from train.vocabulary_blocks import BLOCK, blocked_logprobs, suits_blocks


def sampled_logprobs(
    model: Model,
    batch: MicroBatch,
    chunk_tokens: int | None,
    part: Part | None = None,
    with_entropy: bool = False,
) -> torch.Tensor:
    """At the temperature that each was sampled at. With no chunk size, all in one go.

    With a `part`, the tokens that other ranks predict get 0. `with_entropy` gives two columns:
    each token's logprob, and the entropy of the distribution that it was drawn from.
    """

    def tensor(array: Any) -> torch.Tensor:
        return torch.from_numpy(array).to(model.device)

    samples, ids, positions = batch.samples, batch.input_ids, batch.positions
    targets = np.concatenate([sample.tokens[sample.sampled] for sample in samples])
    counts = [len(sample.advantages) for sample in samples]
    temperatures = np.array([sample.temperature for sample in samples], np.float32).repeat(counts)
    own = part.own if part else slice(0, ids.size)
    is_own = (own.start <= batch.predictors) & (batch.predictors < own.stop)

    inputs: dict[str, Any] = {"use_cache": False}
    if batch.subtree_ends is not None and positions is not None:
        if part:
            ids, positions = part.take(ids), part.take(positions, spare=positions.max())
            inputs["row_part"] = part
        inputs["position_ids"] = tensor(positions)
        inputs["token_tree"] = TokenTree(batch.subtree_ends, model.device)
        # Without one, transformers would take each jump in the positions for a new sequence.
        inputs["attention_mask"] = tensor(np.ones_like(ids))
    inputs["input_ids"] = tensor(ids)

    wanted = (tensor(x[is_own]) for x in (batch.predictors - own.start, targets, temperatures))
    logprobs = _logprobs(
        model, inputs, chunk_tokens, _with_entropy if with_entropy else _pick, *wanted
    )
    if not part:
        return logprobs
    whole = logprobs.new_zeros(len(is_own), *logprobs.shape[1:])
    return whole.index_copy(0, tensor(np.flatnonzero(is_own)), logprobs)


def _logprobs(
    model: Model,
    inputs: dict[str, Any],
    chunk_tokens: int | None,
    pick: Callable[..., torch.Tensor],
    *wanted: torch.Tensor,
) -> torch.Tensor:
    predictors, targets, temperatures = wanted
    head, states = model.get_output_embeddings(), []

    def keep_predictors(_: torch.nn.Module, arguments: tuple[torch.Tensor]) -> torch.Tensor:
        states.append(arguments[0].flatten(0, 1)[predictors])
        return states[0][None, : 0 if chunk_tokens else None]

    with head.register_forward_pre_hook(keep_predictors):
        logits = model(**inputs).logits[0]
    if chunk_tokens is None:
        return pick(logits, targets, temperatures)

    rescale = partial(_rescaled, config=model.config.get_text_config())
    # Split once, so that the chunks' gradients are added up before they are joined.
    blocks = head.weight.split(BLOCK) if pick is _pick and suits_blocks(head) else None

    def chunk_logprobs(hidden: torch.Tensor, *rest: torch.Tensor) -> torch.Tensor:
        if blocks:
            return blocked_logprobs(blocks, rescale, hidden, *rest)
        return pick(rescale(head(hidden)), *rest)

    *chunks, last = zip(
        *(x.split(chunk_tokens) for x in (states[0], targets, temperatures)), strict=True
    )
    # The backward pass starts at the last chunk, so that one need not be computed twice.
    recomputed = [checkpoint(chunk_logprobs, *chunk, use_reentrant=False) for chunk in chunks]
    return torch.cat([*recomputed, chunk_logprobs(*last)])


def _pick(logits: torch.Tensor, targets: torch.Tensor, temperatures: torch.Tensor) -> torch.Tensor:
    logits = logits.float() / temperatures.unsqueeze(1)
    return -torch.nn.functional.cross_entropy(logits, targets, reduction="none")


def _with_entropy(
    logits: torch.Tensor, targets: torch.Tensor, temperatures: torch.Tensor
) -> torch.Tensor:
    logprobs = (logits.float() / temperatures.unsqueeze(1)).log_softmax(1)
    # A token that is ruled out adds nothing, where 0 times -inf would give NaN.
    entropy = -(logprobs.exp() * logprobs.clamp(min=-1e4)).sum(1, keepdim=True)
    return torch.cat([logprobs.gather(1, targets.unsqueeze(1)), entropy], 1)


def _rescaled(logits: torch.Tensor, config: Any) -> torch.Tensor:
    """What Cohere, Granite and Gemma do after their output heads."""
    if factor := getattr(config, "logit_scale", None):
        logits = logits * factor
    if divisor := getattr(config, "logits_scaling", None):
        logits = logits / divisor
    if cap := getattr(config, "final_logit_softcapping", None):
        logits = (logits / cap).tanh() * cap
    return logits
