"""Small real models, and logprobs computed the plain way to check ours against."""

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

SMOL_LM = "HuggingFaceTB/SmolLM2-135M-Instruct"
SHAPES = {
    "qwen3": {"intermediate_size": 64, "num_key_value_heads": 2, "head_dim": 32},
    "llama": {"intermediate_size": 64, "num_key_value_heads": 1},
    "gpt2": {},
}


def needs_gpus(count):
    lacking = pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")
    return lambda test: pytest.mark.gpu(lacking(test))


def random_model(
    architecture="qwen3", tied=False, seed=0, vocab_size=128, hidden_size=64, **settings
):
    torch.manual_seed(seed)
    config = AutoConfig.for_model(
        architecture,
        vocab_size=vocab_size,
        hidden_size=hidden_size,
        num_hidden_layers=2,
        num_attention_heads=2,
        max_position_embeddings=512,
        tie_word_embeddings=tied,
        initializer_range=0.1,
        bos_token_id=None,
        eos_token_id=None,
        **SHAPES.get(architecture, SHAPES["llama"]) | settings,
    )
    return AutoModelForCausalLM.from_config(config).eval()


@torch.no_grad()
def reference_logprobs(model, tokens, temperature):
    """Unshifted. The first token has none, and gets 1.0."""
    logprobs = (model(torch.tensor([tokens])).logits[0] / temperature).log_softmax(-1)
    return [1.0] + [logprobs[index, token].item() for index, token in enumerate(tokens[1:])]
