"""Saves and restores a learner, under any number of ranks.

`model/` opens with `from_pretrained` as its source did, and has any adapter merged in. `optimizer/`
is a torch distributed checkpoint. `base/` holds the weights that training began from, where
`adapter/` or a KL term needs them.

Each rank may save to a folder of its own, and their files together are the checkpoint. Only the
first rank reads one.
"""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.tensor import DTensor, distribute_tensor

from train.config import TrainConfig
from train.learner import Learner
from train.lora import add_adapter, load_adapter, save_adapter
from train.loss import Objective
from train.models import load_on_first
from train.optimizer import set_state
from train.ranks import ALONE, Ranks
from train.weights import save_model


def save_checkpoint(learner: Learner, folder: Path) -> None:
    ranks, optimizer = learner.ranks, learner.optimizer
    save_model(learner.model, folder / "model", ranks)
    if learner.config.lora_rank:
        save_model(learner.model, folder / "base", ranks, merged=False)
        save_adapter(learner.model, folder / "adapter", ranks)
    elif learner.reference:
        save_model(learner.reference.model, folder / "base", ranks)
    parameters = learner.model.named_parameters()
    if state := {name: optimizer.state[p] for name, p in parameters if p in optimizer.state}:
        with _quietly():
            dcp.save({"state": state}, checkpoint_id=folder / "optimizer", no_dist=ranks.count == 1)
    if ranks.first:
        facts = {"version": learner.version, "adapter": _adapter_settings(learner.config)}
        (folder / "learner.json").write_text(json.dumps(facts))


def load_checkpoint(
    folder: Path, config: TrainConfig, objective: Objective, ranks: Ranks = ALONE
) -> Learner:
    saved, parts = ranks.from_first(_contents(folder) if ranks.first else None)
    if saved.get("adapter") != _adapter_settings(config):
        raise ValueError(
            f"the checkpoint was trained with {saved.get('adapter') or 'train.lora_rank=null'}. "
            "Restore that, or start a new run from the checkpoint's model folder"
        )
    model = load_on_first(folder / ("base" if config.lora_rank else "model"), ranks)
    reference = None
    if config.lora_rank:
        add_adapter(model, config)
        if ranks.first:
            load_adapter(model, folder / "adapter")
    elif objective.algorithm.kl_coef and "base" in parts:
        reference = load_on_first(folder / "base", ranks)
    learner = Learner(model, config, objective, ranks, reference)
    learner.version = saved["version"]
    if learner.reference and "base" not in parts and learner.version:
        learner.notices.append("The run had no KL term so far, so the checkpoint is its reference.")
    if "optimizer" in parts:
        _load_optimizer(learner, dcp.FileSystemReader(folder / "optimizer"))
    return learner


def _adapter_settings(config: TrainConfig) -> str | None:
    rank, alpha = config.lora_rank, config.lora_alpha
    return f"train.lora_rank={rank} train.lora_alpha={alpha}" if rank else None


def _contents(folder: Path) -> tuple[dict[str, Any], set[str]]:
    return json.loads((folder / "learner.json").read_text()), {p.name for p in folder.iterdir()}


def _load_optimizer(learner: Learner, reader: dcp.FileSystemReader) -> None:
    """A parameter at a time, so that no rank ever holds the whole state."""
    ranks = learner.ranks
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
            with _quietly():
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


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="torch.distributed is disabled")
        yield
