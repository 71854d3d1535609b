"""A model's config and tokenizer, without weights, are small enough to send to every actor."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parsers.bridge import TokenBridge


@dataclass(frozen=True)
class ModelFiles:
    """This holds the config and tokenizer files, keyed by their path in a model folder."""

    contents: Mapping[str, bytes]

    @classmethod
    def pack(cls, folder: Path) -> "ModelFiles":
        paths = (path for path in folder.rglob("*") if path.is_file())
        return cls({str(path.relative_to(folder)): path.read_bytes() for path in paths})

    def unpack(self, folder: Path) -> Path:
        for name, content in self.contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def without(self, name: str) -> "ModelFiles":
        return ModelFiles({key: content for key, content in self.contents.items() if key != name})

    def settings(self) -> dict[str, Any]:
        """The text model's config.json."""
        return dict(json.loads(self.contents.get("config.json", "{}")))

    def end_token_ids(self) -> set[int]:
        ids = json.loads(self.contents.get("generation_config.json", "{}")).get("eos_token_id")
        return {ids} if isinstance(ids, int) else set(ids or ())

    def bridge(self, tokenizer: Any, template_kwargs: Mapping[str, Any]) -> TokenBridge:
        stop_ids = self.end_token_ids()
        return TokenBridge(tokenizer, stop_ids=stop_ids, template_kwargs=template_kwargs)


def load_tokenizer(folder: Path) -> Any:
    """Loads exactly what the driver saved. AutoTokenizer would take seconds to import torch."""
    from transformers import PreTrainedTokenizerFast

    return PreTrainedTokenizerFast.from_pretrained(folder)
