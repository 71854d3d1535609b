"""Saves and restores a learner, under any number of ranks.

`model/` opens with `from_pretrained` as its source did. `optimizer/` is a torch distributed
checkpoint. The base is the weights that training began from, where `adapter/` or a KL term needs
them. It is in `base/`, or shared with other checkpoints as `checkpoint_base` describes.

Each rank may save to a folder of its own, and their files together are the checkpoint. Only the
first rank reads one.
"""

import json
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.tensor import DTensor, distribute_tensor

from train.checkpoint_base import FACTS, base_of, existing_base
from train.config import TrainConfig
from train.learner import Learner
from train.lora import add_adapter, load_adapter
from train.loss import Objective
from train.models import load_on_first
from train.optimizer import set_state
from train.pretrained.merge import AdaptedModel
from train.ranks import ALONE, Ranks
from train.snapshot import Snapshot, adapter_settings, allow_one_rank


def save_checkpoint(learner: Learner, folder: Path) -> None:
    """A checkpoint that stands alone: it has its own base, and any adapter merged into `model/`."""
    Snapshot(learner).write(folder)
    if learner.config.lora_rank and learner.ranks.first:
        AdaptedModel(folder).save_merged(folder / "model")


def load_checkpoint(
    folder: Path, config: TrainConfig, objective: Objective, ranks: Ranks = ALONE
) -> Learner:
    saved, parts = ranks.from_first(_contents(folder) if ranks.first else None)
    if saved.get("adapter") != adapter_settings(config):
        raise ValueError(
            f"the checkpoint was trained with {saved.get('adapter') or 'train.lora_rank=null'}. "
            "Restore that, or start a new run from the checkpoint's model folder"
        )
    has_reference = bool(objective.algorithm.kl_coef) and "base" in parts
    needs_base = config.lora_rank or has_reference
    base = existing_base(folder) if needs_base and ranks.first else folder
    model = load_on_first(base if config.lora_rank else folder / "model", ranks)
    reference = None
    if config.lora_rank:
        add_adapter(model, config)
        if ranks.first:
            load_adapter(model, folder / "adapter")
    elif has_reference:
        reference = load_on_first(base, ranks)
    learner = Learner(model, config, objective, ranks, reference)
    learner.version = saved["version"]
    if learner.reference and "base" not in parts and learner.version:
        learner.notices.append("The run had no KL term so far, so the checkpoint is its reference.")
    if "optimizer" in parts:
        _load_optimizer(learner, dcp.FileSystemReader(folder / "optimizer"))
    return learner


def _contents(folder: Path) -> tuple[dict[str, Any], set[str]]:
    parts = {path.name for path in folder.iterdir()} | ({"base"} if base_of(folder) else set())
    return json.loads((folder / FACTS).read_text()), parts


def _load_optimizer(learner: Learner, reader: dcp.FileSystemReader) -> None:
    """A parameter at a time, so that no rank ever holds the whole state."""
    ranks = learner.ranks
    allow_one_rank()
    saved = ranks.from_first(
        set(reader.read_metadata().state_dict_metadata) if ranks.first else None
    )
    for name, parameter in learner.model.named_parameters():
        if f"state.{name}.step" not in saved:  # Some checkpoints trained the wrapper whole.
            name = name.replace("model.", "model.language_model.", 1)
        if f"state.{name}.step" not in saved:
            continue
        moments = {key: torch.empty(parameter.shape) for key in ("exp_avg", "exp_avg_sq")}
        step = torch.zeros(())
        if ranks.first:
            wanted = {"state": {name: moments | {"step": step}}}
            dcp.load(wanted, storage_reader=reader, no_dist=True)
        state = {key: _laid_out_as(parameter, m.to(ranks.device)) for key, m in moments.items()}
        state["step"] = ranks.from_first(step).to(ranks.device)
        set_state(learner.optimizer, parameter, state)


def _laid_out_as(parameter: torch.Tensor, tensor: torch.Tensor) -> torch.Tensor:
    if isinstance(parameter, DTensor):
        return distribute_tensor(
            tensor, parameter.device_mesh, parameter.placements, src_data_rank=0
        )
    return tensor
