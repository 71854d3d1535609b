"""Writes the config and tokenizer of a model that is made on the spot."""

from collections.abc import Sequence
from pathlib import Path

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import AutoConfig, PreTrainedTokenizerFast
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from environments.messages import Demonstration, as_message
from environments.transcripts.reading import parts_of, text_of
from rollout.config.schema import ScratchConfig

END_OF_TURN = "<|im_end|>"
CONTROL_TOKENS = ["<|im_start|>", END_OF_TURN]
CALL_TOKENS = ["<tool_call>", "</tool_call>"]
# Spaces stand alone, so that a word is the same token wherever the model has to copy it from.
WORDS = r"[A-Za-z_]+|[^A-Za-z_\s][^A-Za-z_]*|\s"


def write_scratch_model(
    config: ScratchConfig, demonstrations: Sequence[Demonstration], folder: Path
) -> None:
    tokenizer = _train_tokenizer(config.vocab_size, demonstrations)
    tokenizer.save_pretrained(folder)
    AutoConfig.for_model(
        **config.architecture,
        architectures=[
            MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.get(config.architecture.get("model_type"))
        ],
        vocab_size=len(tokenizer),
        bos_token_id=None,
        eos_token_id=tokenizer.eos_token_id,
    ).save_pretrained(folder)


def _train_tokenizer(size: int, demonstrations: Sequence[Demonstration]) -> PreTrainedTokenizerFast:
    """A byte-level BPE, so any text can be written, and the teacher's takes few tokens."""
    texts = []
    for demonstration in demonstrations:
        texts += ["system Tools", *(tool["function"]["name"] for tool in demonstration.tools)]
        for message in map(as_message, demonstration.messages):
            content = text_of(message.get("content"))
            for token in CALL_TOKENS:
                content = content.replace(token, "")
            texts += [message.get("role", ""), content]
            texts += (part.text for part in parts_of(message | {"content": None}) if part.text)

    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(WORDS), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=size - len(CALL_TOKENS),
        special_tokens=CONTROL_TOKENS,
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(texts, trainer)
    tokenizer.add_tokens([AddedToken(token, normalized=False) for token in CALL_TOKENS])
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token=END_OF_TURN)
