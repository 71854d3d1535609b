"""Saves and restores a learner.

`model/` opens with `from_pretrained`. `optimizer/` is a torch distributed checkpoint.
"""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from train.config import TrainConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model


def save_checkpoint(learner: Learner, folder: Path) -> None:
    learner.model.save_pretrained(folder / "model")
    stepped = bool(learner.optimizer.state)
    if stepped:  # Asking a fresh optimiser for its state would make it take a dummy step.
        state = get_optimizer_state_dict(learner.model, learner.optimizer)
        with _single_process():
            dcp.save(state, checkpoint_id=folder / "optimizer")
    (folder / "learner.json").write_text(json.dumps({"version": learner.version}))


def load_checkpoint(
    folder: Path, config: TrainConfig, objective: Objective, device: torch.device
) -> Learner:
    learner = Learner(load_model(folder / "model").to(device), config, objective)
    learner.version = json.loads((folder / "learner.json").read_text())["version"]
    if (folder / "optimizer").exists():
        state = get_optimizer_state_dict(learner.model, learner.optimizer)
        with _single_process():
            dcp.load(state, checkpoint_id=folder / "optimizer")
        set_optimizer_state_dict(learner.model, learner.optimizer, state)
    return learner


@contextmanager
def _single_process() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="torch.distributed is disabled")
        yield
