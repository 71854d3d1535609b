"""The sizes of a model that decide its memory. They are read from a copy on the meta device."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

EXPERTS_CHOSEN = ("num_experts_per_tok", "top_k_experts", "moe_topk")


class UnknownShape(ValueError):
    pass


@dataclass(frozen=True)
class Layer:
    """Widths are values for each token."""

    parameters: int
    mixer_width: int
    """The outputs of the projections in its attention or its recurrence."""
    mlp_width: int
    """The inner width of its dense and shared MLPs."""
    experts_chosen: int
    expert_width: int
    """The inner width of one expert."""
    cache_width: int
    """Its keys and values."""
    cache_heads: int
    """How many ways tensor parallelism can divide those."""
    window: int | None
    state: int
    """The values of its recurrent state, for each sequence."""
    scan_width: int
    """What transformers' plain recurrence keeps for the backward pass, in float32."""


@dataclass(frozen=True)
class Shape:
    parameters: int
    linear: int
    """The parameters of linear layers, the output head among them."""
    adapted: int
    """The inputs and outputs of the layers that LoRA adapts. An adapter has this times its rank."""
    hidden: int
    vocabulary: int
    heads: int
    is_tied: bool
    layers: tuple[Layer, ...]

    @property
    def embedding(self) -> int:
        return self.vocabulary * self.hidden

    @property
    def outside_layers(self) -> int:
        return self.parameters - sum(layer.parameters for layer in self.layers)

    @property
    def served(self) -> int:
        """An engine holds the output head as a weight of its own."""
        return self.parameters + self.is_tied * self.embedding


def is_large(settings: Mapping[str, Any]) -> bool:
    """From about a billion parameters. It spares smaller models on CPUs the time of a plan."""
    hidden, layers = settings.get("hidden_size"), settings.get("num_hidden_layers")
    return isinstance(hidden, int) and isinstance(layers, int) and layers * hidden**2 > 5e7


def shape_of(settings: Mapping[str, Any]) -> Shape:
    """`settings` is a config.json."""
    try:
        return _shape_of(json.dumps(settings, sort_keys=True))
    except Exception as error:  # An architecture that this cannot read may train all the same.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise UnknownShape(f"the model's sizes cannot be read ({cause})") from error


@cache
def _shape_of(settings: str) -> Shape:
    # Late, since a run on CPUs needs no shape.
    import torch
    from transformers import AutoModelForCausalLM
    from transformers.modeling_layers import GradientCheckpointingLayer

    from train.pretrained.description import ModelDescription

    config = ModelDescription(json.loads(settings)).text_config()
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    head, embedding = model.get_output_embeddings(), model.get_input_embeddings()
    blocks = [m for m in model.modules() if isinstance(m, GradientCheckpointingLayer)] or [model]
    linear = _linear_layers(model).values()
    vocabulary, hidden = head.weight.shape
    return Shape(
        parameters=_count(model),
        linear=sum(inputs * outputs for inputs, outputs in linear),
        adapted=sum(map(sum, linear)) - vocabulary - hidden,
        hidden=hidden,
        vocabulary=vocabulary,
        heads=_first(config, "num_attention_heads") or 1,
        is_tied=head.weight is embedding.weight,
        layers=tuple(_layer(block, index, config, hidden) for index, block in enumerate(blocks)),
    )


def _layer(block: Any, index: int, config: Any, hidden: int) -> Layer:
    linear = _linear_layers(block)
    in_mlp = {name for name in linear if _is_in_mlp(name)}
    experts = [p for name, p in block.named_parameters() if "experts" in name and p.ndim == 3]
    # The matrix that leads back to the hidden size is the smallest, since it has no gate.
    expert_width = min((p[0].numel() // hidden for p in experts), default=0)
    state, scan_width = _recurrence(block)
    cache_width, cache_heads = _cache(block, linear, config, hidden)
    return Layer(
        parameters=_count(block),
        mixer_width=sum(linear[name][1] for name in linear.keys() - in_mlp),
        mlp_width=sum(linear[name][0] for name in in_mlp if linear[name][1] == hidden),
        experts_chosen=_first(config, *EXPERTS_CHOSEN) if experts else 0,
        expert_width=expert_width,
        cache_width=cache_width,
        cache_heads=cache_heads,
        window=_window(index, config),
        state=state,
        scan_width=scan_width,
    )


def _is_in_mlp(name: str) -> bool:
    parts = ("mlp", "feed_forward", "shared_expert", "up_proj", "down_proj", "fc1", "fc2")
    return any(part in name for part in parts)


def _cache(
    block: Any, linear: Mapping[str, tuple[int, int]], config: Any, hidden: int
) -> tuple[int, int]:
    outputs = {name.rpartition(".")[2]: sizes[1] for name, sizes in linear.items()}
    if latent := outputs.get("kv_a_proj_with_mqa"):
        return latent, 1
    attention = next((m for m in block.modules() if "Attention" in type(m).__name__), None)
    if attention is None or getattr(attention, "is_kv_shared_layer", False):
        return 0, 1
    heads = _first(config, "num_attention_heads") or 1
    size = _first(attention, "head_dim") or hidden // heads
    keys = outputs.get("k_proj") or size * (_first(config, "num_key_value_heads") or heads)
    return keys + outputs.get("v_proj", keys), max(1, keys // size)


def _window(index: int, config: Any) -> int | None:
    kinds = getattr(config, "layer_types", None)
    if kinds and kinds[index] == "chunked_attention":
        return _first(config, "attention_chunk_size") or None
    slides = "sliding" in kinds[index] if kinds else True
    return (_first(config, "sliding_window") or None) if slides else None


def _recurrence(block: Any) -> tuple[int, int]:
    for part in block.modules():
        if heads := _first(part, "num_v_heads"):  # A gated delta rule, in chunks of 64 tokens.
            keys, values = part.head_k_dim, part.head_v_dim
            return heads * keys * values, heads * (8 * (keys + values) + keys * values // 32)
        if size := _first(part, "ssm_state_size"):  # Mamba.
            heads, chunk = _first(part, "num_heads"), _first(part, "chunk_size")
            state = part.intermediate_size * size
            if not (heads and chunk):  # The first Mamba keeps its state at every token.
                return state, 4 * state
            return state, heads * (4 * chunk + 3 * size) + 4 * state // chunk
    return 0, 0


def _linear_layers(module: Any) -> dict[str, tuple[int, int]]:
    """Each one's inputs and outputs, by name."""
    return {
        name: (each.nx, each.nf) if kind == "Conv1D" else (each.in_features, each.out_features)
        for name, each in module.named_modules()
        if (kind := type(each).__name__) in ("Linear", "Conv1D")
    }


def _count(module: Any) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _first(owner: Any, *names: str) -> int:
    """The first of these attributes that is a whole number, or else 0."""
    values = (getattr(owner, name, None) for name in names)
    return next((value for value in values if type(value) is int), 0)
