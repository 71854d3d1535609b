"""Writes a copy of SmolLM2-135M that does not end its replies, so that each has its full length.

python -m benchmarks.real_model FOLDER
"""

import sys
from pathlib import Path

SMOL_LM = "HuggingFaceTB/SmolLM2-135M-Instruct"
END_TOKENS, UNUSED_TOKEN = ["<|endoftext|>", "<|im_end|>"], "<jupyter_script>"
LOGIT_DROP = 30


def write_real_model(folder: Path) -> None:
    """The end tokens get an unused token's embedding, moved away from the usual hidden state."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer
    from transformers.utils.logging import disable_progress_bar

    disable_progress_bar()
    tokenizer = AutoTokenizer.from_pretrained(SMOL_LM)
    model = AutoModelForCausalLM.from_pretrained(SMOL_LM, dtype=torch.float32)
    *ends, unused = tokenizer.convert_tokens_to_ids([*END_TOKENS, UNUSED_TOKEN])
    embeddings = model.get_input_embeddings().weight.data
    with torch.no_grad():
        text = tokenizer("The quick brown fox jumps over the lazy dog.", return_tensors="pt")
        usual = model.model(**text).last_hidden_state[0, 1:].mean(0)
    embeddings[ends] = embeddings[unused] - LOGIT_DROP * usual / usual.dot(usual)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


if __name__ == "__main__":
    write_real_model(Path(sys.argv[1]))
