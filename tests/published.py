"""Tiny models in their published forms, with a tokenizer of bytes."""

import json

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from actors.conformance.families import describe
from actors.conformance.shrink import shrink
from actors.conformance.tiny_model import write_tiny_model
from train.pretrained.description import ModelDescription

END_OF_TEXT, END_OF_TURN = 256, 258
TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content or '' }}<|im_end|>{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
PROCESSOR = json.dumps({"image_processor_type": "Qwen2VLImageProcessorFast"})


def published_model(folder, family, **settings):
    """As a base model's often is, its declared end token is not the one that ends a turn."""
    write_tiny_model(ModelDescription(shrink(describe(family)).settings | settings), folder)
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({byte: number for number, byte in enumerate(alphabet)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    PreTrainedTokenizerFast(
        tokenizer_object=backend, chat_template=TEMPLATE, eos_token="<|endoftext|>"
    ).save_pretrained(folder)
    # transformers loads a temperature without do_sample, and refuses to save it.
    generation = {"eos_token_id": END_OF_TEXT, "temperature": 0.7}
    (folder / "generation_config.json").write_text(json.dumps(generation))
    (folder / "preprocessor_config.json").write_text(PROCESSOR)
    return folder
