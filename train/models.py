"""Makes transformers models. Dropout stays off in training too: the sampler has none."""

from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

Model = Any


def load_model(source: str | Path) -> Model:
    """From a hub name or a folder, with float32 master weights."""
    return AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32).eval()


def new_model(folder: Path, dtype: torch.dtype = torch.float32) -> Model:
    """With random weights, from the config in a folder."""
    return AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(folder), dtype=dtype).eval()
