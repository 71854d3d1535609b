"""Tiny random text models, one for each way of attending. Windows and chunks are 8 tokens."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM

WINDOW = 8
SIZES = {
    "vocab_size": 128,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "initializer_range": 0.1,
    "pad_token_id": None,
    "bos_token_id": None,
    "eos_token_id": None,
}
SLIDING = {"sliding_window": WINDOW, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
ROUTED = EXPERTS | {"n_routed_experts": 4, "n_group": 1, "topk_group": 1}
DELTA_NET = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
}
SHARED_EXPERT = EXPERTS | {"num_experts": 4, "shared_expert_intermediate_size": 16}

ATTENDING = {
    "qwen2": {},
    "qwen3_moe": EXPERTS | {"num_experts": 4},
    "glm4_moe": ROUTED | {"first_k_dense_replace": 1},
    "mistral": {"sliding_window": WINDOW},
    "mixtral": {"sliding_window": WINDOW, "num_local_experts": 4},
    "ministral3": {
        "max_position_embeddings": 16 * WINDOW,
        "rope_parameters": {
            "rope_type": "yarn",
            "rope_theta": 1e4,
            "factor": 16.0,
            "original_max_position_embeddings": WINDOW,
            "llama_4_scaling_beta": 0.5,
        },
    },
    "olmo3": SLIDING,
    "gemma2": SLIDING | {"attn_logit_softcapping": 0.5, "query_pre_attn_scalar": 1},
    "gemma3_text": SLIDING,
    "gemma4_text": {
        "sliding_window": WINDOW,
        "layer_types": ["sliding_attention", "full_attention"] * 2,
        "num_hidden_layers": 4,
        "num_kv_shared_layers": 2,
        "global_head_dim": 32,
        "vocab_size_per_layer_input": 128,
        "hidden_size_per_layer_input": 8,
    },
    "gpt_oss": SLIDING | {"num_local_experts": 4, "num_experts_per_tok": 2},
    "llama4_text": {
        "attention_chunk_size": WINDOW,
        "no_rope_layers": [1, 0],
        "floor_scale": 4,
        "attn_scale": 0.5,
        "num_local_experts": 4,
        "intermediate_size_mlp": 32,
    },
    "deepseek_v3": ROUTED
    | {
        "first_k_dense_replace": 1,
        "num_key_value_heads": 4,
        "q_lora_rank": 16,
        "kv_lora_rank": 16,
        "head_dim": 8,
        "qk_rope_head_dim": 8,
        "qk_nope_head_dim": 16,
        "v_head_dim": 16,
    },
}
RECURRENT = {
    "qwen3_next": DELTA_NET | SHARED_EXPERT,
    "qwen3_5_text": DELTA_NET,
    "qwen3_5_moe_text": DELTA_NET | SHARED_EXPERT,
    "nemotron_h": ROUTED
    | {
        "layers_block_type": ["linear_attention", "moe", "full_attention", "mlp"],
        "num_hidden_layers": 4,
        "moe_shared_expert_intermediate_size": 16,
        "mamba_num_heads": 4,
        "mamba_head_dim": 16,
        "ssm_state_size": 8,
        "n_groups": 2,
        "chunk_size": 32,
        "time_step_min": 0.05,
    },
    "lfm2": {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False},
    "mamba2": {"num_heads": 4, "state_size": 8, "n_groups": 2, "chunk_size": 32},
}
FAMILIES = ATTENDING | RECURRENT


def tiny_model(family, **settings):
    torch.manual_seed(0)
    config = AutoConfig.for_model(family, **SIZES | FAMILIES.get(family, {}) | settings)
    return AutoModelForCausalLM.from_config(config).eval()


def plain_logprobs(model, tokens):
    """Of every token but the first, by transformers' eager attention on this sequence alone."""
    usual, model.config._attn_implementation = model.config._attn_implementation, "eager"
    ids = torch.tensor(tokens)
    logits = model(ids[None, :-1], use_cache=False).logits[0]
    model.config._attn_implementation = usual
    return logits.log_softmax(1).gather(1, ids[1:, None])[:, 0]
