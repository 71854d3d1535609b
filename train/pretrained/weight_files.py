"""Reads and writes the weight files of a model's folder, without building the model."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from train.checkpoint_base import needs_merging
from train.pretrained.disk_names import Weights

SHARD_BYTES = 10**9
SAFETENSORS, PICKLED = "model.safetensors", "pytorch_model.bin"


class LazyWeights(Mapping[str, torch.Tensor]):
    """Makes each weight when it is asked for, and keeps none."""

    def __init__(self, names: Collection[str], make: Callable[[str], torch.Tensor]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> torch.Tensor:
        return self._make(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def weight_files(folder: Path) -> list[Path]:
    """Those that `from_pretrained` would read."""
    for name in (SAFETENSORS, PICKLED):
        if (folder / name).exists():
            return [folder / name]
        if (index := folder / f"{name}.index.json").exists():
            shards = json.loads(index.read_text())["weight_map"].values()
            return [folder / shard for shard in sorted(set(shards))]
    return []


def read_weights(folder: Path) -> dict[str, torch.Tensor]:
    """They are mapped, so they take no memory until they are read, and outlive their files."""
    if needs_merging(folder):
        raise ValueError(
            f"{folder} holds an adapter and names its base. `rollout export` merges it"
        )
    return {name: w for path in weight_files(folder) for name, w in _read(path).items()}


def write_weights(weights: Weights, folder: Path, shard_bytes: int = SHARD_BYTES) -> None:
    """Holds one shard at a time."""
    folder.mkdir(parents=True, exist_ok=True)
    shards: list[list[str]] = []
    shard: dict[str, torch.Tensor] = {}
    storages: set[int] = set()
    size = total = 0

    def flush() -> None:
        path = folder / f"{len(shards)}.shard"
        try:
            save_file(shard, path, {"format": "pt"})
        except SafetensorError as error:  # As on a full disk.
            raise OSError(str(error)) from error
        path.chmod(folder.stat().st_mode & 0o666)  # It would be readable by its owner alone.
        shards.append(list(shard))
        shard.clear()
        storages.clear()

    for name, weight in weights:
        if shard and size + weight.nbytes > shard_bytes:
            flush()
            size = 0
        # The format refuses tensors that share memory, as the experts of one layer do.
        storage = weight.untyped_storage()
        is_shared = storage.nbytes() != weight.nbytes or storage.data_ptr() in storages
        storages.add(storage.data_ptr())
        shard[name] = (weight.clone() if is_shared else weight).contiguous()
        size, total = size + weight.nbytes, total + weight.nbytes
    flush()

    if len(shards) == 1:
        (folder / "0.shard").rename(folder / SAFETENSORS)
        return
    places: dict[str, str] = {}
    for number, names in enumerate(shards):
        file = f"model-{number + 1:05}-of-{len(shards):05}.safetensors"
        (folder / f"{number}.shard").rename(folder / file)
        places |= dict.fromkeys(names, file)
    index = {"metadata": {"total_size": total}, "weight_map": places}
    (folder / f"{SAFETENSORS}.index.json").write_text(json.dumps(index, indent=2))


def _read(path: Path) -> dict[str, torch.Tensor]:
    if path.suffix == ".safetensors":
        return load_file(path)
    from transformers.modeling_utils import load_state_dict  # It knows the older pickle formats.

    return load_state_dict(path)
