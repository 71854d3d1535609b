"""Turns a checkpoint's float32 model into one in its source's dtypes."""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from train.checkpoint_base import needs_merging
from train.pretrained.description import ModelDescription, write_settings
from train.pretrained.merge import AdaptedModel
from train.pretrained.side_files import read_side_files
from train.pretrained.source import DTYPES_FILE, with_dtype
from train.pretrained.weight_files import read_weights, write_weights


def export_model(model: Path, target: Path, dtype: str | None = None) -> str:
    """Returns the dtype of most weights. Those that the source had in float32 always stay so."""
    if needs_merging(model):
        target.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=target) as merged:
            AdaptedModel(model.parent).save_merged(Path(merged))
            return export_model(Path(merged), target, dtype)
    record = model / DTYPES_FILE
    source = json.loads(record.read_text() if record.exists() else "{}")
    usual: str = dtype or source.get("dtype", "float32")
    others = {
        n: own for n, own in source.get("except", {}).items() if own == "float32" or not dtype
    }

    def cast(name: str, weight: torch.Tensor) -> tuple[str, torch.Tensor]:
        if not weight.is_floating_point():
            return name, weight
        rounded = weight.to(getattr(torch, others.get(name, usual)))
        if rounded.dtype == torch.float16 and not torch.equal(rounded.isinf(), weight.isinf()):
            raise OverflowError(f"{name} has values too large for float16")
        return name, rounded

    write_weights((cast(*weight) for weight in read_weights(model).items()), target)
    settings = ModelDescription.read(model).plain_settings
    write_settings(with_dtype(settings, usual), target / "config.json")
    for name in read_side_files(model)[0].keys() - {DTYPES_FILE}:
        shutil.copyfile(model / name, target / name)
    return usual
