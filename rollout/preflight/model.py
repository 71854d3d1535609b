"""Finds a run's model and checks it, without loading its weights."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import parsers
from actors.model_files import ModelFiles
from environments.data.text_files import read_text
from parsers.bridge import PLAIN_TOKENIZER, TemplateError, TokenBridge
from rollout.config.schema import ModelConfig
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import ask_teacher
from rollout.storage.checkpoints import SavedSteps
from train.checkpoint_base import existing_base, needs_merging

if TYPE_CHECKING:
    from train.pretrained.description import ModelDescription

log = logging.getLogger(__name__)

TOKENIZER_DEMONSTRATIONS = 1000
ENOUGH_KEPT = 0.95
"""The share of an adapter's change that rounding may leave without a warning."""
TEMPLATES = Path(parsers.__file__).with_name("templates")


@dataclass(frozen=True)
class Model:
    weights: str | Path | None
    """A hub name, a folder, or None for random weights."""
    files: ModelFiles
    folder: Path
    """Where the driver has `files`."""
    tokenizer: Any
    bridge: TokenBridge
    context_length: int | None
    description: "ModelDescription | None" = None
    """As it was published. None for a model that is made on the spot."""

    @property
    def adapter_checkpoint(self) -> Path | None:
        """The checkpoint, if its `model/` holds an adapter and only names the base."""
        weights = self.weights
        return weights.parent if isinstance(weights, Path) and needs_merging(weights) else None


def find_model(config: ModelConfig, checkpoint: Path | None, folder: Path) -> Model:
    """A resumed run takes its model from the checkpoint, and needs no hub."""
    weights = find_weights(config.name, checkpoint)
    template = config.chat_template and _template_text(config.chat_template)

    # These bring torch, which no refusal above should wait for.
    from transformers import AutoConfig, AutoTokenizer

    from rollout.preflight.scratch_model import write_scratch_model

    description = None
    if weights is None:
        assert config.scratch and config.warm_start
        text = ask_teacher(config.warm_start, TOKENIZER_DEMONSTRATIONS, seed=0)
        try:
            write_scratch_model(config.scratch, text, folder)
        except (TypeError, ValueError) as error:
            raise ConfigError(f"model.scratch.architecture: {_first_line(error)}") from error
    else:
        description = copy_config_and_tokenizer(weights, folder)

    tokenizer = AutoTokenizer.from_pretrained(folder)
    if template:
        tokenizer.chat_template = template
        tokenizer.save_pretrained(folder)
    try:
        bridge = ModelFiles.pack(folder).bridge(tokenizer, config.template_kwargs)
    except TemplateError as error:
        raise unusable_template(error) from error
    _declare_stop_ids(bridge.stop_ids, folder / "generation_config.json")
    files = ModelFiles.pack(folder)
    architecture = AutoConfig.from_pretrained(folder).get_text_config()
    context_length = getattr(architecture, "max_position_embeddings", None)
    return Model(weights, files, folder, tokenizer, bridge, context_length, description)


def find_weights(name: str | None, checkpoint: Path | None = None) -> str | Path | None:
    weights: str | Path | None = name
    if checkpoint:
        weights = checkpoint / "model"
    elif name and Path(name).expanduser().is_dir():
        weights = _model_folder(Path(name).expanduser().resolve())
    elif name:
        _check_on_hub(name)
    if isinstance(weights, Path) and needs_merging(weights):
        try:
            existing_base(weights.parent)
        except FileNotFoundError as error:
            raise ConfigError(str(error)) from None
    return weights


def as_whole_model(model: Model) -> Model:
    """Merges the adapter of a LoRA checkpoint into a copy of its base."""
    if not model.adapter_checkpoint:
        return model
    return replace(model, weights=_merged(model.adapter_checkpoint, model.folder / "merged"))


def check_loadable(model: Model) -> None:
    from train.pretrained.description import UnsupportedModel

    try:
        if model.description:
            model.description.check_loadable()
    except UnsupportedModel as error:
        raise ConfigError(str(error)) from error


