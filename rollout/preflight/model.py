"""Finds a run's model and checks it, without loading its weights."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import parsers
from actors.model_files import ModelFiles
from environments.data.text_files import read_text
from parsers.bridge import TemplateError, TokenBridge
from rollout.config.schema import ModelConfig
from rollout.errors import ConfigError
from rollout.preflight.demonstrations import ask_teacher

TOKENIZER_DEMONSTRATIONS = 1000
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


def find_model(config: ModelConfig, checkpoint: Path | None, folder: Path) -> Model:
    """A resumed run takes its model from the checkpoint, and needs no hub."""
    weights: str | Path | None = config.name
    if checkpoint:
        weights = checkpoint / "model"
    elif config.name and Path(config.name).expanduser().is_dir():
        weights = _model_folder(Path(config.name).expanduser().resolve())
    elif config.name:
        _check_on_hub(config.name)
    template = config.chat_template and _template_text(config.chat_template)

    # These bring torch, which no refusal above should wait for.
    from transformers import AutoConfig, AutoTokenizer

    from rollout.preflight.scratch_model import write_scratch_model

    if weights is None:
        assert config.scratch and config.warm_start
        text = ask_teacher(config.warm_start, TOKENIZER_DEMONSTRATIONS, seed=0)
        try:
            write_scratch_model(config.scratch, text, folder)
        except (TypeError, ValueError) as error:
            raise ConfigError(f"model.scratch.architecture: {_first_line(error)}") from error
    else:
        _copy_config_and_tokenizer(weights, folder)

    tokenizer = AutoTokenizer.from_pretrained(folder)
    if template:
        tokenizer.chat_template = template
        tokenizer.save_pretrained(folder)
    files = ModelFiles.pack(folder)
    try:
        bridge = files.bridge(tokenizer, config.template_kwargs)
    except TemplateError as error:
        raise unusable_template(error) from error
    architecture = AutoConfig.from_pretrained(folder).get_text_config()
    context_length = getattr(architecture, "max_position_embeddings", None)
    return Model(weights, files, folder, tokenizer, bridge, context_length)


def unusable_template(error: TemplateError) -> ConfigError:
    return ConfigError(
        f"the model's chat template cannot be used: {str(error).rstrip('.')}. "
        "Give it another with model.chat_template=chatml-tools, or model.chat_template=FILE"
    )


def _model_folder(path: Path) -> Path:
    """A checkpoint keeps its model one folder down."""
    is_checkpoint = not (path / "config.json").exists() and (path / "model").is_dir()
    return path / "model" if is_checkpoint else path


def _check_on_hub(name: str) -> None:
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(name, "config.json")
    except Exception as error:  # It raises a different type for each way to fail.
        raise ConfigError(
            f"unknown model '{name}': not a folder, nor found on the hub ({_first_line(error)})"
        ) from error


def _copy_config_and_tokenizer(source: str | Path, folder: Path) -> None:
    from transformers import AutoConfig, AutoTokenizer, GenerationConfig
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

    try:
        architecture = AutoConfig.from_pretrained(source, trust_remote_code=False)
        tokenizer = AutoTokenizer.from_pretrained(source, trust_remote_code=False)
    except (OSError, ValueError) as error:
        kind = "a model's folder" if isinstance(source, Path) else "a folder, nor found on the hub"
        raise ConfigError(f"unknown model '{source}': not {kind} ({_first_line(error)})") from error
    if architecture.model_type not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        raise ConfigError(f"'{source}' is a {architecture.model_type}, not a causal language model")
    if isinstance(source, Path) and not any(
        any(source.glob(pattern)) for pattern in ("*.safetensors", "pytorch_model*.bin")
    ):
        raise ConfigError(f"the model folder {source} holds no weights")
    try:
        generation = GenerationConfig.from_pretrained(source)
    except OSError:
        generation = GenerationConfig.from_model_config(architecture)
    architecture.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    generation.to_json_file(folder / "generation_config.json")


def _template_text(setting: str) -> str:
    if "{" in setting:
        return setting
    shipped = {path.stem: path for path in TEMPLATES.glob("*.jinja")}
    if Path(setting).expanduser().exists() or setting not in shipped:
        return read_text(Path(setting), f"model.chat_template (a file, or {', '.join(shipped)})")
    return shipped[setting].read_text()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
