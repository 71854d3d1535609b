"""A model as the learner runs it: micro-batches in, logprobs of their sampled tokens out."""

from collections.abc import Sequence

import torch

from train.config import TrainConfig
from train.logprobs import sampled_logprobs
from train.models import Model
from train.packing import MicroBatch, micro_batches
from train.samples import Sample
from train.shortcuts import find_shortcuts
from train.tree_attention import TREE_ATTENTION


class Policy(torch.nn.Module):
    def __init__(self, model: Model, config: TrainConfig) -> None:
        super().__init__()
        self.model, self._config = model, config
        self.shortcuts = find_shortcuts(model, config)
        if self.shortcuts.layout != "padded":
            model.config._attn_implementation = TREE_ATTENTION

    def micro_batches(self, samples: Sequence[Sample]) -> list[MicroBatch]:
        return micro_batches(samples, self.shortcuts.layout, self._config.micro_batch_tokens)

    def forward(self, batch: MicroBatch) -> torch.Tensor:
        with torch.autocast("cuda", torch.bfloat16, enabled=self.model.device.type == "cuda"):
            return sampled_logprobs(self.model, batch, self.shortcuts.logit_chunk_tokens)
