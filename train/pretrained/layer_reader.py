"""Has `from_pretrained` leave the weights on disk, to be read a layer at a time.

transformers still renames, fuses and dequantises them, so they are those of a whole load, bit for
bit. It first does so without values, which tells what each layer's stored tensors turn into.
"""

import copy
import os
import re
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any
from zipfile import is_zipfile

import torch
from safetensors import safe_open
from transformers.core_model_loading import convert_and_load_state_dict_in_model, dot_natural_key
from transformers.modeling_utils import load_state_dict
from transformers.utils.logging import EmptyTqdm, set_tqdm_hook

from train.deferred import Deferred, Store

Tensors = dict[str, torch.Tensor]


class _NotByLayer(Exception):
    """The message says why."""


@contextmanager
def deferring(model_class: Any, notices: list[str]) -> Iterator[None]:
    """Acts on `model_class.from_pretrained`. Adds a notice if that must load the model whole."""
    load_whole = model_class._load_pretrained_model

    def load(model: Any, state_dict: Any, files: list[str], settings: Any, **more: Any) -> Any:
        try:
            return _LayerReader(model, files, settings).defer(model), None
        except _NotByLayer as reason:
            notices.append(
                f"The first rank loads the whole model in float32, since {reason}. "
                "If its memory runs out, save the model anew with save_pretrained."
            )
        return load_whole(model, state_dict, files, settings, **more)

    model_class._load_pretrained_model = staticmethod(load)
    try:
        yield
    finally:
        del model_class._load_pretrained_model


class _File:
    """Is held open, so that it can be read after its folder is gone."""

    def __init__(self, path: str) -> None:
        self._is_pickled = not path.endswith(".safetensors")
        if self._is_pickled and not is_zipfile(path):
            raise _NotByLayer(f"{os.path.basename(path)} is in the format of torch before 1.6")
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def mapped(self, names: Iterable[str] | None = None) -> Tensors:
        """Anew each time, since pages that were read stay resident while their mapping lasts."""
        path = f"/dev/fd/{self._descriptor}"
        if self._is_pickled:
            stored = load_state_dict(path)
            return {name: stored[name] for name in names or stored}
        with safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in names or file.keys()}


class _LayerReader:
    def __init__(self, model: Any, paths: list[str], settings: Any) -> None:
        """`model` is on the meta device, and `settings` are transformers' own for this load."""
        self._skeleton, self._settings = copy.deepcopy(model), settings
        self._blank: Tensors = self._skeleton.state_dict(keep_vars=True)
        self._layers: defaultdict[str, Tensors] = defaultdict(dict)
        """What the files hold, without values."""
        self._file_of: dict[str, _File] = {}
        self._layer_of: dict[str, str] = {}
        """By a weight's name in the model."""
        for file in map(_File, paths):
            for name, stored in file.mapped().items():
                self._layers[_layer(name)][name] = torch.empty_like(stored, device="meta")
                self._file_of[name] = file

    def defer(self, model: Any) -> Any:
        """Gives the model deferred weights, and returns transformers' report of the load."""
        weights, report = self._convert({}, "meta")
        for layer in sorted(self._layers, key=dot_natural_key):
            found, own = self._convert(self._layers[layer], "meta")
            unfit = {*own.conversion_errors, *(name for name, *_ in own.mismatched_keys)}
            if unfit := unfit | (found.keys() & weights.keys()):
                raise _NotByLayer(f"{min(unfit)} cannot be made from its own layer's tensors")
            weights |= found
            self._layer_of |= dict.fromkeys(found, layer)
            report.missing_keys &= own.missing_keys
            report.unexpected_keys |= own.unexpected_keys
        store = Store(self._read)
        for name, like in weights.items():
            weight: torch.Tensor = Deferred(like, store, name)
            if isinstance(self._blank[name], torch.nn.Parameter):
                weight = torch.nn.Parameter(weight, weight.is_floating_point())
            vars(weight)["_is_hf_initialized"] = True  # Or it would be given random values.
            _assign(model, name, weight)
        model._weight_conversions = self._skeleton._weight_conversions
        return report

    def _read(self, name: str) -> Tensors:
        stored: Tensors = {}
        for file, names in groupby(self._layers[self._layer_of[name]], self._file_of.__getitem__):
            stored |= file.mapped(names)
        return self._convert(stored, "cpu")[0]

    def _convert(self, stored: Tensors, device: str) -> tuple[Tensors, Any]:
        settings = replace(self._settings, device_map={"": device})
        usual = set_tqdm_hook(lambda _, args, kwargs: EmptyTqdm(*args, **kwargs))
        try:
            report, _ = convert_and_load_state_dict_in_model(self._skeleton, stored, settings)
        finally:
            set_tqdm_hook(usual)
        weights = {}
        for name in self._blank.keys() - report.missing_keys:
            weight = self._skeleton.get_parameter_or_buffer(name).detach()
            # Dequantised weights come in 16 bits, whatever was asked for.
            weights[name] = weight.float() if weight.is_floating_point() else weight
            _assign(self._skeleton, name, self._blank[name])
        return weights, report


def _layer(name: str) -> str:
    """A numbered layer, or else the module around the weight's own."""
    numbered = re.match(r".*?\.\d+\.", name)
    return numbered[0] if numbered else name.rsplit(".", 2)[0]


def _assign(model: Any, name: str, weight: torch.Tensor) -> None:
    module, _, own_name = name.rpartition(".")
    setattr(model.get_submodule(module), own_name, weight)
