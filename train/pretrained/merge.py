"""Merges a checkpoint's adapter into its base, a layer at a time."""

import shutil
from pathlib import Path

import torch

from train.checkpoint_base import existing_base
from train.models import load_on_first
from train.pretrained.side_files import read_side_files
from train.pretrained.stored_adapter import StoredAdapter
from train.pretrained.weight_files import LazyWeights
from train.ranks import ALONE

SAMPLED_WEIGHTS = 16


class AdaptedModel:
    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint, self._base = checkpoint, load_on_first(existing_base(checkpoint), ALONE)
        self._weights = self._base.state_dict()
        self._adapter = StoredAdapter(checkpoint)
        self._layers = self._adapter.adapted_weights(self._base)

    def save_merged(self, folder: Path) -> None:
        """In float32, which keeps the adapter's change."""
        own = self._checkpoint / "model"
        folder.mkdir(parents=True, exist_ok=True)
        self._base.source.save(LazyWeights(self._weights, self._merged), folder)
        if folder != own:  # The run's template and stop ids replace the source's.
            for name in read_side_files(own)[0]:
                shutil.copyfile(own / name, folder / name)

    def share_kept_in(self, dtype: str) -> float:
        """Estimates how much of the adapter's change, by its square, survives rounding."""
        names, rounded = list(self._layers), getattr(torch, dtype)
        lost = total = 0.0
        for name in names[:: max(1, len(names) // SAMPLED_WEIGHTS)]:
            base, change = self._plain(name), self._change(name)
            kept = (base + change).to(rounded).float() - base.to(rounded).float()
            lost += (kept - change).square().sum().item()
            total += change.square().sum().item()
        return max(0.0, 1 - lost / total) if total else 1.0

    def _merged(self, name: str) -> torch.Tensor:
        return self._plain(name) + self._change(name) if name in self._layers else self._plain(name)

    def _plain(self, name: str) -> torch.Tensor:
        return self._weights[name].clone()  # This reads it from the disk.

    def _change(self, name: str) -> torch.Tensor:
        return self._adapter.change(self._base, name)
