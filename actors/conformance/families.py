"""The families that the suite checks. Each is its config class's defaults, and what differs."""

import copy
from typing import Any

from transformers import AutoConfig

from train.pretrained.description import ModelDescription, Settings, settings_of

TIED = {"tie_word_embeddings": True}
NORMALISED = {"norm_topk_prob": True}
MXFP4 = {"quantization_config": {"quant_method": "mxfp4"}}
FP8 = {"quantization_config": {"quant_method": "fp8", "weight_block_size": [128, 128]}}
FP8_BY_TENSOR = {
    "quantization_config": {
        "quant_method": "fp8",
        "weight_block_size": None,
        "activation_scheme": "static",
    }
}
LLAMA3_ROPE = {
    "max_position_embeddings": 131072,
    "rope_parameters": {
        "rope_type": "llama3",
        "rope_theta": 5e5,
        "factor": 8.0,
        "low_freq_factor": 1.0,
        "high_freq_factor": 4.0,
        "original_max_position_embeddings": 512,
    },
}
DEEPSEEK_ROPE = {
    "rope_parameters": {
        "rope_type": "yarn",
        "rope_theta": 1e4,
        "factor": 40.0,
        "mscale": 1.0,
        "mscale_all_dim": 1.0,
        "original_max_position_embeddings": 4096,
    }
}
BIASED_ROUTER = {"topk_method": "noaux_tc", "scoring_func": "sigmoid"}


def _mrope(*section: int, **rope: Any) -> Settings:
    images = {"mrope_section": list(section), "mrope_interleaved": True}
    return {"rope_parameters": {"rope_type": "default", "rope_theta": 5e6} | images | rope}


QWEN3_5 = _mrope(11, 11, 10, partial_rotary_factor=0.25)
GEMMA4_MOE = {
    "enable_moe_block": True,
    "num_experts": 128,
    "top_k_experts": 8,
    "moe_intermediate_size": 704,
    "hidden_size_per_layer_input": 0,
    "attention_k_eq_v": True,
    "num_global_key_value_heads": 2,
}

FAMILIES: dict[str, tuple[str, Settings]] = {
    "Qwen2.5": ("qwen2", TIED | {"num_key_value_heads": 2}),
    "Qwen3": ("qwen3", {"num_key_value_heads": 8}),
    "Qwen3-MoE": ("qwen3_moe", NORMALISED),
    "Qwen3-VL": ("qwen3_vl", TIED | {"text_config": _mrope(24, 20, 20)}),
    "Qwen3-VL MoE": ("qwen3_vl_moe", {"text_config": _mrope(24, 20, 20) | NORMALISED}),
    "Qwen3-Next": ("qwen3_next", {}),
    "Qwen3.5, text": ("qwen3_5_text", QWEN3_5),
    "Qwen3.5": ("qwen3_5", TIED | {"text_config": QWEN3_5 | TIED}),
    "Qwen3.5 MoE": ("qwen3_5_moe", {"text_config": QWEN3_5}),
    "Llama 3": ("llama", LLAMA3_ROPE | {"num_key_value_heads": 8}),
    "Llama 4": ("llama4", {"text_config": {"interleave_moe_layer_step": 2}}),
    "Gemma 3, text": ("gemma3_text", {}),
    "Gemma 3": ("gemma3", {}),
    "Gemma 4": ("gemma4", {"text_config": {"num_kv_shared_layers": 18}, "vision_config": {}}),
    "Gemma 4 MoE": ("gemma4", {"text_config": GEMMA4_MOE, "vision_config": {}}),
    "Mistral 3": ("mistral3", {}),
    "Ministral 3": ("mistral3", FP8_BY_TENSOR | {"text_config": {"model_type": "ministral3"}}),
    "Mixtral": ("mixtral", {}),
    "GLM-4.5": ("glm4_moe", {"head_dim": 128, "attention_bias": True, "use_qk_norm": True}),
    "GLM-4.7-Flash": ("glm4_moe_lite", BIASED_ROUTER | {"first_k_dense_replace": 1}),
    "DeepSeek V3": ("deepseek_v3", FP8 | BIASED_ROUTER | DEEPSEEK_ROPE),
    "gpt-oss": ("gpt_oss", MXFP4),
    "OLMo 3": ("olmo3", {}),
    "Nemotron-H": ("nemotron_h", {"hybrid_override_pattern": "M-M*-"}),
    "Nemotron 3": ("nemotron_h", {"hybrid_override_pattern": "MEM*E"}),
}


def describe(family: str) -> ModelDescription:
    model_type, settings = FAMILIES[family]
    config = AutoConfig.for_model(model_type, **copy.deepcopy(settings))
    return ModelDescription(settings_of(config))
