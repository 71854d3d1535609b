"""The model being trained: loading it, and its logprobs for sampled tokens."""

from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from train.packing import MicroBatch

Model = Any


def load_policy(source: str | Path, device: torch.device) -> Model:
    """From a hub name or a folder, with float32 master weights."""
    return _ready(AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32), device)


def new_policy(folder: Path, device: torch.device, dtype: torch.dtype = torch.float32) -> Model:
    """With random weights, from the config in a folder."""
    config = AutoConfig.from_pretrained(folder)
    return _ready(AutoModelForCausalLM.from_config(config, dtype=dtype), device)


def _ready(model: Model, device: torch.device) -> Model:
    # Dropout stays off in training too: the sampler has none, and the two must agree.
    return model.to(device).eval()


def sampled_logprobs(model: Model, batch: MicroBatch) -> torch.Tensor:
    """The logprob of each sampled token, at the temperature that it was sampled at."""

    def keep_predictors(_: torch.nn.Module, inputs: tuple[torch.Tensor]) -> torch.Tensor:
        return inputs[0].flatten(0, 1)[batch.predictors].unsqueeze(0)

    # A hook rather than a call of the head, so that a model's own scaling of its logits applies.
    on_gpu = batch.input_ids.is_cuda
    with (
        model.get_output_embeddings().register_forward_pre_hook(keep_predictors),
        torch.autocast("cuda", dtype=torch.bfloat16, enabled=on_gpu),
    ):
        logits = model(input_ids=batch.input_ids, use_cache=False).logits[0]
    logits = logits.float() / batch.temperatures.unsqueeze(1)
    return -torch.nn.functional.cross_entropy(logits, batch.targets, reduction="none")
