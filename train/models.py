"""Makes transformers models. Dropout stays off in training too: the sampler has none."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch.nn.modules.module import register_module_parameter_registration_hook
from transformers import AutoModelForCausalLM
from transformers.initialization import no_init_weights

from train.checkpoint_base import existing_base, needs_merging
from train.deferred import releasing
from train.pretrained.description import ModelDescription, UnsupportedModel
from train.pretrained.layer_reader import deferring
from train.pretrained.source import Source, outer_names
from train.pretrained.stored_adapter import StoredAdapter
from train.ranks import Ranks

Model = Any

PROBE = [11, 12, 13, 14, 15, 16, 17]
TOLERANCE = 1e-3
"""Two ways to run a model count as the same if they agree this closely on those tokens."""


def load_model(source: str | Path, deferred: bool = False) -> Model:
    """The text model of a hub name or a folder, with float32 master weights.

    Deferred weights stay on disk until a policy takes the model over.
    """
    if needs_merging(Path(source)):
        return _with_adapter_merged(Path(source).resolve().parent)
    description = ModelDescription.read(source)
    description.check_loadable()
    config = copy.deepcopy(description.config)
    if description.quantisation:
        packed = description.settings["quantization_config"]
        config.quantization_config = packed | {"dequantize": True}
    notices: list[str] = []
    with deferring(description.published_class, notices) if deferred else nullcontext():
        published, report = description.published_class.from_pretrained(
            source, config=config, dtype=torch.float32, output_loading_info=True
        )
    is_plain = not (description.is_wrapped or description.quantisation)
    model = published if is_plain else _text_model(published, description)
    if missing := sorted(set(report["missing_keys"]) & {*outer_names(model, published).values()}):
        raise UnsupportedModel(f"{source} lacks {len(missing)} weights, such as {missing[0]}")
    head, embeddings = published.get_output_embeddings(), published.get_input_embeddings()
    would_tie = getattr(config, "tie_word_embeddings", False) and published._tied_weights_keys
    if would_tie and head.weight is not embeddings.weight:
        raise UnsupportedModel(
            f"{source} has an output head of its own, which a checkpoint would lose. "
            "Set tie_word_embeddings to false in its config.json"
        )
    if description.is_wrapped:
        with releasing(model):
            _check_against_wrapper(model, published)
    model.source = Source.read(source, description, published, model)
    model.source.notices += notices
    return ready(model)


def source_of(model: Model) -> Source:
    """On the first rank, which alone loads and saves."""
    return getattr(model, "source", None) or Source.made_here(model)


def new_model(folder: Path, dtype: torch.dtype = torch.float32) -> Model:
    """With random weights, from the config in a folder."""
    config = ModelDescription.read(folder).text_config()
    model = AutoModelForCausalLM.from_config(config, dtype=dtype)
    for buffer in map(model.get_buffer, stored_buffers(model)):
        buffer.data = buffer.float()
    return ready(model)


def ready(model: Model) -> Model:
    """Turns dropout off, and mends where transformers departs from the config and from vLLM."""
    if model.config.model_type == "nemotron_h":
        # It takes time_step_min, which is meant for initialisation, as the floor of each step.
        for mixer in (layer for layer in model.modules() if hasattr(layer, "time_step_limit")):
            mixer.time_step_limit = tuple(model.config.time_step_limit)
    return model.eval()


def stored_buffers(model: Model) -> set[str]:
    """Saved values that are no parameters, such as routing biases. They always stay float32."""
    floats = {name for name, buffer in model.named_buffers() if buffer.is_floating_point()}
    return floats & model.state_dict().keys()


def blank_model(config: Any) -> Model:
    """With weights that are not initialised."""
    with no_init_weights():
        model = AutoModelForCausalLM.from_config(
            copy.deepcopy(config), dtype=torch.float32, attn_implementation=None
        )
    model.tie_weights()
    return ready(model)


def meta_model(config: Any) -> Model:
    """Its parameters are on the meta device. Its buffers, which files may lack, are real."""
    with register_module_parameter_registration_hook(_on_meta):
        return blank_model(config)


def blank_on_others(make: Callable[[], Model], ranks: Ranks) -> Model:
    """The first rank makes the model, and the others get one like it on the meta device."""
    model = make() if ranks.first else None
    config = ranks.from_first(model.config if model else None)
    return model or meta_model(config)


def load_on_first(source: str | Path, ranks: Ranks) -> Model:
    """Reads no weights yet. A policy deals them out, even if the files have been deleted since."""
    return blank_on_others(lambda: load_model(source, deferred=True), ranks)


def _with_adapter_merged(checkpoint: Path) -> Model:
    model, adapter = load_model(existing_base(checkpoint)), StoredAdapter(checkpoint)
    for name in adapter.adapted_weights(model):
        weight = model.get_parameter(name)
        weight.data = weight.data + adapter.change(model, name)
    return model


def _on_meta(_: torch.nn.Module, name: str, parameter: torch.Tensor) -> Any:
    if parameter.is_meta:
        return None
    return torch.nn.Parameter(parameter.to("meta"), parameter.requires_grad)


def _text_model(published: Model, description: ModelDescription) -> Model:
    model, weights = meta_model(description.text_config()), published.state_dict()
    names = outer_names(model, published).items()
    own = {name: weights[outer] for name, outer in names if outer in weights}
    if lacking := sorted(model.state_dict().keys() - own.keys()):
        raise UnsupportedModel(f"{type(published).__name__} has no weight for {lacking[0]}")
    # Dequantised weights come in 16 bits, whatever was asked for.
    model.load_state_dict(
        {name: w.float() if w.is_floating_point() else w for name, w in own.items()}, assign=True
    )
    model.tie_weights()
    model.generation_config = published.generation_config
    return model


@torch.no_grad()
def _check_against_wrapper(model: Model, wrapper: Model) -> None:
    ids = torch.tensor([PROBE])
    own, wrapped = (
        each(input_ids=ids, use_cache=False).logits.log_softmax(-1)
        for each in (model, wrapper.float())
    )
    if not torch.allclose(own, wrapped, atol=TOLERANCE, rtol=0):
        raise UnsupportedModel(
            f"{type(wrapper).__name__} treats text otherwise than the {model.config.model_type} "
            "model inside it, so that one cannot be trained in its place"
        )
