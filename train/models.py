"""Makes transformers models. Dropout stays off in training too: the sampler has none."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.initialization import no_init_weights

from train.ranks import Ranks

Model = Any


def load_model(source: str | Path) -> Model:
    """From a hub name or a folder, with float32 master weights."""
    return AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32).eval()


def new_model(folder: Path, dtype: torch.dtype = torch.float32) -> Model:
    """With random weights, from the config in a folder."""
    return AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(folder), dtype=dtype).eval()


def blank_model(config: Any) -> Model:
    """With weights that are never written, and so take no memory until they are filled in."""
    with no_init_weights():
        model = AutoModelForCausalLM.from_config(
            copy.deepcopy(config), dtype=torch.float32, attn_implementation=None
        )
    model.tie_weights()
    return model.eval()


def blank_on_others(make: Callable[[], Model], ranks: Ranks) -> Model:
    """The first rank makes the model, and the others get a blank one like it."""
    model = make() if ranks.first else None
    config = ranks.from_first(model.config if model else None)
    return model or blank_model(config)


def load_on_first(source: str | Path, ranks: Ranks) -> Model:
    return blank_on_others(lambda: load_model(source), ranks)
