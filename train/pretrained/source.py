"""What a text model was loaded from, kept so that it can be saved in the same form."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Self

import torch

from train.pretrained.description import (
    ModelDescription,
    Settings,
    UnsupportedModel,
    folder_of,
    settings_of,
    write_settings,
)
from train.pretrained.disk_names import DiskNames
from train.pretrained.side_files import read_side_files
from train.pretrained.weight_files import read_weights, write_weights

DTYPES_FILE = "source_dtypes.json"
"""A checkpoint is in float32. This says what its source was in, for the export."""
PLAIN_DTYPES = (torch.float32, torch.bfloat16, torch.float16)


@dataclass
class Source:
    description: ModelDescription
    disk_names: DiskNames
    outer_names: dict[str, str]
    """Each weight of the text model that is saved, and what the published class calls it."""
    untrained: dict[str, torch.Tensor] = field(default_factory=dict)
    """What else the files held, such as a vision tower or layers for speculative decoding."""
    transposed: set[str] = field(default_factory=set)
    """Those that transformers transposes as it loads, and would not turn back. By name on disk."""
    side_files: dict[str, bytes] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @classmethod
    def made_here(cls, model: Any) -> "Source":
        """For a model that came from no files."""
        description = ModelDescription(settings_of(model.config))
        names = {name: name for name in _untied_names(model)}
        return cls(description, DiskNames.of(model), names)

    @classmethod
    def read(
        cls, place: str | Path, description: ModelDescription, published: Any, text_model: Any
    ) -> "Source":
        """`published` is the whole model as it was loaded, and `text_model` shares its weights."""
        # Those that undid a quantisation would redo it.
        conversions = None if description.quantisation else published._weight_conversions
        disk_names = DiskNames(type(published), description.config, conversions)
        outer = outer_names(text_model, published)
        source = cls(description, disk_names, {n: outer[n] for n in _untied_names(text_model)})
        source.side_files, source.notices = read_side_files(place)

        shapes = (
            (outer[name], torch.empty(w.shape, dtype=w.dtype, device="meta"))
            for name, w in text_model.state_dict().items()
        )
        written, stored = dict(disk_names.convert(shapes)), read_weights(folder_of(place))
        source._sort(stored, list(written), published)
        source.transposed = {
            name
            for name, own in written.items()
            if own.ndim > 1 and name in stored and own.shape != stored[name].shape == own.mT.shape
        }
        return source

    def save(self, weights: Mapping[str, torch.Tensor], folder: Path) -> None:
        trained = ((outer, weights[name]) for name, outer in self.outer_names.items())
        named = self.disk_names.convert(trained)
        turned = ((name, w.mT if name in self.transposed else w) for name, w in named)
        write_weights(chain(turned, self.untrained.items()), folder)
        write_settings(
            with_dtype(self.description.plain_settings, "float32"), folder / "config.json"
        )
        for name, content in self.side_files.items():
            (folder / name).write_bytes(content)

    def _sort(self, stored: dict[str, torch.Tensor], written: list[str], published: Any) -> None:
        """Tells the stored tensors that training replaces from those to carry over."""
        # Older checkpoints, such as GPT-2's, leave the base model's prefix out.
        prefix = f"{published.base_model_prefix}."
        has_prefix = any(name.startswith(prefix) for name in stored)
        replaced = set(_modules(n if has_prefix else n.removeprefix(prefix) for n in written))
        parts: defaultdict[str, dict[str, torch.Tensor]] = defaultdict(dict)
        for name, weight in stored.items():
            if _module(name) not in replaced:
                parts[min({name, *_modules([name])} - replaced, key=len)][name] = weight
        lost = replaced - set(_modules(stored))
        is_misnamed = len(lost) > 1  # The one may be a tied output head.
        built = {name.rpartition(".")[2] for name, _ in published.named_modules()}
        for part, weights in parts.items():
            if is_misnamed:
                reason = f"transformers would save {min(lost)} under another name"
            elif any(w.element_size() == 1 and w.dtype != torch.bool for w in weights.values()):
                reason = "it is quantised"
            else:
                self.untrained |= weights
                continue
            if self.description.is_wrapped and part.rpartition(".")[2] in built:
                raise UnsupportedModel(f"checkpoints could not keep {part}: {reason}")
            self.notices.append(f"Checkpoints leave out {part}: {reason}.")
        kept = {n: w for n, w in stored.items() if _module(n) in replaced} | self.untrained
        # A checkpoint brings the record of its own source.
        self.side_files.setdefault(DTYPES_FILE, json.dumps(_dtypes(kept), indent=2).encode())


def outer_names(text_model: Any, published: Any) -> dict[str, str]:
    """What the published class calls each weight of the text model."""
    if text_model is published:
        return {name: name for name in text_model.state_dict()}
    decoder = published.get_decoder()
    pairs = [
        (text_model.get_decoder(), decoder.get_decoder()),
        (text_model.get_output_embeddings(), published.get_output_embeddings()),
    ]
    return {
        _prefix(inner, text_model) + name: _prefix(outer, published) + name
        for inner, outer in pairs
        for name in inner.state_dict()
    }


def with_dtype(settings: Settings, dtype: str) -> Settings:
    """Sets it wherever the config states one, which includes the configs inside it."""
    inner = {k: with_dtype(v, dtype) for k, v in settings.items() if _states_dtype(v)}
    keys = [key for key in ("dtype", "torch_dtype") if key in settings] or ["dtype"]
    return settings | inner | dict.fromkeys(keys, dtype)


def _states_dtype(value: Any) -> bool:
    return isinstance(value, dict) and bool(value.get("dtype") or value.get("torch_dtype"))


def _dtypes(weights: Mapping[str, torch.Tensor]) -> Settings:
    """The dtype of most values, and the weights that have another."""
    plain = {name: w for name, w in weights.items() if w.dtype in PLAIN_DTYPES}
    names = {name: str(w.dtype).removeprefix("torch.") for name, w in plain.items()}
    sizes: Counter[str] = Counter()
    for name, weight in plain.items():
        sizes[names[name]] += weight.numel()
    usual = max(sizes, key=sizes.__getitem__, default="float32")
    return {"dtype": usual, "except": {n: dtype for n, dtype in names.items() if dtype != usual}}


def _untied_names(model: Any) -> list[str]:
    """A weight that is tied to an earlier one is saved under that one's name alone."""
    first: dict[int, str] = {}
    for name, weight in model.state_dict(keep_vars=True).items():
        first.setdefault(id(weight), name)
    return list(first.values())


def _prefix(module: torch.nn.Module, root: torch.nn.Module) -> str:
    return next(name and f"{name}." for name, each in root.named_modules() if each is module)


def _module(name: str) -> str:
    return name.rpartition(".")[0]


def _modules(names: Iterable[str]) -> Iterator[str]:
    """Each weight's module, and the modules around that."""
    for name in names:
        while name := _module(name):
            yield name
