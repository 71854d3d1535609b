"""Hands a trained model on to a new policy by way of the disk, so that no rank holds it whole."""

import os
import tempfile
import weakref
from pathlib import Path
from typing import Any

import torch

from train.deferred import Deferred, Store
from train.models import Model
from train.ranks import ALONE, Ranks
from train.weights import named_weights, plain_model, with_weights


def parked_model(model: Model, ranks: Ranks, folder: Path) -> Model:
    """As `load_on_first` would give it. Its weights wait in a file of the first rank's folder."""
    if ranks == ALONE:  # It is whole in main memory already.
        return plain_model(model, ranks)
    file = _WeightFile(folder) if ranks.first else None
    for name, weight in named_weights(model, torch.float32):
        if file:
            file.add(name, weight)
    return with_weights(model, file.deferred() if file else {})


class _WeightFile:
    """It has no name, so it goes when its last weight is placed or its process ends."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[str, tuple[int, torch.Tensor]] = {}

    def add(self, name: str, weight: torch.Tensor) -> None:
        self._places[name] = self._file.seek(0, os.SEEK_END), weight.to("meta")
        try:
            self._file.write(_bytes(weight.cpu()))
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"cannot keep the warm start's weights in {self._folder}: {error.strerror}. "
                "They need 4 bytes a parameter there. Free some space, or set RAY_TMPDIR"
            ) from error

    def deferred(self) -> dict[str, torch.Tensor]:
        store = Store(self._read)
        return {name: Deferred(like, store, name) for name, (_, like) in self._places.items()}

    def _read(self, name: str) -> dict[str, torch.Tensor]:
        offset, like = self._places[name]
        weight = torch.empty(like.shape, dtype=like.dtype)
        self._file.seek(offset)
        self._file.readinto(_bytes(weight))
        return {name: weight}


def _bytes(weight: torch.Tensor) -> Any:
    return weight.contiguous().view(-1).view(torch.uint8).numpy()
