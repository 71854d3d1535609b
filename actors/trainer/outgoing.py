"""The part of a trainer actor that hands out its weights, as the engines take them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import ray
import torch

from actors.engines.backend import ADAPTER_PREFIX, Checksums
from actors.trainer.rank_state import RankState
from actors.trainer.shared_buckets import SharedBuckets
from train.checksums import checksums
from train.pretrained.disk_names import DiskNames, Weights
from train.served_adapter import served_adapter
from train.weights import as_safetensors, in_buckets, named_weights, weight_shapes


class Outgoing(RankState):
    def __init__(self) -> None:
        super().__init__()
        self._buckets: Iterator[dict[str, torch.Tensor]] = iter(())
        self._shared = SharedBuckets()
        self._shares = False
        self._sent: Checksums = {}
        self._sent_adapter: Checksums = {}
        self._sent_bytes = 0

    def begin_weights(self, merged: bool = True, shares: bool = False) -> int:
        """Returns the version of the weights that `next_bucket` will hand out."""
        self._buckets = in_buckets(self.outgoing_weights(merged))
        self._shares = shares and self._ranks.first
        if self._shares:
            shapes = weight_shapes(self._learner.model, self._served_dtype).values()
            self._shared.begin(sum(dtype.itemsize * shape.numel() for dtype, shape in shapes))
        else:
            self._shared.end(reuses=False)
        return self._learner.version

    def next_bucket(self) -> Any:
        """Returns a SharedFile or an ObjectRef, which bypass the driver. None follows the last."""
        bucket = next(self._buckets, None)
        if not (bucket and self._ranks.first):
            return None
        return (self._shares and self._shared.add(bucket)) or ray.put(as_safetensors(bucket))

    def bucket_as_object(self) -> Any:
        """Returns an ObjectRef of the last shared bucket, for the engines that cannot reach it."""
        return ray.put(self._shared.last())

    def end_sharing(self, reuses: bool) -> str | None:
        """Returns why buckets went as objects after all, if any did."""
        return self._shared.end(reuses)

    def share_adapter(self) -> tuple[int, Any]:
        """Returns the adapter's version, and on the first rank an ObjectRef of it."""
        adapter = as_safetensors(self.outgoing_adapter())
        return self._learner.version, ray.put(adapter) if self._ranks.first else None

    def sent_checksums(self) -> Checksums:
        """Of the last weights that the first rank sent, in either way, and of the last adapter."""
        return self._sent | self._sent_adapter

    def take_sent_bytes(self) -> int:
        sent, self._sent_bytes = self._sent_bytes, 0
        return sent

    def outgoing_adapter(self) -> dict[str, torch.Tensor]:
        adapter = dict(served_adapter(self._learner.model, self._served_dtype))
        self._sent_adapter = checksums((ADAPTER_PREFIX + n, w) for n, w in adapter.items())
        self._sent_bytes += sum(weight.nbytes for weight in adapter.values())
        return adapter

    def outgoing_weights(self, merged: bool = True) -> Weights:
        """As the engines take them. Every rank must run it to the end."""

        def summed(weights: Weights) -> Weights:
            # Before they are renamed, since vLLM names them in memory much as transformers does.
            for name, weight in weights:
                if self._ranks.first:
                    self._sent |= checksums([(name, weight)])
                self._sent_bytes += weight.nbytes
                yield name, weight

        trained_in = getattr(torch, self._plan.train.compute_dtype)
        model, dtype = self._learner.model, self._served_dtype
        weights = named_weights(model, dtype, merged, trained_in)
        return self._as_engines_name(summed(weights))

    def _as_engines_name(self, weights: Weights) -> Weights:
        return self._disk_names.convert(weights) if self._plan.engine.takes_disk_names else weights

    @cached_property
    def _disk_names(self) -> DiskNames:
        return DiskNames.of(self._learner.model)
