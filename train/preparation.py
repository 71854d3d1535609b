"""Readies a model for training: learns how it may be run, then spreads it over the ranks."""

from collections.abc import Sequence
from functools import partial

import torch
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from train.config import TrainConfig
from train.deferred import releasing
from train.lora import adapted_layers
from train.models import Model
from train.products import use_fastest_products
from train.ranks import ALONE, Ranks
from train.routers import Router, UnusableRouter, find_routers, withhold_router_logits
from train.routing import checkpoint_contexts
from train.shortcuts import Shortcuts, find_shortcuts


def prepare(
    root: torch.nn.Module, model: Model, config: TrainConfig, ranks: Ranks, dtype: torch.dtype
) -> tuple[list[Router], Shortcuts]:
    """`root` holds the model, and is what the passes call. They compute in `dtype`."""
    if ranks.device.type == "cpu":
        use_fastest_products()
    withhold_router_logits(model)
    frozen_dtype = dtype if adapted_layers(model) else None
    layers = [m for m in model.modules() if isinstance(m, GradientCheckpointingLayer)]
    with releasing(model):
        if ranks == ALONE and frozen_dtype in (None, torch.float32):
            # This rank will hold just what the probes run on, so the files are read only once.
            ranks.shard(root, layers, dtype)
        routers = _find_routers(model, config, ranks)
        shortcuts: Shortcuts = ranks.from_first(
            find_shortcuts(model, config) if ranks.first else None
        )
        model.config._attn_implementation = shortcuts.attention
        recomputes = config.activation_checkpointing
        if ranks.device.type == "cuda" if recomputes is None else recomputes:
            _recompute(layers)
        ranks.shard(root, layers, dtype, frozen_dtype)
    return routers, shortcuts


def _recompute(layers: Sequence[torch.nn.Module]) -> None:
    """Transformers' own switch works only in training mode, which turns dropout on."""
    for layer in layers:
        layer.forward = partial(
            checkpoint, layer.forward, use_reentrant=False, context_fn=checkpoint_contexts
        )


def _find_routers(model: Model, config: TrainConfig, ranks: Ranks) -> list[Router]:
    """If they cannot be used, every rank raises."""
    if not (config.replay_routing or config.load_balancing_coef):
        return []
    found: list[Router] | UnusableRouter | None = None
    try:
        found = find_routers(model, config.replay_routing) if ranks.first else None
    except UnusableRouter as error:
        found = error
    shared: list[Router] | UnusableRouter = ranks.from_first(found)
    if isinstance(shared, UnusableRouter):
        key = "replay_routing" if config.replay_routing else "load_balancing_coef"
        raise ValueError(f"{model.config.model_type} cannot take train.{key}: {shared}")
    return shared
