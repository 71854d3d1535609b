"""Shrinks a config, and keeps all that makes its architecture what it is.

Every kind of layer stays, and so do head sizes, which decide on kernels. Windows become so short
that a test's sequences reach past them.
"""

from typing import Any

from train.pretrained.description import ModelDescription, Settings, settings_of

VOCABULARY, WIDTH, HEADS, WINDOW, POSITIONS = 512, 128, 4, 32, 1024
AT_MOST = {
    **dict.fromkeys(("vocab_size", "vocab_size_per_layer_input"), VOCABULARY),
    **dict.fromkeys(("max_position_embeddings", "n_positions"), POSITIONS),
    **dict.fromkeys(("sliding_window", "attention_chunk_size", "floor_scale"), WINDOW),
    **dict.fromkeys(("num_experts", "num_local_experts", "n_routed_experts"), 8),
    **dict.fromkeys(("num_experts_per_tok", "experts_per_token", "top_k_experts"), 2),
    **dict.fromkeys(("n_group", "n_groups", "linear_num_key_heads"), 2),
    **dict.fromkeys(("mamba_num_heads", "linear_num_value_heads"), 4),
    **dict.fromkeys(("topk_group", "first_k_dense_replace"), 1),
    **dict.fromkeys(("q_lora_rank", "hidden_size_per_layer_input", "moe_latent_size"), WIDTH),
    "n_inner": WIDTH,
}
LAYER_COUNTS = ("num_hidden_layers", "n_layer", "depth")
LAYER_NUMBERS = ("moe_layers", "mlp_only_layers", "full_attn_idxs", "deepstack_visual_indexes")


def shrink(description: ModelDescription) -> ModelDescription:
    whole = description.config
    settings = settings_of(whole)
    if description.is_wrapped:
        for key in whole.sub_configs.keys() - {"text_config"}:
            settings[key] = settings[key] and _tower(settings[key])
        text = _text(settings["text_config"], whole.text_config)
        settings = _within_vocabulary(settings) | {"text_config": text}
    else:
        settings = _text(settings, whole)
    if description.quantisation:
        settings["quantization_config"] = description.settings["quantization_config"]
    return ModelDescription(settings | {"architectures": [description.published_class.__name__]})


def _text(settings: Settings, config: Any) -> Settings:
    small = _fewer_layers(_within_vocabulary(settings), config.num_hidden_layers)
    for key, value in settings.items():
        # Unlike the width, so that a transposed weight shows.
        limit = 2 * WIDTH if "intermediate_size" in key else AT_MOST.get(key)
        if limit and isinstance(value, int):
            small[key] = min(value, limit)
    small |= _fewer_heads(settings, config)
    if "llama_4_scaling_beta" in (rope := settings.get("rope_parameters") or {}):
        # Past this length, queries are scaled up.
        small["rope_parameters"] = rope | {"original_max_position_embeddings": WINDOW}
    return small


def _fewer_heads(settings: Settings, config: Any) -> Settings:
    def key(name: str) -> str:
        return str(config.attribute_map.get(name, name))

    heads = settings.get(key("num_attention_heads"))
    if not heads:
        return {key("hidden_size"): WIDTH}
    has_head_size = settings.get("head_dim") or settings.get("v_head_dim")
    width = WIDTH if has_head_size else HEADS * (config.hidden_size // heads)
    small = {key("num_attention_heads"): HEADS, key("hidden_size"): width}
    if shared := settings.get("num_key_value_heads"):
        small["num_key_value_heads"] = HEADS if shared == heads else min(shared, 2)
    if own := settings.get("per_layer_config"):
        small["per_layer_config"] = {
            number: layer | ({"num_key_value_heads": 1} if "num_key_value_heads" in layer else {})
            for number, layer in own.items()
            if int(number) < _layers_to_keep(settings, config.num_hidden_layers)
        }
    return small


def _fewer_layers(settings: Settings, count: int) -> Settings:
    kept = _layers_to_keep(settings, count)
    small = settings | {key: kept for key in LAYER_COUNTS if key in settings}
    small |= {key: values[:kept] for key, values in _by_layer(settings, count).items()}
    for key in filter(settings.get, LAYER_NUMBERS):
        small[key] = [number for number in settings[key] if number < kept]
    if settings.get("num_kv_shared_layers"):
        small["num_kv_shared_layers"] = kept // 2
    return small


def _layers_to_keep(settings: Settings, count: int) -> int:
    """The first layers, as far as it takes to have one of each kind."""
    lists = _by_layer(settings, count).values()
    kinds = [tuple(values[number] for values in lists) for number in range(count)]
    kept = max(2, 1 + max(map(kinds.index, kinds)))
    # Layers that reuse keys and values need one of their own kind before them.
    return min(count, 2 * kept if settings.get("num_kv_shared_layers") else kept)


def _by_layer(settings: Settings, count: int) -> dict[str, list[Any]]:
    return {
        key: value
        for key, value in settings.items()
        if isinstance(value, list) and len(value) == count and "layer" in key
        if key not in LAYER_NUMBERS and not key.startswith("mtp_")
    }


def _tower(settings: Settings) -> Settings:
    """It is only carried along, so its sizes need not fit together."""
    small = _fewer_layers(settings, 1)
    for key, value in settings.items():
        if isinstance(value, int) and key.endswith("heads"):
            small[key] = 2
        elif isinstance(value, int) and key.endswith(("size", "dim", "dims", "embeddings")):
            small[key] = min(value, WIDTH)
    return small


def _within_vocabulary(settings: Settings) -> Settings:
    keys = [k for k, v in settings.items() if v and k.endswith(("_token_id", "_token_index"))]
    return settings | {key: VOCABULARY - 1 - number for number, key in enumerate(keys)}
