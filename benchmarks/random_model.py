"""Writes a Qwen3 with random weights, and the quickstart's tokenizer and ChatML template.

    python -m benchmarks.random_model FOLDER [LAYERS HIDDEN]
    rollout train model=FOLDER env=benchmarks.workload_env env.tool_call_parser=any_reply

It never samples a control token, so any sampler gives replies of exactly the length allowed.
"""

import sys
from pathlib import Path

import torch
from transformers import AutoTokenizer
from transformers.utils.logging import disable_progress_bar

from rollout.config.compose import compose
from rollout.preflight.demonstrations import ask_teacher
from rollout.preflight.model import TOKENIZER_DEMONSTRATIONS
from rollout.preflight.scratch_model import write_scratch_model
from train.models import new_model


def write_random_model(
    folder: Path, layers: int = 2, hidden: int = 128, context_length: int = 16_384
) -> Path:
    """By default of the quickstart's size. `hidden` is split over four heads."""
    quickstart = compose().model
    assert quickstart.scratch and quickstart.warm_start
    quickstart.scratch.architecture |= {
        "num_hidden_layers": layers,
        "hidden_size": hidden,
        "intermediate_size": 2 * hidden,
        "head_dim": hidden // 4,
        "max_position_embeddings": context_length,
    }
    text = ask_teacher(quickstart.warm_start, TOKENIZER_DEMONSTRATIONS, seed=0)
    write_scratch_model(quickstart.scratch, text, folder)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.chat_template = quickstart.chat_template
    tokenizer.save_pretrained(folder)

    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        model = new_model(folder)
        # The head has no bias, so the first hidden unit is kept positive and serves as one.
        model.model.embed_tokens.weight[:, 0] = 0.1
        for layer in model.model.layers:
            layer.self_attn.o_proj.weight[0] = layer.mlp.down_proj.weight[0] = 0
        model.lm_head.weight[list(tokenizer.added_tokens_decoder), 0] = -1000
    model.save_pretrained(folder)
    return folder


if __name__ == "__main__":
    disable_progress_bar()
    write_random_model(Path(sys.argv[1]), *map(int, sys.argv[2:]))
