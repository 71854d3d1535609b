"""A learner's state in host memory, and how it is written. Later steps do not change it."""

import json
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import save_file

from train.checkpoint_base import BASE, FACTS
from train.config import TrainConfig
from train.host_shards import HostShards
from train.learner import Learner
from train.lora import ADAPTER, adapter_parameters, published_layers
from train.models import Model, blank_model, source_of
from train.pretrained.stored_adapter import WEIGHTS_FILE
from train.pretrained.weight_files import LazyWeights

Writer = Callable[[Path], None]


class Snapshot:
    """Each rank holds its own shards. All take a snapshot together, and write one at a time."""

    def __init__(self, learner: Learner, with_base: bool = True) -> None:
        """Without `with_base`, it leaves out the weights that training began from."""
        self._ranks, self._shards = learner.ranks, HostShards(learner.ranks)
        model, has_adapter = learner.model, bool(learner.config.lora_rank)
        base = model if has_adapter else learner.reference and learner.reference.model
        self._facts = {
            "version": learner.version,
            "adapter": adapter_settings(learner.config),
            "base": BASE if base else None,
        }
        self._parts = (
            {"adapter": self._adapter(model)} if has_adapter else {"model": self._model(model)}
        )
        if base and with_base:
            self._parts[BASE] = self._model(base)
        state = learner.optimizer.state
        self._state = {
            name: self._copy(state[parameter].items())
            for name, parameter in model.named_parameters()
            if parameter in state
        }

    def write(self, folder: Path) -> None:
        """Each rank writes its optimiser's state. The first writes the weights as they arrive."""
        if self._state:
            self._write_optimizer(folder / "optimizer")
        with self._shards.served():
            if self._ranks.first:
                for name, write in self._parts.items():
                    (folder / name).mkdir(parents=True, exist_ok=True)
                    write(folder / name)
                (folder / FACTS).write_text(json.dumps(self._facts))

    def _copy(self, tensors: Iterable[tuple[str, torch.Tensor]]) -> dict[str, int]:
        return {name: self._shards.add(tensor) for name, tensor in tensors}

    def _model(self, model: Model) -> Writer:
        """Without its adapter, in the dtypes that it is held in."""
        untied: dict[int, tuple[str, torch.Tensor]] = {}
        for name, weight in model.state_dict(keep_vars=True).items():
            if ".lora_" not in name:
                untied.setdefault(id(weight), (name.replace(".base_layer.", "."), weight))
        numbers, shards = self._copy(untied.values()), self._shards
        if not self._ranks.first:
            return lambda folder: None
        source = getattr(model, "source", None) or source_of(blank_model(model.config))

        def write(folder: Path) -> None:
            # Not save_pretrained, which refuses some generation configs that it loads.
            model.generation_config.to_json_file(folder / "generation_config.json")
            source.save(LazyWeights(numbers, lambda name: shards.gather(numbers[name])), folder)

        return write

    def _adapter(self, model: Model) -> Writer:
        """As `PeftModel.from_pretrained` reads it for the published model."""
        numbers, shards = self._copy(adapter_parameters(model).items()), self._shards
        # In full, so that peft matches no layer of a vision tower.
        targets = sorted(published_layers(model))
        settings = replace(model.peft_config[ADAPTER], target_modules=targets)

        def write(folder: Path) -> None:
            settings.save_pretrained(folder)
            save_file({n: shards.gather(i) for n, i in numbers.items()}, folder / WEIGHTS_FILE)

        return write

    def _write_optimizer(self, folder: Path) -> None:
        shards = self._shards
        state = {
            name: {key: shards.distributed(number) for key, number in numbers.items()}
            for name, numbers in self._state.items()
        }
        # Its default would open a CUDA stream, even for tensors in host memory.
        writer = dcp.FileSystemWriter(folder, per_thread_copy_ahead=0)
        allow_one_rank()
        try:
            dcp.save(
                {"state": state},
                storage_writer=writer,
                process_group=shards.group,
                no_dist=not shards.group,
            )
        except dcp.CheckpointException as error:  # It is no Exception, so nothing would catch it.
            rank, (cause, _) = min(error.failures.items())
            raise OSError(f"rank {rank} could not write {folder}: {cause}") from error


def adapter_settings(config: TrainConfig) -> str | None:
    rank, alpha = config.lora_rank, config.lora_alpha
    return f"train.lora_rank={rank} train.lora_alpha={alpha}" if rank else None


def allow_one_rank() -> None:
    """For good, since `catch_warnings` is not safe beside other threads."""
    warnings.filterwarnings("ignore", message="torch.distributed is disabled")
