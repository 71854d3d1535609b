"""Gives weights the names and layouts that checkpoints have.

transformers renames and fuses weights as it loads them: a layer's experts become one tensor, for
example. vLLM knows only the form on disk.
"""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import PrefixChange, revert_weight_conversion

Weights = Iterable[tuple[str, torch.Tensor]]


class DiskNames:
    def __init__(self, model_class: Any, config: Any, conversions: list[Any] | None = None) -> None:
        """`conversions` are those that loaded the model. None takes the architecture's usual."""
        with torch.device("meta"):
            self._model = model_class._from_config(copy.deepcopy(config))
        if conversions is None:
            usual = get_model_conversion_mapping(self._model, add_legacy=False)
            conversions = [each for each in usual if not isinstance(each, PrefixChange)]
        self._model._weight_conversions = conversions
        self._block_sizes = Counter(map(_block, self._model.state_dict()))

    @classmethod
    def of(cls, model: Any) -> "DiskNames":
        # The class by its config, since FSDP gives a model a class of its own.
        return cls(MODEL_FOR_CAUSAL_LM_MAPPING[type(model.config)], model.config)

    def convert(self, weights: Weights) -> Iterator[tuple[str, torch.Tensor]]:
        """Holds one block at a time, since a tensor on disk may join several of its weights."""
        if not self._model._weight_conversions:
            yield from weights
            return
        blocks: defaultdict[str, dict[str, torch.Tensor]] = defaultdict(dict)
        for name, weight in weights:
            blocks[block := _block(name)][name] = weight
            if len(blocks[block]) == self._block_sizes[block]:
                yield from revert_weight_conversion(self._model, blocks.pop(block)).items()
        for rest in blocks.values():
            yield from revert_weight_conversion(self._model, rest).items()


def _block(name: str) -> str:
    """Such as a layer's attention, for the weight of its query projection."""
    return name.rsplit(".", 2)[0]
