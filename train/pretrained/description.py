"""The one description of a model that the trainer, the engines and the export all follow.

A published model may wrap its text model beside a vision tower, and may be quantised. The trainer
and the engines hold the text model alone, unquantised. Checkpoints have the published form again.
"""

import copy
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import transformers
from transformers import AutoConfig, PreTrainedConfig
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
)
from transformers.utils import cached_file

Settings = dict[str, Any]

DEQUANTISED = ("fp8", "mxfp4")
"""The quantisation methods that transformers can undo as it loads."""
SAME_ON_TEXT: dict[str, Settings] = {
    "qwen2_vl_text": {"model_type": "qwen2"},
    "qwen2_5_vl_text": {"model_type": "qwen2"},
    "qwen3_vl_text": {"model_type": "qwen3"},
    "qwen3_vl_moe_text": {"model_type": "qwen3_moe", "norm_topk_prob": True},
}
"""Text models with no class of their own. They differ from these only in positions of images."""


class UnsupportedModel(ValueError):
    """The message says why, and what to do."""


@dataclass(frozen=True)
class ModelDescription:
    settings: Settings
    """config.json as it was published. vLLM reads some keys that transformers would rewrite."""

    def __post_init__(self) -> None:
        if self.text_settings["architectures"] == [None]:
            raise UnsupportedModel(f"a {self.config.model_type}, not a causal language model")

    def check_loadable(self) -> None:
        """A model that only lends its tokenizer to an external engine need not be."""
        if self.quantisation not in (None, *DEQUANTISED):
            raise UnsupportedModel(
                f"the model is quantised with {self.quantisation}, which cannot be undone. Give "
                f"the one that it was made from, or one in {' or '.join(DEQUANTISED)}"
            )

    @classmethod
    def read(cls, source: str | Path) -> "ModelDescription":
        """From a hub name or a folder."""
        AutoConfig.from_pretrained(source, trust_remote_code=False)  # Its errors name the cause.
        return cls(PreTrainedConfig.get_config_dict(source)[0])

    @cached_property
    def config(self) -> Any:
        """Of the whole model, unquantised."""
        return _parsed(self.plain_settings)

    @property
    def quantisation(self) -> str | None:
        found = self.settings.get("quantization_config")
        return found.get("quant_method", "bitsandbytes") if found else None

    @property
    def plain_settings(self) -> Settings:
        left_out = ("quantization_config", "_commit_hash")
        return {key: value for key, value in self.settings.items() if key not in left_out}

    @property
    def is_wrapped(self) -> bool:
        has_inner = getattr(self.config, "text_config", None) is not None
        return has_inner and self.config.model_type in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES

    @property
    def published_class(self) -> Any:
        wrappers = MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
        names = wrappers if self.is_wrapped else MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
        return getattr(transformers, names[self.config.model_type])

    @cached_property
    def text_settings(self) -> Settings:
        """The config.json of the text model, which is all that an engine is told."""
        settings = self._inner_settings() if self.is_wrapped else self.plain_settings
        name = MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.get(settings["model_type"])
        return settings | {"architectures": [name]}

    def text_config(self) -> Any:
        return _parsed(self.text_settings)

    def _inner_settings(self) -> Settings:
        settings = settings_of(self.config.text_config)
        settings.pop("quantization_config", None)
        if same := SAME_ON_TEXT.get(settings["model_type"]):
            rope = settings["rope_parameters"].items()
            rope = {key: value for key, value in rope if not key.startswith("mrope")}
            settings |= same | {"rope_parameters": rope}
        # The output head is the wrapper's, so its word on tying counts.
        tied = getattr(self.config, "tie_word_embeddings", None)
        return settings | ({} if tied is None else {"tie_word_embeddings": tied})


def settings_of(config: Any) -> Settings:
    """With every default spelt out."""
    return dict(json.loads(json.dumps(config.to_dict())))


def folder_of(source: str | Path) -> Path:
    """Where a model's files are. For a hub name, that is the cache of what has been downloaded."""
    return Path(str(cached_file(source, "config.json"))).parent


def write_settings(settings: Settings, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(settings, indent=2) + "\n")


def _parsed(settings: Settings) -> Any:
    return type(AutoConfig.for_model(settings["model_type"])).from_dict(copy.deepcopy(settings))
