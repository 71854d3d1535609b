"""Small real tokenizers with each model family's control tokens and its real chat template.

The vocabularies are trained here, so ids differ from the published models'. The templates are read
from the trl package, which is too slow to import.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tokenizers import (
    AddedToken,
    Tokenizer,
    decoders,
    models,
    normalizers,
    pre_tokenizers,
    processors,
    trainers,
)
from transformers import PreTrainedTokenizerFast

TEMPLATES = Path(find_spec("trl").origin).parent / "chat_templates"

_CORPUS = [
    "You are a helpful assistant. The user asks, the system runs the tool and the model answers.",
    "List the files, read the notes and write the answer.\n\nThere are two files in the folder.\n",
    '{"name": "read", "arguments": {"path": "notes.txt"}, "parameters": {"type": "function"}}',
] * 2


def read_template(name):
    return (TEMPLATES / f"{name}.jinja").read_text(encoding="utf-8")


@cache
def _trained(sentencepiece):
    tokenizer = Tokenizer(models.BPE(byte_fallback=sentencepiece))
    if sentencepiece:
        tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
        pieces = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256))]
        trainer = trainers.BpeTrainer(vocab_size=420, special_tokens=pieces, show_progress=False)
    else:
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = decoders.ByteLevel()
        alphabet = pre_tokenizers.ByteLevel.alphabet()
        trainer = trainers.BpeTrainer(
            vocab_size=400, initial_alphabet=alphabet, show_progress=False
        )
    tokenizer.train_from_iterator(_CORPUS, trainer)
    return json.dumps({**json.loads(tokenizer.to_str()), "added_tokens": []})


def build_tokenizer(
    template, *, special=(), added=(), bos=None, eos=None, normalizer=None, prefix_space=None
):
    """Byte-level BPE, or SentencePiece-style BPE if `prefix_space` is "first" or "always".

    With `bos`, plain `encode` puts that token in front, as the published tokenizers do.
    """
    backend = Tokenizer.from_str(_trained(prefix_space is not None))
    backend.normalizer = normalizer
    if prefix_space:
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme=prefix_space, split=False)
        backend.decoder = decoders.Sequence(
            [
                decoders.Replace("▁", " "),
                decoders.ByteFallback(),
                decoders.Fuse(),
                decoders.Strip(" ", left=1),
            ]
        )
    backend.add_special_tokens([token for token in (bos, eos, *special) if token])
    backend.add_tokens(list(added))
    if bos:
        backend.post_processor = processors.TemplateProcessing(
            single=f"{bos} $A", special_tokens=[(bos, backend.token_to_id(bos))]
        )
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, chat_template=template, bos_token=bos, eos_token=eos
    )


@dataclass(frozen=True, eq=False)
class Family:
    template: str  # The file's name in trl.
    vocabulary: dict  # Arguments of build_tokenizer.
    generation_stops: tuple[str, ...]  # eos_token_id in the generation config.
    answer_end: str
    parser: str | None = None  # None if the template has no tools.
    write_calls: Callable | None = None  # From (name, arguments) pairs to what the model writes.
    call_end: str | None = None

    def tokenizer(self):
        """Shared between tests: do not change it."""
        return _tokenizer_of(self)

    def stop_ids(self):
        return self.tokenizer().convert_tokens_to_ids(list(self.generation_stops))

    def encode(self, text):
        return self.tokenizer().encode(text, add_special_tokens=False)


@cache
def _tokenizer_of(family):
    return build_tokenizer(read_template(family.template), **family.vocabulary)


def _hermes(calls):
    bodies = [json.dumps({"name": name, "arguments": arguments}) for name, arguments in calls]
    return "\n".join(f"<tool_call>\n{body}\n</tool_call>" for body in bodies)


def _qwen3_coder(calls):
    return "\n".join(
        f"<tool_call>\n<function={name}>\n"
        + "".join(f"<parameter={key}>\n{value}\n</parameter>\n" for key, value in arguments.items())
        + "</function>\n</tool_call>"
        for name, arguments in calls
    )


def _llama(calls):
    return "; ".join(json.dumps({"name": name, "parameters": args}) for name, args in calls)


def _mistral(calls):
    return "".join(f"[TOOL_CALLS]{name}[ARGS]{json.dumps(args)}" for name, args in calls)


def _deepseek(body, separator):
    def write(calls):
        bodies = [body.format(name, json.dumps(arguments)) for name, arguments in calls]
        wrapped = separator.join(f"<｜tool▁call▁begin｜>{b}<｜tool▁call▁end｜>" for b in bodies)
        return f"<｜tool▁calls▁begin｜>{wrapped}<｜tool▁calls▁end｜>"

    return write


def _glm(gap):
    return lambda calls: gap.join(
        f"<tool_call>{name}{gap}"
        + "".join(
            f"<arg_key>{key}</arg_key>{gap}<arg_value>{value}</arg_value>{gap}"
            for key, value in arguments.items()
        )
        + "</tool_call>"
        for name, arguments in calls
    )


def _tags(*names):
    return [AddedToken(f"<{end}{name}>", normalized=False) for name in names for end in ("", "/")]


def _qwen(template, parser, write_calls, *tags):
    vocabulary = {
        "special": ["<|endoftext|>", "<|im_start|>"],
        "added": _tags("tool_call", *tags),
        "eos": "<|im_end|>",
        "normalizer": normalizers.NFC(),
    }
    stops = ("<|im_end|>", "<|endoftext|>")
    return Family(template, vocabulary, stops, "<|im_end|>", parser, write_calls, "<|im_end|>")


def _deepseek_family(template, parser, write_calls, *tags):
    end = "<｜end▁of▁sentence｜>"
    spans = [
        f"<｜tool▁{span}▁{edge}｜>"
        for span in ("calls", "call", "outputs", "output")
        for edge in ("begin", "end")
    ]
    vocabulary = {
        "added": ["<｜User｜>", "<｜Assistant｜>", "<|EOT|>", "<｜tool▁sep｜>", *spans, *tags],
        "bos": "<｜begin▁of▁sentence｜>",
        "eos": end,
    }
    return Family(template, vocabulary, (end,), end, parser, write_calls, end)


def _glm_family(template, parser, gap):
    roles = ["<|system|>", "<|user|>", "<|assistant|>", "<|observation|>"]
    vocabulary = {
        "special": ["[MASK]", "[gMASK]", "<sop>", "<eop>", *roles, "/nothink"],
        "added": _tags("think", "tool_call", "tool_response", "arg_key", "arg_value"),
        "eos": "<|endoftext|>",
    }
    stops = ("<|endoftext|>", "<|user|>", "<|observation|>")
    return Family(template, vocabulary, stops, "<|user|>", parser, _glm(gap), "<|observation|>")


_LLAMA = {
    "special": [
        f"<|{name}|>"
        for name in ("end_of_text", "start_header_id", "end_header_id", "eom_id", "python_tag")
    ],
    "bos": "<|begin_of_text|>",
    "eos": "<|eot_id|>",
}
_MISTRAL_SPANS = (
    "INST",
    "AVAILABLE_TOOLS",
    "TOOL_RESULTS",
    "SYSTEM_PROMPT",
    "MODEL_SETTINGS",
    "THINK",
)
_MISTRAL = {
    "special": [
        *(f"[{end}{name}]" for name in _MISTRAL_SPANS for end in ("", "/")),
        *("[TOOL_CALLS]", "[ARGS]", "[CALL_ID]"),
    ],
    "bos": "<s>",
    "eos": "</s>",
}
_MISTRAL_7B = {"special": ["<unk>"], "bos": "<s>", "eos": "</s>", "prefix_space": "first"}
_V3_CALLS = _deepseek("function<｜tool▁sep｜>{}\n```json\n{}\n```", "\n")
_V3_1_CALLS = _deepseek("{}<｜tool▁sep｜>{}", "")

FAMILIES = {
    "qwen2.5": _qwen("qwen2_5", "hermes", _hermes),
    "qwen3": _qwen("qwen3", "hermes", _hermes, "tool_response", "think"),
    "qwen3-coder": _qwen("qwen3_coder", "qwen3_coder", _qwen3_coder, "tool_response", "think"),
    "llama3.1": Family(
        "llama3_1",
        _LLAMA,
        ("<|end_of_text|>", "<|eom_id|>", "<|eot_id|>"),
        "<|eot_id|>",
        "llama3_json",
        _llama,
        "<|eot_id|>",
    ),
    "mistral": Family(
        "mistral_medium_3_5", _MISTRAL, ("</s>",), "</s>", "mistral", _mistral, "</s>"
    ),
    "mistral-7b": Family("mistral", _MISTRAL_7B, ("</s>",), "</s>"),
    "deepseek-v3": _deepseek_family("deepseekv3_v3", "deepseek_v3", _V3_CALLS),
    "deepseek-v3-0324": _deepseek_family("deepseekv3_v4", "deepseek_v3", _V3_CALLS),
    "deepseek-r1": _deepseek_family("deepseekv3", "deepseek_v3", _V3_CALLS, "<think>", "</think>"),
    "deepseek-v3.1": _deepseek_family(
        "deepseekv3_v5", "deepseek_v3_1", _V3_1_CALLS, "<think>", "</think>"
    ),
    "glm4.5": _glm_family("glm4moe", "glm45", "\n"),
    "glm4.7": _glm_family("glm4_7", "glm47", ""),
}
