"""The learner as an actor."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import ray
import torch

from actors.file_transfer import FileEndpoint
from actors.node import cpu_threads, scratch_folder
from actors.plan import Plan
from environments.loading import load_function
from train.checkpoint import load_checkpoint, save_checkpoint
from train.config import WarmStartConfig
from train.learner import Learner
from train.loss import Objective
from train.models import load_model, new_model
from train.samples import Group
from train.warm_start import warm_start
from train.weights import weight_buckets


class Trainer(FileEndpoint):
    def __init__(self) -> None:
        self._folder = scratch_folder("trainer")
        self._buckets: Iterator[bytes] = iter(())

    def start(self, plan: Plan) -> tuple[str, Path]:
        """Returns this node's id, and a folder there for files in transit."""
        self._plan = plan
        self._objective = Objective(plan.algorithm, load_function)
        self._device = torch.device("cuda" if plan.train.gpus else "cpu")
        torch.set_num_threads(cpu_threads(plan.train.threads))
        torch.manual_seed(plan.seed)
        return ray.get_runtime_context().get_node_id(), Path(self._folder.name) / "transit"

    def load_model(self, source: str | Path | None) -> None:
        """From a hub name or a folder on this node. None starts from random weights."""
        if source is None:
            folder = self._plan.model.unpack(Path(self._folder.name) / "config")
            model = new_model(folder)
        else:
            model = load_model(source)
        self._learner = Learner(model.to(self._device), self._plan.train, self._objective)

    def load_checkpoint(self, folder: Path) -> None:
        plan = self._plan
        self._learner = load_checkpoint(folder, plan.train, self._objective, self._device)

    def warm_start(self, demonstrations: Group, config: WarmStartConfig) -> Iterator[float]:
        yield from warm_start(self._learner.policy, demonstrations, config)

    def step(self, groups: Sequence[Group]) -> dict[str, float]:
        return self._learner.step(groups)

    def begin_weights(self) -> int:
        """Returns the version of the weights that `next_bucket` will hand out."""
        dtype = getattr(torch, self._plan.engine.dtype or "float32")
        self._buckets = weight_buckets(self._learner.model, dtype)
        return self._learner.version

    def next_bucket(self) -> ray.ObjectRef | None:
        """A reference, so that the weights reach the engines without passing the driver."""
        bucket = next(self._buckets, None)
        return None if bucket is None else ray.put(bucket)

    def save_checkpoint(self, folder: Path) -> None:
        self._plan.model.unpack(folder / "model")
        save_checkpoint(self._learner, folder)

    def clear_transit(self) -> None:
        shutil.rmtree(Path(self._folder.name) / "transit", ignore_errors=True)

    def close(self) -> None:
        self._folder.cleanup()
