"""Makes vLLM reload gpt-oss's experts and sinks.

During a reload a layer's parameters are placeholders, and only their weight loaders reach the real
ones. vLLM copies these weights straight into the placeholders, where they are lost.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from vllm.distributed import get_tensor_model_parallel_rank

Weights = Iterable[tuple[str, torch.Tensor]]

_ALL_EXPERTS = re.compile(r"(.*\.experts)\.((?:gate_up|down)_proj(?:_bias)?)")


def load_through_loaders(model: Any) -> None:
    """It holds for broadcasts too, since they call the same method."""
    if "load_weights" in vars(model):
        return
    load = model.load_weights

    def load_weights(weights: Weights) -> set[str]:
        sinks: set[str] = set()
        return {*load(_rerouted(model, weights, sinks)), *sinks}

    model.load_weights = load_weights


def _rerouted(model: Any, weights: Weights, sinks: set[str]) -> Iterator[tuple[str, torch.Tensor]]:
    for name, weight in weights:
        if experts := _ALL_EXPERTS.fullmatch(name):  # One at a time, they go through a loader.
            for number, own in enumerate(weight):
                yield f"{experts[1]}.{number}.{experts[2]}", own
        elif name.endswith(".sinks"):
            sinks.add(name := name.replace(".self_attn.", ".attn."))
            parameter = model.get_parameter(name)
            share = weight.split(len(parameter))[get_tensor_model_parallel_rank()]
            parameter.weight_loader(parameter, share)
        else:
            yield name, weight
