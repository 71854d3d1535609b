"""Tiny mixtures of experts, and each family's routing written out by hand to check ours against."""

import copy
import zlib
from contextlib import ExitStack

import numpy as np
import torch

from environments.models.routing import as_piece
from tests.train.attention_models import plain_logprobs, tiny_model

GROUPED = {"n_routed_experts": 8, "n_group": 4, "topk_group": 2, "routed_scaling_factor": 2.5}
MIXTURES = {
    "qwen3_moe": {"norm_topk_prob": True},
    "qwen3_next": {},
    "qwen3_5_moe_text": {},
    "mixtral": {},
    "glm4_moe": GROUPED,
    "deepseek_v3": GROUPED,
    "gpt_oss": {},
    "llama4_text": {},
    "gemma4_text": {
        "enable_moe_block": True,
        "num_experts": 4,
        "top_k_experts": 2,
        "moe_intermediate_size": 16,
    },
    "nemotron_h": GROUPED,
}


def mixture(family, **settings):
    model = tiny_model(family, **MIXTURES[family] | settings)
    for router in routers_of(model).values():
        for tensor in (*router.parameters(), *router.buffers()):  # Some begin as zeros or ones.
            tensor.data += torch.randn_like(tensor) / 5
    return model


def routers_of(model):
    """By layer."""
    named = model.named_modules()
    return {int(n.split(".")[2]): m for n, m in named if type(m).__name__.endswith("Router")}


def shape_of(model):
    """Layers, experts, and experts for each token."""
    config, (router, *_) = model.config, routers_of(model).values()
    experts = len(getattr(router, "proj", router).weight)
    return config.num_hidden_layers, experts, getattr(router, "top_k", None) or config.top_k_experts


def with_routing(groups, experts_for):
    """Gives each sequence `experts_for(tokens, row)`, in two pieces."""
    groups = copy.deepcopy(groups)
    for group in groups:
        for row, (tokens, marks) in enumerate(
            zip(group["tokens"], group["overrides"], strict=True)
        ):
            experts = np.sort(experts_for(tokens[:-1], row)).astype(np.uint8)
            marks["routing"] = list(map(as_piece, np.array_split(experts, 2)))
    return groups


def arbitrary_experts(model):
    """Sequences with one prefix agree on it, but for odd rows from their third token on."""
    layers, experts, per_token = shape_of(model)

    def experts_for(tokens, row):
        seeds = (
            [zlib.crc32(bytes(tokens[: n + 1])), row % 2 * (n > 1)] for n in range(len(tokens))
        )
        draws = [np.random.default_rng(seed).random((layers, experts)) for seed in seeds]
        return np.argsort(draws)[..., :per_token]

    return experts_for


def routed_by_hand(model, tokens, routing=None):
    """Returns the logprobs, the experts that the routers chose, and their logits by layer."""
    layers, _, per_token = shape_of(model)
    own, logits = np.zeros((len(tokens) - 1, layers, per_token), np.int64), {}

    def hook(layer):
        def reroute(router, _, output):
            is_llama = model.config.model_type == "llama4_text"
            own[:, layer] = output[1].topk(per_token).indices if is_llama else output[2]
            logits[layer] = output[1 if is_llama else 0]
            if routing is not None:
                given = torch.tensor(routing[: len(own), layer]).long()
                return _output(model.config, router, logits[layer], given)

        return reroute

    with ExitStack() as stack:
        for layer, router in routers_of(model).items():
            stack.enter_context(router.register_forward_hook(hook(layer)))
        return plain_logprobs(model, list(tokens)), own, logits


def _output(config, router, logits, experts):
    def normalised(weights):
        return weights / weights.sum(1, keepdim=True)

    picked = logits.gather(1, experts)
    if config.model_type == "llama4_text":
        return torch.zeros_like(logits).scatter(1, experts, picked.sigmoid()), logits
    if config.model_type == "gemma4_text":  # Its logits are probabilities.
        return logits, normalised(picked) * router.per_expert_scale[experts], experts
    if hasattr(router, "e_score_correction_bias"):
        return logits, normalised(picked.sigmoid()) * config.routed_scaling_factor, experts
    return logits, picked.softmax(1), experts
