"""A checkpoint's adapter, as peft stores it."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

WEIGHTS_FILE = "adapter_model.safetensors"
PREFIX = "base_model.model."


class StoredAdapter:
    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        settings = json.loads((checkpoint / "adapter/adapter_config.json").read_text())
        self.rank: int = settings["r"]
        self._scale = settings["lora_alpha"] / self.rank
        stored = load_file(checkpoint / "adapter" / WEIGHTS_FILE).items()
        self._weights = {name.removeprefix(PREFIX): weight for name, weight in stored}

    def served(self) -> dict[str, torch.Tensor]:
        """As `served_adapter` gives it, under the published model's names."""
        return {n: w * self._scale if ".lora_B." in n else w for n, w in self._weights.items()}

    def adapted_weights(self, base: Any) -> list[str]:
        """Their names in the text model."""
        outer_names = base.source.outer_names.items()
        found = [name for name, outer in outer_names if _part(outer, "A") in self._weights]
        if 2 * len(found) != len(self._weights):
            raise ValueError(f"the adapter of {self._checkpoint} has layers that its base lacks")
        return found

    def change(self, base: Any, name: str) -> torch.Tensor:
        down, up = (self._weights[_part(base.source.outer_names[name], part)] for part in "AB")
        change = up @ down * self._scale
        layer = base.get_submodule(name.removesuffix(".weight"))
        return change if isinstance(layer, torch.nn.Linear) else change.T


def _part(weight: str, letter: str) -> str:
    return f"{weight.removesuffix('.weight')}.lora_{letter}.weight"
