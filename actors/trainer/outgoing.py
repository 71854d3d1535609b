"""The part of a trainer actor that hands out its weights, as the engines take them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import ray
import torch

from actors.engines.backend import Checksums
from actors.trainer.rank_state import RankState
from train.checksums import checksums
from train.pretrained.disk_names import DiskNames, Weights
from train.weights import as_safetensors, in_buckets, named_weights


class Outgoing(RankState):
    def __init__(self) -> None:
        super().__init__()
        self._buckets: Iterator[dict[str, torch.Tensor]] = iter(())
        self._sent: Checksums = {}

    def begin_weights(self) -> int:
        """Returns the version of the weights that `next_bucket` will hand out."""
        self._buckets = in_buckets(self.outgoing_weights())
        return self._learner.version

    def next_bucket(self) -> Any:
        """Returns an ObjectRef, so that the weights bypass the driver, or None after the last."""
        bucket = next(self._buckets, None)
        return ray.put(as_safetensors(bucket)) if bucket and self._ranks.first else None

    def sent_checksums(self) -> Checksums:
        """Of the last weights that the first rank sent, in either way."""
        return self._sent

    def outgoing_weights(self) -> Weights:
        """As the engines take them. Every rank must run it to the end."""

        def summed(weights: Weights) -> Weights:
            # Before they are renamed, since vLLM names them in memory much as transformers does.
            for name, weight in weights:
                if self._ranks.first:
                    self._sent |= checksums([(name, weight)])
                yield name, weight

        model, dtype = self._learner.model, self._served_dtype
        weights = named_weights(
            model, dtype, trained_in=getattr(torch, self._plan.train.compute_dtype)
        )
        return self._as_engines_name(summed(weights))

    def _as_engines_name(self, weights: Weights) -> Weights:
        return self._disk_names.convert(weights) if self._plan.engine.takes_disk_names else weights

    @cached_property
    def _disk_names(self) -> DiskNames:
        return DiskNames.of(self._learner.model)