def unusable_template(error: TemplateError) -> ConfigError:
    return ConfigError(
        f"the model's chat template cannot be used: {str(error).rstrip('.')}. "
        "Give it another with model.chat_template=chatml-tools, or model.chat_template=FILE"
    )


def _model_folder(path: Path) -> Path:
    """A checkpoint keeps its model one folder down. A run stands for its newest checkpoint."""
    if (path / "run.json").exists():
        if not (newest := SavedSteps(path).newest):
            raise ConfigError(f"the run in {path} has no checkpoint to take the model from")
        log.info(f"The model is {newest}.")
        path = newest
    is_checkpoint = not (path / "config.json").exists() and (path / "model").is_dir()
    return path / "model" if is_checkpoint else path


def _merged(checkpoint: Path, folder: Path) -> Path:
    from train.pretrained.merge import AdaptedModel

    model = AdaptedModel(checkpoint)
    try:
        model.save_merged(folder)
    except OSError as error:
        raise ConfigError(
            f"cannot merge the adapter of {checkpoint} in {folder}: {error}. Set TMPDIR to a "
            "folder with room for the model in float32, or give the output of `rollout export`"
        ) from error
    if (share := model.share_kept_in("bfloat16")) < ENOUGH_KEPT:
        log.warning(
            f"The checkpoint's adapter is merged in, and weights in bfloat16 keep about "
            f"{share:.0%} of its change. engine.dtype=float32 and train.dtype=float32 keep all."
        )
    return folder


def _check_on_hub(name: str) -> None:
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(name, "config.json")
    except Exception as error:  # It raises a different type for each way to fail.
        raise ConfigError(
            f"unknown model '{name}': not a folder, nor found on the hub ({_first_line(error)})"
        ) from error


def copy_config_and_tokenizer(source: str | Path, folder: Path) -> "ModelDescription":
    """The folder gets the text model's config, which is all that actors need to know."""
    from transformers import AutoTokenizer, GenerationConfig

    from train.pretrained.description import ModelDescription, UnsupportedModel, write_settings

    try:
        description = ModelDescription.read(source)
        tokenizer = AutoTokenizer.from_pretrained(source, **PLAIN_TOKENIZER)
    except UnsupportedModel as error:
        raise ConfigError(f"'{source}' is {error}") from error
    except (OSError, ValueError) as error:
        kind = "a model's folder" if isinstance(source, Path) else "a folder, nor found on the hub"
        raise ConfigError(f"unknown model '{source}': not {kind} ({_first_line(error)})") from error
    if isinstance(source, Path) and not any(
        any(source.glob(pattern)) for pattern in ("*.safetensors", "pytorch_model*.bin")
    ):
        raise ConfigError(f"the model folder {source} holds no weights")
    try:
        generation = GenerationConfig.from_pretrained(source)
    except OSError:
        generation = GenerationConfig.from_model_config(description.config)
    tokenizer.chat_template = tokenizer.chat_template or _processor_template(source)
    write_settings(description.text_settings, folder / "config.json")
    tokenizer.save_pretrained(folder)
    generation.to_json_file(folder / "generation_config.json")
    return description


def _processor_template(source: str | Path) -> str | None:
    """Some wrappers keep their template with the processor alone."""
    from transformers.utils import cached_file

    try:
        path = cached_file(source, "chat_template.json")
    except OSError:
        return None
    return json.loads(Path(path).read_bytes())["chat_template"] if path else None


def _declare_stop_ids(stop_ids: frozenset[int], path: Path) -> None:
    """Whoever serves a checkpoint must end turns where training did."""
    settings = json.loads(path.read_bytes()) if path.exists() else {}
    declared = settings.get("eos_token_id")
    declared = [declared] if isinstance(declared, int) else declared or []
    if more := sorted(stop_ids - set(declared)):
        path.write_text(json.dumps(settings | {"eos_token_id": declared + more}, indent=2))


def _template_text(setting: str) -> str:
    if "{" in setting:
        return setting
    shipped = {path.stem: path for path in TEMPLATES.glob("*.jinja")}
    if Path(setting).expanduser().exists() or setting not in shipped:
        return read_text(Path(setting), f"model.chat_template (a file, or {', '.join(shipped)})")
    return shipped[setting].read_text()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
